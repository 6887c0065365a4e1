"""A world read from an .npz file that fixes every draw."""

from __future__ import annotations

import zipfile
import zlib
from collections.abc import Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.limits import MAX_EXPERIMENT_AGENTS
from banditfleet.common.tables.text import read_bytes
from banditfleet.worlds.drawn import checked_model
from banditfleet.worlds.instance import Case, WorldInstance, WorldKind
from banditfleet.worlds.options import Options

_FORMAT_VERSION = 1
_ARRAYS = ("features", "theta", "forecasts", "contexts", "noise", "noise_scale", "theta_bound")


class ScriptWorld(WorldInstance):
    def __init__(self, experiment: Options) -> None:
        path = Path(experiment.data or "")
        data = read_bytes(path)
        try:
            self._set_up(_read_arrays(data))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def cases(self, round_: int, agent: int) -> Sequence[Case]:
        weights, context = self._forecasts[round_ - 1, agent], self._contexts[round_ - 1, agent]
        return (Case.from_table(self.table, self._rewards, weights, int(context)),)

    def noise(self, round_: int, agent: int) -> float:
        return float(self._draws[round_ - 1, agent])

    def _set_up(self, arrays: dict[str, Any]) -> None:
        table, theta = checked_model(arrays["features"], arrays["theta"])
        self._rewards = table @ theta
        self._draws = checks.finite("noise", arrays["noise"], 2)
        (rounds, agents), size = self._draws.shape, len(table)
        checks.integer("the number of agents", agents, 1, MAX_EXPERIMENT_AGENTS)
        noise = checks.number("noise_scale", arrays["noise_scale"].squeeze()[()], 0)
        bound = checks.positive("theta_bound", arrays["theta_bound"].squeeze()[()])
        super().__init__(table, agents, rounds, noise, bound, seed=0)

        self._forecasts = self._for_each_agent("forecasts", arrays["forecasts"], (size,))
        wrong = (self._forecasts < 0).any(axis=2) | (abs(self._forecasts.sum(axis=2) - 1) > 1e-4)
        if wrong.any():
            round_ = np.argwhere(wrong)[0, 0] + 1
            raise InputError(f"forecasts of round {round_} must be non-negative and sum to 1")
        self._contexts = self._for_each_agent("contexts", arrays["contexts"], ())
        if not np.isin(self._contexts, np.arange(size)).all():
            raise InputError(f"contexts must be whole numbers from 0 to {size - 1}")

    def _for_each_agent(self, name: str, given: Any, tail: tuple[int, ...]) -> Any:
        shared, own = (self.rounds, *tail), (self.rounds, self.agents, *tail)
        if given.shape not in (shared, own):
            raise InputError(f"{name} must have shape {shared} or {own}, not {given.shape}")
        array = checks.finite(name, given, given.ndim)
        return np.broadcast_to(array if given.shape == own else array[:, None], own)


def _read_arrays(data: bytes) -> dict[str, Any]:
    if not zipfile.is_zipfile(BytesIO(data)):
        raise InputError("it is not an .npz file")
    try:
        with np.load(BytesIO(data), allow_pickle=False) as file:
            arrays = {name: np.asarray(file[name]) for name in file.files}
    except (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"it is damaged or holds pickled objects ({error})") from None
    for version in np.ravel(arrays.get("format_version", 1)).tolist():
        checks.format_version("it", version, _FORMAT_VERSION)
    if missing := [name for name in _ARRAYS if name not in arrays]:
        raise InputError(f"it has no {', '.join(missing)}")
    return arrays


KIND = WorldKind(ScriptWorld, ("data",), needs_data=True)
