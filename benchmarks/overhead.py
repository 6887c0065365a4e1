"""What HTTP/2, TLS, keepalive and TCP/IP each add, and the coordinator's count beside a capture.

It needs openssl, and tcpdump with the right to capture on loopback.
"""

from harness import COMMAND, coordinator, show  # isort: skip

import json
import re
import signal
import subprocess
import tempfile
import time
from pathlib import Path

from banditfleet.agent import Agent, Credentials, Settings

EXCHANGES, PINGS = 100, 5


def session(scratch, tls, exchanges=0, pings=0):
    """One agent's whole connection: the coordinator's counts, and the capture's."""
    cert, key = Path(scratch, "cert.pem"), Path(scratch, "key.pem")
    with coordinator(*["--tls-cert", cert, "--tls-key", key] * tls) as (_, address, admin):
        capture = [
            "tcpdump",
            "-i",
            "lo",
            "-nv",
            "--immediate-mode",
            "-s",
            "96",
            "port",
            address.split(":")[1],
        ]
        with tempfile.TemporaryFile("w+") as packets:
            tcpdump = subprocess.Popen(capture, stdout=packets, stderr=subprocess.PIPE, text=True)
            next(line for line in tcpdump.stderr if "listening" in line)
            options = {
                "credentials": Credentials(ca=cert if tls else None),
                "keepalive": 1 if pings else 120,
            }
            with Agent.connect(
                address, Settings(3, sync="never"), agent_id="agent-0", **options
            ) as agent:
                for _ in range(exchanges):
                    agent.observe(agent.choose([[1, 2, 3]]).id, 1)
                    agent.sync()
                time.sleep(pings + 0.5)
            status = [*COMMAND, "status", "--json", "--admin", admin, *["--tls-ca", cert] * tls]
            counts = json.loads(subprocess.check_output(status))["models"][0]["agents"][0]
            tcpdump.send_signal(signal.SIGINT)
            tcpdump.communicate()
            packets.seek(0)
            text = packets.read()
    return {
        "payload": counts["payload_bytes_up"] + counts["payload_bytes_down"],
        "wire_bytes": counts["wire_bytes_up"] + counts["wire_bytes_down"],
        "captured TCP data": sum(map(int, re.findall(r"Flags.*length (\d+)", text))),
        "captured with TCP/IP headers": sum(map(int, re.findall(r"TCP \(6\), length (\d+)", text))),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN=hub"
        make += " -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
        subprocess.run(make.split(), cwd=scratch, check=True, capture_output=True)
        rows = []
        for tls in (False, True):
            kind, empty = "TLS" if tls else "plain", session(scratch, tls)
            rows.append({"": f"{kind}: connect and close"} | empty)
            for name, count in (("exchanges", EXCHANGES), ("pings", PINGS)):
                more = session(scratch, tls, **{name: count})
                rows.append(
                    {"": f"{kind}: each of {count} {name}"}
                    | {k: (more[k] - v) / count for k, v in empty.items()}
                )
    show(rows)
