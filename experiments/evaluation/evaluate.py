"""Values policies on a log, and says when the log cannot."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema.schema import Schema
from banditfleet.common.tables.column import Spelling
from banditfleet.experiments.evaluation.censoring import Window
from banditfleet.experiments.evaluation.estimates import Valuation, value, widened, with_slack
from banditfleet.experiments.evaluation.from_table import Roles
from banditfleet.experiments.evaluation.logs import Log, usable
from banditfleet.experiments.evaluation.models import Model, inferred_schema
from banditfleet.experiments.evaluation.policies import LOGGED, Policy, by_function, policy_named
from banditfleet.experiments.evaluation.reading import Selection, as_names, prepared_log
from banditfleet.experiments.evaluation.replay import Replayed, replay
from banditfleet.experiments.evaluation.slots import SlotWeights, with_known_slots_above
from banditfleet.experiments.reports.evaluation_page import write_page

_FORMAT_VERSION = 1
_ESTIMATORS = "ips", "snips", "dr"
# Too little overlap: fewer effective decisions than this, or a larger share unseen than that.
_FEW_EFFECTIVE, _MUCH_UNSEEN = 100, 0.05
# Rewards that are yet to come get a warning if they make up this share of an interval.
_MUCH_TO_COME = 0.25
PathLike = str | os.PathLike[str]


def evaluate(
    log: Any,
    policies: str | Iterable[PathLike] | Mapping[str, PathLike | Callable[..., Any]] = (),
    *,
    action: str | None = None,
    reward: str | None = None,
    probability: str | float | Mapping[str, float] | None = None,
    time: str | None = None,
    position: str | None = None,
    list_id: str | None = None,
    slot_weights: Sequence[float] | None = None,
    ignore: Iterable[str] = (),
    keep: Iterable[str] = (),
    since: Any = None,
    until: Any = None,
    model: str | Iterable[str] | None = None,
    schema: Schema | PathLike | None = None,
    default_reward: float | None = None,
    max_age: float | None = None,
    reward_range: Sequence[float] | None = None,
    clip: float | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    out: PathLike | None = None,
) -> dict[str, Any]:
    """What other policies would have earned. It returns what `banditfleet evaluate --json` prints.

    log: a DataFrame; or a file, a folder or a list of them: decision logs, tables, or Vowpal
        Wabbit's text or DSJSON logs.
    policies: "uniform", "always:NAME", "learned", "suggested", a saved model's path or FILE.py; or
        a dict of those and of functions `choose(row, actions)`, by name. "logged" is always valued.
    action, reward, probability, time: a table's columns. The others are context, but for `ignore`.
        Where no probability was logged, give a constant, a dict by action, or "estimate".
    position, list_id: in a table of lists, the columns of each row's slot and of its list.
    slot_weights: how much each slot is seen, if that is known. It narrows the intervals.
    keep: columns that stay in the context even if they look like later outcomes.
    since, until: use the decisions from `since` on, and before `until`. With no zone they are UTC.
    model: whose decision logs to use, if they are of several. A list pools those.
    schema: of the model that predicts rewards, and that "learned" plays. By default it is inferred.
    default_reward: for decisions that have none. Unless the log records one, they are left out.
    max_age: the seconds for which a reward could come, if a decision log does not record them. A
        younger decision with no reward counts for as much as its age says. With 0, all count fully.
    reward_range: the least and the most that a reward can be, if the log has not shown that.
    clip: the largest weight. It trades noise for bias, and the intervals allow for that.
    decimal, date_order, encoding: for a table that leaves them unclear.
    out: a page to write, with the intervals drawn.
    """
    clip = np.inf if clip is None else checks.number("clip", clip, 1)
    window = Window.checked(default_reward, max_age)
    if not (schema is None or isinstance(schema, Schema)):
        schema = Schema.load(schema)
    ignored = as_names("ignore", ignore)
    roles = Roles(action, reward, probability, time, ignored, position=position, list_id=list_id)
    selection = Selection(since, until, as_names("model", model), as_names("keep", keep))
    spelling = Spelling(encoding, decimal, date_order)
    read, outcomes = prepared_log(log, roles, selection, spelling, window)
    decisions, warnings = usable(with_known_slots_above(read), window.default_reward)
    if decisions.lists is not None and not np.ptp(decisions.lists):
        raise InputError("this log cannot answer: it has under two lists with a reward")
    seen = SlotWeights(decisions, slot_weights)
    chosen = _policies(policies, decisions)
    predictor = Model.blank(schema or inferred_schema(decisions.without(outcomes)), decisions)
    replayed = replay(decisions, predictor, chosen, clip, outcomes, seen)
    bounds = _bounds(decisions.rewards, reward_range)
    found = {name: _valued(each, decisions, bounds) for name, each in replayed.items()}
    of_lists, list_notes = _of_lists(decisions, replayed, bounds, seen)
    if (to_come := decisions.to_come) is not None:
        logged = found[LOGGED].dr
        if abs(to_come.mean()) > _MUCH_TO_COME * (logged.high - logged.low):
            warnings.append(
                "The log is younger than max_age, and rewards are still coming at its greatest "
                "ages. The estimates are of the rewards that come within the log's length. Later "
                f"ones may add up to {to_come.mean():.2g} to the mean, which the intervals include."
            )
    if bounds[0] == bounds[1]:
        warnings.append(f"Every reward is {bounds[0]:g}, so the log cannot tell policies apart.")
    warnings += filter(None, (_doubt(*pair, len(decisions)) for pair in found.items()))
    result = {
        "format_version": _FORMAT_VERSION,
        "decisions": len(decisions),
        "policies": {
            n: {e: getattr(v, e)._asdict() for e in _ESTIMATORS} for n, v in found.items()
        },
        "difference": {name: each.difference._asdict() for name, each in found.items()},
        "effective_sample_size": {name: each.effective_size for name, each in found.items()},
        "reward_range": list(bounds),
        "context": [name for name in predictor.schema.fields if name not in outcomes],
        "left_out": outcomes,
        "warnings": warnings,
        "notes": decisions.notes + list_notes,
        **of_lists,
    }
    if out is not None:
        write_page(result, checks.path("out", out))
    return result


def _policies(given: Any, log: Log) -> dict[str, Policy]:
    if not isinstance(given, Mapping):
        listed = [given] if isinstance(given, str | os.PathLike) or callable(given) else given
        given = {getattr(each, "__name__", None) or str(each): each for each in listed}
    usual = ["uniform", "learned", *["suggested"] * bool((log.suggested >= 0).any())]
    return {
        name: by_function(name, each) if callable(each) else policy_named(str(each), log)
        for name, each in ({LOGGED: LOGGED} | dict(given or {n: n for n in usual})).items()
    }


def _valued(replayed: Replayed, log: Log, bounds: tuple[float, float]) -> Valuation:
    found = value(replayed.terms, log.rewards, bounds, log.lists)
    if log.to_come is not None and log.timing_errors is not None:
        found = widened(found, replayed.terms, log.to_come, log.timing_errors, bounds)
    less, more = replayed.slack.mean(axis=0).tolist()
    return with_slack(found, less, more)


def _of_lists(
    log: Log, replayed: dict[str, Replayed], bounds: tuple[float, float], weights: SlotWeights
) -> tuple[dict[str, Any], list[str]]:
    """What the result has only for a log of lists, and notes on it."""
    if log.slots is None:
        return {}, []
    by_slot = []
    for slot in np.flatnonzero(np.bincount(log.slots) > 1).tolist():
        rows = log.slots == slot
        part = replace(log.without(log.context).take(rows), lists=None)
        estimates = {
            name: _valued(each.take(rows), part, bounds).dr._asdict()
            for name, each in replayed.items()
        }
        by_slot.append({"slot": slot, "decisions": int(rows.sum()), "policies": estimates})
    count = None if log.lists is None else len(np.unique(log.lists))
    notes = [
        f"Each of up to {len(weights.values)} slots counts as a decision, so the figures are for "
        + (
            "a slot. The intervals take each row as a draw of its own: if a column tells which "
            "rows are one list, name it with --list."
            if count is None
            else f"a slot. For one of the {count:,} lists, multiply by {len(log) / count:.3g}."
        )
    ]
    if any(each.slack.any() for each in replayed.values()):
        notes.append(
            "Where a policy moves a logged action down, the intervals allow it to earn anything "
            "from none to all of its reward. --slot-weights narrows them."
        )
    return {"lists": count, "slots": by_slot}, notes


def _bounds(rewards: Floats, stated: Sequence[float] | None) -> tuple[float, float]:
    shown = float(rewards.min()), float(rewards.max())
    if stated is None:
        return shown
    ends = checks.finite("reward_range", stated, 1)
    if len(ends) != 2 or not ends[0] <= shown[0] <= shown[1] <= ends[1]:
        raise InputError(f"reward_range must be two numbers round {shown[0]:g} and {shown[1]:g}")
    return ends.item(0), ends.item(1)


def _doubt(name: str, found: Valuation, count: int) -> str | None:
    if found.unseen < -_MUCH_UNSEEN:
        return (
            f"The probabilities look wrong: the actions of {name!r} were played more often than "
            "they say. Do not trust its estimates."
        )
    if found.unseen > _MUCH_UNSEEN:
        cause = f"at least {found.unseen:.0%} of its choices were never or hardly ever tried"
    elif found.effective_size < _FEW_EFFECTIVE and name != LOGGED:
        cause = f"of {count:,} decisions, only about {found.effective_size:.0f} count for it"
    elif found.disagree:
        return (
            f"The estimators disagree on {name!r}: SNIPS gives {found.snips.value:.4g}, and doubly "
            f"robust {found.dr.value:.4g}. Either a column of the context was not known before the "
            "decision, and needs --ignore, or the probabilities are wrong."
        )
    else:
        return None
    return f"The log has too little overlap with {name!r} to value it: {cause}. Go by its interval."
