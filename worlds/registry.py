"""The worlds, by name."""

from banditfleet.common.runtime.plugins import is_plugin
from banditfleet.worlds import drawn, forecasts, ratings, script, synthetic, table
from banditfleet.worlds.instance import WorldKind

WORLDS = {
    "synthetic": synthetic.KIND,
    "ratings": ratings.KIND,
    "script": script.KIND,
    "forecasts": forecasts.KIND,
    "table": table.KIND,
}


def kind_of(world: str) -> WorldKind:
    return drawn.USERS_FILE if is_plugin(world) else WORLDS[world]


def options_refused_by(kind: WorldKind) -> set[str]:
    """The settings that only other worlds take."""
    return {name for other in WORLDS.values() for name in other.options} - {*kind.options}
