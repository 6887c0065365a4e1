"""Predicts what each action costs for a row, by the same learner that predicts rewards.

Actions' costs may differ a hundredfold, and a price may change overnight. So each action has a
level, and the learner predicts the cost relative to it. What makes one action costly, such as a
long prompt, is then learned for all. It stays at the site, and is rebuilt from the journal.
"""

from collections import defaultdict, deque
from collections.abc import Collection
from statistics import median

import numpy as np

from banditfleet.agent.inputs.rows import Encoded, Offer
from banditfleet.agent.state.journal import Cost, Entry
from banditfleet.common.learning.learner import Logged, Sums
from banditfleet.common.learning.self_tuning import SelfTuningLearner
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.widening import padded

# It is made anew from at most this many of the journal's latest costs.
_REMEMBERED = 5000
# An action's level moves once its last costs are, in the median of so many, this factor from their
# predictions. Smaller changes are drift, which the learner follows.
_RECENT, _PRICE_CHANGE = 5, 3.0
# A prediction is at least the first share of the level. A cost is learned as at most the second
# multiple of its prediction, so that the first costs after a change of price do little harm.
_MIN_RELATIVE, _MAX_SURPRISE = 0.1, 4.0
# A prediction is shrunk towards the mean of at most this many of the action's last costs, as if by
# so many more. Otherwise what was learned of others makes a rare, dear action look cheap.
_MEAN_WINDOW, _SHRINKAGE = 100, 20
# A prediction is at most this multiple of that mean.
_MAX_OVER_MEAN = 4.0
# It is made anew when it has met this many further actions, so that names may come and go.
_MAX_NEW_ACTIONS = 200


class Costs:
    def __init__(self, spec: ModelSpec, entries: Collection[Entry]) -> None:
        self.spec = spec
        self._learner = SelfTuningLearner(spec, Sums(), {}, float)
        known = [(entry, Cost(*entry.cost)) for entry in entries if entry.cost][-_REMEMBERED:]
        self._levels = {entry.action: cost.level for entry, cost in known}
        self._ratios: defaultdict[str, deque[float]] = defaultdict(lambda: deque(maxlen=_RECENT))
        self._most_actions = len(self._levels) + _MAX_NEW_ACTIONS
        # Each action's last costs at its present level.
        self._latest: dict[str, deque[float]] = {}
        for entry, cost in known:
            if cost.level == self._levels[entry.action]:
                self._note(entry.action, cost.amount)
        if known:
            rows = [_as_if_first(entry, spec.width) for entry, _ in known]
            self._learner.learn_log(
                Logged(
                    [entry.block for entry, _ in known],
                    np.array([row.features for row in rows]),
                    np.array([cost.relative - 1 for _, cost in known]),
                    [row.tokens for row in rows],
                )
            )

    @property
    def is_crowded(self) -> bool:
        return len(self._levels) > self._most_actions

    @property
    def has_data(self) -> bool:
        return bool(self._levels)

    def knows(self, action: str) -> bool:
        return action in self._levels

    def predict(self, encoded: Encoded, offer: Offer) -> list[float]:
        """An action that has had no cost is taken to be as cheap as any, so that it is tried."""
        scorer, (features, tokens, _) = self._learner.scorer, encoded
        if offer.attributes is None:
            relative = scorer.assess_named(features, offer.names, tokens).predicted
        else:
            relative = scorer.assess_candidates(features, tokens).predicted
        least = min(self._levels.values(), default=0.0)
        return [
            self._shrunk(name, self._levels.get(name, least) * max(1 + each, _MIN_RELATIVE))
            for name, each in zip(offer.names, relative, strict=True)
        ]

    def reading(self, action: str, cost: float, predicted: float) -> Cost:
        """How a reported cost is to be learned. Nothing changes."""
        if not (level := self._levels.get(action)) or not predicted:
            return Cost(cost, cost, 1.0)
        ratios = [*self._ratios[action], cost / predicted][-_RECENT:]
        if len(ratios) > _RECENT // 2 and (change := median(ratios)) and _is_change(change):
            level *= change
            predicted *= change
        return Cost(cost, level, min(cost, _MAX_SURPRISE * predicted) / level)

    def learn(self, entry: Entry, predicted: float) -> None:
        cost = Cost(*entry.cost or ())
        if cost.level != self._levels.get(entry.action):
            self._levels[entry.action] = cost.level
            self._ratios.pop(entry.action, None)
            self._latest.pop(entry.action, None)
        elif predicted:
            self._ratios[entry.action].append(cost.amount / predicted)
        self._note(entry.action, cost.amount)
        features, tokens, _ = _as_if_first(entry, self.spec.width)
        self._learner.update(features, cost.relative - 1, entry.block, None, tokens)

    def _note(self, action: str, cost: float) -> None:
        self._latest.setdefault(action, deque(maxlen=_MEAN_WINDOW)).append(cost)

    def _shrunk(self, action: str, predicted: float) -> float:
        if not (latest := self._latest.get(action)):
            return predicted
        mean, trust = sum(latest) / len(latest), len(latest) / (len(latest) + _SHRINKAGE)
        return mean + trust * (min(predicted, _MAX_OVER_MEAN * mean) - mean)


def _is_change(ratio: float) -> bool:
    return not 1 / _PRICE_CHANGE < ratio < _PRICE_CHANGE


def _as_if_first(entry: Entry, width: int) -> Encoded:
    """A cost does not depend on the slot, by whose weight a list's features were multiplied."""
    return Encoded(padded(entry.features, width), entry.tokens, None).unscaled()
