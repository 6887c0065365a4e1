"""Probabilities for a log that has none, such as the export of an A/B test."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema.values import as_text
from banditfleet.common.tables.numbers import without_decimal
from banditfleet.experiments.evaluation.logs import Log

ESTIMATE = "estimate"
# One probability for all actions, one for each, or ESTIMATE.
Stated = float | dict[str, float] | str
_DECIMAL = r"(\d+[.,]?\d*|[.,]\d+)"
_CHANCE = re.compile(rf"{_DECIMAL}(?: ?(%)| ?/ ?([1-9]\d*))?")
# An action's share contradicts its stated probability if it is off by this many standard errors,
# and by this part of that probability, so that 0.33 will do for a third.
_MISMATCH_ERRORS, _MISMATCH_PART = 4.0, 0.02


def parse_stated(given: Any) -> Stated | None:
    """From 0.5, "1/3", "50%", "a=0.9,b=0.1", a dict or "estimate". None for any other text."""
    if isinstance(given, Mapping):
        return {as_text(name) or str(name): _checked(chance) for name, chance in given.items()}
    if not isinstance(given, str):
        return _checked(given)
    if given.strip().lower() == ESTIMATE:
        return ESTIMATE
    if (chance := _chance(given)) is not None:
        return _checked(chance)
    pairs = [part.rpartition("=") for part in given.split(",")]
    chances = {name.strip(): _chance(text) for name, _, text in pairs}
    if all(chances) and None not in chances.values():
        return {name: _checked(chance) for name, chance in chances.items()}
    return None


def with_stated(log: Log, stated: Stated) -> Log:
    """The log with these probabilities, and a note that says where they came from."""
    names, played = log.played_names()
    counts = np.bincount(played, minlength=len(names))
    if isinstance(stated, str):
        shares = ", ".join(f"{n} {c / len(log):.3g}" for n, c in zip(names, counts, strict=True))
        note = (
            f"The probabilities are estimated, as each action's share of the log ({shares:.300}). "
            "That holds only if actions were assigned at random, with the same chances throughout."
        )
        return replace(log, probabilities=played_shares(log), notes=[*log.notes, note])
    if isinstance(stated, dict):
        stated = {n if n in names else without_decimal(n): p for n, p in stated.items()}
        for name in (name for name in names if name not in stated):
            raise InputError(f"--probability gives no chance for the action {name!r}")
        chances = np.array([stated[name] for name in names])
        note = "The probabilities are the constants that were given, not logged ones."
    else:
        chances = np.full(len(names), stated)
        note = f"Every probability is taken to be the constant {stated:.4g}, as given."
    log = replace(log, probabilities=chances[played], notes=[*log.notes, note])
    for name, count, chance in zip(names, counts, chances, strict=True):
        error = math.sqrt(chance * (1 - chance) / len(log))
        gap = abs(count / len(log) - chance)
        if len(log.offers) == 1 and gap > max(_MISMATCH_ERRORS * error, _MISMATCH_PART * chance):
            warning = (
                f"The probabilities look wrong: {name!r} was played in {count / len(log):.1%} of "
                f"decisions, not {chance:.1%}. Give each action's, as in --probability "
                f"a=0.9,b=0.1, or --probability {ESTIMATE}."
            )
            return replace(log, warnings=[*log.warnings, warning])
    return log


def played_shares(log: Log) -> Floats:
    """For each decision, its action's share among the decisions with the same offer and slot."""
    groups = log.offer if log.slots is None else log.offer + log.slots * len(log.offers)
    pairs = groups * len(log.actions) + log.played
    _, which, counts = np.unique(pairs, return_inverse=True, return_counts=True)
    return np.asarray(counts[which] / np.bincount(groups)[groups])


def _chance(text: str) -> float | None:
    if not (match := _CHANCE.fullmatch(text.strip().removeprefix("-"))):
        return None
    size = float(match[1].replace(",", ".")) / (100 if match[2] else int(match[3] or 1))
    return -size if text.strip().startswith("-") else size


def _checked(given: Any) -> float:
    if not 0 < (chance := checks.number("probability", given)) <= 1:
        raise InputError(f"a constant probability must be above 0 and at most 1, not {chance:g}")
    return chance
