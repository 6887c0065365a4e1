"""The public Bandit, which decides on plain rows."""

import time
from collections.abc import Iterable, Mapping, Sequence
from itertools import repeat
from typing import Any, NoReturn, Self, cast

from banditfleet.agent._options import MAX_AGE, MAX_PENDING, Connection, Keeping
from banditfleet.agent.decisions.choice import Choice
from banditfleet.agent.decisions.decider import Batch, Decider
from banditfleet.agent.decisions.log import LOG_BYTES, DecisionLog
from banditfleet.agent.decisions.rollout import Rollout
from banditfleet.agent.inputs.rows import Rows
from banditfleet.agent.runtime.fetching import known_spec
from banditfleet.agent.runtime.runtime import CLOSE_TIMEOUT, Runtime, refuse_to_pickle
from banditfleet.agent.runtime.status import Status
from banditfleet.agent.state.model_file import read_model
from banditfleet.agent.state.store import Saved
from banditfleet.common import checks
from banditfleet.common.errors import InputError
from banditfleet.common.forecasts.forecast import Forecast
from banditfleet.common.learning.self_tuning import Assessment
from banditfleet.common.limits import MAX_BATCH, MAX_VALUE
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.schema.schema import Schema
from banditfleet.common.schema.values import as_columns, as_row
from banditfleet.common.wire.credentials import Credentials, PathLike
from banditfleet.common.wire.transport import KEEPALIVE

Row = Mapping[str, Any]
Chance = float | Mapping[str, float]


class Bandit:
    """Chooses actions for plain rows, with nothing to tune. Safe to share between threads.

    `Bandit(schema)` learns alone; `Bandit.connect` joins a fleet. The options are those of `Agent`.

    half_life: seconds after which an observation counts half. By default nothing is forgotten,
        though each site follows drift by itself.
    decision_log, log_bytes: a folder for a log of decisions and rewards, and its files' size.
    shadow: play and learn from the caller's `own` choice, and only record this one's.
    holdout, baseline: the share of decisions that play a baseline, so that `status` can measure the
        lift; and that action, unless it is the caller's `own` choice.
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
        decision_log: PathLike | None = None,
        log_bytes: int = LOG_BYTES,
        shadow: bool = False,
        holdout: float = 0.0,
        baseline: str | None = None,
    ) -> None:
        rollout = Rollout(decision_log, log_bytes, shadow, holdout, baseline)
        keeping = Keeping(
            state_dir, max_pending, max_age, seed, default_reward, folder_timeout, rollout.trial
        )
        self._open(_spec(schema, half_life), keeping, rollout)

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
        decision_log: PathLike | None = None,
        log_bytes: int = LOG_BYTES,
        shadow: bool = False,
        holdout: float = 0.0,
        baseline: str | None = None,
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
        rollout = Rollout(decision_log, log_bytes, shadow, holdout, baseline)
        keeping = Keeping(
            state_dir, max_pending, max_age, seed, default_reward, folder_timeout, rollout.trial
        )
        if schema is None:
            known = known_spec(keeping, connection)
            schema, half_life = known.schema, half_life or known.settings.half_life
        self = cls.__new__(cls)
        self._open(_spec(schema, half_life), keeping, rollout, connection)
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
        decision_log: PathLike | None = None,
        log_bytes: int = LOG_BYTES,
        shadow: bool = False,
        holdout: float = 0.0,
        baseline: str | None = None,
    ) -> Self:
        """A Bandit on its own, from the file that `save` wrote. `state_dir` must hold no data."""
        rollout = Rollout(decision_log, log_bytes, shadow, holdout, baseline)
        keeping = Keeping(
            state_dir, max_pending, max_age, seed, default_reward, folder_timeout, rollout.trial
        )
        saved = read_model(checks.path("path", path))
        if not saved.spec.schema:
            raise InputError(f"{path} holds an Agent's model: use Agent.load")
        self = cls.__new__(cls)
        self._open(saved.spec, keeping, rollout, loaded=saved)
        return self

    def choose(
        self,
        row: Row,
        actions: Iterable[Any] | None = None,
        *,
        top: int = 1,
        event_id: str | None = None,
        own: str | None = None,
        own_probability: Chance = 1.0,
    ) -> Choice:
        """Pick an action for a row. It never waits for the network.

        row: a value for each field. One that is absent is missing; a number may be a `Forecast`.
        actions: those on offer, if not the schema's. They may be new.
        top: how many actions to rank. The reward is that of the first.
        event_id: your own name for the decision. It becomes the id, and a repeat of it returns the
            same Choice.
        own, own_probability: what you would play without the bandit; it is played in shadow mode
            and in a holdout. If you drew it, give its chance, or a dict of every action's.
        """
        runtime, memory = self._runtime, self._memory
        runtime.check_usable()
        top = 1 if top == 1 else checks.integer("top", top, 1)
        offer = self._rows.offer(actions)
        row = row if type(row) is dict else as_row("the row", row)
        features, issued = self._rows.one(row, offer)
        callers = self._rollout.own(offer.names, own, own_probability)
        with runtime.lock:
            choice = self._decider.one(row, features, issued, offer, top, event_id, callers)
        if memory.notices:
            runtime.announce()
        return choice

    def choose_many(
        self,
        rows: Any,
        actions: Iterable[Any] | None = None,
        *,
        top: int = 1,
        event_ids: Iterable[str] | None = None,
        own: Iterable[str] | None = None,
        own_probabilities: Iterable[Chance] | None = None,
    ) -> list[Choice]:
        """A decision for each row of a DataFrame, or for each of some dicts.

        It allows for their rewards coming together, so an uncertain action gets only a share.
        The last three are as in `choose`, with an entry for each row.
        """
        runtime = self._runtime
        runtime.check_usable()
        top, offer = checks.integer("top", top, 1), self._rows.offer(actions)
        columns, count = as_columns("rows", rows)
        features, issued = self._rows.many(columns, count, offer, MAX_BATCH)
        keys, given = _each(rows, count, "event_ids", event_ids), _each(rows, count, "own", own)
        chances = _each(rows, count, "own_probabilities", own_probabilities) or repeat(1.0)
        callers = list(map(self._rollout.own, repeat(offer.names), given or [None], chances))
        batch = Batch(
            columns, range(count), features, issued, keys, callers * (1 if given else count)
        )
        with runtime.lock:
            choices = self._decider.many(batch, offer, top)
        runtime.announce()
        return choices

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
            decision = memory.recall(decision_id, time.time())
            features = decision.features
            if came and features is not None:
                features, outcomes = self._rows.realised(features, decision.details, came)
                if outcomes:
                    memory.record_outcomes(outcomes)
            memory.observe(decision_id, decision, reward, features, came)
            runtime.learned()
        if memory.notices:
            runtime.announce()

    def predict(self, row: Row, actions: Iterable[Any] | None = None) -> dict[str, float]:
        """Each action's expected reward. Nothing changes."""
        names, assessment = self._look(row, actions)
        return dict(zip(names, assessment.predicted, strict=True))

    def probabilities(self, row: Row, actions: Iterable[Any] | None = None) -> dict[str, float]:
        """Each action's chance, were `choose` called now with no `own`. Nothing changes."""
        names, assessment = self._look(row, actions)
        return dict(zip(names, self._rollout.chances(names, assessment.probabilities), strict=True))

    def warm_start(self, rows: Any, actions: Iterable[Any], rewards: Any) -> None:
        """Learn from a log: rows, the action played for each, and its reward.

        They count as this site's own observations, each time that they are given.
        """
        self._runtime.check_usable()
        if isinstance(actions, str) or not isinstance(actions, Iterable):
            raise InputError(f"actions must have an entry for each row, not {actions!r:.60}")
        leader = rows if hasattr(rows, "columns") else actions
        actions, rewards = (
            checks.in_order_of(leader, given, name, checks.warn_by_position)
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
            self._decider.check_room(names)
            self._memory.warm_start(names, features, values)
            self._runtime.learned()
        self._runtime.announce()

    def save(self, path: PathLike) -> None:
        """Write the schema and all that was learned as JSON. Open decisions are not in it."""
        self._runtime.save(checks.path("path", path))

    def sync(self, timeout: float = 5.0) -> None:
        """Exchange exact totals now and wait for the model, as `Agent.sync` does."""
        self._runtime.sync(timeout)

    @property
    def schema(self) -> Schema:
        """The one that it was given, or has fetched."""
        return cast(Schema, self._memory.learner.spec.schema)

    def status(self) -> Status:
        """Its counts, the state of its connection, and any lift."""
        return self._runtime.status()

    def close(self, timeout: float = CLOSE_TIMEOUT) -> None:
        """Exchange one last time, then release the connection and the folder."""
        self._runtime.close(timeout)
        if self._log:
            self._log.close()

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
        rollout: Rollout,
        connection: Connection | None = None,
        loaded: Saved | None = None,
    ) -> None:
        rollout.check(cast(Schema, spec.schema))
        self._rollout = rollout
        self._log = (
            DecisionLog(rollout.log_folder, rollout.log_bytes, rollout.shadow)
            if rollout.log_folder
            else None
        )
        on_close = self._log.outcome if self._log else None
        self._runtime = runtime = Runtime(self, spec, keeping, connection, loaded, on_close)
        self._memory = memory = runtime.memory
        self._decider = Decider(memory, rollout, self._log)

        def correct(field: str, forecast: Forecast) -> Forecast:
            with runtime.lock:
                return memory.calibrator(field).correct(forecast, "")

        self._rows = Rows(self.schema, correct)

    def _look(self, row: Row, actions: Iterable[Any] | None) -> tuple[Sequence[str], Assessment]:
        self._runtime.check_readable()
        offer = self._rows.offer(actions)
        features, _ = self._rows.one(as_row("the row", row), offer)
        with self._runtime.lock:
            self._memory.learner.age()
            return offer.names, self._decider.assess(features, offer)


def _each(rows: Any, count: int, name: str, given: Any) -> list[Any]:
    if given is None:
        return []
    given = checks.in_order_of(rows, given, name, checks.warn_by_position)
    if isinstance(given, str) or not isinstance(given, Iterable) or len(found := [*given]) != count:
        raise InputError(f"{name} must have an entry for each of the {count} rows")
    return found


def _spec(schema: Schema | None, half_life: float | None) -> ModelSpec:
    return ModelSpec.for_schema(checks.instance("schema", schema, Schema), half_life=half_life)
