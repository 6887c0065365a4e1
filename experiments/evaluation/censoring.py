"""Values the decisions that are still open where a log ends, as a live Bandit does.

Where only conversions are reported, an open decision is either a failure or a conversion to come.
It counts for as much of an observation of the default reward as its age says: see `Delays`. That is
done by systematic sampling, so each decision counts in full or not yet, and no estimator changes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.learning.delays import GOLDEN_RATIO, Delays
from banditfleet.common.model.statistics import Floats, Integers
from banditfleet.experiments.evaluation.logs import Log

# Delays are taken from the decisions of this many windows, so that they are the present ones.
_RECENT_WINDOWS = 4
# An action's share of answered decisions is drawn towards that of all, as by this many decisions.
_PRIOR_DECISIONS = 20
# That share and the action's weights depend on each other, and settle within this many rounds.
_ROUNDS = 10
# Rewards look censored if at least this many decisions, and this share, are too young to judge.
_MANY_YOUNG, _MUCH_YOUNG = 20, 0.02


class Window(NamedTuple):
    """What a decision with no reward is worth, and from what age in seconds. None is unknown."""

    default_reward: float | None = None
    max_age: float | None = None

    @classmethod
    def checked(cls, default_reward: float | None, max_age: float | None) -> "Window":
        return cls(
            None if default_reward is None else checks.number("default_reward", default_reward),
            None if max_age is None else checks.number("max_age", max_age, 0),
        )

    def over(self, logged: "Window") -> "Window":
        return Window(*(b if a is None else a for a, b in zip(self, logged, strict=True)))


class Waiting(NamedTuple):
    """For each decision, how long it has waited for a reward, and on what terms."""

    # In seconds: at the last line of its site, and when its first reward came. NaN if none came.
    ages: Floats
    delays: Floats
    # A position in `windows`, which are as they were logged, each model's apart.
    window: Integers
    windows: list[Window]

    def take(self, rows: NDArray[np.bool_]) -> "Waiting":
        return Waiting(self.ages[rows], self.delays[rows], self.window[rows], self.windows)


class _Ripeness(NamedTuple):
    # For each decision: for how much it counts, and the share of rewards that come by its age.
    weights: Floats
    arrived: Floats
    # See `Delays.unseen`.
    unseen: float


def with_open_decisions_valued(log: Log, waiting: Waiting, stated: Window) -> Log:
    """Each open decision with a known window gets its default reward, or is marked as too young."""
    rewards, warnings = log.rewards.copy(), list(log.warnings)
    too_young, unknown = np.zeros((2, len(log)), np.bool_)
    to_come, timing_errors = np.zeros((2, len(log)))
    actions = log.played_names()[1]
    for code, logged in enumerate(waiting.windows):
        rows = (waiting.window == code) & ~np.isnan(waiting.ages)
        is_open, action = np.isnan(rewards[rows]), actions[rows]
        default, max_age = stated.over(logged)
        if max_age is None:
            unknown |= rows
        elif is_open.any():
            if default is None:
                raise InputError("--max-age needs --default-reward, which this log does not record")
            weights, arrived, unseen = _ripeness(waiting.take(rows), is_open, action, max_age)
            rewards[rows] = np.where(is_open, default, rewards[rows])
            too_young[rows] = np.arange(len(weights)) * GOLDEN_RATIO % 1 >= weights
            gains = rewards[rows] - default
            mean_gains = np.bincount(action, gains) / np.bincount(action, weights).clip(1)
            to_come[rows] = unseen * gains
            timing_errors[rows] = mean_gains[action] * np.sqrt(1 - arrived)
    if unknown.any():
        warnings += _censoring(waiting.take(unknown), np.isnan(rewards[unknown]), actions[unknown])
    return replace(
        log,
        rewards=rewards,
        warnings=warnings,
        still_open=np.isnan(log.rewards) & ~np.isnan(rewards),
        too_young=too_young,
        to_come=to_come,
        timing_errors=timing_errors,
    )


def _ripeness(
    waiting: Waiting, is_open: NDArray[np.bool_], action: Integers, max_age: float
) -> _Ripeness:
    if not max_age:
        return _Ripeness(np.ones(len(is_open)), np.ones(len(is_open)), 0.0)
    # Sites' logs end at different times, so time is counted back from each one's end.
    delays, recent = Delays(max_age), waiting.ages <= _RECENT_WINDOWS * max_age
    moments, counts = np.unique(-waiting.ages[recent].clip(0, max_age), return_counts=True)
    for moment, count in zip(moments.tolist(), counts.tolist(), strict=True):
        delays.note_decisions(moment, count)
    answered = recent & (waiting.delays <= max_age)
    for delay in waiting.delays[answered].tolist():
        delays.note_reward(delay)
    pooled = delays.weights(waiting.ages, 0).clip(0, 1)
    weights = np.where(is_open, pooled, 1)
    # The odds of a weight are those of `arrived` times 1 − p, where p is the share that is answered
    # in the end. `Delays` has one p for all, and here each action gets its own.
    overall = answered.sum() / (weights[recent].sum() + 1)
    arrived = _with_odds_times(pooled, 1 / (1 - overall))
    answers = np.bincount(action, answered) + _PRIOR_DECISIONS * overall
    for _ in range(_ROUNDS):
        shares = answers / (np.bincount(action, weights * recent) + _PRIOR_DECISIONS)
        weights = np.where(is_open, _with_odds_times(arrived, 1 - shares[action]), 1)
    return _Ripeness(weights, arrived, delays.unseen(0))


def _with_odds_times(shares: Floats, factor: Floats | float) -> Floats:
    return shares * factor / (shares * factor + (1 - shares))


def _censoring(waiting: Waiting, is_open: NDArray[np.bool_], action: Integers) -> list[str]:
    """A warning if many decisions are too young for the delays seen, and no window is known."""
    if is_open.sum() < _MANY_YOUNG or np.isnan(waiting.delays).all():
        return []
    young = float((1 - _ripeness(waiting, is_open, action, waiting.ages.max()).weights).sum())
    if young < max(_MANY_YOUNG, _MUCH_YOUNG * len(is_open)):
        return []
    return [
        f"The rewards look censored: they take {np.nanmean(waiting.delays):,.1f} s on average, so "
        f"about {young / len(is_open):.0%} of the decisions are too young to tell whether they get "
        "one. If no answer means a default reward, give the Bandit's --default-reward and "
        "--max-age, and each open decision counts for as much as its age says."
    ]
