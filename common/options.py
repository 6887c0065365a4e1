"""Declares a setting once: its type, its range and its help text are in its dataclass field."""

from collections.abc import Mapping
from dataclasses import MISSING, field
from typing import Any

from banditfleet.common import checks
from banditfleet.common.limits import MAX_VALUE


def option(kind: type, text: str, default: Any = MISSING, **rules: Any) -> Any:
    """`rules` may hold `low`, `high` and `choices`. A number with no `low` must be positive."""
    return field(default=default, metadata={"kind": kind, "help": text, **rules})


def checked(name: str, rules: Mapping[str, Any], value: Any) -> Any:
    """`value`, as the field with this metadata stores it."""
    if rules["kind"] is int:
        return checks.integer(name, value, rules.get("low", 1), rules.get("high", 2**62))
    if rules["kind"] is float:
        value = value if "low" in rules else checks.positive(name, value)
        return checks.number(name, value, rules.get("low", 0), rules.get("high", MAX_VALUE))
    if "choices" in rules:
        return checks.one_of(name, value, rules["choices"])
    return checks.instance(name, value, rules["kind"])
