"""What an agent starts from, given what its folder holds and whom it now wants to be."""

import secrets
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from banditfleet.agent.state.journal import JournalChange
from banditfleet.agent.state.store import Saved
from banditfleet.agent.sync.client import Membership
from banditfleet.common.errors import InputError
from banditfleet.common.learning.effect_table import TableChanges
from banditfleet.common.learning.learner import Sums
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.totals import Totals

_AFRESH = "carry_over=False (--no-carry-over)"


class Joining(NamedTuple):
    """The terms on which an agent joins a fleet's model."""

    model: str
    agent: str = ""
    # Whether data gathered under another model comes along. None: it does, with a warning.
    carry_over: bool | None = None
    # The fewest new observations that an upload may hold.
    min_upload: int = 1


def resumed(
    saved: Saved | None,
    spec: ModelSpec,
    joining: Joining | None,
    warn: Callable[[str], None],
    now: float,
) -> Saved:
    blank = Saved(spec, Membership("", "", secrets.randbits(62) + 1))
    saved = saved or blank
    model, agent, carry_over, _ = joining or Joining("")
    was = saved.membership
    if agent and was.sent_count and agent != was.agent:
        # Under a second name, the coordinator would count the same data twice.
        raise InputError(f"the state folder belongs to agent {was.agent!r}, not {agent!r}")

    moves = bool(model and was.model and model != was.model)
    afresh = moves and carry_over is False
    other = saved.spec.difference_in_features(spec)
    if other and (saved.has_pending or (saved.observations and not afresh)):
        way = "" if saved.has_pending or not model else f", or another model and {_AFRESH}"
        raise InputError(f"the state folder has {other}. To start afresh, give a new folder{way}")
    if afresh or other:
        kept = "has_pending", "expired", "lift", "delays", "slot_weights", "limits", "calibrators"
        saved = replace(blank, **{name: getattr(saved, name) for name in kept})
    elif model not in ("", was.model):
        saved = replace(
            saved, sums=replace(saved.sums, shared=Totals(), unconfirmed=saved.sums.own)
        )
        rows = [row.without_fleet() for row in saved.effects.rows]
        saved = replace(saved, effects=TableChanges(rows))
        # Which actions are retired is for the model that it joins to say.
        roster = {**saved.record.get("roster", {}), "retirements": {}}
        saved = replace(saved, record={**saved.record, "roster": roster})
        if moves and saved.observations and carry_over is None:
            warn(
                f"the state folder brings {saved.observations} observations from model "
                f"{was.model!r} to {model!r}. To start afresh, give another new model and {_AFRESH}"
            )
    if saved.spec.settings.half_life != spec.settings.half_life:
        saved = _redated(saved, spec, now)

    # Not a new random name, under which a restored backup would be counted a second time.
    default = f"agent-{saved.membership.incarnation % 2**48:012x}" if joining else ""
    named = replace(saved.membership, model=model or was.model, agent=agent or was.agent or default)
    return replace(saved, membership=named)


def starts_afresh(saved: Saved, joining: Joining | None) -> bool:
    """Whether the folder moves to another model, and leaves its data behind."""
    if not joining or joining.carry_over is not False:
        return False
    return saved.membership.model not in ("", joining.model)


def unmarked(sums: Sums, sent_count: int) -> Sums:
    """`sums`, with the observations that were marked for upload but never sent made fresh again.

    Opening a folder without `min_upload` marks all that it holds. If those observations are mixed
    with an upload that was sent but not answered, they cannot be told apart, and stay marked.
    """
    if not sent_count:
        return replace(sums, own=Totals(), unconfirmed=Totals(), fresh=sums.own + sums.fresh)
    marked = sums.unconfirmed
    # Observations that a site dropped on starting over still count, but their sums are zero.
    dropped = not any(block.values.any() for block in marked.blocks.values())
    if dropped or sums.own.count - marked.count != sent_count:
        return sums
    own = without(sums.own, marked)
    return replace(sums, own=own, unconfirmed=Totals(), fresh=marked + sums.fresh)


def without(totals: Totals, part: Totals) -> Totals:
    """`totals` less `part`, in both sums and counts."""
    negated = {
        key: replace(block.scaled(-1), count=-block.count, surplus=-block.surplus)
        for key, block in part.blocks.items()
    }
    return totals + Totals(negated, part.epoch)


def _redated(saved: Saved, spec: ModelSpec, now: float) -> Saved:
    """Forget by the old half-life up to now, and by the new one from now on."""
    before, after = saved.spec.epoch(now), spec.epoch(now)
    sums = Sums(*(totals.at(before).stamped(after) for totals in vars(saved.sums).values()))

    def redated(epoch: float) -> float:
        return after + min(epoch - before, 0) if spec.settings.half_life else 0.0

    log = [each._replace(epoch=redated(each.epoch)) for each in saved.log]
    effects = TableChanges([row._replace(epoch=redated(row.epoch)) for row in saved.effects.rows])
    entries = [entry._replace(epoch=redated(entry.epoch)) for entry in saved.journal.entries]
    # The stored entries have the old epochs, so they are all written anew.
    journal = JournalChange(entries, clears=True)
    # An observation's weight is no longer what its epoch says, so none can be revised.
    record = {name: part for name, part in saved.record.items() if name != "generations"}
    return replace(saved, sums=sums, record=record, log=log, effects=effects, journal=journal)
