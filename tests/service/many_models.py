"""A real `banditfleet serve --config` process."""

import json
import re
import signal

from support.processes import wait_for
from support.service import SCHEMA_FILE, Service, get

from banditfleet.client import Client


def toml(value):
    return json.dumps(value, separators=(", ", " = "))


class ManyModels(Service):
    """Each model is a dict of its keys. Its schema is the example's unless it says otherwise."""

    def __init__(self, spawn, folder, models, *flags, **options):
        self.file = folder / "models.toml"
        self.write(models)
        super().__init__(spawn, "--config", self.file, *flags, schema=None, **options)

    def write(self, models):
        lines = []
        for name, keys in models.items():
            given = {"schema": str(SCHEMA_FILE)} | keys
            lines.append(f'[models."{name}"]')
            lines += [f"{k} = {toml(v)}" for k, v in given.items() if v is not None]
        self.file.write_text("\n".join(lines))

    def reload(self, models=None):
        """The line that it logs."""

        def outcomes():
            return re.findall(r"(?:reloaded: |the reload failed).*\n", self.process.output)

        if models:
            self.write(models)
        before = len(outcomes())
        self.process.send_signal(signal.SIGHUP)
        return wait_for(lambda: outcomes()[before:])[0].strip()

    def client(self, name):
        return Client(f"{self.url}/v1/models/{name}", timeout=30)

    def statuses(self):
        names = get(self.address, "/v1/models")["models"]
        return {name: get(self.address, f"/v1/models/{name}/status") for name in names}
