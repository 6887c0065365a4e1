"""One observation, new or revised, as a learner takes it and a state folder logs it."""

from typing import NamedTuple

from banditfleet.common.model.statistics import Floats
from banditfleet.common.schema.tokens import Tokens


class Replaced(NamedTuple):
    """What an observation was learned as, before it was revised."""

    features: Floats
    # As it counted, after any cap on outliers.
    reward: float


class Observation(NamedTuple):
    features: Floats
    reward: float
    # The action, if actions are named. A described action is in the features and the tokens.
    block: str
    # When it was first learned, in half-lives.
    epoch: float
    tokens: Tokens | None
    replaces: Replaced | None = None
