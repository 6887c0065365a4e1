"""The ways to write actions: names, or items with attributes."""

import json
from collections.abc import Iterable, Mapping
from decimal import Decimal
from enum import Enum
from hashlib import sha256
from typing import Any

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_ITEMS, MAX_NAME_LENGTH
from banditfleet.common.model.retirements import checked_name
from banditfleet.common.schema.frames import entries, is_frame
from banditfleet.common.schema.values import as_plain, as_record, as_row, as_text, unwrapped

# Each action's attributes by its name. They are None for an action that is only a name.
Actions = dict[str, Mapping[str, Any] | None]
_NAME_KEYS = ("name", "id", "item_id", "sku")


def read_actions(given: Any) -> Actions:
    """From names, from a dict of attributes by name, or from dicts or a DataFrame of attributes."""
    if isinstance(given, str | bytes) or not (isinstance(given, Iterable) or is_frame(given)):
        raise InputError(f"actions must be a list of names or of dicts, not {given!r:.60}")
    given = entries("actions", given)
    if isinstance(given, set | frozenset):
        given = sorted(given, key=lambda item: str(unwrapped(item)))
    actions: Actions = {}
    for item in given:
        if len(actions) == MAX_ITEMS:
            raise InputError(f"there are more than {MAX_ITEMS:,} actions, which is the limit")
        if isinstance(given, Mapping):
            name, attributes = _name(item), as_row(f"action {item!r:.60}", given[item])
            if name in actions:
                raise InputError(f"action {name!r} is listed twice")
            actions[name] = _without_enums(attributes)
            continue
        name, described = read_action(item)
        if name in actions:
            raise InputError(f"action {name!r} is listed twice")
        actions[name] = described
    if not actions:
        raise InputError("there are no actions")
    return actions


def read_action(item: Any) -> tuple[str, Mapping[str, Any] | None]:
    """A dict is called by the first of `_NAME_KEYS` that it has, or else by its attributes."""
    if (record := as_record(item)) is None:
        return _name(item), None
    item = _without_enums(record)
    for key in _NAME_KEYS:
        if key in item:
            return _name(item[key]), {k: value for k, value in item.items() if k != key}
    text = json.dumps({str(key): value for key, value in item.items()}, default=_for_name)
    if len(text) > MAX_NAME_LENGTH:
        text = f"{text[: MAX_NAME_LENGTH - 20]}... {sha256(text.encode()).hexdigest()[:16]}"
    return text, item


def _without_enums(attributes: Mapping[str, Any]) -> Mapping[str, Any]:
    if any(issubclass(kind, Enum) for kind in set(map(type, attributes.values()))):
        return {key: unwrapped(value) for key, value in attributes.items()}
    return attributes


def _for_name(value: Any) -> Any:
    """An attribute that JSON cannot hold, as it is written in the name of a nameless action."""
    return as_plain(value) if isinstance(value, Decimal | Enum | np.ndarray) else str(value)


def _name(value: Any) -> str:
    return checked_name(as_text(value) or value)
