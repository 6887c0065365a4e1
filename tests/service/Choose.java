import java.io.ByteArrayInputStream;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpRequest.BodyPublishers;
import java.net.http.HttpResponse.BodyHandlers;

/** Posts to a URL with the stock client: twice with a fixed length, and twice in chunks. */
public class Choose {
    public static void main(String[] arguments) throws Exception {
        HttpClient client = HttpClient.newHttpClient();
        for (int n = 0; n < 4; n++) {
            byte[] body = ("{\"context\": {}, \"event_id\": \"java-" + n + "\"}").getBytes();
            HttpRequest request = HttpRequest.newBuilder(URI.create(arguments[0]))
                .header("Content-Type", "application/json")
                .expectContinue(n % 2 == 1)
                .POST(n < 2
                    ? BodyPublishers.ofByteArray(body)
                    : BodyPublishers.ofInputStream(() -> new ByteArrayInputStream(body)))
                .build();
            System.out.println(client.send(request, BodyHandlers.ofString()).body());
        }
    }
}
