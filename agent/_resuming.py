"""What an agent starts from, given what its folder holds and whom it now wants to be."""

import secrets
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from banditfleet.agent._store import Saved
from banditfleet.agent.learning.learner import Sums
from banditfleet.agent.sync.client import Membership
from banditfleet.common.errors import InputError
from banditfleet.common.model.statistics import Statistics


class Joining(NamedTuple):
    model: str
    agent: str = ""
    # Whether data gathered under another model comes along. None: it does, with a warning.
    carry_over: bool | None = None


def resumed(
    saved: Saved | None, dim: int, joining: Joining | None, warn: Callable[[str], None]
) -> Saved:
    zero = Statistics.zero(dim)
    blank = Saved(dim, Membership("", "", secrets.randbits(62) + 1), Sums(zero, zero, zero, zero))
    saved = saved or blank
    model, agent, carry_over = joining or Joining("")
    was, sums = saved.membership, saved.sums
    if agent and was.sent_count and agent != was.agent:
        # Under a second name, the coordinator would count the same data twice.
        raise InputError(f"the state folder belongs to agent {was.agent!r}, not {agent!r}")

    observations = sums.own.count + sums.fresh.count + len(saved.log)
    moves = bool(model and was.model and model != was.model)
    afresh = moves and carry_over is False
    if saved.dim != dim and (saved.pending or (observations and not afresh)):
        raise InputError(f"the state folder has dim = {saved.dim}, not {dim}")
    if afresh or saved.dim != dim:
        saved = replace(
            blank, pending=saved.pending, expired=saved.expired, calibrator=saved.calibrator
        )
    elif model not in ("", was.model):
        saved = replace(saved, sums=Sums(zero, sums.own, sums.own, sums.fresh))
        if moves and observations and carry_over is None:
            warn(
                f"the state folder brings {observations} observations from model {was.model!r} to "
                f"{model!r}. To start afresh, give carry_over=False with another new model"
            )

    # Not a new random name, under which a restored backup would be counted a second time.
    default = f"agent-{saved.membership.incarnation % 2**48:012x}" if joining else ""
    named = replace(saved.membership, model=model or was.model, agent=agent or was.agent or default)
    return replace(saved, membership=named)
