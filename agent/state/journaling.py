"""Works out what a journal gains from new observations. Nothing is changed or written here."""

import time
from collections.abc import Mapping, Sequence
from itertools import repeat
from typing import Any

from banditfleet.agent.state.journal import Entry, Journal, JournalChange
from banditfleet.agent.state.store import Observation, Pending
from banditfleet.common.learning.learner import Learner, Logged
from banditfleet.common.learning.self_tuning import SelfTuningLearner
from banditfleet.common.model.statistics import Floats
from banditfleet.common.model.totals import ONLY


def of_rewards(
    journal: Journal,
    learner: Learner[Any],
    pending: Mapping[str, Pending],
    learned: Mapping[str, Observation],
    *,
    clears: bool,
) -> JournalChange:
    """For open decisions that close with these observations. `clears`: the site starts over."""
    entries = []
    for key, (features, reward, block, epoch, tokens) in learned.items():
        made, counted = pending[key].made, reward if clears else learner.capped(reward)
        entries.append(Entry(0, key, made, block, epoch, reward, counted, features, tokens))
    return journal.adding(_of_live_actions(learner, entries), clears=clears)


def of_log(journal: Journal, learner: Learner[Any], log: Logged, counted: Floats) -> JournalChange:
    """For a warm start. `counted` has its rewards after any cap on outliers."""
    if not journal.capacity:
        return JournalChange()
    now, epoch, latest = time.time(), learner.epoch, slice(-journal.capacity, None)
    observations = zip(
        log.keys[latest] if learner.spec.named else repeat(ONLY),
        log.rewards[latest].tolist(),
        counted[latest].tolist(),
        log.rows[latest].copy(),
        log.tokens[latest] or repeat(None),
        strict=False,
    )
    entries = [
        Entry(0, "", now, block, epoch, reward, as_counted, features, tokens)
        for block, reward, as_counted, features, tokens in observations
    ]
    return journal.adding(_of_live_actions(learner, entries))


def _of_live_actions(learner: Learner[Any], entries: Sequence[Entry]) -> Sequence[Entry]:
    if not (isinstance(learner, SelfTuningLearner) and learner.spec.named):
        return entries
    retired = learner.roster.retirements.retired
    return [entry for entry in entries if entry.block not in retired]
