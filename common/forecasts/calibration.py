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
from banditfleet.common.forecasts.forecast import Forecast, crps, unchecked
from banditfleet.common.model.statistics import Floats

# Outcomes remembered for each site, so that a changed forecast model is followed.
_MEMORY = 1000
_RECENT = 2
_LEAST_EVIDENCE = 2
_CATEGORY_RATE = 0.3


@dataclass(frozen=True)
class _Line:
    """Weighted means and covariances of a pair, for a regression of y on x."""

    x: float = 0.0
    y: float = 0.0
    xx: float = 0.0
    xy: float = 0.0
    yy: float = 0.0

    def after(self, x: float, y: float, rate: float) -> "_Line":
        dx, dy, keep = x - self.x, y - self.y, 1 - rate
        return _Line(
            self.x + rate * dx,
            self.y + rate * dy,
            keep * (self.xx + rate * dx * dx),
            keep * (self.xy + rate * dx * dy),
            keep * (self.yy + rate * dy * dy),
        )

    def slope(self, samples: float) -> float:
        """The least-squares slope, shrunk to zero while it is within two standard errors of it."""
        if samples <= 4 or self.xx <= 0 or self.xy == 0:
            return 0.0
        slope = self.xy / self.xx
        variance = max(self.yy - slope * self.xy, 0) / (self.xx * (samples - 2))
        return slope * slope * slope / (slope * slope + 4 * variance or 1)


class SiteRecord(NamedTuple):
    """A site's outcomes: how many, their mean error after the pooled line, their recent level."""

    outcomes: int = 0
    error: float = 0.0
    recent: float = 0.0


@dataclass(frozen=True)
class PooledRecord:
    """What all of an agent's sites have taught it."""

    outcomes: int = 0
    categories: int = 0
    # The error against the forecast's mean; the squared final error against its variance.
    location: _Line = _Line()
    spread: _Line = _Line()
    # x: the squared error before the site's bias. y: its product with that site's mean error,
    # which estimates the variance of the bias between sites.
    between: _Line = _Line()
    # The error after the site's bias, against how far its recent outcomes lie from the forecast.
    persistence: _Line = _Line()
    # x: the raw forecast's CRPS less the corrected one's.
    advantage: _Line = _Line()
    # For categories: an offset for each and a sharpening exponent, and their squared gradients.
    logits: list[float] = field(default_factory=list)
    gradients: list[float] = field(default_factory=list)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @staticmethod
    def from_json(data: dict[str, Any]) -> "PooledRecord":
        lines: dict[str, Any] = {k: _Line(**v) for k, v in data.items() if isinstance(v, dict)}
        return PooledRecord(**(data | lines))


@dataclass
class Calibrator:
    pooled: PooledRecord = field(default_factory=PooledRecord)
    sites: dict[str, SiteRecord] = field(default_factory=dict)

    def correct(self, forecast: Forecast, site: str) -> Forecast:
        self._check(forecast, site)
        trust = self._trust()
        if trust < 0.05:
            return forecast
        better = self._candidate(forecast, site)
        if trust > 0.95:
            return better
        old, new = (1 - trust) * forecast.weights, trust * better.weights
        if forecast.categorical:
            return unchecked(forecast.values, old + new, categorical=True)
        return unchecked(
            np.concatenate([forecast.values, better.values]), np.concatenate([old, new])
        )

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

    def _samples(self, count: int) -> int:
        return min(count, _MEMORY * max(len(self.sites), 1))

    def _trust(self) -> float:
        """About the probability that the correction scores better than the raw forecast."""
        scores = self.pooled.advantage
        samples = self._samples(self.pooled.outcomes) - _LEAST_EVIDENCE
        if samples < 1 or scores.x <= 0:
            return 0.0
        t = scores.x * math.sqrt(samples / scores.xx) if scores.xx else math.inf
        return 2 * NormalDist().cdf(t) - 1

    def _pooled_mean(self, mean: float) -> float:
        line = self.pooled.location
        return mean + line.y + line.slope(self._samples(self.pooled.outcomes)) * (mean - line.x)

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
        line = self.pooled.spread
        slope = line.slope(self._samples(self.pooled.outcomes))
        slope = min(max(slope, 0), line.y / line.x) if line.x > 0 else 0
        centre = self._centre(mean, self.sites.get(site, SiteRecord()))
        return Forecast.normal(centre, math.sqrt(max(line.y + slope * (variance - line.x), 0)))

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


def _moments(forecast: Forecast) -> tuple[float, float]:
    mean = float(forecast.weights @ forecast.values)
    return mean, float(forecast.weights @ (forecast.values - mean) ** 2)
