"""The public Bandit, which decides on plain rows."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from banditfleet.agent._fetching import known_spec
from banditfleet.agent._model_file import read_model
from banditfleet.agent._options import MAX_AGE, MAX_PENDING, Connection, Keeping
from banditfleet.agent._rows import Offer, Rows
from banditfleet.agent._runtime import CLOSE_TIMEOUT, Runtime, Status, refuse_to_pickle
from banditfleet.agent._store import Pending, Saved
from banditfleet.agent.learning.self_tuning import Assessment, SelfTuningLearner, draw, uniform
from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.forecasts.forecast import Forecast
from banditfleet.common.limits import MAX_BATCH, MAX_VALUE
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import ONLY
from banditfleet.common.schema.schema import Schema
from banditfleet.common.schema.values import as_row
from banditfleet.common.wire.credentials import Credentials, PathLike
from banditfleet.common.wire.transport import KEEPALIVE

Row = Mapping[str, Any]


@dataclass(frozen=True, slots=True)
class Choice:
    """A Bandit's decision, which awaits its reward.

    id: pass it to `observe`. It is never reused, and with a state folder it outlives a restart.
    action: the name of the action to play.
    probability: the chance that this action had of being chosen.
    predicted_reward: the model's estimate for it.
    ranking: that action, then the next best by predicted reward, up to `top` in all.
    """

    id: str
    action: str
    probability: float
    predicted_reward: float
    ranking: tuple[str, ...]


class Bandit:
    """Chooses actions for plain rows, with nothing to tune. Safe to share between threads.

    `Bandit(schema)` learns alone; `Bandit.connect` joins a fleet. The options are those of `Agent`.

    half_life: seconds after which an observation counts half. By default nothing is forgotten,
        though each site follows drift by itself.
    """

    def __init__(
        self,
        schema: Schema,
        *,
        half_life: float | None = None,
        state_dir: PathLike | None = None,
        max_pending: int = MAX_PENDING,
        max_age: float = MAX_AGE,
        seed: int | None = None,
        default_reward: float | None = None,
        folder_timeout: float = 0.0,
    ) -> None:
        keeping = Keeping(state_dir, max_pending, max_age, seed, default_reward, folder_timeout)
        self._open(_spec(schema, half_life), keeping)

    @classmethod
    def connect(
        cls,
        address: str,
        schema: Schema | None = None,
        *,
        half_life: float | None = None,
        agent_id: str | None = None,
        model: str = "default",
        state_dir: PathLike | None = None,
        credentials: Credentials | None = None,
        max_staleness: float | None = None,
        timeout: float = 3.0,
        keepalive: float = KEEPALIVE,
        use_proxy: bool = False,
        flush_interval: float | None = None,
        carry_over: bool | None = None,
        max_pending: int = MAX_PENDING,
        max_age: float = MAX_AGE,
        seed: int | None = None,
        default_reward: float | None = None,
        folder_timeout: float = 0.0,
    ) -> Self:
        """Join `model` at the coordinator, as `Agent.connect` does.

        The first to join fixes the schema and the half-life, and one that differs is refused. With
        no schema, both come from the state folder, or else from the coordinator. The schema is
        sent whole, with the names of its categories.
        """
        connection = Connection(
            address,
            agent_id,
            model,
            credentials,
            max_staleness,
            timeout,
            keepalive,
            use_proxy,
            flush_interval,
            carry_over,
        )
        keeping = Keeping(state_dir, max_pending, max_age, seed, default_reward, folder_timeout)
        if schema is None:
            known = known_spec(keeping, connection)
            schema, half_life = known.schema, half_life or known.settings.half_life
        self = cls.__new__(cls)
        self._open(_spec(schema, half_life), keeping, connection)
        return self

    @classmethod
    def load(
        cls,
        path: PathLike,
        *,
        state_dir: PathLike | None = None,
        max_pending: int = MAX_PENDING,
        max_age: float = MAX_AGE,
        seed: int | None = None,
        default_reward: float | None = None,
        folder_timeout: float = 0.0,
    ) -> Self:
        """A Bandit on its own, from the file that `save` wrote. `state_dir` must hold no data."""
        keeping = Keeping(state_dir, max_pending, max_age, seed, default_reward, folder_timeout)
        saved = read_model(checks.path("path", path))
        if not saved.spec.schema:
            raise InputError(f"{path} holds an Agent's model: use Agent.load")
        self = cls.__new__(cls)
        self._open(saved.spec, keeping, loaded=saved)
        return self

    def choose(self, row: Row, actions: Iterable[Any] | None = None, *, top: int = 1) -> Choice:
        """Pick an action for a row. It never waits for the network.

        row: a value for each field. One that is absent is missing; a number may be a `Forecast`.
        actions: those on offer, if not the schema's. They may be new.
        top: how many actions to rank. The reward is that of the first.
        """
        runtime, memory = self._runtime, self._memory
        runtime.check_usable()
        top = 1 if top == 1 else checks.integer("top", top, 1)
        offer = self._rows.offer(actions)
        features, issued = self._rows.one(row, offer)
        with runtime.lock:
            self._check_room(offer.names)
            now = time.time()
            seed = memory.prepare(now)
            predicted, _, chances = self._assess(features, offer)
            index = draw(chances, seed)
            name = offer.names[index]
            if offer.attributes is None:
                key = memory.remember(Pending(now, features, name, issued))
            else:
                key = memory.remember(Pending(now, features[index].copy(), ONLY, issued))
        if memory.notices:
            runtime.announce()
        ranking = (name,) if top == 1 else _ranking(offer, index, predicted, top)
        return Choice(key, name, chances[index], predicted[index], ranking)

    def choose_many(
        self, rows: Any, actions: Iterable[Any] | None = None, *, top: int = 1
    ) -> list[Choice]:
        """A decision for each row of a DataFrame, or for each of some dicts.

        It allows for their rewards coming together, so an uncertain action gets only a share.
        """
        runtime, memory = self._runtime, self._memory
        runtime.check_usable()
        top, offer = checks.integer("top", top, 1), self._rows.offer(actions)
        features, issued = self._rows.many(rows, offer, MAX_BATCH)
        if not issued:
            return []
        everyone = np.arange(len(issued))
        with runtime.lock:
            self._check_room(offer.names)
            now = time.time()
            seed = memory.prepare(now, len(issued))
            predicted, chances = self._learner.assess_batch(features, offer.names)
            luck = np.random.default_rng(int(uniform(seed) * 2**53)).random(len(issued))
            indices = (chances[:-1].cumsum(axis=0) <= luck).sum(axis=0)
            names = [offer.names[index] for index in indices.tolist()]
            blocks = names if offer.attributes is None else [ONLY] * len(names)
            played = features if offer.attributes is None else features[indices, everyone]
            # Copies, so that one late reward does not keep the whole batch in memory.
            kept = zip(
                [now] * len(names), map(np.ndarray.copy, played), blocks, issued, strict=True
            )
            keys = memory.remember_all(list(map(Pending._make, kept)))
        runtime.announce()
        rankings: Iterable[tuple[str, ...]] = zip(names)
        if top > 1:
            rankings = (
                _ranking(offer, i, p, top) for i, p in zip(indices, predicted.T, strict=True)
            )
        numbers = chances[indices, everyone].tolist(), predicted[indices, everyone].tolist()
        return list(map(Choice, keys, names, *numbers, rankings))

    def observe(self, decision_id: str, reward: float, context: Row | None = None) -> None:
        """Learn from a decision's reward, in any unit. It never waits for the network.

        context: what the row's forecasts came to. It may correct other fields too.
        """
        runtime, memory = self._runtime, self._memory
        runtime.check_usable()
        if not (isinstance(reward, float) and -MAX_VALUE <= reward <= MAX_VALUE):
            reward = checks.number("reward", reward)
        came = None if context is None else as_row("context", context)
        with runtime.lock:
            runtime.check_open()
            now = time.time()
            _, features, _, issued = memory.recall(decision_id, now)
            if came and features is not None:
                features, outcomes = self._rows.realised(features, issued, came)
                if outcomes:
                    memory.record_outcomes(outcomes)
            memory.observe(decision_id, reward, features, now)
            runtime.learned()
        if memory.notices:
            runtime.announce()

    def predict(self, row: Row, actions: Iterable[Any] | None = None) -> dict[str, float]:
        """Each action's expected reward. Nothing changes."""
        names, assessment = self._look(row, actions)
        return dict(zip(names, assessment.predicted, strict=True))

    def probabilities(self, row: Row, actions: Iterable[Any] | None = None) -> dict[str, float]:
        """Each action's chance, were `choose` called now. Nothing changes."""
        names, assessment = self._look(row, actions)
        return dict(zip(names, assessment.chances, strict=True))

    def warm_start(self, rows: Any, actions: Iterable[Any], rewards: Any) -> None:
        """Learn from a log: rows, the action played for each, and its reward.

        They count as this site's own observations, each time that they are given.
        """
        self._runtime.check_usable()
        if isinstance(actions, str) or not isinstance(actions, Iterable):
            raise InputError(f"actions must have an entry for each row, not {actions!r:.60}")
        actions, rewards = (
            checks.in_order_of(rows, given, name, checks.warn_by_position)
            for name, given in (("actions", actions), ("rewards", rewards))
        )
        played = actions.to_dict("records") if hasattr(actions, "columns") else list(actions)
        features, names = self._rows.logged(rows, played)
        values = checks.floats("rewards", rewards)
        if values.shape != (len(names),):
            raise InputError(f"rewards must have shape ({len(names)},), not {values.shape}")
        checks.squared_size("rewards", values)
        with self._runtime.lock:
            self._runtime.check_open()
            self._check_room(names)
            self._memory.warm_start(names, features, values)
            self._runtime.learned()

    def save(self, path: PathLike) -> None:
        """Write the schema and all that was learned as JSON. Open decisions are not in it."""
        self._runtime.save(checks.path("path", path))

    def sync(self, timeout: float = 5.0) -> None:
        """Exchange exact totals now and wait for the model, as `Agent.sync` does."""
        self._runtime.sync(timeout)

    @property
    def schema(self) -> Schema:
        return cast(Schema, self._learner.spec.schema)

    def status(self) -> Status:
        return self._runtime.status()

    def close(self, timeout: float = CLOSE_TIMEOUT) -> None:
        """Exchange one last time, then release the connection and the folder."""
        self._runtime.close(timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        refuse_to_pickle(self)

    def _open(
        self,
        spec: ModelSpec,
        keeping: Keeping,
        connection: Connection | None = None,
        loaded: Saved | None = None,
    ) -> None:
        self._runtime = runtime = Runtime(self, spec, keeping, connection, loaded)
        self._memory = memory = runtime.memory
        self._learner = cast(SelfTuningLearner, memory.learner)
        # Names that have a block, or may soon have one.
        self._reserved = {decision.block for decision in memory.pending.values()}

        def correct(field: str, forecast: Forecast) -> Forecast:
            with runtime.lock:
                return memory.calibrator(field).correct(forecast, "")

        self._rows = Rows(self.schema, correct)

    def _check_room(self, names: Sequence[str]) -> None:
        if not self._reserved.issuperset(names) and self._learner.spec.named:
            wanted = self._reserved.union(names, self._learner.keys)
            self._learner.spec.check_room(len(wanted))
            self._reserved = wanted

    def _assess(self, features: Floats, offer: Offer) -> Assessment:
        if offer.attributes is None:
            return self._learner.assess_named(features, offer.names)
        return self._learner.assess_candidates(features)

    def _look(self, row: Row, actions: Iterable[Any] | None) -> tuple[Sequence[str], Assessment]:
        self._runtime.check_readable()
        offer = self._rows.offer(actions)
        features, _ = self._rows.one(row, offer)
        with self._runtime.lock:
            self._learner.age()
            return offer.names, self._assess(features, offer)


def _spec(schema: Schema | None, half_life: float | None) -> ModelSpec:
    return ModelSpec.for_schema(checks.instance("schema", schema, Schema), half_life=half_life)


def _ranking(offer: Offer, first: int, predicted: ArrayLike, top: int) -> tuple[str, ...]:
    best = np.argsort(np.negative(predicted), kind="stable")[:top].tolist()
    return tuple(offer.names[index] for index in dict.fromkeys([first, *best]))[:top]
