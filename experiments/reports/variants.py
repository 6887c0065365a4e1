"""Groups runs into variants, and names each by what sets it apart."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from banditfleet.common.pages.page import shown
from banditfleet.common.storage.results import Summary
from banditfleet.worlds.experiment import names_file

# Settings that follow from others. They name a variant only when nothing else tells it apart.
_DERIVED = (
    *("sync_threshold", "delta", "regularization", "radius_scale", "policy", "messages"),
    *("noise_scale", "theta_bound"),
)
_DIGEST = " digest"
# Those that say how the agents play, and not what they meet.
_OF_THE_PLAYERS = (
    *_DERIVED,
    *("preset", "sync", "half_life", "context", "delay", "free_running", "deadline", "on_stall"),
    *("schema", "size", "calibrate", "topology", "relay", "hops", "seed"),
    *("members", "probabilities", "quantiles", "quantile_level", "quantile_value", "mean", "sd"),
    *("point", "encoding", "decimal"),
)
# Those that say only where a forecast table's rows are. Rival forecasts may have the same outcomes.
_OF_THE_ROWS = (
    *("data", "where", "time", "site", "outcome", "missing", "date_order", "time_zone", "sheet"),
    *("truth", "truth_time", "truth_site"),
)


class Variant(NamedTuple):
    """The runs that differ in their seed alone."""

    label: str
    runs: list[Summary]
    own_settings: dict[str, Any]


def variants_of(summaries: list[Summary]) -> tuple[list[Variant], dict[str, Any]]:
    """The runs grouped by their settings, and the settings that all of them share."""
    everything = _settings(summaries)
    names = dict.fromkeys(name for settings in everything for name in settings)

    def groups(by: Iterable[str]) -> int:
        return len({repr([settings.get(name) for name in by]) for settings in everything})

    shared = {name: everything[0].get(name) for name in names if groups([name]) == 1}
    differing = [name for name in names if name not in (*shared, "seed")]
    telling = [n for n in differing if n not in _DERIVED and not n.endswith(_DIGEST)]
    for name in differing:
        if groups([*telling, name]) > groups(telling):
            telling.append(name)

    seen = {n: [*{repr(s.get(n)): s.get(n) for s in everything}.values()] for n in telling}
    grouped = defaultdict(list)
    for i in sorted(range(len(summaries)), key=lambda i: _order(everything[i], telling)):
        given = [name for name in telling if everything[i].get(name) not in (None, "", [], ())]
        label = ", ".join(f"{n} {_short(everything[i][n], seen[n])}" for n in given)
        grouped[label or (f"no {' or '.join(telling)}" if telling else "all runs")].append(i)
    return [
        Variant(
            label,
            [summaries[i] for i in members],
            {name: everything[members[0]].get(name) for name in differing},
        )
        for label, members in grouped.items()
    ], shared


def _order(settings: dict[str, Any], names: list[str]) -> list[tuple[float, str]]:
    return [
        (v, "") if isinstance(v, int | float) else (0, str(v)) for v in map(settings.get, names)
    ]


def _short(value: Any, others: list[Any]) -> str:
    """A file's name or a rounded number, unless another value would then look the same."""

    def shorten(item: Any) -> str:
        return Path(item).name if isinstance(item, str) else shown(item)

    clash = any(other != value and shorten(other) == shorten(value) for other in others)
    return str(value) if clash else shorten(value)


def differences_in_data(variants: list[Variant]) -> list[str]:
    """The settings by which some of them met other decisions than the rest did."""
    everything = [variant.own_settings for variant in variants]
    found, harmless = [], set(_OF_THE_PLAYERS)
    outcomes = {(run.get("data") or {}).get("digest") for v in variants for run in v.runs}
    if len(outcomes) == 1 and None not in outcomes:
        harmless.update(_OF_THE_ROWS)
    for name in everything[0]:
        setting = name.removesuffix(_DIGEST)
        # A file counts by what it holds, if that is known.
        known = all(setting in run.get("code", ()) for v in variants for run in v.runs)
        if setting not in harmless and known == name.endswith(_DIGEST):
            found.append(setting)
    if not found and len(outcomes - {None}) > 1:
        found.append("the rows that they could use")
    if len({frozenset(run["settings"]["seed"] for run in v.runs) for v in variants}) > 1:
        found.append("seeds")
    return found


def _settings(summaries: list[Summary]) -> list[dict[str, Any]]:
    # Older summaries have digests of fewer files.
    digested = [
        name
        for name in dict.fromkeys(name for each in summaries for name in each.get("code", ()))
        if all(
            name in s.get("code", ()) or not names_file(name, s["settings"].get(name))
            for s in summaries
        )
    ]
    everything = [
        each["settings"] | {name + _DIGEST: each.get("code", {}).get(name) for name in digested}
        for each in summaries
    ]
    # What a world of one's own draws from the seed makes no new variant.
    for name in {name for each in summaries for name in each.get("drawn_by_world", ())}:
        pairs = zip(everything, summaries, strict=True)
        drawn = [settings for settings, each in pairs if name in each.get("drawn_by_world", ())]
        by_seed = {(each["world"], each["seed"], each[name]) for each in drawn}
        if len(by_seed) == len({key[:2] for key in by_seed}) and len({s[name] for s in drawn}) > 1:
            for settings in drawn:
                settings[name] = "the world's"
    return everything
