"""The public Bandit, which decides on plain rows."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from banditfleet.agent._decision_log import LOG_BYTES, DecisionLog
from banditfleet.agent._fetching import known_spec
from banditfleet.agent._model_file import read_model
from banditfleet.agent._options import MAX_AGE, MAX_PENDING, Connection, Keeping
from banditfleet.agent._rollout import Own, Rollout
from banditfleet.agent._rows import Issued, Offer, Rows
from banditfleet.agent._runtime import CLOSE_TIMEOUT, Runtime, refuse_to_pickle
from banditfleet.agent._status import Status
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
from banditfleet.common.schema.values import as_columns, as_row, rows_at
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
    suggested: the bandit's own pick. It is `action`, except in shadow mode and in the holdout.
    held_out: this decision is in the holdout.
    """

    id: str
    action: str
    probability: float
    predicted_reward: float
    ranking: tuple[str, ...]
    suggested: str
    held_out: bool = False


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
        own_probability: float = 1.0,
    ) -> Choice:
        """Pick an action for a row. It never waits for the network.

        row: a value for each field. One that is absent is missing; a number may be a `Forecast`.
        actions: those on offer, if not the schema's. They may be new.
        top: how many actions to rank. The reward is that of the first.
        event_id: your own name for the decision. It becomes the id, and a repeat of it returns the
            same Choice.
        own, own_probability: what you would play without the bandit, and its chance if you drew
            it at random. It is played in shadow mode, and in a holdout.
        """
        runtime, memory, rollout = self._runtime, self._memory, self._rollout
        runtime.check_usable()
        top = 1 if top == 1 else checks.integer("top", top, 1)
        offer = self._rows.offer(actions)
        row = row if type(row) is dict else as_row("the row", row)
        features, issued = self._rows.one(row, offer)
        callers = rollout.own(offer.names, own, own_probability)
        with runtime.lock:
            if event_id is not None and (known := self._earlier(event_id)):
                return known
            self._check_room(offer.names)
            now = time.time()
            seed = memory.prepare(now)
            predicted, _, chances = self._assess(features, offer)
            index = draw(chances, seed)
            played, chance, side = rollout.play(offer.names, index, chances, callers, seed)
            name = offer.names[played]
            ranking = (name,) if top == 1 else _ranking(offer, played, predicted, top)
            answer = name, chance, predicted[played], ranking, offer.names[index], bool(side)
            receipt = rollout.receipt(side, answer if event_id else None)
            if offer.attributes is not None:
                features, name = features[played].copy(), ONLY
            key = memory.remember(Pending(now, features, name, issued, receipt), event_id)
            choice = Choice(key, *answer)
            if self._log:
                self._log.decision(now, memory.membership.agent, row, offer, choice)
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
    ) -> list[Choice]:
        """A decision for each row of a DataFrame, or for each of some dicts.

        It allows for their rewards coming together, so an uncertain action gets only a share.
        `event_ids` and `own` are as in `choose`, with an entry for each row.
        """
        runtime = self._runtime
        runtime.check_usable()
        top, offer = checks.integer("top", top, 1), self._rows.offer(actions)
        columns, count = as_columns("rows", rows)
        features, issued = self._rows.many(columns, count, offer, MAX_BATCH)
        keys, given = (
            _each(rows, count, *pair) for pair in (("event_ids", event_ids), ("own", own))
        )
        callers = [self._rollout.own(offer.names, name, 1.0) for name in given or [None]]
        with runtime.lock:
            known = {row: found for row, key in enumerate(keys) if (found := self._earlier(key))}
            if len({*keys}) < len(keys):
                raise InputError("event_ids has an id twice")
            new = [row for row in range(count) if row not in known]
            batch = _Batch(
                features[..., new, :] if known else features,
                [issued[row] for row in new],
                [keys[row] for row in new if keys],
                [callers[row if given else 0] for row in new],
            )
            made = self._decide(batch, offer, top) if new else []
            if self._log:
                site = self._memory.membership.agent
                self._log.decisions(time.time(), site, rows_at(columns, new), offer, made)
        runtime.announce()
        rest = iter(made)
        return [known.get(row) or next(rest) for row in range(count)] if known else made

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
            _, features, _, issued, _ = memory.recall(decision_id, now)
            if came and features is not None:
                features, outcomes = self._rows.realised(features, issued, came)
                if outcomes:
                    memory.record_outcomes(outcomes)
            memory.observe(decision_id, reward, features, now, came)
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
        return dict(zip(names, self._rollout.chances(names, assessment.chances), strict=True))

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
        """The one that it was given, or has fetched."""
        return cast(Schema, self._learner.spec.schema)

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
        self._learner = cast(SelfTuningLearner, memory.learner)
        # Names that have a block, or may soon have one.
        self._reserved = {decision.block for decision in memory.pending.values()}

        def correct(field: str, forecast: Forecast) -> Forecast:
            with runtime.lock:
                return memory.calibrator(field).correct(forecast, "")

        self._rows = Rows(self.schema, correct)

    def _earlier(self, event_id: str) -> Choice | None:
        receipt = self._memory.receipt_of(key := checks.label("event_id", event_id))
        if not receipt or "choice" not in receipt:
            if key in self._memory.pending:
                raise InputError(f"event_id {key!r} is the id of another decision")
            return None
        action, chance, predicted, ranking, *rest = receipt["choice"]
        return Choice(key, action, chance, predicted, tuple(ranking), *rest)

    def _decide(self, batch: "_Batch", offer: Offer, top: int) -> list[Choice]:
        memory, rollout, features, count = (
            self._memory,
            self._rollout,
            batch.features,
            len(batch.issued),
        )
        self._check_room(offer.names)
        now, everyone = time.time(), np.arange(count)
        seed = memory.prepare(now, count)
        predicted, chances = self._learner.assess_batch(features, offer.names)
        luck = np.random.default_rng(int(uniform(seed) * 2**53)).random(count)
        played = indices = (chances[:-1].cumsum(axis=0) <= luck).sum(axis=0)
        odds, sides = chances[indices, everyone].tolist(), [None] * count
        if rollout.overrides:
            drawn = zip(indices.tolist(), chances.T.tolist(), batch.callers, strict=True)
            plays = (rollout.play(offer.names, *each, (*seed, n)) for n, each in enumerate(drawn))
            chosen, odds, sides = map(list, zip(*plays, strict=True))
            played = np.array(chosen)
        names, suggested = ([offer.names[i] for i in each.tolist()] for each in (played, indices))
        rankings: Iterable[tuple[str, ...]] = zip(names)
        if top > 1:
            rankings = (
                _ranking(offer, *pair, top) for pair in zip(played, predicted.T, strict=True)
            )
        estimates = predicted[played, everyone].tolist()
        answers = list(
            zip(names, odds, estimates, rankings, suggested, map(bool, sides), strict=True)
        )
        receipts = map(rollout.receipt, sides, answers if batch.keys else [None] * count)
        if offer.attributes is not None:
            features, names = features[played, everyone], [ONLY] * count
        # Copies, so that one late reward does not keep the whole batch in memory.
        copies = map(np.ndarray.copy, features)
        pending = list(map(Pending, [now] * count, copies, names, batch.issued, receipts))
        keys = memory.remember_all(pending, batch.keys)
        return [Choice(key, *answer) for key, answer in zip(keys, answers, strict=True)]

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
        features, _ = self._rows.one(as_row("the row", row), offer)
        with self._runtime.lock:
            self._learner.age()
            return offer.names, self._assess(features, offer)


class _Batch(NamedTuple):
    features: Floats
    issued: list[Issued]
    keys: list[str]
    callers: list[Own | None]


def _each(rows: Any, count: int, name: str, given: Any) -> list[Any]:
    if given is None:
        return []
    given = checks.in_order_of(rows, given, name, checks.warn_by_position)
    if isinstance(given, str) or not isinstance(given, Iterable) or len(found := [*given]) != count:
        raise InputError(f"{name} must have an entry for each of the {count} rows")
    return found


def _spec(schema: Schema | None, half_life: float | None) -> ModelSpec:
    return ModelSpec.for_schema(checks.instance("schema", schema, Schema), half_life=half_life)


def _ranking(offer: Offer, first: int, predicted: ArrayLike, top: int) -> tuple[str, ...]:
    best = np.argsort(np.negative(predicted), kind="stable")[:top].tolist()
    return tuple(offer.names[index] for index in dict.fromkeys([first, *best]))[:top]
