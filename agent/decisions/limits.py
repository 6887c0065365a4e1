"""Keeps a Bandit to its shares and its budget, by prices. Every call needs the runtime's lock.

Each limit has a Lagrange multiplier that is added to the scores, and that follows the limit's
shortfall (dual ascent). So a limit changes the decisions in which that costs least. The draw comes
afterwards, so its probabilities stay true.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from banditfleet.agent._options import BanditOptions
from banditfleet.agent.decisions.costs import Costs
from banditfleet.agent.inputs.rows import Encoded, Offer
from banditfleet.agent.state.journal import Cost
from banditfleet.agent.state.memory import Memory
from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.learning.scoring import Assessment
from banditfleet.common.learning.self_tuning import SelfTuningLearner
from banditfleet.common.schema.schema import Schema

# A price is this share of the usual spread of the predictions, times e^level − 1. It grows so
# steeply that a small shortfall reaches any price that is needed.
_BASE_PRICE, _MAX_LEVEL = 0.02, 8.0
# A level rises by 1 for a shortfall of this many decisions' share, or budgets.
_SHARE_GAIN, _BUDGET_GAIN = 8.0, 40.0
# The shortfall that holds a price up is made good over about this many decisions.
_REPAYMENT = 2500
# The budget's level starts here, so that the first decisions do not overspend.
_FIRST_BUDGET_LEVEL = 2.0
# A limit's use is the mean over about this many decisions, and the spreads over so many.
_USE_WINDOW, _SPREAD_WINDOW = 5000, 200
# The spread of the predictions is taken to be at least this share of the noise.
_SPREAD_OF_NOISE = 0.2
# An action with a smaller probability than this is only being explored.
_EXPLORING = 0.02
# Before there are rewards to decide by, probabilities are in proportion to e^(this × price).
_BLIND_SHARPNESS = 5.0
# The journal must keep at least this many costs for them to be learned again after a restart.
_MIN_JOURNAL_SIZE = 100
_BUDGET = "budget"


@dataclass(frozen=True, kw_only=True)
class Limit:
    """One of a Bandit's limits.

    kind: "min_share", "max_share" or "budget".
    action: the action whose share it is.
    use: that share, or the mean cost, over about the last 5,000 decisions. None before any.
    price: the reward that is given up for one play of the action, or for one unit of cost.
    problem: why the limit is not being kept, if it cannot be.
    """

    kind: str
    action: str | None
    limit: float
    use: float | None
    price: float
    problem: str | None


class _Mean(NamedTuple):
    """An exponentially weighted mean, which is a plain one until its window is full."""

    value: float = 0.0
    seen: int = 0

    def after(self, value: float, window: int) -> "_Mean":
        seen = min(self.seen + 1, window)
        return _Mean(self.value + (value - self.value) / seen, seen)


class _Multiplier(NamedTuple):
    """A proportional-integral controller. Its level is the sum of its two terms."""

    shortfall: float = 0.0
    integral: float = 0.0
    use: _Mean = _Mean()

    @property
    def price(self) -> float:
        return _BASE_PRICE * math.expm1(self.shortfall + self.integral)

    def after(self, step: float, use: _Mean) -> "_Multiplier":
        shortfall = self.shortfall + step
        integral = min(max(self.integral + shortfall / _REPAYMENT, 0.0), _MAX_LEVEL)
        return _Multiplier(min(max(shortfall, -integral), _MAX_LEVEL - integral), integral, use)


class Usage(NamedTuple):
    """All that changes with each decision. It is stored in the same transaction."""

    # By the limit's kind, followed by a space and any action.
    multipliers: Mapping[str, _Multiplier]
    # The usual spread of the predicted rewards on offer, that of the costs, and the least cost.
    spread: _Mean = _Mean()
    cost_spread: _Mean = _Mean()
    least_cost: _Mean = _Mean()


class Steered(NamedTuple):
    predicted: list[float]
    probabilities: list[float]
    variances: list[float]
    # What the limits add to each action's score; and its predicted cost, if there is a budget.
    prices: Sequence[float] = ()
    costs: Sequence[float] = ()


def check_limits(options: BanditOptions, schema: Schema) -> None:
    """Refuse limits that cannot all hold."""
    least, most = options["min_share"] or {}, options["max_share"] or {}
    for kind, shares in ("min_share", least), ("max_share", most):
        for name in shares.keys() - set(schema.actions) if schema.actions else ():
            hint = checks.suggestion(name, schema.actions)
            raise InputError(f"{kind} has {name!r}, which is not one of the schema's actions{hint}")
    for name in least.keys() & most.keys():
        if least[name] > most[name]:
            raise InputError(
                f"min_share of {name!r} ({least[name]:g}) is above its max_share ({most[name]:g})"
            )
    if (baseline := options["baseline"]) and (holdout := options["holdout"]):
        if most.get(baseline, 1) < holdout:
            raise InputError(f"max_share of {baseline!r} is below the holdout, which plays it")
        least = {**least, baseline: max(least.get(baseline, 0), holdout)}
    if round(total := sum(least.values()), 9) > 1:
        also = ", with the holdout," if least != options["min_share"] else ""
        raise InputError(f"min_share of {_listed(least)}{also} adds up to {total:g}, above 1")
    if most and most.keys() == set(schema.actions) and round(total := sum(most.values()), 9) < 1:
        raise InputError(
            f"max_share of {_listed(most)}, all the actions, adds up to only {total:g}"
        )
    if options["budget"] and options["journal_size"] < _MIN_JOURNAL_SIZE:
        raise InputError(f"with a budget, journal_size must be at least {_MIN_JOURNAL_SIZE}")


def _listed(names: Collection[str]) -> str:
    return ", ".join(map(repr, names))


class Limits:
    def __init__(self, memory: Memory, options: BanditOptions) -> None:
        self._memory, self._budget = memory, options["budget"]
        self._learner = checks.instance("the learner", memory.learner, SelfTuningLearner)
        # For each share: its multiplier's key, its action, itself, and 1 for a minimum or else −1.
        self._shares = [
            (f"{kind} {action}", action, share, sign)
            for kind, shares, sign in (
                ("min_share", options["min_share"], 1),
                ("max_share", options["max_share"], -1),
            )
            for action, share in (shares or {}).items()
        ]
        self._may_force_costs = bool(self._shares or options["holdout"])
        multipliers = {key: _Multiplier() for key, *_ in self._shares}
        if self._budget:
            multipliers[_BUDGET] = _Multiplier(integral=_FIRST_BUDGET_LEVEL)
        stored, *means = memory.stored_limits or [{}]
        for key in multipliers.keys() & stored.keys():
            shortfall, integral, use = stored[key]
            multipliers[key] = _Multiplier(shortfall, integral, _Mean(*use))
        self._usage = Usage(multipliers, *(_Mean(*each) for each in means))
        self._costs: Costs | None = None
        self._reported: set[str] = set()
        # The spreads in the offer that was last assessed.
        self._seen: tuple[float, float, float] = 0.0, 0.0, 0.0

    @property
    def has_budget(self) -> bool:
        return bool(self._budget)

    def steer(
        self,
        usage: Usage | None,
        encoded: Encoded,
        offer: Offer,
        assess: Callable[[Encoded, Offer, Sequence[float]], Assessment],
    ) -> Steered:
        """Assess an offer with the prices added. `usage` is that within a batch, if any."""
        usage, names = usage or self._usage, offer.names
        prices, costs = dict.fromkeys(names, 0.0), list[float]()
        for key, action, _, sign in self._shares:
            if action in prices:
                prices[action] += sign * usage.multipliers[key].price
        if self._budget:
            costs = self._cost_model().predict(encoded, offer)
            per_cost = usage.multipliers[_BUDGET].price / self._cost_unit(usage)
            for name, cost in zip(names, costs, strict=True):
                prices[name] -= per_cost * cost
        scale = self._reward_unit(usage)
        scaled = [scale * prices[name] for name in names]
        predicted, variances, probabilities = assess(encoded, offer, scaled)
        if self._learner.model_count() < 2:
            best = max(prices.values())
            odds = [math.exp(max(_BLIND_SHARPNESS * (prices[n] - best), -30)) for n in names]
            probabilities = [each / sum(odds) for each in odds]
        elif self._budget:
            probabilities = self._explore_frugally(probabilities, costs, self._budget)
        self._seen = max(predicted) - min(predicted), *self._range_of(names, costs)
        return Steered(predicted, probabilities, variances, scaled, costs)

    def counting(
        self,
        usage: Usage | None,
        offered: Collection[str],
        played: Collection[str],
        costs: Sequence[float],
    ) -> Usage:
        """The usage after the decision, or the list, that was last assessed. Nothing changes."""
        usage = usage or self._usage
        multipliers = dict(usage.multipliers)
        for key, action, share, sign in self._shares:
            if action in offered:
                use = multipliers[key].use.after(action in played, _USE_WINDOW)
                step = sign * (share - (action in played)) / _SHARE_GAIN
                multipliers[key] = multipliers[key].after(step, use)
        for cost in costs:
            # It counts at once, as predicted. `with_cost` corrects that.
            use = multipliers[_BUDGET].use.after(cost, _USE_WINDOW)
            step = (cost - (self._budget or 0)) / self._cost_unit(usage) / _BUDGET_GAIN
            multipliers[_BUDGET] = multipliers[_BUDGET].after(step, use)
        means = zip(usage[1:], self._seen, strict=True)
        return Usage(multipliers, *(mean.after(value, _SPREAD_WINDOW) for mean, value in means))

    def with_cost(self, action: str, cost: float, predicted: float) -> tuple[Cost, Usage]:
        """How a reported cost is learned, and the usage after it. Nothing changes."""
        usage, surprise = self._usage, cost - predicted
        before = usage.multipliers[_BUDGET]
        use = before.use._replace(value=before.use.value + surprise / max(before.use.seen, 1))
        after = before.after(surprise / self._cost_unit(usage) / _BUDGET_GAIN, use)
        reading = self._cost_model().reading(action, cost, predicted)
        return reading, usage._replace(multipliers={**usage.multipliers, _BUDGET: after})

    def learn_cost(self, key: str, predicted: float) -> None:
        """Call this once the cost that `with_cost` read is in the journal."""
        if (entry := self._memory.journal.find(key)) and entry.cost:
            self._cost_model().learn(entry, predicted)

    def adopt(self, usage: Usage) -> None:
        """Call this once it is stored."""
        self._usage = usage
        for key in usage.multipliers:
            if not (problem := self._problem(key)):
                continue
            if key not in self._reported:
                self._reported.add(key)
                self._memory.notices.append(problem)

    def forget_costs(self) -> None:
        """The journal has changed, so they are learned anew when they are next needed."""
        self._costs = None

    def status(self) -> tuple[Limit, ...]:
        usage, limits = self._usage, []
        described: list[tuple[str, str | None, float]] = [each[:3] for each in self._shares]
        if self._budget:
            described.append((_BUDGET, None, self._budget))
        for key, action, limit in described:
            multiplier = usage.multipliers[key]
            price = multiplier.price * self._reward_unit(usage)
            limits.append(
                Limit(
                    kind=key.partition(" ")[0],
                    action=action,
                    limit=limit,
                    use=multiplier.use.value if multiplier.use.seen else None,
                    price=price / self._cost_unit(usage) if key == _BUDGET else price,
                    problem=self._problem(key),
                )
            )
        return tuple(limits)

    def _problem(self, key: str) -> str | None:
        usage, multiplier = self._usage, self._usage.multipliers[key]
        is_exhausted = multiplier.shortfall + multiplier.integral > _MAX_LEVEL - 1
        if key != _BUDGET:
            kind, _, action = key.partition(" ")
            cause = "the offers, the holdout or other limits leave no room for it"
            return f"{kind} of {action!r} cannot be kept: {cause}" if is_exhausted else None
        least, budget = usage.least_cost, self._budget or 0
        if least.seen >= _SPREAD_WINDOW // 10 and least.value > budget:
            return (
                f"the budget of {budget:g} is below the cheapest action's cost, which is about "
                f"{least.value:.3g}, so that action is played"
            )
        if least.seen == _SPREAD_WINDOW and self._costs and not self._costs.has_data:
            return "the budget cannot be kept, since no costs are reported: pass cost to observe"
        # By itself, one very dear decision can exhaust the price for a while.
        if is_exhausted and multiplier.use.value > budget and self._may_force_costs:
            return f"the budget of {budget:g} cannot be kept beside the shares and the holdout"
        return None

    def _range_of(self, names: Sequence[str], costs: Sequence[float]) -> tuple[float, float]:
        """The spread of the costs, and the least. With an unknown cost, the least may be 0."""
        if not costs:
            return 0.0, 0.0
        all_known = all(map(self._cost_model().knows, names))
        return max(costs) - min(costs), min(costs) * all_known

    def _reward_unit(self, usage: Usage) -> float:
        return usage.spread.value + _SPREAD_OF_NOISE * self._learner.noise

    def _cost_unit(self, usage: Usage) -> float:
        """The budget, unless the actions' costs are closer together than that."""
        budget = self._budget or 1.0
        return (
            min(budget, max(usage.cost_spread.value, budget / 100))
            if usage.cost_spread.value
            else budget
        )

    def _cost_model(self) -> Costs:
        costs, spec = self._costs, self._learner.spec
        if costs is None or costs.spec is not spec or costs.is_crowded:
            costs = self._costs = Costs(spec, self._memory.journal.entries)
        return costs

    @staticmethod
    def _explore_frugally(
        probabilities: Sequence[float], costs: Sequence[float], budget: float
    ) -> list[float]:
        """Retries ignore prices, so an action that costs ten budgets gets a tenth of them."""
        kept = [
            probability * budget / cost
            if probability < _EXPLORING and cost > budget
            else probability
            for probability, cost in zip(probabilities, costs, strict=True)
        ]
        total = sum(kept)
        return [each / total for each in kept]
