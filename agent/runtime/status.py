"""What an agent says of itself."""

from dataclasses import dataclass, field

from banditfleet.agent.decisions.lift import Lift
from banditfleet.agent.decisions.limits import Limit


@dataclass(frozen=True, kw_only=True)
class Status:
    """A snapshot of an agent, for health checks and metrics.

    observations: made by this agent, warm start included, less those that were taken out.
    model_observations: behind `theta`: the fleet's and this agent's.
    unsent: not yet acknowledged by the coordinator, with those that `min_upload` holds back.
    pending: decisions that await a reward.
    expired: decisions that were closed without one, `default_reward` or not.
    exchanges: by this process.
    payload_bytes: protobuf bytes both ways, by this process.
    staleness: seconds since the last exchange.
    error: why the agent is not connected.
    refused: the coordinator has refused it. It keeps trying if it has `serve_if_refused`, or if the
        cause is in its credentials and they have a `token_file`. Otherwise only a new Agent will.
    reliance: from 0 to 1: the share of what it knows that came from other sites.
    tree_weight: from 0 to 1: the share of a prediction that boosted trees have earned.
    left_out: why the shared model does not use its data.
    lift: over the holdout, once both sides have enough rewards.
    schema_drift: the fields in which a Bandit's recent rows have left its schema behind. Each is
        mostly "missing", "clipped" or "new", or is in most rows but "unknown".
    unknown_fields: how often `ignore_unknown_fields` has ignored each name, in this process.
    retired: the actions that a Bandit knows to be retired.
    reward_alerts: a sentence for each sudden change in a Bandit's rewards: in their "level", in
        their "scale", or to "silence".
    conflicting_rewards: repeats of `observe`, or of a part, with another amount; in this process.
    discounted: observations that this process has taken out as passing bursts.
    cut_short: decisions that this process has closed early, to keep within `max_pending`.
    journal_since: all that a Bandit has learned since this time can be revised or forgotten. It is
        None if everything can.
    limits: the use and the price of each share, and of any budget.
    slot_weights: how much each slot of a list is seen, relative to the first.
    """

    agent_id: str
    observations: int
    model_observations: int
    unsent: int
    pending: int
    expired: int
    connected: bool
    exchanges: int
    payload_bytes: int
    staleness: float | None
    error: str | None
    refused: bool
    reliance: float
    tree_weight: float
    left_out: str | None
    lift: Lift | None
    schema_drift: dict[str, str] = field(default_factory=dict, hash=False)
    unknown_fields: dict[str, int] = field(default_factory=dict, hash=False)
    retired: tuple[str, ...] = ()
    reward_alerts: dict[str, str] = field(default_factory=dict, hash=False)
    conflicting_rewards: int = 0
    discounted: int = 0
    cut_short: int = 0
    journal_since: float | None = None
    limits: tuple[Limit, ...] = ()
    slot_weights: tuple[float, ...] = ()
