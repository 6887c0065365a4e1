"""The public Bandit, which decides on plain rows."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import Any, NoReturn, Self, Unpack, cast

from banditfleet.agent._options import (
    MAX_WAIT,
    BanditOptions,
    ConnectedBanditOptions,
    checked,
    shows_options,
)
from banditfleet.agent.decisions.choice import Choice
from banditfleet.agent.decisions.decider import Batch, Decider
from banditfleet.agent.decisions.forgetting import Moment, span
from banditfleet.agent.decisions.layout import Layout
from banditfleet.agent.decisions.limits import Limits, Steered, check_limits
from banditfleet.agent.decisions.lists import Lists
from banditfleet.agent.decisions.log import DecisionLog, local_model_name
from banditfleet.agent.decisions.rewards import Rewards
from banditfleet.agent.decisions.rollout import Rollout
from banditfleet.agent.inputs.rows import Encoded, Rows
from banditfleet.agent.inputs.schema_drift import SchemaDrift
from banditfleet.agent.runtime.connection import Connection
from banditfleet.agent.runtime.fetching import known_spec, start_with_agreed_schema
from banditfleet.agent.runtime.refits import Refits
from banditfleet.agent.runtime.runtime import CLOSE_TIMEOUT, Runtime, refuse_to_pickle
from banditfleet.agent.runtime.schema_updates import update_alone, update_fleet
from banditfleet.agent.runtime.status import Status
from banditfleet.agent.state.model_file import read_model
from banditfleet.agent.state.pending import Pending
from banditfleet.agent.state.store import Saved
from banditfleet.common import checks
from banditfleet.common.errors import InputError, StateError
from banditfleet.common.forecasts.forecast import Forecast
from banditfleet.common.learning.boosting import load_lightgbm
from banditfleet.common.learning.learner import Logged
from banditfleet.common.limits import MAX_BATCH, MAX_VALUE
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.schema.actions import read_action
from banditfleet.common.schema.frames import entries, is_frame
from banditfleet.common.schema.history import without_history
from banditfleet.common.schema.offsets import OffsetWatch
from banditfleet.common.schema.schema import Contents, Schema
from banditfleet.common.schema.values import as_columns, as_row, as_text
from banditfleet.common.wire.credentials import PathLike

Row = Mapping[str, Any]
# The probability of the caller's own action, or that of every action by name.
Probability = float | Mapping[str, float]


class Bandit:
    """Chooses actions for plain rows, with nothing to tune. Safe to share between threads.

    `Bandit(schema)` learns alone; `Bandit.connect` joins a fleet. The options are those of `Agent`.

    half_life: seconds after which an observation counts half. By default nothing is forgotten,
        though each site follows drift by itself.
    decision_log, log_bytes: a folder for a log of decisions and rewards, and its files' size.
    shadow: play and learn from the caller's `own` choice, and only record this one's.
    holdout, baseline: the share of decisions that play a baseline, so that `status` can measure the
        lift; and that action, unless it is the caller's `own` choice.
    ignore_unknown_fields: ignore and count the fields that the schema lacks, instead of raising.
    journal_size: how many of this site's latest observations it keeps, for `revise`, `forget`,
        passing bursts and trees. With 0 it keeps none.
    min_share, max_share: by action, the least and the greatest share that it gets of this site's
        decisions in which it is on offer.
    budget: the greatest mean cost of a decision. Give each one's `cost` to `observe`.
    trees: add boosted trees, which need the extra `trees`.
    clock: gives seconds since 1970, in place of `time.time`, as a replay needs.
    """

    @shows_options
    def __init__(
        self, schema: Schema, *, half_life: float | None = None, **options: Unpack[BanditOptions]
    ) -> None:
        options = checked(BanditOptions, options, "Bandit")
        self._start(schema, half_life, options)

    @classmethod
    @shows_options
    def connect(
        cls,
        address: str,
        schema: Schema | None = None,
        *,
        half_life: float | None = None,
        **options: Unpack[ConnectedBanditOptions],
    ) -> Self:
        """Join `model` at the coordinator, as `Agent.connect` does.

        The first to join fixes the schema and the half-life, and one that differs is refused,
        though an inferred schema yields to the stored one. With no schema, both come from the state
        folder, or else from the coordinator. The schema is sent whole, with its categories' names.
        """
        options = checked(ConnectedBanditOptions, options, "Bandit.connect")
        connection = Connection(address, options)
        if schema is None:
            known = known_spec(options, connection)
            schema, half_life = known.schema, half_life or known.settings.half_life
        self = cls.__new__(cls)
        self._start(schema, half_life, options, connection)
        return self

    @classmethod
    @shows_options
    def load(cls, path: PathLike, **options: Unpack[BanditOptions]) -> Self:
        """A Bandit on its own, from the file that `save` wrote. `state_dir` must hold no data."""
        options = checked(BanditOptions, options, "Bandit.load")
        saved = read_model(checks.path("path", path))
        if not saved.spec.schema:
            raise InputError(f"{path} holds an Agent's model: use Agent.load")
        self = cls.__new__(cls)
        self._open(saved.spec, options, loaded=saved)
        return self

    def choose(
        self,
        row: Row,
        actions: Iterable[Any] | None = None,
        *,
        top: int = 1,
        event_id: str | None = None,
        own: str | None = None,
        own_probability: Probability = 1.0,
    ) -> Choice:
        """Pick an action for a row. It never waits for the network.

        row: a value for each field. One that is absent is missing; a number may be a `Forecast`.
        actions: those on offer, if not the schema's. They may be new.
        top: how many actions to rank. The reward is that of the first.
        event_id: your own name for the decision. It becomes the id, and a repeat of it returns the
            same Choice.
        own, own_probability: what you would play without the bandit; it is played in shadow mode
            and in a holdout. If you drew it, give its probability, or a dict of all.
        """
        runtime, memory = self._runtime, self._memory
        runtime.check_usable()
        top = 1 if top == 1 else checks.integer("top", top, 1)
        encoder = self._rows
        offer = encoder.offer(actions, self._roster.retirements.retired)
        if offer.retired and (kept := self._rollout.still_played(offer, [own], [own_probability])):
            offer = encoder.default_offer(offer.retired, kept)
        row = row if type(row) is dict else as_row("the row", row)
        encoded = encoder.one(row, offer)
        self._offsets.see_row(row)
        caller_choice = self._rollout.caller_choice(offer, own, own_probability)
        with runtime.lock:
            if encoder.schema is not memory.learner.spec.schema:  # It was updated meanwhile.
                encoded = self._rows.one(row, offer := self._rows.offer_again(offer))
            choice = self._decider.one(row, encoded, offer, top, event_id, caller_choice)
        self._schema_drift.see(row, offer.described)
        if self._refits:
            self._refits.advance()  # Decisions may have expired with the default reward.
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
        own_probabilities: Iterable[Probability] | None = None,
    ) -> list[Choice]:
        """A decision for each row of a DataFrame, or for each of some dicts.

        It allows for their rewards coming together, so an uncertain action gets only a share.
        The last three are as in `choose`, with an entry for each row.
        """
        runtime = self._runtime
        runtime.check_usable()
        encoder = self._rows
        top, offer = (
            checks.integer("top", top, 1),
            encoder.offer(actions, self._roster.retirements.retired),
        )
        columns, count = as_columns("rows", rows)
        keys = _per_row(rows, count, "event_ids", event_ids)
        actions_given = _per_row(rows, count, "own", own)
        probabilities = _per_row(rows, count, "own_probabilities", own_probabilities)
        if kept := self._rollout.still_played(offer, actions_given, probabilities):
            offer = encoder.default_offer(offer.retired, kept)
        encoded = encoder.many(columns, count, offer, MAX_BATCH)
        self._offsets.see_columns(columns)
        read_choice = partial(self._rollout.caller_choice, offer)
        if actions_given:
            caller_choices = list(map(read_choice, actions_given, probabilities or repeat(1.0)))
        else:
            caller_choices = [read_choice(None, 1.0)] * count
        with runtime.lock:
            if encoder is not self._rows:
                offer = self._rows.offer_again(offer)
                encoded = self._rows.many(columns, count, offer, MAX_BATCH)
            batch = Batch(columns, range(count), encoded, keys, caller_choices)
            choices = self._decider.many(batch, offer, top)
        self._schema_drift.see_many(columns, count, offer.described)
        if self._refits:
            self._refits.advance()
        runtime.announce()
        return choices

    def choose_list(
        self,
        row: Row,
        slots: int = 3,
        actions: Iterable[Any] | None = None,
        *,
        pinned: Mapping[str, int] | None = None,
        barred: Mapping[str, int | Iterable[int]] | None = None,
        event_id: str | None = None,
        own: Iterable[str] | None = None,
    ) -> list[Choice]:
        """Fill several slots with different actions. Each Choice has its own id and reward.

        pinned, barred: by action, the slot in which it must stand, or those in which it may not.
            Slots are numbered from 0, and the first should be the one that is seen most.
        event_id: as in `choose`. The ids are then "EVENT/0", "EVENT/1" and so on.
        own: the list that you would play without the bandit, for shadow mode and a holdout.
        """
        runtime, rollout, encoder = self._runtime, self._rollout, self._rows
        runtime.check_usable()
        offer = encoder.offer(actions, self._roster.retirements.retired)
        layout = Layout(offer.names, slots, pinned, barred)
        own = list(own) if isinstance(own, Iterator) else own
        if isinstance(own, Iterable) and (kept := rollout.still_played(offer, own, ())):
            offer = encoder.default_offer(offer.retired, kept)
        baseline = rollout.baseline_list(offer, own, layout.slots)
        encoded = encoder.one(row := as_row("the row", row), offer)
        self._offsets.see_row(row)
        with runtime.lock:
            if encoder is not self._rows:
                encoded = self._rows.one(row, offer := self._rows.offer_again(offer))
            choices = self._lists.fill(row, encoded, offer, layout, event_id, baseline)
        self._schema_drift.see(row, offer.described)
        if self._refits:
            self._refits.advance()
        runtime.announce()
        return choices

    def observe(
        self,
        decision_id: str,
        reward: float,
        context: Row | None = None,
        *,
        cost: float | None = None,
    ) -> None:
        """Learn from a decision's reward, in any unit. It never waits for the network.

        context: the outcomes of the row's forecasts. It may correct other fields too.
        cost: what the decision cost, in the unit of the `budget`.
        """
        runtime, memory = self._runtime, self._memory
        runtime.check_usable()
        if not (isinstance(reward, float) and -MAX_VALUE <= reward <= MAX_VALUE):
            reward = checks.number("reward", reward)
        context = None if context is None else as_row("context", context)
        cost = None if cost is None else checks.number("cost", cost, 0)
        try:
            with runtime.lock:
                runtime.check_open()
                if decision := self._rewards.recall(decision_id, reward, now := memory.now()):
                    self._answer(decision_id, decision, reward, context, cost, now)
                runtime.learned()
        finally:
            if memory.notices:  # A repeat with another reward is both refused and warned of.
                runtime.announce()
        if context:
            self._schema_drift.count_unknown(context)
        if self._refits:
            self._refits.advance()
        if memory.notices:
            runtime.announce()

    def revise(
        self,
        decision_id: str,
        reward: float | None = None,
        *,
        add: float | None = None,
        part: str | None = None,
    ) -> None:
        """Correct a decision's reward, or add a part to it. It never waits for the network.

        reward: the decision's whole reward, in place of all that it had.
        add, part: an amount to add, and a name for it. A repeat of the name counts once, so that
            the call is safe to retry.

        The decision must be open, or among the last `journal_size` that were learned.
        """
        runtime = self._runtime
        runtime.check_usable()
        if (reward is None) == (add is None):
            raise InputError("revise needs either reward, the whole of it, or add, a further part")
        if part is not None and add is None:
            raise InputError("part names an amount that is added, so it goes with add")
        reward = None if reward is None else checks.number("reward", reward)
        add = None if add is None else checks.number("add", add)
        part = None if part is None else checks.label("part", as_text(part))
        with runtime.lock:
            runtime.check_open()
            self._rewards.revise(decision_id, reward, add, part, self._memory.now())
            runtime.learned()
        runtime.announce()

    def forget(
        self,
        since: Moment | None = None,
        until: Moment | None = None,
        action: str | None = None,
        timeout: float = 5.0,
    ) -> int:
        """Take out this site's decisions from `since` to just before `until`, and count them.

        since, until: when they were made, as datetimes or seconds since 1970. One may be left out.
        action: only those that played it.

        It waits up to `timeout` seconds for the coordinator, which otherwise hears of it later. It
        warns if the span reaches back before `status().journal_since`.
        """
        runtime = self._runtime
        runtime.check_usable()
        start, end = span(since, until)
        name = None if action is None else read_action(action)[0]
        timeout = checks.number("timeout", timeout, 0, MAX_WAIT)
        with runtime.lock:
            runtime.check_open()
            count = self._rewards.forgetting.forget(start, end, name, self._memory.now())
        runtime.announce()
        runtime.pass_on_correction(timeout)
        return count

    def predict(self, row: Row, actions: Iterable[Any] | None = None) -> dict[str, float]:
        """Each action's expected reward. Nothing changes."""
        names, assessment = self._assess(row, actions)
        return dict(zip(names, assessment.predicted, strict=True))

    def probabilities(self, row: Row, actions: Iterable[Any] | None = None) -> dict[str, float]:
        """Each action's probability, were `choose` called now with no `own`. Nothing changes."""
        names, assessment = self._assess(row, actions)
        return dict(
            zip(names, self._rollout.probabilities(names, assessment.probabilities), strict=True)
        )

    def warm_start(self, rows: Any, actions: Iterable[Any], rewards: Any) -> None:
        """Learn from a log: rows, the action played for each, and its reward.

        They count as this site's own observations, each time that they are given.
        """
        self._runtime.check_usable()
        if isinstance(actions, str) or not (isinstance(actions, Iterable) or is_frame(actions)):
            raise InputError(f"actions must have an entry for each row, not {actions!r:.60}")
        leader = rows if is_frame(rows) else actions
        actions, rewards = (
            checks.in_order_of(leader, given, name, checks.warn_by_position)
            for name, given in (("actions", actions), ("rewards", rewards))
        )
        played = list(entries("actions", actions))
        columns, count = as_columns("rows", rows)
        encoder = self._rows
        names, encoded = encoder.logged(columns, count, played)
        self._offsets.see_columns(columns)
        values = checks.floats("rewards", rewards)
        if values.shape != (len(names),):
            raise InputError(f"rewards must have shape ({len(names)},), not {values.shape}")
        checks.squared_size("rewards", values)
        with self._runtime.lock:
            self._runtime.check_open()
            if encoder is not self._rows:
                names, encoded = self._rows.logged(columns, count, played)
            self._decider.actions.admit_logged(names)
            self._memory.warm_start(Logged(names, encoded.features, values, encoded.tokens))
            self._runtime.learned()
        self._schema_drift.count_unknown(columns, count)
        if self._refits:
            self._refits.after_warm_start(len(values))
        self._runtime.announce()

    def update_schema(
        self, schema: Schema, *, dry_run: bool = False, timeout: float = 5.0
    ) -> list[str]:
        """Add or drop fields, extend categories or raise the size, and keep what was learned.

        In a fleet it does so for every site, and waits for the coordinator. It returns a line for
        each change. With `dry_run`, it only says what would change.
        """
        runtime, wanted = self._runtime, checks.instance("schema", schema, Schema)
        runtime.check_usable()
        timeout = checks.number("timeout", timeout, 0, MAX_WAIT)
        dry_run = checks.instance("dry_run", dry_run, bool)
        self._rollout.check(wanted)
        if self._connection:
            changes = update_fleet(runtime, self._connection, wanted, timeout, dry_run=dry_run)
        else:
            changes = update_alone(runtime, wanted, dry_run=dry_run)
        runtime.announce()
        return changes

    def retire(self, action: str, timeout: float = 5.0) -> None:
        """Take an action out of the default offer and forget it; in a fleet, at every site.

        Its late rewards are still accepted. Offering it by name revives it, with nothing learned.
        It waits up to `timeout` seconds for the coordinator, which otherwise hears of it later.
        """
        runtime = self._runtime
        runtime.check_usable()
        name, timeout = read_action(action)[0], checks.number("timeout", timeout, 0, MAX_WAIT)
        with runtime.lock:
            runtime.check_open()
            runtime.check_can_retire()
            self._decider.actions.retire(name, time.time())
        runtime.pass_on_retirement(name, timeout)

    def save(self, path: PathLike) -> None:
        """Write the schema and all that was learned as JSON. Open decisions are not in it."""
        self._runtime.save(checks.path("path", path))

    def sync(self, timeout: float = 5.0) -> None:
        """Exchange exact totals now and wait for the model, as `Agent.sync` does."""
        self._runtime.sync(timeout)

    @property
    def schema(self) -> Schema:
        """The schema in use: the one given, or else the model's, with any updates."""
        return without_history(self._rows.schema)

    def status(self) -> Status:
        """Its counts, the state of its connection, any lift, and how its rows fit the schema."""
        self._runtime.check_readable()
        if self._latest_rows.schema is not self._memory.learner.spec.schema:
            self._follow_schema()
        status, rewards = self._runtime.status(), self._rewards
        with self._runtime.lock:
            now = self._memory.now()
            alerts, journal_since = (
                rewards.alerts.alerts(now),
                rewards.forgetting.journal_since(now),
            )
            limits = self._decider.limits.status() if self._decider.limits else ()
        self._runtime.announce()
        slots = self._memory.decisions.slot_weights
        return replace(
            status,
            limits=limits,
            slot_weights=tuple(map(slots.of, range(len(slots.sums)))),
            reward_alerts=alerts,
            conflicting_rewards=rewards.conflicts,
            discounted=rewards.forgetting.discounted,
            journal_since=journal_since,
            schema_drift=self._schema_drift.findings(),
            retired=tuple(sorted(self._roster.retirements.retired)),
            unknown_fields=self._schema_drift.unknown_fields(),
        )

    def close(self, timeout: float = CLOSE_TIMEOUT) -> None:
        """Exchange one last time, then release the connection and the folder."""
        if self._refits:
            self._refits.close()
        with suppress(InputError, StateError):  # The totals are right without it.
            self._runtime.catch_up()
        self._runtime.close(timeout)
        if self._log:
            self._log.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        refuse_to_pickle(self)

    def _start(
        self,
        schema: Schema | None,
        half_life: float | None,
        options: BanditOptions,
        connection: Connection | None = None,
    ) -> None:
        def start(agreed: Schema) -> None:
            self._open(ModelSpec.for_schema(agreed, half_life=half_life), options, connection)

        given = checks.instance("schema", schema, Schema)
        start_with_agreed_schema(start, given, options, connection)

    def _open(
        self,
        spec: ModelSpec,
        options: BanditOptions,
        connection: Connection | None = None,
        loaded: Saved | None = None,
    ) -> None:
        if options["trees"]:
            load_lightgbm()
        self._rollout = rollout = Rollout(options)
        schema = cast(Schema, spec.schema)
        rollout.check(schema)
        check_limits(options, schema)
        contents = Contents(schema)
        sample_offsets = contents.inference.offsets if contents.inference else {}
        self._offsets = OffsetWatch(sample_offsets)
        self._log, default = None, options["default_reward"]
        if folder := options["decision_log"]:
            model = connection.joining.model if connection else local_model_name(schema)
            window = None if default is None else (default, options["max_age"])
            self._log = DecisionLog(
                Path(folder), options["log_bytes"], rollout.shadow, model, window
            )
        on_close = self._log.outcome if self._log else None
        runtime = Runtime(
            self, spec, options, connection, loaded, on_close, rollout.trial, rollout.baseline
        )
        self._runtime = runtime
        self._memory = memory = runtime.memory
        seeded = options["seed"] is not None
        self._refits = Refits(runtime, seeded=seeded) if options["trees"] else None
        has_limits = options["min_share"] or options["max_share"] or options["budget"]
        limits = Limits(memory, options) if has_limits else None
        self._rewards = Rewards(memory, self._log, default, limits)
        self._decider = Decider(memory, rollout, self._log, self._rewards.alerts, limits)
        self._lists = Lists(memory, self._decider, rollout, self._log)
        refits = self._refits

        def after_correction() -> None:
            runtime.exchange_exactly_soon()
            if refits:
                refits.start_anew()
            if limits:
                limits.forget_costs()

        memory.on_correction = after_correction
        self._roster = self._decider.actions.roster
        self._decider.actions.on_change = runtime.exchange_soon

        def correct(field: str, forecast: Forecast) -> Forecast:
            with runtime.lock:
                return memory.calibrator(field).correct(forecast, "")

        ignore_unknown = options["ignore_unknown_fields"]
        self._rows_for = partial(Rows, correct=correct, ignore_unknown=ignore_unknown)
        self._schema_drift = SchemaDrift(schema, ignores_unknown=ignore_unknown)
        self._connection = connection
        self._follow_schema()
        if self._log and not connection:
            self._log.model = local_model_name(self._rows.schema)

    @property
    def _rows(self) -> Rows:
        """The encoder of the schema in use, which an update may replace unless the lock is held."""
        if self._latest_rows.schema is not self._memory.learner.spec.schema:
            self._follow_schema()
        return self._latest_rows

    def _follow_schema(self) -> None:
        with self._runtime.lock:
            schema = cast(Schema, self._memory.learner.spec.schema)
            self._schema_drift.follow(schema)
            self._offsets.follow(Contents(schema).fields)
            self._latest_rows = self._rows_for(schema)

    def _answer(
        self,
        key: str,
        decision: Pending,
        reward: float,
        context: Row | None,
        cost: float | None,
        now: float,
    ) -> None:
        features, outcomes = decision.features, None
        if context and features is not None:
            expected = Encoded(features, decision.tokens, decision.details)
            realised, outcomes = self._rows.realised(expected.unscaled(), context)
            features, tokens, _ = realised.scaled(features.item(0))
            decision = decision._replace(tokens=tokens)
        self._rewards.observe(key, decision, reward, features, now, context, outcomes, cost)

    def _assess(self, row: Row, actions: Iterable[Any] | None) -> tuple[Sequence[str], Steered]:
        self._runtime.catch_up()
        encoder = self._rows
        offer = encoder.offer(actions, self._roster.retirements.retired)
        encoded = encoder.one(row := as_row("the row", row), offer)
        self._offsets.see_row(row)
        with self._runtime.lock:
            if encoder is not self._rows:
                encoded = self._rows.one(row, offer := self._rows.offer_again(offer))
            self._memory.learner.age()
            return offer.names, self._decider.assess(encoded, offer)


def _per_row(rows: Any, count: int, name: str, given: Any) -> list[Any]:
    """The argument `name` as a list in the order of `rows`; empty if it was not given."""
    if given is None:
        return []
    given = checks.in_order_of(rows, given, name, checks.warn_by_position)
    is_list = isinstance(given, Iterable) and not isinstance(given, str)
    if not is_list or len(found := list(entries(name, given))) != count:
        raise InputError(f"{name} must have an entry for each of the {count} rows")
    return found
