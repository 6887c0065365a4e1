"""A real `banditfleet serve` process, plain HTTP calls to it, and a real browser."""

import http.client
import json
import os
import shutil
import subprocess

import pytest

from support.processes import EXAMPLES, free_address, wait_for

SCHEMA_FILE = EXAMPLES / "service" / "schema.toml"


def call(address, method, path, body=None, context=None, **headers):
    """The status, the answer and its headers."""
    connection = (
        http.client.HTTPSConnection(address, timeout=60, context=context)
        if context
        else http.client.HTTPConnection(address, timeout=60)
    )
    data = json.dumps(body) if isinstance(body, dict) else body
    given = {name.replace("_", "-"): value for name, value in headers.items()}
    try:
        connection.request(method, path, data, {"Content-Type": "application/json"} | given)
        response = connection.getresponse()
        text = response.read().decode()
    finally:
        connection.close()
    is_json = "json" in response.getheader("Content-Type", "")
    return response.status, json.loads(text) if is_json else text, response.headers


def get(address, path, **headers):
    status, answer, _ = call(address, "GET", path, **headers)
    assert status == 200, answer
    return answer


class Service:
    """It can come back on the same port."""

    def __init__(self, spawn, *flags, schema=SCHEMA_FILE, **options):
        self.address = free_address()
        self.url = f"http://{self.address}"
        command = "serve", "--listen", self.address, *["--schema", schema] * bool(schema), *flags
        self._launch = lambda: spawn(*command, **options)

    def start(self):
        self.process = self._launch()
        wait_for(lambda: "serving on" in self.process.output or self.process.poll() is not None)
        assert self.process.poll() is None, self.process.output
        return self

    def post(self, name, status=200, **body):
        found, answer, _ = call(self.address, "POST", f"/v1/{name}", body)
        assert found == status, answer
        return answer

    def status(self):
        return get(self.address, "/v1/status")


def tool(name):
    if not shutil.which(name):
        assert not os.environ.get("CI"), f"CI needs {name}"
        pytest.skip(f"needs {name}")
    return name


def in_browser(url, profile, *flags):
    """The page as Chromium has it after its scripts. Only rebound.example resolves."""
    command = [tool("chromium"), "--headless", "--no-sandbox", "--disable-gpu", "--no-proxy-server"]
    command += [
        "--host-resolver-rules=MAP rebound.example 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    ]
    command += ["--disable-background-networking", "--virtual-time-budget=3000"]
    command += [f"--user-data-dir={profile}", *flags, "--dump-dom", url]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
