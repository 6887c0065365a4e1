"""A model as one file of versioned JSON, for `save` and `load`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from banditfleet.agent.decisions.slot_weights import SlotWeights
from banditfleet.agent.state.store import Saved, calibration_facts, calibrators_from
from banditfleet.agent.sync.client import Membership
from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.kinds import kind_of
from banditfleet.common.learning.effect_table import StoredRow, TableChanges
from banditfleet.common.learning.forest import Forest
from banditfleet.common.learning.learner import Sums
from banditfleet.common.limits import MAX_COUNT
from banditfleet.common.model.settings import Settings
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Statistics
from banditfleet.common.model.totals import Totals
from banditfleet.common.schema.history import parse_model_schema
from banditfleet.common.storage.files import replacing
from banditfleet.common.tables.text import decode, read_bytes

_FORMAT, _FORMAT_VERSION = "banditfleet model", 2


def write_model(path: Path, saved: Saved) -> None:
    content = {
        "format": _FORMAT,
        "format_version": _FORMAT_VERSION,
        "settings": asdict(saved.spec.settings),
        "schema": str(saved.spec.schema or ""),
        "feature_names": saved.feature_names,
        "membership": vars(saved.membership),
        "calibration": calibration_facts(saved.calibrators),
        "record": saved.record,
        "slot_weights": saved.slot_weights,
        "sums": {name: _plain(totals) for name, totals in vars(saved.sums).items()},
        # A token is written in hexadecimal, since many readers of JSON round large integers.
        "effects": [[f"{key:x}", epoch, row.tolist()] for key, epoch, row in saved.effects.rows],
        "forest": json.loads(saved.forest.json) if saved.forest else None,
    }
    with replacing(path) as file:
        file.write(json.dumps(content) + "\n")


def read_model(path: Path) -> Saved:
    text = decode(read_bytes(path), str(path))
    try:
        content = json.loads(text, parse_constant=_refuse)
        known, version = content["format"] == _FORMAT, content["format_version"]
    except (ValueError, LookupError, TypeError, RecursionError):
        known = False
    if not known:
        raise InputError(f"{path} is not a saved banditfleet model, or is damaged")
    checks.format_version(path, version, _FORMAT_VERSION)
    if isinstance(settings := content.get("settings"), dict):
        for name in settings.keys() - asdict(Settings(1)).keys():
            raise InputError(
                f"{path} has the setting {name!r:.60}, which this release does not know: "
                "upgrade banditfleet"
            )
    try:
        schema = parse_model_schema(content["schema"]) if content["schema"] else None
        spec, was = ModelSpec(Settings(**content["settings"]), schema), content["membership"]
        saved = Saved(
            spec,
            Membership(
                checks.instance("model", was["model"], str),
                checks.instance("agent", was["agent"], str),
                checks.integer("incarnation", was["incarnation"], 1),
                checks.integer("sent_count", was["sent_count"], 0),
            ),
            Sums(*(_totals(spec, content["sums"][name]) for name in vars(Sums()))),
            content["record"],
            feature_names=list(map(str, content["feature_names"])),
            slot_weights=SlotWeights.from_plain(content.get("slot_weights")),
            calibrators=calibrators_from(content["calibration"]),
            effects=TableChanges([_effect(*row) for row in content.get("effects", ())]),
            forest=Forest(content["forest"]) if content.get("forest") else None,
        )
        # What cannot be decided by is damage too.
        learner = kind_of(spec).learner(spec, saved.sums, saved.record, float)
        learner.effects.table.restore(saved.effects.rows)
        if forest := saved.forest:
            forest.predict(forest.columns.of(np.ones((1, spec.width)), ()))
        saved.slot_weights.of(1)
        learner.choose(np.ones((2, spec.width)), [0])
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{path} is damaged: {type(error).__name__}: {error}") from None
    return saved


def _plain(totals: Totals) -> dict[str, Any]:
    found = {
        key: {"count": b.count, "surplus": b.surplus, "values": b.values.tolist()}
        for key, b in totals.blocks.items()
    }
    return {"epoch": totals.epoch, "blocks": found}


def _totals(spec: ModelSpec, plain: dict[str, Any]) -> Totals:
    found = {}
    for key, block in plain["blocks"].items():
        values = checks.floats("totals", block["values"]).reshape(spec.block_size)
        count = checks.integer("a count", block["count"], 1, MAX_COUNT)
        surplus = checks.integer("a surplus", block.get("surplus", 0), 0, MAX_COUNT)
        found[key] = Statistics(spec.width, count, values, surplus).checked()
    return Totals(found, checks.number("epoch", plain["epoch"], 0, 1e300))


def _effect(token: str, epoch: float, values: list[float]) -> StoredRow:
    key = checks.integer("a token", int(token, 16), 1)
    return StoredRow(
        key, checks.number("epoch", epoch, 0, 1e300), checks.finite("effects", values, 1)
    )


def _refuse(constant: str) -> None:
    raise ValueError(constant)
