"""Refits a Bandit's trees on a thread of their own, and decides when the new ones take over.

A live site never waits for a fit, and rests between fits. A replay outruns any background thread,
so there the new trees take over at a fixed count of observations, and `observe` waits if need be.
"""

import os
import time
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from banditfleet.agent.runtime import hosts
from banditfleet.agent.runtime.runtime import Runtime
from banditfleet.agent.state.journal import Entry, as_log
from banditfleet.common.errors import StateError, one_line
from banditfleet.common.learning.boosting import CancelledError, Training, fit_forest
from banditfleet.common.learning.forest import Forest
from banditfleet.common.learning.generations import NO_GENERATION
from banditfleet.common.learning.self_tuning import SelfTuningLearner
from banditfleet.common.model.spec import ModelSpec
from banditfleet.common.model.widening import padded
from banditfleet.common.schema.schema import Schema
from banditfleet.common.schema.tokens import Tokens

# The first fit needs this many rows, and this many for each named action.
_FIRST_ROWS, _FIRST_ROWS_PER_ACTION = 100, 20
# Trees are refitted when the new rows are this share of those fitted last, and at least so many.
_GROWTH, _MIN_NEW_ROWS = 0.2, 50
# In a replay, a fit takes over once the rows that came after its start are this share of its own.
_REPLAY_LAG = 0.01
# A live site rests this many times as long as a fit took, so fits use at most a quarter of a core.
_REST = 3
# A reward is typical of a replay if it leaves no decision open, and comes within so many seconds
# of the last. The caller is taken to be replaying while most of about so many rewards are.
_REPLAY_GAP, _REPLAY_WINDOW = 0.002, 50
# After a warm start, trees earn their weight on this share of its rows, and on at most so many.
_HELD_OUT_SHARE, _MAX_HELD_OUT = 0.2, 1000


class _Fit:
    """One fit, which shares nothing that changes with the Bandit.

    linear: the linear model's predictions for the last entries. Trees that are fitted without
        those entries are tried on them, and the results are left in `trials`.
    """

    def __init__(
        self, spec: ModelSpec, entries: Sequence[Entry], linear: Sequence[float] = ()
    ) -> None:
        self._spec, self._entries, self._linear = spec, entries, linear
        self.rows, self.seen = len(entries), entries[-1].position
        self.forest: Forest | None = None
        # The arguments of `TreeBlend.weigh`.
        self.trials: list[tuple[list[float], float, float]] = []
        self.error = ""
        self.done = self.cancelled = False
        self.rested_at = 0.0
        self.start()

    def start(self) -> None:
        self.pid = os.getpid()
        self.wait: Callable[[], object] = hosts.start_native_thread(self._run, "banditfleet-trees")

    def _run(self) -> None:
        started = time.monotonic()
        try:
            if self._linear:
                self.trials = self._try_on_held_out()
            self.forest = self._fit(self._entries)
        except CancelledError:
            pass
        except Exception as error:  # The site must go on deciding, whatever LightGBM raises.
            self.error = f"{type(error).__name__}: {one_line(error)}"
        finally:
            now = time.monotonic()
            self.rested_at = now + _REST * (now - started)
            self.done = True

    def _fit(self, entries: Sequence[Entry]) -> Forest | None:
        epochs = np.array([entry.epoch for entry in entries])
        log, schema = as_log(entries, self._spec.width), cast(Schema, self._spec.schema)
        # An epoch is a time in half-lives, and always 0 in a model that forgets nothing.
        training = Training(schema, log, 2.0 ** (epochs - epochs.max()), self.seen)
        return fit_forest(training, lambda: self.cancelled)

    def _try_on_held_out(self) -> list[tuple[list[float], float, float]]:
        split, trials = self.rows - len(self._linear), []
        if forest := self._fit(self._entries[:split]):
            log = as_log(self._entries[split:], self._spec.width)
            predicted = forest.predict(forest.columns.of(log.rows, log.tokens))
            for key, of_row, linear, reward in zip(
                log.keys, predicted, self._linear, log.rewards.tolist(), strict=True
            ):
                if key in forest.actions:
                    trials.append((of_row[forest.actions[key]].tolist(), linear, reward))
        return trials


class Refits:
    """Call its methods without the runtime's lock, so that only the caller ever waits for a fit."""

    def __init__(self, runtime: Runtime, *, seeded: bool) -> None:
        """A seed asks for repeatable decisions, so a seeded Bandit always counts as replaying."""
        self._runtime, self._memory, self._seeded = runtime, runtime.memory, seeded
        self._fit: _Fit | None = None
        self._closed = False
        # When the last reward came, and the recent share of rewards that were typical of a replay.
        self._last_reward = self._replay_share = 0.0
        # No fit starts before the journal has this position, nor on a live site before this time.
        self._next_position, self._rested_at = 0, 0.0
        self._last_position = self._memory.journal.last_position
        self._had_rows = bool(self._memory.journal.entries)
        if forest := self._memory.learner.trees.forest:
            # Trees from a model file come with no rows, and stay until there are as many again.
            lacking = forest.rows - len(self._memory.journal.entries)
            gap = _new_rows_needed(forest.rows)
            self._next_position = min(forest.seen + gap, self._last_position + max(gap, lacking))

    def advance(self) -> None:
        """Install a fit that is due, and start the next, if the journal has new rows."""
        journal = self._memory.journal
        with self._runtime.lock:
            if self._had_rows and not journal.entries:  # The site has dropped its data.
                self.start_anew()
            self._had_rows = bool(journal.entries)
            if journal.last_position == self._last_position:
                return
            self._last_position, now = journal.last_position, time.monotonic()
            typical = now - self._last_reward < _REPLAY_GAP and not self._memory.decisions.pending
            self._replay_share += (typical - self._replay_share) / _REPLAY_WINDOW
            self._last_reward, replaying = now, self._seeded or self._replay_share > 0.5

            if not (fit := self._fit):
                is_due = self._last_position >= self._next_position and self._has_enough_rows()
                if is_due and (replaying or now >= self._rested_at):
                    self._start()
                return
            if fit.pid != os.getpid():  # Its thread did not come along through a fork.
                fit.start()
            is_due = self._last_position >= fit.seen + _REPLAY_LAG * fit.rows
            if not (is_due if replaying else fit.done):
                return
        self._install(fit)

    def after_warm_start(self, count: int) -> None:
        """If `count` rows are enough for a refit, make it now, and let the trees earn a weight."""
        journal = self._memory.journal
        with self._runtime.lock:
            if count < _new_rows_needed(len(journal.entries)) or not self._has_enough_rows():
                return
            if journal.last_position < self._next_position:
                return
            self._cancel()
            held_out = min(int(_HELD_OUT_SHARE * min(count, len(journal.entries))), _MAX_HELD_OUT)
            fit = self._start(self._linear_predictions(list(journal.entries)[-held_out:]))
        if fit:
            self._install(fit)

    def start_anew(self) -> None:
        """Call this, with the lock held, when wrong rows have been taken out of the journal."""
        self._cancel()
        self._next_position = 0

    def close(self) -> None:
        """Stop any fit. It takes no lock, since a signal handler may call it."""
        self._closed = True
        self._cancel()

    def _cancel(self) -> None:
        fit, self._fit = self._fit, None
        if fit:
            fit.cancelled = True

    def _has_enough_rows(self) -> bool:
        journal, actions = self._memory.journal, len(self._memory.learner.spec.usual_keys)
        needed = max(_FIRST_ROWS, _FIRST_ROWS_PER_ACTION * actions)
        return len(journal.entries) >= min(needed, journal.capacity)

    def _start(self, linear: Sequence[float] = ()) -> _Fit | None:
        journal = self._memory.journal
        # Not those that were discounted, nor those that were scaled for a lower slot of a list.
        entries = [
            e for e in journal.entries if e.generation != NO_GENERATION and e.features[0] == 1
        ]
        self._next_position = journal.last_position + _new_rows_needed(len(entries))
        try:
            if entries and not self._closed:
                self._fit = _Fit(self._memory.learner.spec, entries, linear)
        except RuntimeError as error:  # The process can start no more threads.
            self._memory.notices.append(f"the trees were not refitted: {error}")
        return self._fit

    def _install(self, fit: _Fit) -> None:
        if not fit.done:
            fit.wait()
        with self._runtime.lock:
            if fit is not self._fit:
                return
            self._fit, self._rested_at = None, fit.rested_at
            if fit.error:
                self._memory.notices.append(f"the trees were not refitted: {fit.error}")
            elif fit.forest:
                trees = self._memory.learner.trees
                trees.forest = fit.forest
                for trial in fit.trials:
                    trees.weigh(*trial)
                try:
                    self._memory.save(durable=False)
                except StateError as error:
                    # The caller's own change is stored, so its call must not fail.
                    self._memory.notices.append(f"the new trees are not stored yet: {error}")

    def _linear_predictions(self, entries: Sequence[Entry]) -> list[float]:
        """The linear model has learned from these entries, so the test errs against the trees."""
        learner, predictions = cast(SelfTuningLearner, self._memory.learner), []
        forest, learner.trees.forest = learner.trees.forest, None
        try:
            for entry in entries:
                rows, tokens = padded(entry.features, learner.spec.width)[None], entry.tokens
                if not learner.spec.named:
                    rows = rows[None]
                    tokens = tokens and Tokens(tokens.keys[None], tokens.weights[None])
                predictions.append(
                    learner.scorer.look_at(rows, [entry.block], [tokens]).predicted.item()
                )
        finally:
            learner.trees.forest = forest
        return predictions


def _new_rows_needed(fitted_rows: int) -> int:
    return max(int(_GROWTH * fitted_rows), _MIN_NEW_ROWS)
