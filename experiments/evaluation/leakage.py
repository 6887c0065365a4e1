"""Finds columns that depend on the action more than the logged probabilities explain.

Such a column is usually an outcome, such as a visit that followed an e-mail. As context it would
explain the action's effect away.

Whatever was known before a decision, an action's importance weight (1/p if it was played, else 0)
has a mean of at most 1 given that knowledge. So a bet that an action is played too often in some
range of a column's values cannot be expected to win: the product of 1 + stake·(weight − 1) over
those decisions is an e-value. A column is reported if its mean e-value, over ranges, actions and
stakes, is large. Markov's inequality bounds the chance of that for logs of any length, however the
policy adapted and however small its probabilities were (testing by betting).
"""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.common.schema.values import as_text, is_missing, is_number
from banditfleet.experiments.evaluation.logs import Log

# At most this share of logs with true probabilities and no later outcome have any column reported.
FALSE_ALARM_RATE = 0.01
_STAKES = 0.9 / 2.0 ** np.arange(9)
_QUANTILES = np.linspace(0, 1, 9)
# Only the commonest actions, and a column's commonest values, are tested one by one.
_MOST_ACTIONS, _MOST_VALUES = 50, 16


def dependent_columns(log: Log, columns: Mapping[str, Any]) -> list[str]:
    """Of `columns`, which have a value for each decision. Every probability must be possible."""
    if not columns or not len(log):
        return []
    bets = _Bets(log)
    threshold = math.log(len(columns) / FALSE_ALARM_RATE)
    return [name for name, cells in columns.items() if bets.evidence(*_binned(cells)) > threshold]


class _Bets:
    def __init__(self, log: Log) -> None:
        names, played = log.played_names()
        commonest = np.argsort(-np.bincount(played), kind="stable")[:_MOST_ACTIONS]
        self._count = len(commonest)
        # Every other action has the position after theirs, on which no bet is made.
        positions = {names[code]: position for position, code in enumerate(commonest)}
        position_of = np.array([positions.get(a.name, self._count) for a in log.actions])
        self._played, self._offer = position_of[log.played], log.offer
        self._on_offer = np.zeros((len(log.offers), self._count + 1))
        for offer, actions in enumerate(log.offers):
            self._on_offer[offer, position_of[actions]] = 1
        # If an action's probabilities are too low throughout, that is no column's doing. Smaller
        # weights only lower the e-values, so the bound on false alarms still holds.
        weights = 1 / log.probabilities
        offered = np.bincount(log.offer, minlength=len(log.offers)) @ self._on_offer
        mean = np.bincount(self._played, weights, self._count + 1) / np.maximum(offered, 1)
        weights /= np.maximum(mean, 1)[self._played]
        # Every decision loses the stake, and one that played the action wins this on top.
        self._log_losses = np.log1p(-_STAKES)
        self._log_wins = np.log1p(np.outer(_STAKES / (1 - _STAKES), weights))

    def evidence(self, bins: Integers, ranges: Floats) -> float:
        """The log of the mean e-value. `ranges` has a row of 0 or 1 by bin for each range."""
        width, actions, offers = ranges.shape[1], self._count + 1, len(self._on_offer)
        by_offer = np.bincount(bins * offers + self._offer, minlength=width * offers)
        offered = by_offer.reshape(width, offers) @ self._on_offer
        cells = bins * actions + self._played
        by_stake = [
            ranges @ (np.bincount(cells, wins, offered.size).reshape(width, -1) + loss * offered)
            for wins, loss in zip(self._log_wins, self._log_losses, strict=True)
        ]
        log_wealth = np.array(by_stake)[:, :, : self._count]
        most = float(log_wealth.max())
        return most + math.log(np.exp(log_wealth - most).mean())


def _binned(cells: Any) -> tuple[Integers, Floats]:
    """Each decision's bin, and the ranges of bins to bet on: each bin, and all but each bin.

    Numbers and times also have the ranges below and above each bin. Missing values have a bin.
    """
    numbers = _as_numbers(cells)
    if numbers is None:
        texts = [cell if type(cell) is str else as_text(cell) for cell in cells]
        common = Counter(filter(None, texts)).most_common(_MOST_VALUES)
        codes: dict[str | None, int] = {text: code for code, (text, _) in enumerate(common, 2)}
        codes[None] = 0
        bins = np.array([codes.get(text, 1) for text in texts])
    else:
        known = numbers[np.isfinite(numbers)]
        edges = np.unique(np.quantile(known, _QUANTILES, method="lower")) if len(known) else known
        # A value at an edge has a bin of its own, which sets a column's many zeros apart.
        bins = edges.searchsorted(numbers, "left") + edges.searchsorted(numbers, "right")
        bins[np.isnan(numbers)] = 2 * len(edges) + 1
    used = np.bincount(bins) > 0
    bins, width = (used.cumsum() - 1)[bins], int(used.sum())
    ranges = np.eye(width) if numbers is None else np.vstack([np.eye(width), np.tri(width)])
    return bins, np.unique(np.vstack([ranges, 1 - ranges]), axis=0)


def _as_numbers(cells: Any) -> Floats | None:
    if cells.dtype.kind in "biuf":
        return np.asarray(cells, np.float64)
    if cells.dtype.kind in "mM":
        return np.where(np.isnat(cells), np.nan, cells.astype(np.int64))
    if not all(is_number(cell) or is_missing(cell) for cell in cells):
        return None
    try:
        return np.array([np.nan if is_missing(cell) else float(cell) for cell in cells])
    except OverflowError:
        return None
