"""The HTTP service with a state folder: speed beside an empty endpoint, memory, overload."""

from harness import COMMAND, ROOT, show  # isort: skip

import asyncio
import contextlib
import itertools
import json
import socket
import subprocess
import sys
import tempfile
import time

import numpy as np
import psutil

CALLERS, TURNS, SECONDS = 16, 5, 3
EMPTY = """
import fastapi, uvicorn, sys
app = fastapi.FastAPI()
@app.post("/v1/{name}")
async def empty(): return fastapi.Response(b"{}", media_type="application/json")
uvicorn.run(app, port=int(sys.argv[1]), access_log=False, log_level="error", proxy_headers=False)
"""
_events = itertools.count()


@contextlib.contextmanager
def server(command):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    process = subprocess.Popen([str(part).replace("PORT", str(port)) for part in command])
    try:
        while not psutil.Process(process.pid).net_connections():
            time.sleep(0.1)
        asyncio.run(load(port, 1, requests=200))
        yield port, psutil.Process(process.pid)
    finally:
        process.terminate()
        process.wait()


async def load(port, callers, seconds=600, requests=None):
    """Callers that each choose and then observe, without pause. Each answer's status and time."""
    found, end = [], time.monotonic() + seconds

    async def caller():
        reader, writer = await asyncio.open_connection("127.0.0.1", port)

        async def post(name, content):
            body, start = json.dumps(content), time.monotonic()
            writer.write(
                f"POST /v1/{name} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
                f"Content-Length: {len(body)}\r\n\r\n{body}".encode()
            )
            head = await reader.readuntil(b"\r\n\r\n")
            await reader.readexactly(int(head.split(b"content-length:")[1].split()[0]))
            found.append((int(head[9:12]), time.monotonic() - start))
            return found[-1][0] == 200

        while time.monotonic() < end and len(found) < (requests or np.inf):
            n = next(_events)
            context = {"device": ("mobile", "desktop")[n % 2], "temp": n % 37 - 5}
            if await post("choose", {"event_id": str(n), "context": context}):
                await post("observe", {"id": str(n), "reward": n % 7})
        writer.close()

    await asyncio.gather(*(caller() for _ in range(callers)))
    return np.array(found)


def described(answers, seconds):
    served, refused = (1000 * answers[answers[:, 0] == status, 1] for status in (200, 503))
    assert len(served) + len(refused) == len(answers)
    return {
        "served a second": len(served) / seconds,
        "p50 (ms)": float(np.median(served)),
        "p99 (ms)": float(np.quantile(served, 0.99)),
        "503s": len(refused),
        "their p99 (ms)": float(np.quantile(refused, 0.99)) if len(refused) else "–",
    }


if __name__ == "__main__":
    schema = ROOT / "examples" / "service" / "schema.toml"
    with (
        tempfile.TemporaryDirectory() as state,
        server([sys.executable, "-c", EMPTY, "PORT"]) as (empty, _),
        server(
            [
                *COMMAND,
                "serve",
                "--schema",
                schema,
                "--state-dir",
                state,
                "--listen",
                "127.0.0.1:PORT",
            ]
        ) as (ours, process),
    ):
        turns = [
            [asyncio.run(load(p, CALLERS, SECONDS)) for p in (empty, ours)] for _ in range(TURNS)
        ]
        rows = [
            {"16 callers": name} | described(np.concatenate(each), TURNS * SECONDS)
            for name, each in zip(("empty", "service"), zip(*turns, strict=True), strict=True)
        ]
        for name, callers in (("service, 600 callers", 600), ("service, 16 again", CALLERS)):
            rows.append({"16 callers": name} | described(asyncio.run(load(ours, callers, 5)), 5))
        show(rows)
        print(
            f"\nService over empty: {rows[1]['served a second'] / rows[0]['served a second']:.2f}"
        )
        sizes = {"0": f"{process.memory_info().rss / 1e6:.1f}"}
        for done in range(50_000, 200_001, 50_000):
            asyncio.run(load(ours, CALLERS, requests=100_000))
            sizes[f"{done:,}"] = f"{process.memory_info().rss / 1e6:.1f}"
        show([{"after more decisions": "resident MB"} | sizes])
