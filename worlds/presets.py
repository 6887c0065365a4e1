"""The presets of an experiment, by name."""

from collections.abc import Callable
from typing import NamedTuple

from banditfleet.common.model.settings import Settings


class Preset(NamedTuple):
    # From the world's dim, noise scale and bound on θ.
    settings: Callable[[int, float, float], Settings]
    # In lockstep, if not the settings' own.
    sync: str | None = None
    # δ follows from the fleet's size and the horizon, as in the paper.
    sizes_delta: bool = False


PRESETS = {
    "paper": Preset(Settings, sync="paper", sizes_delta=True),
    "tuned": Preset(Settings.tuned),
    "auto": Preset(lambda dim, _noise, _bound: Settings.auto(dim)),
}
