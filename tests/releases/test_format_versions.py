"""Every reader of a stored format takes older versions, and says "upgrade" to a newer one."""

import importlib
import json

import numpy as np
import pytest
from support.processes import FORMATS

from banditfleet.common import checks
from banditfleet.common.errors import InputError

# The module, its constant, a call of its reader, and a sample of format 1.
READERS = [
    ("agent.state.model_file", "_FORMAT_VERSION", lambda m, p: m.read_model(p), "v2/model.json"),
    (
        "common.storage.results",
        "FORMAT_VERSION",
        lambda m, p: m.read_summary(p),
        "v1/result/summary.json",
    ),
    (
        "experiments.runners.sweep",
        "_FORMAT_VERSION",
        lambda m, p: m._manifest(p.parent),
        "v1/sweep/sweep.json",
    ),
]


@pytest.mark.parametrize(("module", "constant", "read", "sample"), READERS)
def test_older_is_read_and_newer_asks_for_an_upgrade(
    monkeypatch, tmp_path, module, constant, read, sample
):
    module, sample = importlib.import_module(f"banditfleet.{module}"), FORMATS / sample
    following = getattr(module, constant) + 1
    newer = tmp_path / sample.name
    newer.write_text(json.dumps(json.loads(sample.read_text()) | {"format_version": following}))
    with pytest.raises(InputError, match=f"format {following}.*upgrade"):
        read(module, newer)
    monkeypatch.setattr(module, constant, following)
    assert read(module, sample)


@pytest.mark.parametrize("found", [0, -1, 1.5, "1", True, None, [1], np.nan, np.inf])
def test_what_is_no_version_does_not_ask_for_an_upgrade(found):
    with pytest.raises(InputError, match="not a version number"):
        checks.format_version("the file", found, 2)
