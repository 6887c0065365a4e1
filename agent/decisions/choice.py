"""What a Bandit answers."""

from dataclasses import dataclass


@dataclass(slots=True)
class Choice:
    """A Bandit's decision, which awaits its reward.

    id: pass it to `observe`. With a state folder it outlives a restart.
    action: the name of the action to play.
    probability: the probability with which this action was chosen.
    predicted_reward: the model's estimate for it.
    ranking: that action, then the next best by predicted reward, up to `top` in all.
    suggested: the bandit's pick. It is `action`, except in shadow mode and in the holdout.
    held_out: this decision is in the holdout.
    slot: its place in a list, from 0. The probability is then given the slots above it.
    """

    id: str
    action: str
    probability: float
    predicted_reward: float
    ranking: tuple[str, ...]
    suggested: str
    held_out: bool = False
    slot: int = 0
