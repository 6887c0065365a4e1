"""Goes through a log in order, and gathers what the estimators need of each policy."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from banditfleet.common.model.statistics import Floats
from banditfleet.experiments.evaluation.estimates import Terms
from banditfleet.experiments.evaluation.logs import Log
from banditfleet.experiments.evaluation.models import Model
from banditfleet.experiments.evaluation.policies import Policy
from banditfleet.experiments.evaluation.slots import (
    SlotWeights,
    placement,
    played_above,
    rewards_above,
)

# Any prediction from the past leaves the doubly robust estimate unbiased. One that is lower by this
# many of its widths had the least error on the benchmark's tables, with other seeds.
_WARINESS, _SAMPLE = 0.75, 20_000
# A policy's lists are drawn the same way every time, so that a log always gives the same estimates.
_SEED = 0


class Replayed(NamedTuple):
    terms: Terms
    # How much lower and higher each decision's term could be, if the slots' weights are estimates.
    slack: Floats

    def take(self, rows: NDArray[np.bool_]) -> "Replayed":
        return Replayed(Terms(*(each[rows] for each in self.terms)), self.slack[rows])


def replay(
    log: Log,
    model: Model,
    policies: dict[str, Policy],
    clip: float,
    unused: Collection[str],
    slot_weights: SlotWeights,
) -> dict[str, Replayed]:
    """Each reward is predicted before it is learned from, so no decision vouches for itself.

    unused: columns that the policies see, and the model does not.
    """
    count, earned_above = len(log), rewards_above(log)
    slots = np.zeros(count, np.int64) if log.slots is None else log.slots
    weights, expected = ({name: np.empty(count) for name in policies} for _ in range(2))
    # For each slot above a decision: the policy's chance of moving its action down to this one,
    # and the reward that is predicted for that action down here.
    moves = {name: np.empty(earned_above.shape) for name in policies}
    of_above, of_played = np.empty(earned_above.shape), np.empty(count)
    generators = {name: np.random.default_rng(_SEED) for name in policies}
    least, most, spread = np.inf, -np.inf, 0.0
    for batch in log.batches():
        rows, columns = batch.rows, np.arange(len(batch.played))
        context = {name: column for name, column in batch.context.items() if name not in unused}
        features = model.features(batch._replace(context=context))
        played, above = (batch.played, columns), (played_above(log, batch), columns[:, None])
        scores, widths = model.predict(batch, features)
        # Where a log has little of an action, its policy has mostly had reason to avoid it.
        wary = scores - _WARINESS * widths * spread
        # The first decision has nothing to go by, so its reward stands for every action.
        at_top = wary.clip(least, most) if rows.start else scores + batch.rewards[0]
        predicted = at_top * slot_weights.values[slots[rows]]
        of_played[rows], of_above[rows] = predicted[played], predicted[above]
        for name, policy in policies.items():
            chances, as_logged = placement(policy, log, batch, scores, generators[name])
            ratios = np.minimum(chances[played] / log.probabilities[rows], clip)
            weights[name][rows] = np.where(as_logged, 1, ratios)
            under_policy = (chances * predicted).sum(axis=0)
            expected[name][rows] = np.where(as_logged, predicted[played], under_policy)
            moves[name][rows] = chances[above] * (above[0] >= 0)
        model.learn(batch, features, np.flatnonzero(slots[rows] == 0))
        slot_weights.learn(slots[rows], batch.rewards, scores[played])
        spread = float(log.rewards[max(rows.stop - _SAMPLE, 0) : rows.stop].std())
        least, most = min(least, batch.rewards.min()), max(most, batch.rewards.max())

    scale = slot_weights.values[slots, None] / slot_weights.values[: earned_above.shape[1]]
    earned_above = np.where(np.isnan(earned_above), of_above / scale, earned_above)
    found = {}
    for name, moved in moves.items():
        terms = Terms(weights[name], expected[name], log.rewards, of_played)
        terms = _with_moves(terms, moved, earned_above * scale, of_above)
        # An action that is moved down earns anything from none to all of its reward above.
        ends = np.array([(moved * earned_above * (end - scale)).sum(axis=1) for end in (0, 1)])
        slack = np.column_stack([ends.min(axis=0).clip(max=0), ends.max(axis=0).clip(0)])
        found[name] = Replayed(terms, slack * (not slot_weights.is_stated))
    return found


def _with_moves(terms: Terms, moves: Floats, rewards: Floats, predicted: Floats) -> Terms:
    """Each decision's reward and prediction become weighted means with those of the slots above."""
    if not moves.any():
        return terms
    weights = terms.weights + moves.sum(axis=1)
    shares = moves / np.where(weights > 0, weights, 1)[:, None]

    def mixed(own: Floats, above: Floats) -> Floats:
        return np.asarray(own + (shares * (above - own[:, None])).sum(axis=1))

    return Terms(
        weights, terms.expected, mixed(terms.rewards, rewards), mixed(terms.predicted, predicted)
    )
