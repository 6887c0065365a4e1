"""Forecasts of one quantity, in the forms that forecasters publish."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Never

import numpy as np
from numpy.typing import ArrayLike

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_SCENARIOS
from banditfleet.common.model.statistics import Floats

# An even grid copes with kinks in the features better than Gaussian quadrature does.
_NORMAL_GRID = np.linspace(-4, 4, 33)
_NORMAL_WEIGHTS = np.exp(-(_NORMAL_GRID**2) / 2) / np.exp(-(_NORMAL_GRID**2) / 2).sum()


@dataclass(frozen=True, eq=False, init=False)
class Forecast:
    """A distribution over a number: `values` and their `weights`. Make one with a method below.

    If `categorical`, the values are the category numbers 0, 1, 2 and so on.
    """

    values: Floats
    weights: Floats
    categorical: bool

    def __init__(self, *_arguments: Never, **_options: Never) -> None:
        raise InputError(
            "make a Forecast with Forecast.ensemble, .categories, .quantiles, .normal or .point"
        )

    @staticmethod
    def ensemble(members: ArrayLike, weights: ArrayLike | None = None) -> "Forecast":
        """Ensemble members, equally likely unless weighted."""
        values = _values("members", members)
        if weights is None:
            return unchecked(values, np.full(len(values), 1 / len(values)))
        weights = checks.in_order_of(members, weights, "weights", checks.warn_by_position)
        return unchecked(values, checks.probabilities("weights", weights, len(values)))

    @staticmethod
    def categories(probabilities: ArrayLike) -> "Forecast":
        """Probabilities of categories 0, 1, 2 and so on. They are scaled to sum to one."""
        given = _values("probabilities", probabilities)
        weights = checks.probabilities("probabilities", given, len(given))
        return unchecked(np.arange(len(given), dtype=np.float64), weights, categorical=True)

    @staticmethod
    def quantiles(levels: ArrayLike, values: ArrayLike) -> "Forecast":
        """Each quantile stands for the levels nearest to its own. Crossed values are sorted."""
        at, points = np.sort(_values("levels", levels)), np.sort(_values("values", values))
        if len(at) != len(points):
            raise InputError(f"there are {len(at)} quantile levels but {len(points)} values")
        if at[0] < 0 or at[-1] > 1 or (np.diff(at) == 0).any():
            raise InputError("quantile levels must be distinct and between 0 and 1")
        return unchecked(points, np.diff([0, *(at[1:] + at[:-1]) / 2, 1]))

    @staticmethod
    def normal(mean: float, sd: float) -> "Forecast":
        """A normal distribution, as 33 weighted points."""
        values = checks.number("mean", mean) + checks.number("sd", sd, 0) * _NORMAL_GRID
        return unchecked(values, _NORMAL_WEIGHTS.copy())

    @staticmethod
    def point(value: float) -> "Forecast":
        """One value, taken as certain. Calibration gives it a spread."""
        return unchecked(np.array([checks.number("value", value)]), np.ones(1))

    def scenarios(
        self, features: Callable[[Any, Any], ArrayLike], actions: Iterable[Any]
    ) -> tuple[Floats, Floats]:
        """The two arguments of `Agent.choose`, from `features(action, context)`."""
        actions = list(actions)
        contexts = self.values.astype(np.int64) if self.categorical else self.values
        table = [[features(action, c) for action in actions] for c in contexts.tolist()]
        return checks.finite("the features", table, 3), self.weights.copy()


def unchecked(values: Floats, weights: Floats, *, categorical: bool = False) -> Forecast:
    forecast = object.__new__(Forecast)
    vars(forecast).update(values=values, weights=weights, categorical=categorical)
    return forecast


def to_plain(forecast: Forecast) -> dict[str, Any]:
    if forecast.categorical:
        return {"probabilities": forecast.weights.tolist()}
    return {"members": forecast.values.tolist(), "weights": forecast.weights.tolist()}


def from_plain(name: str, plain: Mapping[str, Any]) -> Forecast:
    """From JSON, whose keys are the arguments of one of Forecast's methods."""
    makers: dict[str, Callable[..., Forecast]] = {
        "members": Forecast.ensemble,
        "members, weights": Forecast.ensemble,
        "probabilities": Forecast.categories,
        "levels, values": Forecast.quantiles,
        "mean, sd": Forecast.normal,
        "value": Forecast.point,
    }
    try:
        if not (maker := makers.get(", ".join(sorted(plain)))):
            raise InputError(f"a forecast has one of these sets of keys: {'; '.join(makers)}")
        return maker(**plain)
    except InputError as error:
        raise InputError(f"field {name!r:.60}: {error}") from None


def with_forecasts(row: Mapping[str, Any], fields: Collection[str] | None = None) -> dict[str, Any]:
    """A row from JSON, in which an object is a forecast. Given `fields`, only theirs can be."""
    fields = row.keys() if fields is None else fields
    return {
        name: from_plain(name, value) if type(value) is dict and name in fields else value
        for name, value in row.items()
    }


def _values(name: str, given: ArrayLike) -> Floats:
    values = checks.finite(name, given, 1)
    if len(values) > MAX_SCENARIOS:
        raise InputError(f"{name} has {len(values)} entries; the limit is {MAX_SCENARIOS}")
    return values.copy()


def crps(forecast: Forecast, outcome: float) -> float:
    """The continuous ranked probability score, in the outcome's units. Lower is better."""
    order = forecast.values.argsort()
    errors, weights = forecast.values[order] - outcome, forecast.weights[order]
    levels = weights.cumsum() - weights / 2
    return 2 * float(weights @ (errors * ((errors > 0) - levels)))
