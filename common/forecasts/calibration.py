"""Online correction of forecasts' bias and spread, from past outcomes only.

The correction is blended in only as far as it has scored better than the raw forecasts, so good
forecasts stay as they are. Nothing here depends on the outcome's units. docs/forecasts.md gives
the method.
"""

import math
from dataclasses import asdict, dataclass, field, replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.forecasts.amounts import Amounts
from banditfleet.common.forecasts.forecast import Forecast, crps, unchecked
from banditfleet.common.forecasts.line import Line
from banditfleet.common.model.statistics import Floats

# Outcomes remembered for each site, so that a changed forecast model is followed.
_MEMORY = 1000
_RECENT = 2
_LEAST_EVIDENCE = 2
_CATEGORY_RATE = 0.3
# An amount's scores are heavy-tailed, so a run of luck is likelier. Its correction must win by this
# many more standard errors, over at least this many outcomes.
_DOUBT, _LEAST_FOR_AMOUNTS = 1.25, 15
# As a share of the largest outcome.
_TRIFLE = 0.02


class SiteRecord(NamedTuple):
    """A site's outcomes: how many, their mean error after the pooled line, their recent level."""

    outcomes: int = 0
    error: float = 0.0
    recent: float = 0.0


class Shown(NamedTuple):
    """What the outcomes have shown of their range. Release 1.0 did not note it."""

    outcomes: int = 0
    low: float = 0.0
    high: float = 0.0
    whole: bool = True
    zeros: int = 0
    negatives: int = 0

    @property
    def amount(self) -> bool:
        """Negatives are trifles, as from a meter at rest, or rare, as corrected counts are."""
        return -self.low <= _TRIFLE * self.high or self.negatives <= self.zeros / 5

    @property
    def often_nothing(self) -> bool:
        return self.low == 0 or self.zeros + self.negatives > max(2, self.outcomes / 10)

    def after(self, outcome: float) -> "Shown":
        low, high = (self.low, self.high) if self.outcomes else (outcome, outcome)
        whole = self.whole and outcome.is_integer()
        counts = self.zeros + (outcome == 0), self.negatives + (outcome < 0)
        return Shown(self.outcomes + 1, min(low, outcome), max(high, outcome), whole, *counts)


@dataclass(frozen=True)
class PooledRecord:
    """What all of an agent's sites have taught it."""

    outcomes: int = 0
    categories: int = 0
    # The error against the forecast's mean; the squared final error against its variance.
    location: Line = Line()
    spread: Line = Line()
    # x: the squared error before the site's bias. y: its product with that site's mean error,
    # which estimates the variance of the bias between sites.
    between: Line = Line()
    # The error after the site's bias, against how far its recent outcomes lie from the forecast.
    persistence: Line = Line()
    # x: the raw forecast's CRPS less the corrected one's.
    advantage: Line = Line()
    shown: Shown = field(default_factory=Shown)
    # While outcomes look like amounts: the correction for those, and its advantage, with as y
    # the squared distance between its distribution function and the raw one.
    amounts: Amounts = field(default_factory=Amounts)
    amounts_advantage: Line = Line()
    # For categories: an offset for each and a sharpening exponent, and their squared gradients.
    logits: list[float] = field(default_factory=list)
    gradients: list[float] = field(default_factory=list)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @staticmethod
    def from_json(data: dict[str, Any]) -> "PooledRecord":
        def with_lines(plain: dict[str, Any]) -> dict[str, Any]:
            return {k: Line(**v) if isinstance(v, dict) else v for k, v in plain.items()}

        amounts, shown = Amounts(**with_lines(data.get("amounts", {}))), data.get("shown", ())
        return PooledRecord(**with_lines(data | {"amounts": amounts, "shown": Shown(*shown)}))


@dataclass
class Calibrator:
    pooled: PooledRecord = field(default_factory=PooledRecord)
    sites: dict[str, SiteRecord] = field(default_factory=dict)

    def correct(self, forecast: Forecast, site: str) -> Forecast:
        self._check(forecast, site)
        trust, as_amount = self._trust()
        if trust < 0.05:
            return forecast
        better = self._as_amount(forecast) if as_amount else self._candidate(forecast, site)
        return better if trust > 0.95 else _mixed(forecast, better, trust)

    def lesson(
        self, forecast: Forecast, outcome: float, site: str
    ) -> tuple[PooledRecord, SiteRecord]:
        """The state after one more outcome. It takes effect with `learn`, once it is saved."""
        self._check(forecast, site)
        outcome = checks.number("outcome", outcome)
        old, bias = self.pooled, self.sites.get(site, SiteRecord())
        count = old.outcomes + 1
        # Early scores and errors come from an untrained correction, so they fade twice as fast.
        rate, fast = 1 / self._samples(count), 2 / (self._samples(count) + 1)
        changes: dict[str, Any] = {"outcomes": count}
        if old.outcomes >= _LEAST_EVIDENCE:
            gain = crps(forecast, outcome) - crps(self._candidate(forecast, site), outcome)
            changes["advantage"] = old.advantage.after(gain, 0, fast)
        if forecast.categorical:
            return replace(old, **changes, **self._category_step(forecast, outcome)), bias

        changes["shown"] = shown = old.shown.after(outcome)
        if shown.amount:
            changes["amounts"] = old.amounts.after(forecast, outcome, self._memory)
            if old.shown.outcomes >= _LEAST_EVIDENCE:
                better = self._as_amount(forecast)
                raw, new = crps(forecast, outcome), crps(better, outcome)
                apart = 2 * (raw + new) - 4 * crps(_mixed(forecast, better, 0.5), outcome)
                pace = 2 / (self._samples(shown.outcomes) + 1)
                changes["amounts_advantage"] = old.amounts_advantage.after(raw - new, apart, pace)
        mean, variance = _moments(forecast)
        error = outcome - self._pooled_mean(mean)
        final = outcome - self._centre(mean, bias)
        changes["location"] = old.location.after(mean, outcome - mean, rate)
        changes["spread"] = old.spread.after(variance, final * final, fast)
        if bias.outcomes:
            changes["between"] = old.between.after(error * error, error * bias.error, fast)
            rest = error - self._site_shift(bias)
            changes["persistence"] = old.persistence.after(bias.recent - outcome + rest, rest, fast)
        if old.outcomes:
            seen = bias.outcomes + 1
            bias = SiteRecord(
                seen,
                bias.error + (error - bias.error) / min(seen, _MEMORY),
                bias.recent + (outcome - bias.recent) / min(seen, _RECENT),
            )
        return replace(old, **changes), bias

    def learn(self, pooled: PooledRecord, bias: SiteRecord, site: str) -> None:
        self.pooled = pooled
        self.sites[site] = bias

    def _check(self, forecast: Forecast, site: str) -> None:
        checks.instance("forecast", forecast, Forecast)
        checks.instance("site", site, str)
        categories = len(forecast.values) if forecast.categorical else 0
        if self.pooled.outcomes and categories != self.pooled.categories:
            held = self.pooled.categories
            kind = f"{held} categories" if held else "a continuous quantity"
            raise InputError(f"this agent's calibration is for forecasts of {kind}")

    @property
    def _memory(self) -> int:
        return _MEMORY * max(len(self.sites), 1)

    def _samples(self, count: int) -> int:
        return min(count, self._memory)

    def _trust(self) -> tuple[float, bool]:
        """About the chance that a correction beats the raw forecast, and if it is for amounts."""
        pooled, shown = self.pooled, self.pooled.shown
        scores, count = pooled.advantage, pooled.outcomes
        # A calibration from release 1.0 goes on as it was until the range is known.
        known = shown.outcomes == count or shown.outcomes >= _LEAST_FOR_AMOUNTS
        amount = known and bool(shown.outcomes) and shown.amount
        as_amount = amount and (shown.often_nothing or pooled.amounts_advantage.x > scores.x)
        if as_amount:
            scores, count = pooled.amounts_advantage, shown.outcomes
        samples = self._samples(count) - _LEAST_EVIDENCE
        if samples < 1 or scores.x <= 0 or (amount and count < _LEAST_FOR_AMOUNTS):
            return 0.0, False
        # A few scores say little of their own variance.
        t = scores.x * math.sqrt(samples) / math.hypot(scores.xx**0.5, scores.x * 2 / samples)
        # Of all mixtures of the two, that with this share of the correction has scored best.
        most = 0.5 + scores.x / (2 * scores.y) if as_amount and scores.y > 0 else 1
        return min(max(2 * NormalDist().cdf(t - _DOUBT * amount) - 1, 0), most), as_amount

    def _pooled_mean(self, mean: float) -> float:
        return mean + self.pooled.location.at(mean, self._samples(self.pooled.outcomes))

    def _site_shift(self, bias: SiteRecord) -> float:
        total, between = self.pooled.between.x, self.pooled.between.y
        if len(self.sites) < 2 or between <= 0 or not bias.outcomes:
            return 0.0
        within = max(total - between, total / 10)
        return bias.error * bias.outcomes / (bias.outcomes + within / between)

    def _centre(self, mean: float, bias: SiteRecord) -> float:
        centre, line = self._pooled_mean(mean) + self._site_shift(bias), self.pooled.persistence
        if not bias.outcomes:
            return centre
        pull = line.slope(self._samples(self.pooled.outcomes - len(self.sites)))
        return centre + min(max(pull, 0), 1) * (bias.recent - centre)

    def _candidate(self, forecast: Forecast, site: str) -> Forecast:
        if forecast.categorical:
            return unchecked(forecast.values, self._category_weights(forecast)[0], categorical=True)
        mean, variance = _moments(forecast)
        variance = self.pooled.spread.variance_at(variance, self._samples(self.pooled.outcomes))
        centre = self._centre(mean, self.sites.get(site, SiteRecord()))
        return self._bounded(Forecast.normal(centre, math.sqrt(variance)), forecast)

    def _as_amount(self, forecast: Forecast) -> Forecast:
        whole = self.pooled.shown.whole
        return self._bounded(
            self.pooled.amounts.corrected(forecast, self._memory, whole=whole), forecast
        )

    def _bounded(self, better: Forecast, raw: Forecast) -> Forecast:
        """No further out than an outcome has been, or the raw forecast goes."""
        shown = self.pooled.shown
        if shown.outcomes < min(self.pooled.outcomes, _LEAST_FOR_AMOUNTS):
            return better
        low, high = min(shown.low, raw.values.min()), max(shown.high, raw.values.max())
        return unchecked(better.values.clip(low, high), better.weights)

    def _category_weights(self, forecast: Forecast) -> tuple[Floats, Floats]:
        """The corrected probabilities, and the logarithms of the raw ones."""
        logs = np.log(forecast.weights + 0.005)
        *offsets, sharpen = self.pooled.logits or [0.0] * (len(logs) + 1)
        scores = (1 + sharpen) * logs + offsets
        weights = np.exp(scores - scores.max())
        return weights / weights.sum(), logs

    def _category_step(self, forecast: Forecast, outcome: float) -> dict[str, Any]:
        """One AdaGrad step on the log loss."""
        size = len(forecast.values)
        if outcome not in range(size):
            raise InputError(f"outcome must be a category from 0 to {size - 1}, not {outcome:g}")
        weights, logs = self._category_weights(forecast)
        miss = weights - (forecast.values == outcome)
        gradient = np.append(miss, miss @ logs)
        squares = np.asarray(self.pooled.gradients or 1.0) + gradient**2
        logits = np.asarray(self.pooled.logits or 0.0) - _CATEGORY_RATE * gradient / squares**0.5
        return {"categories": size, "logits": logits.tolist(), "gradients": squares.tolist()}


def _mixed(raw: Forecast, better: Forecast, share: float) -> Forecast:
    old, new = (1 - share) * raw.weights, share * better.weights
    if raw.categorical:
        return unchecked(raw.values, old + new, categorical=True)
    return unchecked(np.concatenate([raw.values, better.values]), np.concatenate([old, new]))


def _moments(forecast: Forecast) -> tuple[float, float]:
    mean = float(forecast.weights @ forecast.values)
    return mean, float(forecast.weights @ (forecast.values - mean) ** 2)
