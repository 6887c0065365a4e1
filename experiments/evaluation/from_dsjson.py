"""Reads DSJSON, the log of Azure Personalizer and of Vowpal Wabbit's reinforcement-learning client.

A line is one decision. `c` is its context, and `c._multi` its actions. `a` ranks those by their
numbers from 1, the played one first, and `p` has their probabilities in the same order. The
`_label_*` keys repeat that for the played action, and add its cost.
"""

import json
import math
import re
import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from banditfleet.common.errors import InputError
from banditfleet.common.schema.values import is_missing
from banditfleet.experiments.evaluation.log_files import LogFormat, text_of
from banditfleet.experiments.evaluation.logs import Log
from banditfleet.experiments.evaluation.times import iso_times
from banditfleet.experiments.evaluation.vw_examples import (
    Examples,
    Features,
    field_name,
    short_name,
)

_LATE = "rewards came too late to be joined to their decisions, and are left out"
_INACTIVE = "events were never activated (_skipLearn), and are left out"
_REPEATED = "events repeat an earlier EventId, and are left out"
_SAMPLED = "events were sampled (pdrop): each counts once, whatever its chance of being logged"
# Personalizer adds this namespace to each action, with its id and a constant.
_IDENTITY = "i"
_INDENTED = re.compile(r"[\s\[]*\{ *\n")
_OBJECT_START = re.compile(r"[^\s,\[\]]")


def read_dsjson(files: Iterable[Path], encoding: str | None) -> Log:
    examples = Examples(LogFormat.DSJSON.value)
    times: list[str] = []
    seen: set[tuple[str, str]] = set()
    for file in files:
        for number, event in _objects(text_of(file, encoding)):
            if not isinstance(event, dict):
                examples.damaged(file, number, "it is not a whole JSON object")
                continue
            # Personalizer writes checkpoints between the events.
            if "PartitionId" in event:
                continue
            try:
                if "_outcomes" in event:
                    raise InputError(
                        f"{file}, line {number}: this is a log of decisions with several slots, "
                        "but only those with one action can be read"
                    )
                identity = str(event.get("EventId", "")), str(event.get("Timestamp", ""))
                if "RewardValue" in event:
                    examples.remarks[_LATE] += 1
                elif event.get("_skipLearn"):
                    examples.remarks[_INACTIVE] += 1
                elif all(identity) and identity in seen:
                    examples.remarks[_REPEATED] += 1
                else:
                    _add_event(examples, event)
                    seen.add(identity)
                    times.append(identity[1])
            except InputError:
                raise
            except (ValueError, OverflowError) as error:
                examples.damaged(file, number, error)
            except (LookupError, TypeError, AttributeError, RecursionError):
                examples.damaged(file, number, "it is not shaped like an event")
    return replace(examples.log(), times=iso_times(times))


def _objects(text: str) -> Iterator[tuple[int, Any]]:
    """Each with its line's number, or None for a damaged line. They may be indented or in lists."""
    decoder = json.JSONDecoder()
    for line, part in enumerate([text] if _INDENTED.match(text) else text.split("\n"), 1):
        yield from _objects_in(part, line, decoder)


def _objects_in(text: str, line: int, decoder: json.JSONDecoder) -> Iterator[tuple[int, Any]]:
    position = 0
    while found := _OBJECT_START.search(text, position):
        start = found.start()
        line += text.count("\n", position, start)
        try:
            value, position = decoder.raw_decode(text, start)
        except (ValueError, RecursionError):
            value, position = None, text.find("\n", start) + 1 or len(text)
        yield line, value
        line += text.count("\n", start, position)


def _add_event(examples: Examples, event: dict[str, Any]) -> None:
    # In the format of `vw --json`, the context is not under a key of its own.
    context = event["c"] if isinstance(event.get("c"), dict) else event
    ranking = list(map(_whole, event.get("a") or ())) if context is not event else []
    played = event.get("_labelIndex")
    if played is None:
        if not (number := event.get("_label_Action") or (ranking or [0])[0]):
            raise ValueError("it does not say which action was played")
        played = _whole(number) - 1
    played = _whole(played)
    items = context.get("_multi") or [{}] * max(ranking or [0])
    # An action that the ranking lacks was excluded from the decision.
    offered = sorted({n - 1 for n in ranking}) if ranking else list(range(len(items)))
    if ranking and len(ranking) == 1:
        offered = list(range(len(items)))
    if played not in offered or offered[0] < 0 or offered[-1] >= len(items):
        raise ValueError("it names an action that is not in its list")
    probability = event.get("_label_probability")
    if probability is None and ranking and "p" in event:
        probability = event["p"][ranking.index(played + 1)]
    cost = event.get("_label_cost")
    if cost is None:
        # As Personalizer does by default, take the earliest reward.
        cost = next(
            (-float(outcome["v"]) for outcome in event.get("o") or () if "v" in outcome), None
        )
    examples.add(
        _features(context),
        [_action(position, items[position]) for position in offered],
        offered.index(played),
        (_number(cost), _number(probability)),
    )
    if event.get("pdrop"):
        examples.remarks[_SAMPLED] += 1


def _number(value: Any) -> float:
    return math.nan if value is None else float(value)


def _whole(value: Any) -> int:
    if not float(value).is_integer():
        raise ValueError(f"{value!r:.60} is not an action's number")
    return int(float(value))


def _action(position: int, item: dict[str, Any]) -> tuple[str, Features]:
    """It is called by its tag or its id; failing those, by its features or its number."""
    identity = item.get(_IDENTITY)
    if isinstance(identity, dict) and "id" in identity:
        rest = {key: value for key, value in identity.items() if key not in ("id", "constant")}
        item = {"_tag": identity["id"], **item, _IDENTITY: rest}
    features = _features(item)
    values = features.values
    ids = [value for key, value in values.items() if key.rpartition(".")[2].lower() == "id"]
    if item.get("_tag") not in (None, ""):
        name = item["_tag"]
    elif len(ids) == 1 or len(values) == 1:
        name = (ids or [*values.values()])[0]
    else:
        name = " ".join(f"{key}={value}" for key, value in sorted(values.items())) or position + 1
    return short_name(str(name)), features


def _features(example: dict[str, Any]) -> Features:
    found = Features()
    _flatten("", example, found.values)
    return found


def _flatten(path: str, value: Any, fields: dict[str, Any]) -> None:
    """Objects, alone or in a list, are namespaces. Keys that start with _ are no features."""
    if isinstance(value, dict):
        for key, inner in value.items():
            if key == "_text" or not key.startswith("_"):
                _flatten(field_name(path, key.removeprefix("_")), inner, fields)
    elif isinstance(value, list) and any(isinstance(each, dict) for each in value):
        for each in value:
            _flatten(path, each, fields)
    elif not is_missing(value) and value != []:
        fields[sys.intern(path)] = sys.intern(value) if isinstance(value, str) else value
