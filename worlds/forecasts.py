"""Replays real forecasts and outcomes. A round is one time; rewards are modelled."""

from __future__ import annotations

import logging
import math
import re
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from banditfleet.common.errors import InputError
from banditfleet.common.forecasts.calibration import Calibrator
from banditfleet.common.forecasts.forecast import Forecast, crps
from banditfleet.common.limits import MAX_MESSAGE_BYTES
from banditfleet.proto.v1.environment_pb2 import Task
from banditfleet.worlds.forecast_rows import conditions_of
from banditfleet.worlds.forecast_table import read_records
from banditfleet.worlds.instance import Case, WorldInstance, WorldKind, doubles
from banditfleet.worlds.options import Options
from banditfleet.worlds.problem import Problem

_log = logging.getLogger("banditfleet")
_HORIZON = re.compile("horizon|lead|ahead", re.IGNORECASE)
_LEVELS = np.arange(1, 20) / 20


class _Reliability:
    """How often outcomes fell below each forecast quantile. One on an atom counts in part."""

    def __init__(self) -> None:
        self._count = 0
        self._below = np.zeros(len(_LEVELS))
        self._crps = 0.0

    def add(self, forecast: Forecast, outcome: float) -> None:
        values, weights = forecast.values, forecast.weights
        equal = float(weights @ (values == outcome))
        if equal > 1e-12:
            self._below += np.clip((_LEVELS - weights @ (values < outcome)) / equal, 0, 1)
        else:
            # Between its points, the distribution function is taken to be a straight line.
            order = values.argsort()
            reached = weights[order].cumsum() - weights[order] / 2
            self._below += np.interp(outcome, values[order], reached, 0, 1) < _LEVELS
        self._crps += crps(forecast, outcome)
        self._count += 1

    def report(self) -> dict[str, Any]:
        count = max(self._count, 1)
        return {"observed": (self._below / count).tolist(), "crps": self._crps / count}


class ForecastWorld(WorldInstance):
    """Each agent has a calibrator of its own, which sees the outcomes of that agent's sites only,
    and each of them only once it has been delivered."""

    label_names = ("time", "site")

    def __init__(self, experiment: Options) -> None:
        path = Path(experiment.data or "")
        if not experiment.problem:
            raise InputError("the forecasts world needs --problem")
        self._problem = problem = Problem(experiment.problem)
        self._records = records = read_records(experiment)
        sites, times = len(records.site_names), len(records.time_names)
        agents, rounds = experiment.agents or sites, experiment.rounds or times
        if experiment.site and agents > sites:
            raise InputError(f"{path} has {sites} sites, too few for {agents} agents")
        if rounds > times:
            raise InputError(f"{path} has {times} times, too few for {rounds} rounds")
        noise = problem.noise_scale if experiment.world_noise is None else experiment.world_noise
        table = np.empty((0, len(problem.actions), len(problem.theta)))
        super().__init__(table, agents, rounds, noise, problem.theta_bound, experiment.seed)
        self.notes, self.action_names = records.notes, list(map(str, problem.actions))

        # Sites are dealt out in turn. With no site column, every agent meets every row.
        self._hands = min(agents, sites)
        keys = records.times * self._hands + records.sites % self._hands
        self._order = keys.argsort(kind="stable")
        self._keys = keys[self._order]
        self._delay = experiment.delay
        if experiment.calibrate and not self._delay and _looks_far_ahead(experiment):
            _log.warning(
                "forecasts for h rounds ahead need --delay h-1, or they are calibrated with "
                "outcomes from after they were issued"
            )
        self._calibrators = [Calibrator() for _ in range(agents * experiment.calibrate)]
        self._undelivered: list[deque[tuple[int, Forecast, float, str]]]
        self._undelivered = [deque() for _ in self._calibrators]
        self._raw, self._calibrated = _Reliability(), _Reliability()

    def cases(self, round_: int, agent: int) -> Sequence[Case]:
        records, key = self._records, (round_ - 1) * self._hands + agent % self._hands
        first, last = self._keys.searchsorted([key, key + 1])
        rows = self._order[first:last].tolist()
        if not rows:
            return ()
        sites = [records.site_names[records.sites[row]] for row in rows]
        outcomes = records.outcomes[rows]
        forecasts = [
            self._issue(round_, agent, records.forecast(row), outcome, site)
            for row, outcome, site in zip(rows, outcomes.tolist(), sites, strict=True)
        ]

        contexts = np.concatenate([outcomes, *(forecast.values for forecast in forecasts)])
        if 8 * len(contexts) * (math.prod(self.table.shape[1:]) + 3) > MAX_MESSAGE_BYTES:
            raise InputError("one agent's forecasts for one time exceed a message: use more agents")
        features = self._problem.table(
            contexts.astype(int) if forecasts[0].categorical else contexts
        )
        rewards = features @ self._problem.theta
        cases, start, time = [], len(rows), records.time_names[round_ - 1]
        for i, (forecast, site) in enumerate(zip(forecasts, sites, strict=True)):
            span = slice(start, start := start + len(forecast.values))
            task = Task(weights=doubles(forecast.weights), features=doubles(features[span]))
            expected = forecast.weights @ rewards[span]
            cases.append(Case.of(task, features[i], expected, rewards[i], time, site))
        return cases

    def report(self) -> dict[str, Any]:
        reliability = {"levels": _LEVELS.tolist(), "raw": self._raw.report()}
        if self._calibrators:
            reliability["calibrated"] = self._calibrated.report()
        return super().report() | {"reliability": reliability}

    def _issue(self, round_: int, agent: int, raw: Forecast, outcome: float, site: str) -> Forecast:
        self._raw.add(raw, outcome)
        if not self._calibrators:
            return raw
        calibrator, waiting = self._calibrators[agent], self._undelivered[agent]
        while waiting and waiting[0][0] < round_:
            _, old, old_outcome, old_site = waiting.popleft()
            calibrator.learn(*calibrator.lesson(old, old_outcome, old_site), old_site)
        waiting.append((round_ + self._delay, raw, outcome, site))
        corrected = calibrator.correct(raw, site)
        self._calibrated.add(corrected, outcome)
        return corrected


def _looks_far_ahead(experiment: Options) -> bool:
    picked = [c.column for c in conditions_of(experiment) if c.value not in ("0", "1")]
    return any(map(_HORIZON.search, [experiment.site or "", *picked]))


_OPTIONS = (
    *("data", "world_noise", "problem", "time", "site", "outcome", "members", "probabilities"),
    *("edges", "quantiles", "quantile_level", "quantile_value", "mean", "sd", "point", "where"),
    *("offset", "calibrate", "missing", "date_order", "time_zone", "sheet"),
    *("truth", "truth_time", "truth_site"),
)
KIND = WorldKind(ForecastWorld, _OPTIONS, needs_data=True)
