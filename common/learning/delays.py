"""How late rewards come, and so how much a decision that has had none yet says.

Let p be the share of decisions that get a reward at all, and F(a) the share of those rewards that
have come by the age a. If an open decision counts as w = F·(1 − p) / (1 − p·F) of an observation of
the default reward, the answered and the open decisions of each age stand in their final proportion.
For rare conversions w is about F, as in Vernade, Cappé and Perchet (2017).
"""

from bisect import bisect_left
from collections.abc import Mapping
from typing import Any

import numpy as np

from banditfleet.common.model.statistics import Floats

# Multiples of the golden ratio, modulo 1, are spread more evenly than random numbers. The learner
# and `evaluate` pick by them which open decisions count.
GOLDEN_RATIO = (5**0.5 - 1) / 2
# Delays are counted in bins. Each is this factor longer than the last, and the last ends with the
# window. So the first covers a billionth of it: a millisecond of twelve days.
_BIN_GROWTH, _BINS = 2**0.5, 61
# The decisions that are old enough for a bin are counted at these fractions of its length.
_POINTS_IN_BIN = np.array([0.125, 0.375, 0.625, 0.875])
# A bin is judged as if at least this share of decisions had reached it, lest one reward decide.
_MIN_EXPOSURE = 0.05
# A timeline of this many points is thinned, to two for each growth of the age by this factor.
_MAX_POINTS, _POINT_GROWTH = 1024, 1.1
# All counts are halved after this many windows, so that a change in the delays is followed.
_HALF_LIFE_IN_WINDOWS = 4
# The rate at which rewards are still coming is measured over this many of the last bins reached.
_TAIL_BINS = 3


class Delays:
    """A life table of the rewards' delays, in which the decisions that are too young take no part.

    window: the age, in seconds, after which no reward is accepted.
    record: what `record()` gave, or empty. It is ignored if it is for another window.
    """

    def __init__(self, window: float, record: Mapping[str, Any] | None = None) -> None:
        self._window = window
        self._edges = np.append(0, window * _BIN_GROWTH ** np.arange(1.0 - _BINS, 1))
        self._ends: list[float] = self._edges[1:].tolist()
        record = record if record and record["window"] == window else {}
        self._rewards: list[float] = list(record.get("rewards", [0.0] * _BINS))
        # The timeline: moments in order, and how many decisions had been made by each.
        self._times: list[float] = list(record.get("times", ()))
        self._made: list[float] = list(record.get("made", ()))
        self._halved_at: float | None = record.get("halved_at")

    def record(self) -> dict[str, Any]:
        return {
            "window": self._window,
            "rewards": list(self._rewards),
            "times": list(self._times),
            "made": list(self._made),
            "halved_at": self._halved_at,
        }

    def note_decisions(self, now: float, count: int = 1) -> None:
        """Call this in the order of time."""
        if self._halved_at is None:
            self._halved_at, self._times, self._made = now, [now], [0.0]
        elif now - self._halved_at > _HALF_LIFE_IN_WINDOWS * self._window:
            self._rewards = [each / 2 for each in self._rewards]
            self._made, self._halved_at = [each / 2 for each in self._made], now
        now, before = max(now, self._times[-1]), self._made[-1]
        self._times += now, now
        self._made += before, before + count
        if len(self._times) > _MAX_POINTS:
            self._thin(now)

    def note_reward(self, delay: float) -> None:
        self._rewards[min(bisect_left(self._ends, delay), _BINS - 1)] += 1

    def weights(self, ages: Floats, now: float) -> Floats:
        """How much of an observation of the default reward an open decision of each age is."""
        weights: Floats = np.interp(ages, self._edges, self._weights_at_edges(now))
        return np.where(ages >= self._window, 1.0, weights)

    def ages(self, weights: Floats, now: float) -> Floats:
        """The inverse of `weights`: the first age at which each is reached, or else the window."""
        reached = self._weights_at_edges(now)
        after = np.searchsorted(reached, weights).clip(1, _BINS)
        rise = reached[after] - reached[after - 1]
        fraction = (weights - reached[after - 1]) / np.where(rise > 0, rise, 1)
        ages = self._edges[after - 1] + fraction * np.diff(self._edges)[after - 1]
        return np.where(weights > reached[-1], self._window, ages)

    def unseen(self, now: float) -> float:
        """How many rewards may yet come at ages that no decision has reached, for each one known.

        It is an upper bound if rewards do not come faster at those ages than at the last ones seen.
        """
        oldest = now - self._times[0] if self._times else 0.0
        shares = self._shares(now)
        if not (self._ends[0] < oldest < self._window and shares.any()):
            return 0.0
        end = bisect_left(self._ends, oldest) + 1
        start = max(end - _TAIL_BINS, 0)
        rate = shares[start:end].sum() / (self._edges[end] - self._edges[start])
        unanswered = max(1 - shares.sum(), 0)
        return float(min(rate * (self._window - oldest), unanswered) / shares.sum())

    def _shares(self, now: float) -> Floats:
        """For each bin, the share of decisions whose reward comes in it."""
        if not self._times:
            return np.zeros(_BINS)
        ages = self._edges[:-1, None] + np.diff(self._edges)[:, None] * _POINTS_IN_BIN
        exposures = np.interp(now - ages, self._times, self._made, left=0).mean(axis=1)
        rewards = np.array(self._rewards)
        shares: Floats = rewards / np.maximum(exposures, rewards).clip(
            _MIN_EXPOSURE * self._made[-1]
        )
        return shares

    def _weights_at_edges(self, now: float) -> Floats:
        arrived = np.append(0, self._shares(now).cumsum())
        if not (answered := arrived[-1]):
            return arrived
        arrived /= answered
        # One more decision that gets no reward keeps this share below 1.
        answered = min(answered, self._made[-1] / (self._made[-1] + 1))
        weights: Floats = arrived * (1 - answered) / (1 - answered * arrived)
        return weights

    def _thin(self, now: float) -> None:
        ages = now - np.array(self._times) + self._ends[0]
        steps = np.floor(np.log(ages) / np.log(_POINT_GROWTH))
        # The first and the last point of each step stay, so that a pause remains a pause.
        changes = steps[1:] != steps[:-1]
        kept = np.flatnonzero(np.append(True, changes) | np.append(changes, True)).tolist()
        self._times, self._made = ([each[at] for at in kept] for each in (self._times, self._made))
