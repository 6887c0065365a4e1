"""The page of an evaluation. Its chart is plain SVG, so it needs no plotting library."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from banditfleet.common.pages.page import render, shown
from banditfleet.common.pages.scales import Scale
from banditfleet.common.storage.files import replacing

LABELS = {"ips": "IPS", "snips": "SNIPS", "dr": "doubly robust"}
MARK = '<meta name="generator" content="banditfleet evaluate">'


def table_of(result: Mapping[str, Any]) -> list[dict[str, Any]]:
    return [
        {"policy": name}
        | {label: _interval(estimates[key]) for key, label in LABELS.items()}
        | {
            "less logged": _interval(result["difference"][name]) if position else "–",
            "effective size": round(result["effective_sample_size"][name]),
        }
        for position, (name, estimates) in enumerate(result["policies"].items())
    ]


def slot_table_of(result: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The doubly robust estimates in each slot. It is empty unless the log has lists."""
    return [
        {"slot": slot["slot"], "policy": name, "reward": _interval(estimate)}
        for slot in result.get("slots", ())
        for name, estimate in slot["policies"].items()
    ]


def verdicts_of(result: Mapping[str, Any]) -> list[str]:
    said = []
    for name, gap in list(result["difference"].items())[1:]:
        if gap["low"] > 0 or gap["high"] < 0:
            said.append(
                f"{name!r} earns {'more' if gap['low'] > 0 else 'less'} than the logged policy."
            )
        else:
            said.append(f"The log cannot tell {name!r} from the logged policy.")
    return said


def write_page(result: Mapping[str, Any], path: Path) -> None:
    least, most = result["reward_range"]
    estimates = [each for policy in result["policies"].values() for each in policy.values()]
    # An estimate outside the rewards' range would squeeze all the others.
    ends = [min(max(each[end], least), most) for each in estimates for end in ("low", "high")]
    text = render(
        __package__,
        "evaluation.html",
        result=result,
        rows=table_of(result),
        slot_rows=slot_table_of(result),
        verdicts=verdicts_of(result),
        labels=LABELS,
        scale=Scale.round(ends, 220, 980),
    )
    with replacing(path) as file:
        file.write(text)


def _interval(estimate: Mapping[str, float]) -> str:
    value, low, high = (shown(float(f"{estimate[key]:.4g}")) for key in ("value", "low", "high"))
    return f"{value} ({low} to {high})"
