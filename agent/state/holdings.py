"""All that a library agent holds, kept in step with its state folder. No threads, no network."""

import math
from collections.abc import Collection, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, cast

import numpy as np

from banditfleet.agent._options import AgentOptions, journal_capacity
from banditfleet.agent.state.journal import Journal, JournalChange
from banditfleet.agent.state.open_decisions import OpenDecisions
from banditfleet.agent.state.probation import Probation
from banditfleet.agent.state.resuming import Joining, resumed, unmarked, without
from banditfleet.agent.state.settlement import journal_of_log
from banditfleet.agent.state.store import Change, Saved, Store
from banditfleet.agent.state.updating import Transition, mismatch_notice, specs_at_opening
from banditfleet.common.errors import InputError, StateError
from banditfleet.common.forecasts.calibration import Calibrator
from banditfleet.common.forecasts.forecast import Forecast
from banditfleet.common.kinds import kind_of
from banditfleet.common.learning.learner import Learner, Logged
from banditfleet.common.learning.self_tuning import SelfTuningLearner
from banditfleet.common.model.clock import Clock, steady_clock, time_of_day
from banditfleet.common.model.retirements import News, Retirements
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.totals import Totals
from banditfleet.common.schema.history import continues
from banditfleet.common.schema.schema import Contents, Schema, yielded
from banditfleet.common.schema.updates import at_site, revision_number
from banditfleet.proto.v1.sync_pb2 import Verdict

# The most observations that the store logs between two snapshots. It bounds the file's size.
_MAX_LOG = 4096
# A restart replays each logged observation, at a cost of width². This bounds their sum.
_MAX_REPLAY_WORK = 2**27
# By field: a raw forecast, and the value that the field turned out to have.
Outcomes = Mapping[str, tuple[Forecast, float]]


class Holdings:
    """A method commits its whole change to the store, if any, before it makes it in memory.

    So one that raises StateError has changed nothing, and may be called again. Opening writes
    nothing, so that a refused agent leaves its folder as it was: call `save` once it is accepted.

    `feature_names` are column labels that a caller has seen for the first time, and that are to be
    kept if the call succeeds.
    """

    def __init__(
        self,
        spec: ModelSpec,
        options: AgentOptions,
        store: Store | None,
        joining: Joining | None = None,
        loaded: Saved | None = None,
        clock: Clock | None = None,
        trial: str = "",
    ) -> None:
        """`loaded` is a model to start from, if the store is empty. `trial` is the Rollout's."""
        self._store = store
        self._max_pending = options["max_pending"]
        given_clock = cast(Clock | None, options.get("clock"))
        self.now = given_clock or time_of_day
        self._default = options["default_reward"]
        # Warnings for the owner to log once it has released its lock.
        self.notices: list[str] = []
        # Why the coordinator leaves this agent's data out, if it does.
        self.verdict: Verdict | None = None
        self.min_upload = joining.min_upload if joining else 1

        stored = store.load(check_pending=False) if store else None
        self.folder_held_a_model = stored is not None
        if loaded and stored and (stored.observations or stored.has_pending):
            raise InputError("the state folder holds a model already: load into a new one")
        # What the caller gave, which may be older or newer than the model's schema.
        self.given_schema = spec.schema
        spec, revised = specs_at_opening(loaded or stored, spec, joining, self.notices.append)
        self._probation = Probation(spec)
        saved = resumed(loaded or stored, spec, joining, self.notices.append, self.now())
        self.membership, self.feature_names = saved.membership, saved.feature_names
        # The state of a Bandit's shares and budget, as it was stored.
        self.stored_limits = saved.limits
        self._calibrators = saved.calibrators
        self._unsaved_calibrators = saved.calibrators if loaded else {}
        epochs = [totals.epoch for totals in vars(saved.sums).values()] + [
            o.epoch for o in saved.log
        ]
        clock = clock or given_clock or steady_clock(max(epochs) * (spec.settings.half_life or 0))
        holds_back = self.min_upload > 1
        sums = unmarked(saved.sums, self.membership.sent_count) if holds_back else saved.sums
        self.learner = kind_of(spec).learner(spec, sums, saved.record, clock)
        self.decisions = OpenDecisions(
            saved, options, trial, store, self.learner.awaiting, spec.width
        )
        self.learner.effects.table.restore(saved.effects.rows)
        if stored and saved.effects is stored.effects:
            self.learner.effects.table.mark_saved()
        elif stored:
            self.learner.effects.table.mark_dropped([row.key for row in stored.effects.rows])
        self.journal = Journal(journal_capacity(options), saved.journal.entries)
        # If the site starts afresh or changes its half-life, the stored journal is replaced.
        replaced = bool(stored and saved.journal is not stored.journal)
        self._unsaved_journal = saved.journal._replace(clears=True) if replaced else JournalChange()
        if not self.journal.capacity:  # Stored entries would miss revisions, and so become wrong.
            self._unsaved_journal = JournalChange(clears=True)
        # Without `trees`, a folder keeps its forest but does not use it. A model file's is used.
        self._fits_trees = bool(options.get("trees"))
        in_use = self._fits_trees or loaded
        self.learner.trees.forest = saved.forest if in_use else None
        self._unused_forest = None if in_use else saved.forest
        if self.learner.trees.forest and not self._fits_trees:
            self.notices.append("the model's trees are used, but only trees=True refits them")
        self._never_cap_default()
        for observation in saved.log:
            self.learner.take(observation)
        # If the coordinator shows the folder to be an old backup, what came from the folder is
        # replaced and what this process has observed is kept. So the two must stay apart. Marking
        # the first for upload does that, but would send it however little it is.
        self._unmarked_from_folder = self.learner.sums().fresh if holds_back else Totals()
        # Until the coordinator has spoken, the same holds for defaults and corrections of the
        # decisions that were made up to this time.
        self._opened_at = -math.inf
        if joining and stored:  # The clock may have been set back.
            self._opened_at = max([self.now(), *(entry.made for entry in self.journal.entries)])
        if not holds_back:
            self.learner.mark_for_upload()
        transition = Transition(spec, revised)
        self._take(transition, self._converting(transition))

    @property
    def durable(self) -> bool:
        return self._store is not None

    @property
    def observations(self) -> int:
        """Those of decisions that have closed, and of warm starts."""
        return max(self.learner.observations - self.decisions.pending.provisional, 0)

    @property
    def is_blank(self) -> bool:
        """Whether it holds nothing of its own, and so could take any schema."""
        return not (self.learner.count or self.decisions.pending)

    @property
    def can_convert(self) -> bool:
        """Whether it can take other features of the same fields. Trees would not survive that."""
        may_be_fitting = self._fits_trees and self.journal.entries
        return not (may_be_fitting or self.learner.trees.forest or self._unused_forest)

    @property
    def schema_yields(self) -> bool:
        """Whether its schema is only inferred, and no fleet has any data that was made with it."""
        inferred = self.given_schema and Contents(self.given_schema).inference
        return bool(inferred) and not self.membership.sent_count

    def revised_spec(self, schema: Schema) -> ModelSpec:
        """The spec for a later schema, if this site's actions fit into it. Nothing changes."""
        spec = self.learner.spec.with_schema(schema)
        open_keys = self.learner.awaiting if spec.named else ()
        spec.check_room(len({*self.learner.totals().blocks, *open_keys, *spec.usual_keys}))
        return spec

    def revise(self, spec: ModelSpec) -> None:
        """Go on under another schema."""
        transition = Transition(self.learner.spec, spec)
        change = self._converting(transition)
        if self._store:
            # The learner must not change before the write has succeeded, so a copy goes first.
            transition.apply_to(copy := self._copy_of_learner())
            change.snapshot = self._unsaved(copy)
            self._store.commit(change, self._max_pending)
        self._take(transition, change)
        self.flush()

    def follow(self, fleets: Schema) -> None:
        """Take the schema that the fleet's model has."""
        held, given = self.learner.spec.schema or fleets, self.given_schema or fleets
        has_same_fields = revision_number(fleets, held) is not None
        if yields := self.schema_yields and not has_same_fields:
            given = yielded(given, fleets)
        may_convert = self.can_convert and (has_same_fields or yields)
        if not (continues(fleets, held) or self.is_blank or may_convert):
            raise StateError("this site began to decide before it had the fleet's schema")
        if (schema := at_site(fleets, given)) != held:
            self.revise(self.learner.spec.with_schema(schema))
            if not continues(fleets, held) and (notice := mismatch_notice(schema, given)):
                self.notices.append(notice)
        if yields:
            self.given_schema = given

    def warm_start(self, log: Logged, feature_names: Sequence[str] = ()) -> None:
        now = self.now()
        if self._store:
            # The learner must not change before the write has succeeded, so a copy learns first.
            copy = self._copy_of_learner()
            counted = copy.learn_log(log)
            saved = self._unsaved(copy)
            saved.feature_names = feature_names or self.feature_names
            saved.journal = journal_of_log(self.journal, self.learner, log, counted, now)
            self._store.snapshot(saved, durable=True)
        counted = self.learner.learn_log(log)
        self.journal.apply(journal_of_log(self.journal, self.learner, log, counted, now))
        self.feature_names = feature_names or self.feature_names
        for index in (counted != log.rewards).nonzero()[0][:1]:
            self._note_capped(log.rewards[index], counted[index])

    def retirements(self) -> Retirements:
        """This and the next two methods are for models that have a schema."""
        return cast(SelfTuningLearner, self.learner).roster.retirements

    def merge_retirements(self, news: News) -> None:
        learner, before = cast(SelfTuningLearner, self.learner), self.retirements()
        schema = learner.spec.schema
        after = before.merged(news, schema.actions if schema else ())
        if after is before:
            return
        void = after.retired_since(before)
        unused_forest = self._unused_forest and self._unused_forest.without(void)
        if self._store:
            copy = cast(SelfTuningLearner, self._copy_of_learner())
            copy.set_retirements(after)
            saved = replace(self._unsaved(copy), forest=copy.trees.forest or unused_forest)
            saved.journal = saved.journal._replace(retired=void)
            self._store.snapshot(saved, durable=True)
        learner.set_retirements(after)
        self.journal.apply(JournalChange(retired=void))
        self._unused_forest = unused_forest
        self._unmarked_from_folder = self._unmarked_from_folder.dropping(void)

    def evict(self, names: Collection[str]) -> None:
        """Free the room of idle names. If this is not saved, a restart merely brings them back."""
        cast(SelfTuningLearner, self.learner).evict(names)
        self._unmarked_from_folder = self._unmarked_from_folder.dropping(names)
        self.save(durable=False)

    def calibrator(self, field: str = "") -> Calibrator:
        return self._calibrators.get(field) or Calibrator()

    def record_outcomes(self, outcomes: Outcomes, site: str = "") -> None:
        change = Change()
        change.lessons = self._lessons(outcomes, site)
        self.commit(change)

    def snapshot(self) -> Saved:
        """All that it holds but the open decisions and the journal."""
        effects = self.learner.effects.table.changes(everything=True)
        saved = replace(self._unsaved(self.learner), forest=self.learner.trees.forest)
        return replace(saved, calibrators=self._calibrators, effects=effects)

    def save(self, *, durable: bool) -> None:
        if self._store:
            self._store.snapshot(self._unsaved(self.learner), durable=durable)
            self._unsaved_calibrators = {}
            self._unsaved_journal = JournalChange()
            self.learner.effects.table.mark_saved()

    def flush(self) -> None:
        if self._store:
            self._store.flush()

    def _converting(self, transition: Transition) -> Change:
        """Unless features are converted, stored rows stay, and are padded when they are read."""
        change = Change()
        change.converted = transition.decisions(self.decisions.pending)
        change.journal = transition.entries(self.journal)
        return change

    def _take(self, transition: Transition, change: Change) -> None:
        spec = transition.spec
        self._max_log = min(_MAX_LOG, _MAX_REPLAY_WORK // spec.width**2)
        if spec is not self.learner.spec:
            transition.apply_to(self.learner)
            self.decisions.pending.take_features(spec.width, change.converted)
            self.journal.apply(change.journal or JournalChange())
            self._unmarked_from_folder = transition.totals(self._unmarked_from_folder)
            self._probation = Probation(spec)

    def _unsaved(self, learner: Learner[Any]) -> Saved:
        """The snapshot to write for `learner`, without the calibration that the store has."""
        effects = learner.effects.table.changes()
        if learner is not self.learner:
            # The live table cannot know which of a copy's rows reach the store. So its next
            # snapshot deletes them all, and writes again those that it still has.
            table, keys = self.learner.effects.table, [row.key for row in effects.rows]
            table.mark_dropped(keys)
            table.mark_changed(table.find(np.array(keys, np.int64)))
        return Saved(
            learner.spec,
            replace(self.membership),
            learner.sums(),
            learner.record(),
            feature_names=self.feature_names,
            slot_weights=self.decisions.slot_weights,
            calibrators=self._unsaved_calibrators,
            effects=effects,
            journal=self._unsaved_journal,
            forest=learner.trees.forest or self._unused_forest,
        )

    def _copy_of_learner(self) -> Learner[Any]:
        """A learner on which to try a change, and so find out what to write. It costs a refit."""
        learner, spec = self.learner, self.learner.spec
        copy = kind_of(spec).learner(spec, learner.sums(), learner.record(), learner.clock)
        copy.effects.table = deepcopy(learner.effects.table)
        copy.trees.forest = learner.trees.forest
        return copy

    def _lessons(self, outcomes: Outcomes, site: str) -> dict[str, Calibrator]:
        """For each field, the calibration records that its outcome leads to. Nothing changes."""
        lessons = {}
        for field, (forecast, outcome) in outcomes.items():
            pooled, bias = self.calibrator(field).lesson(forecast, outcome, site)
            lessons[field] = Calibrator(pooled, {site: bias})
        return lessons

    def try_to_commit(self, change: Change) -> bool:
        """For a change that follows the caller's own, after which the call must not fail."""
        try:
            self.commit(change)
        except StateError:
            return False
        return True

    def commit(self, change: Change, restart_from: Totals | None = None) -> None:
        """Write `change`, then make it in memory. Its observations count exactly once.

        restart_from: totals that replace this site's own before the observations are learned.
        """
        if change.learned and self._store and self._store.logged >= self._max_log:
            self.save(durable=False)  # It only folds the log into the totals.
        before, fresh = self.learner.count, self._fresh_before(change)
        try:
            self._apply(change, restart_from, 0)
        except StateError:
            raise
        except BaseException:
            # Ctrl-C or a signal handler struck part-way. Finish, so that disk and memory agree.
            self.learner.refresh()
            self._apply(change, restart_from, self.learner.count - before)
            self.decisions.pending.recount()
            raise
        finally:
            if fresh is not None:
                self._set_apart(fresh)

    def _fresh_before(self, change: Change) -> Totals | None:
        """The unmarked totals, if `change` may repeat what an old backup's successor has done."""
        return self.learner.sums().fresh if change.reaches_back_to <= self._opened_at else None

    def _set_apart(self, fresh_before: Totals) -> None:
        self._unmarked_from_folder += without(self.learner.sums().fresh, fresh_before)

    def _never_cap_default(self) -> None:
        if self._default is not None:
            self.learner.never_cap(self._default)

    def _apply(self, change: Change, restart_from: Totals | None, already_learned: int) -> None:
        """It may be repeated, if it is told how many of the observations the learner has."""
        if self._store:
            self._store.commit(change, self._max_pending)
        if restart_from is not None and not already_learned:
            self.learner.forget_own(restart_from)
            self.verdict = self._unused_forest = None
        for observation in change.learned[already_learned:]:
            self.learner.take(observation)
        self.decisions.apply(change)
        if change.journal:
            self.journal.apply(change.journal)
        if change.facts:
            self.feature_names = change.facts.get("feature_names", self.feature_names)
        for field in change.lessons:
            lesson, calibrator = change.lessons[field], self.calibrator(field)
            for site, bias in lesson.sites.items():
                calibrator.learn(lesson.pooled, bias, site)
            self._calibrators[field] = calibrator

    def _note_capped(self, reward: float, counted: float) -> None:
        self.notices.append(
            f"a reward of {reward:g} lies far outside all before it, so it counts as {counted:g}"
        )
