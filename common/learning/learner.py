"""A bandit on a shared model plus local data. No I/O and no input checks."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from banditfleet.common.learning.effects import Effects
from banditfleet.common.learning.observation import Observation
from banditfleet.common.learning.retraction import without_rounding_errors
from banditfleet.common.learning.tree_blend import TreeBlend
from banditfleet.common.model.clock import Clock
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import ONLY, RunningTotals, Totals
from banditfleet.common.model.widening import converted, widened
from banditfleet.common.schema.tokens import Tokens

# Observations are buffered, and join the sums in one product.
_BATCH = 256
# Attempts to fit a new model while other threads go on observing. The last one makes them wait.
_ATTEMPTS = 5
# A fit does not forget by itself, so it is made anew after this many half-lives.
_MAX_FIT_AGE = 0.1

# Makes a block in which the caller's lock is released, so that other threads may go on deciding.
Unlocked = Callable[[], AbstractContextManager[object]]
# Plain data: what a learner knows beside its sums.
Record = Mapping[str, Any]
Fit = TypeVar("Fit")


@dataclass(frozen=True)
class Sums:
    """All the totals that a learner has."""

    # The fleet's, as last received: the paper's W_syn and U_syn.
    shared: Totals = field(default_factory=Totals)
    # This agent's, as last marked for upload; and the part of those that is not acknowledged.
    own: Totals = field(default_factory=Totals)
    unconfirmed: Totals = field(default_factory=Totals)
    # This agent's, observed since `own` was marked.
    fresh: Totals = field(default_factory=Totals)
    # What `own` was when the coordinator last screened it and found it in scale.
    passed: Totals = field(default_factory=Totals)


class Logged(NamedTuple):
    """Past observations, with an entry for each in every field."""

    # The key of its block. It may be empty in a model of one block.
    keys: Sequence[str]
    rows: Floats
    rewards: Floats
    # It may be empty if none has tokens.
    tokens: Sequence[Tokens | None] = ()


class Learner(ABC, Generic[Fit]):
    """The sums are the truth. A fit is a cache of them, which a subclass makes and decides by."""

    def __init__(self, spec: ModelSpec, sums: Sums, record: Record, clock: Clock) -> None:
        # They stay empty in a model with no schema, whose observations have no tokens.
        self.effects = Effects(record.get("effects", {}))
        self.trees = TreeBlend(record.get("trees", {}))
        # By name, how many decisions of each action have taught nothing yet. Its owner keeps this.
        self.awaiting: Counter[str] = Counter()
        self.spec, self.settings, self.clock = spec, spec.settings, clock
        self._forgets = spec.settings.half_life is not None
        self._keys = [ONLY] * _BATCH
        self._rows = np.empty((_BATCH, spec.width))
        self._rewards, self._epochs = np.empty(_BATCH), np.zeros(_BATCH)
        self._buffered = 0
        self.shared, self.own, self.unconfirmed = sums.shared, sums.own, sums.unconfirmed
        self.passed = sums.passed
        self._fresh = RunningTotals(spec.width)
        self._fresh.add(sums.fresh)
        self.refresh()

    @property
    @abstractmethod
    def gain(self) -> float:
        """log det V − log det V_last."""

    @property
    @abstractmethod
    def reliance(self) -> float:
        """The share of what the learner knows that came from other agents."""

    @property
    def has_news(self) -> bool:
        """Whether the unsent data is unlike what came before. Only some kinds of model can tell."""
        return False

    @property
    def out_of_scale(self) -> bool:
        """Whether the rewards' unit is such that compact messages would round the totals away."""
        return False

    @property
    def contradicted(self) -> bool:
        """Whether the rewards seen so far void the policy's guarantee."""
        return False

    @property
    def unsent(self) -> int:
        """The number of observations, and of revisions, that are not yet marked for upload."""
        return self._fresh.count + self._buffered

    @property
    def count(self) -> int:
        """The count of this agent's totals. Every observation and every revision adds one."""
        return self.own.count + self.unsent

    @property
    def observations(self) -> int:
        """This agent's, less those that were taken out."""
        return self.count - self.own.surplus - self._fresh.surplus

    @property
    def epoch(self) -> float:
        return self.spec.epoch(self.clock()) if self._forgets else 0.0

    @abstractmethod
    def record(self) -> Record:
        """What must be saved beside the sums, for a restart to change no decision."""

    @abstractmethod
    def choose(self, candidates: Floats, seed: Sequence[int]) -> tuple[int, float, float]:
        """The row to play, its predicted reward and its confidence width. Nothing changes."""

    def sums(self) -> Sums:
        fresh = self._fresh.value() + self.spec.totals_of(*self._slice(0))
        return Sums(self.shared, self.own, self.unconfirmed, fresh, self.passed)

    def totals(self) -> Totals:
        """The shared and local totals that the model is fitted to, as of now."""
        return (self.shared + self._beyond_shared(self.sums())).at(self.epoch)

    def model_count(self) -> int:
        marked = Sums(self.shared, self.own, self.unconfirmed)
        fresh = self.unsent - self._fresh.surplus
        return self.shared.count + self._beyond_shared(marked).observations + fresh

    def take(self, observation: Observation) -> None:
        """Learn a new observation. Only some kinds of model take revisions too."""
        self.update(*observation[:5])

    def update(
        self,
        features: Floats,
        reward: float,
        key: str = ONLY,
        epoch: float | None = None,
        tokens: Tokens | None = None,
    ) -> None:
        """`key` names the block. `epoch` is when the reward arrived, if not now."""
        # Algorithm 1, step 4: W_i += u·uᵀ and U_i += u·y. `_fold` adds the buffered rows up.
        position = self._buffered
        self._keys[position] = key
        self._rows[position] = features
        self._rewards[position] = reward
        if self._forgets:
            self._epochs[position] = self.epoch if epoch is None else epoch
        self._buffered = position + 1
        if not self._learn(key, features, tokens, reward, position + 1 == _BATCH):
            self.refresh()
        elif position + 1 == _BATCH:
            self._fold()

    def never_cap(self, reward: float) -> None:
        """This reward is known to be no outlier."""

    def capped(self, reward: float) -> float:
        """What this reward would count as, after any cap on outliers."""
        return reward

    def learn_log(self, log: Logged) -> Floats:
        """Learn from many observations at once. Returns the rewards after any cap on outliers."""
        self.add(self.spec.totals_of(log.keys, log.rows, log.rewards, self.epoch))
        return log.rewards

    def age(self) -> None:
        """Before deciding: let the fit forget what the sums have."""
        if self._forgets and self.epoch > self._fitted_at + _MAX_FIT_AGE:
            self.refresh()

    def add(self, batch: Totals) -> None:
        self._fold(batch)
        self.refresh()

    def refresh(self) -> None:
        """Make the fit anew from the sums."""
        self._fold()
        self._fitted_at = epoch = self.epoch
        beyond = self._beyond_shared(self.sums())
        self._install(self._fit(self.shared.at(epoch), beyond.at(epoch)))

    def revise(self, spec: ModelSpec, conversion: Floats | None = None) -> None:
        """Go on under another schema.

        conversion: takes the present features to the new ones, unless those begin with them.
        """

        def carried(totals: Totals) -> Totals:
            if conversion is None:
                return widened(totals, spec.width)
            return converted(totals, conversion)

        self._fold()
        fresh = RunningTotals(spec.width)
        fresh.add(carried(self._fresh.value()))
        self.shared, self.own, self.unconfirmed, self.passed = map(
            carried, (self.shared, self.own, self.unconfirmed, self.passed)
        )
        self._fresh, self._rows = fresh, np.empty((_BATCH, spec.width))
        self.spec, self.settings = spec, spec.settings
        self.refresh()

    def mark_for_upload(self) -> None:
        self._fold()
        marked, self._fresh = self._fresh.value(), RunningTotals(self.spec.width)
        self.unconfirmed += marked
        self.own = without_rounding_errors(self.own + marked)

    def replace_own(self, totals: Totals) -> None:
        self.own = totals

    def note_passed(self) -> None:
        """The coordinator has found `own` in scale. Only some kinds of model are screened."""

    def forget_own(self, but: Totals) -> None:
        """Go back to earlier totals. The counts stay, since they must never fall."""
        self.mark_for_upload()
        kept = (self.own.scaled(0) + but).blocks
        counted = {
            key: replace(kept[key], count=block.count, surplus=block.surplus)
            for key, block in self.own.blocks.items()
        }
        self.own = Totals(counted, max(self.own.epoch, but.epoch))
        self.unconfirmed, self.passed = self.unconfirmed.scaled(0), Totals()
        self.refresh()

    def drop_blocks(self, keys: Collection[str]) -> None:
        """Drop this agent's sums of these blocks, but not their counts. The fit is not touched."""
        fresh = RunningTotals(self.spec.width)
        fresh.add(self.sums().fresh.dropping(keys))
        marked = [totals.dropping(keys) for totals in (self.own, self.unconfirmed, self.passed)]
        self._fresh, self._buffered, self.own, self.unconfirmed, self.passed = fresh, 0, *marked

    def adopt(self, shared: Totals, unlocked: Unlocked = nullcontext) -> None:
        """Take the answer to an upload of `own`. Observations may arrive while it is fitted."""
        # Algorithm 1, step 6: the broadcast replaces W_syn and U_syn, and sets V_last.
        for attempts_left in reversed(range(_ATTEMPTS)):
            fresh, own, start, epoch = self._fresh, self.own, self._buffered, self.epoch
            so_far = self._slice(0)
            with unlocked() if attempts_left else nullcontext():
                sums = Sums(shared, own, fresh=fresh.value() + self.spec.totals_of(*so_far))
                fit = self._fit(shared.at(epoch), self._beyond_shared(sums).at(epoch))
            if fresh is self._fresh and (
                start == self._buffered or self._catch_up(fit, *self._slice(start)[:3])
            ):
                break
        self.shared, self.unconfirmed, self._fitted_at = shared, Totals(), epoch
        self._install(fit)

    @abstractmethod
    def _beyond_shared(self, sums: Sums) -> Totals:
        """This agent's data that the shared totals do not hold."""

    @abstractmethod
    def _fit(self, shared: Totals, beyond: Totals) -> Fit:
        """Make a fit. This must change nothing, since it may run without the lock."""

    @abstractmethod
    def _install(self, fit: Fit) -> None:
        """Decide by this fit from now on."""

    @abstractmethod
    def _learn(
        self, key: str, features: Floats, tokens: Tokens | None, reward: float, ends_batch: bool
    ) -> bool:
        """Update the installed fit. Returns False if it must be made anew."""

    @abstractmethod
    def _catch_up(self, fit: Fit, keys: Sequence[str], rows: Floats, rewards: Floats) -> bool:
        """Update a fit that is not installed yet. Returns False if it must be made anew."""

    def _slice(self, start: int) -> tuple[list[str], Floats, Floats, Floats]:
        """Copies of the buffered observations."""
        span = slice(start, self._buffered)
        arrays = self._rows, self._rewards, self._epochs
        rows, rewards, epochs = (array[span].copy() for array in arrays)
        return self._keys[span], rows, rewards, epochs

    def _fold(self, *more: Totals) -> None:
        """Add the buffered observations, and any `more` totals, to the fresh sums."""
        # On a copy, so that an exception from a signal handler cannot count the batch twice.
        fresh = self._fresh.copy()
        for batch in (self.spec.totals_of(*self._slice(0)), *more):
            fresh.add(batch)
        self._fresh, self._buffered = fresh, 0
