"""The files that an experiment reads."""

import hashlib
from dataclasses import asdict
from pathlib import Path

from banditfleet.common.errors import InputError
from banditfleet.common.runtime.plugins import is_plugin, with_helpers
from banditfleet.common.tables.folders import table_files
from banditfleet.common.tables.text import read_bytes
from banditfleet.worlds.experiment import Experiment, names_file
from banditfleet.worlds.registry import kind_of


def input_files(experiment: Experiment) -> dict[str, list[Path]]:
    """By the setting that stands for them. The first of a setting's is its main one."""
    found = {}
    for name, value in asdict(experiment).items():
        if names_file(name, value):
            beside = [Path(experiment.truth)] if name == "data" and experiment.truth else []
            try:
                path = Path(value)
                found[name] = with_helpers(path) if is_plugin(value) else table_files(path, beside)
            except InputError:  # Building the world will say so.
                found[name] = [path]
    if data_files := kind_of(experiment.world).data_files:
        found["data"] = data_files(experiment.data)
    return found


def digests(experiment: Experiment) -> dict[str, str]:
    """What those files say now, so that a report can tell two edits apart."""
    found = {}
    for name, files in input_files(experiment).items():
        digest = hashlib.sha256()
        for file in files:
            digest.update(read_bytes(file))
        found[name] = digest.hexdigest()[:12]
    return found
