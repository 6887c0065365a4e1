"""Notices when rewards suddenly change in level or scale, or cease to arrive.

Rewards are summed in blocks, and each block is compared with the ones before it by Page's CUSUM
test. Only a change that the model did not predict counts, so learning raises no alert.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from statistics import median
from typing import NamedTuple

_DAY = 86_400
LEVEL, SCALE, SILENCE = "level", "scale", "silence"

# A block ends once it has this many rewards, and this many that were reported and are not 0.
_BLOCK_REWARDS, _BLOCK_EVENTS = 40, 20
# It ends without those events if it is this many times as long as any block of the baseline.
_OVERLONG = 2
# With fewer events than this, a block says nothing of their size.
_EVENTS_FOR_SIZE = 8
# The baseline is of at least and at most this many blocks.
_MIN_BASELINE, _MAX_BASELINE = 8, 32
# It is renewed after this many blocks, and leaves out as many of the latest.
_RENEWAL = 4
# In standard errors: the CUSUM's allowance, its threshold, and the most that one block can score.
# So it takes three blocks to raise an alert, and one outlier or one lump of rewards never does.
_ALLOWANCE, _THRESHOLD, _MAX_SCORE = 1.0, 6.5, 3.5
_EVIDENCE_BLOCKS = math.ceil(_THRESHOLD / (_MAX_SCORE - _ALLOWANCE))
# A model that follows drift soon predicts the new rewards. So after a block whose residual is off
# by this many standard errors, all change counts as unpredicted for this many blocks.
_SURPRISE, _SURPRISED_BLOCKS = 4, 6
# The least standard errors, which keep small changes quiet however exact the rewards are: of the
# mean as a share of itself, and of the logarithms of the events' rate and of their size.
_MIN_MEAN_ERROR, _MIN_LOG_RATE_ERROR, _MIN_LOG_SIZE_ERROR = 0.05, 0.25, 0.35
# The median absolute deviation of a normal distribution, in standard deviations.
_NORMAL_MAD = 0.6745
# A change is one of scale if the events' size changes by this factor, or if the mean has changed
# its sign and kept its size to within that one.
_SCALE_FACTOR, _FLIP_FACTOR = 4, 2
# An alert ends when the latest blocks score less than this against the old baseline, or else after
# this many seconds, when the change counts as the new normal.
_BACK_TO_NORMAL, _ALERT_SECONDS = 1.5, _DAY

# Silence is judged once this many rewards have come, and means that as many are missing.
_MISSING_REWARDS = 20
# Then it must last for this many mean intervals between rewards, and at least this many seconds.
_GRACE_INTERVALS, _MIN_GRACE = 10, 60.0
# It must also be this many times the longest gap of the current period and the one before.
_GAP_FACTOR, _GAP_PERIOD = 2, 8 * _DAY
# The counts behind the rate of rewards are halved at this many rewards.
_RATE_MEMORY = 1000


class RewardAlerts:
    """Each `note_` call takes constant time.

    notices: gets a warning as each alert begins. The caller drains it, or puts its own list there.
    """

    def __init__(self) -> None:
        self.notices: list[str] = []
        self._silence = _Silence(self._notify)
        self._changes = _Changes(self._notify)
        # Of the present block: its rewards and events, and the sums that `_Block` is made from.
        self._count = self._events = 0
        self._sum = self._squares = self._errors = self._squared_errors = self._log_sizes = 0.0

    def reset(self) -> None:
        """Forget what the rewards have been worth. When they arrive is still known."""
        self._changes = _Changes(self._notify)
        self._begin_block()

    def note_decisions(self, now: float, count: int) -> None:
        self._silence.note_decisions(now, count)
        # Blocks end only here, so that the order within a batch of rewards does not matter.
        if self._count >= _BLOCK_REWARDS and (
            self._events >= _BLOCK_EVENTS or self._count >= self._changes.overlong
        ):
            # Default rewards alone would only repeat what the alert of silence says.
            if not self._silence.alerting:
                self._changes.note_block(now, self._block())
            self._begin_block()

    def note_reward(self, now: float, reward: float, error: float, answered: bool) -> None:
        """error: the reward less its prediction. answered: it is not the default reward."""
        self._count += 1
        self._sum += reward
        self._squares += reward * reward
        self._errors += error
        self._squared_errors += error * error
        if answered:
            self._silence.note_answer(now)
            if reward:
                self._events += 1
                self._log_sizes += math.log(abs(reward))

    def note_revision(self, now: float, change: float) -> None:
        """A reward that was noted before, perhaps as the default, has changed by this much."""
        self._silence.note_answer(now)
        if change:
            self._sum += change
            self._squares += change * change
            self._errors += change
            self._squared_errors += change * change
            self._events += 1
            self._log_sizes += math.log(abs(change))

    def alerts(self, now: float) -> dict[str, str]:
        """A sentence for each of "level", "scale" and "silence" that holds now."""
        return self._changes.alerts(now) | self._silence.alerts(now)

    def _notify(self, warning: str) -> None:
        self.notices.append(warning)

    def _begin_block(self) -> None:
        self._count = self._events = 0
        self._sum = self._squares = self._errors = self._squared_errors = self._log_sizes = 0.0

    def _block(self) -> "_Block":
        count, events, mean = self._count, self._events, self._sum / self._count
        return _Block(
            count,
            mean,
            math.sqrt(max(self._squares / count - mean * mean, 0) / count),
            self._errors / count,
            math.sqrt(self._squared_errors) / count,
            math.log(max(events, 1) / count),
            self._log_sizes / events if events >= _EVENTS_FOR_SIZE else None,
        )


class _Block(NamedTuple):
    """Consecutive rewards. An event is a reward that was reported and is not 0, or a revision."""

    rewards: int
    mean: float
    standard_error: float
    # The mean of reward less prediction, and its standard error if its expectation is 0.
    residual: float
    residual_error: float
    # The logarithm of the events per reward, and the mean logarithm of their sizes if it is known.
    log_rate: float
    log_size: float | None


def _centre_and_spread(values: Sequence[float], least_spread: float) -> tuple[float, float]:
    centre = median(values)
    deviation = median([abs(value - centre) for value in values])
    return centre, max(deviation / _NORMAL_MAD, least_spread)


class _Baseline:
    """What blocks are usually like, by medians, which a few odd blocks do not move."""

    def __init__(self, blocks: Sequence[_Block]) -> None:
        counts, means, standard_errors, residuals, residual_errors, log_rates, log_sizes = zip(
            *blocks, strict=True
        )
        self.longest: int = max(counts)
        self._residual, self._residual_error = _centre_and_spread(
            residuals, median(residual_errors)
        )
        self.mean, spread = _centre_and_spread(means, median(standard_errors))
        self._mean_error = max(spread, _MIN_MEAN_ERROR * abs(self.mean))
        self._log_rate, self._log_rate_error = _centre_and_spread(log_rates, _MIN_LOG_RATE_ERROR)
        known = [size for size in log_sizes if size is not None]
        self.log_size, self._log_size_error = (
            _centre_and_spread(known, _MIN_LOG_SIZE_ERROR) if known else (0.0, math.inf)
        )

    def scores(self, block: _Block) -> tuple[float, float, float]:
        """By how many standard errors its mean, its rate of events and their size are off."""
        # By its own standard error, a block with one huge reward is off by only about one.
        error = max(self._mean_error, block.standard_error) or math.ulp(0)
        size = self.log_size if block.log_size is None else block.log_size
        return (
            (block.mean - self.mean) / error,
            (block.log_rate - self._log_rate) / self._log_rate_error,
            (size - self.log_size) / self._log_size_error,
        )

    def is_surprised_by(self, block: _Block) -> bool:
        return abs(block.residual - self._residual) > _SURPRISE * self._residual_error

    def unpredicted(self, block: _Block) -> float:
        """The share of the change in the mean that the model's predictions did not follow."""
        change = block.mean - self.mean
        return min(max((block.residual - self._residual) / change, 0), 1) if change else 0.0


class _Changes:
    """The alerts of level and scale. While one lasts, the baseline stays as it was before it."""

    def __init__(self, notify: Callable[[str], None]) -> None:
        self._notify = notify
        self._alerts: dict[str, str] = {}
        self._began = 0.0
        # The latest blocks; and, while an alert lasts, those from before it.
        self._blocks: deque[_Block] = deque(maxlen=_MAX_BASELINE + _RENEWAL)
        self._before: list[_Block] = []
        self._baseline: _Baseline | None = None
        self._until_renewal = self._surprised_for = 0
        # For each of the scores, the CUSUM of its rises and that of its falls.
        self._rises, self._falls = [0.0] * 3, [0.0] * 3
        # The number of rewards at which a block ends however few events it has.
        self.overlong = math.inf

    def note_block(self, now: float, block: _Block) -> None:
        self._expire(now)
        self._blocks.append(block)
        self._until_renewal -= 1
        if self._alerts and self._baseline:
            self._follow_alert(now, self._baseline)
        elif self._baseline and self._has_changed(self._baseline, block):
            self._before = list(self._blocks)[:-_RENEWAL]
            self._blocks = deque(self._latest(), self._blocks.maxlen)
            self._raise_alert(now, *self._describe(self._baseline))
        elif self._until_renewal <= 0 and len(self._blocks) >= _MIN_BASELINE + _RENEWAL:
            self._baseline = _Baseline(list(self._blocks)[:-_RENEWAL])
            self.overlong, self._until_renewal = _OVERLONG * self._baseline.longest, _RENEWAL

    def alerts(self, now: float) -> dict[str, str]:
        self._expire(now)
        return self._alerts

    def _start_from(self, blocks: Sequence[_Block]) -> None:
        self._blocks = deque(blocks, self._blocks.maxlen)
        self._alerts, self._baseline, self.overlong = {}, None, math.inf
        self._until_renewal = self._surprised_for = 0
        self._rises, self._falls = [0.0] * 3, [0.0] * 3

    def _has_changed(self, baseline: _Baseline, block: _Block) -> bool:
        surprised = baseline.is_surprised_by(block)
        self._surprised_for = _SURPRISED_BLOCKS if surprised else self._surprised_for - 1
        share = 1.0 if self._surprised_for > 0 else baseline.unpredicted(block)
        rises, falls = self._rises, self._falls
        for at, whole in enumerate(baseline.scores(block)):
            score = min(max(share * whole, -_MAX_SCORE), _MAX_SCORE) if share else 0.0
            rises[at] = max(rises[at] + score - _ALLOWANCE, 0)
            falls[at] = max(falls[at] - score - _ALLOWANCE, 0)
        return max(*rises, *falls) > _THRESHOLD

    def _follow_alert(self, now: float, baseline: _Baseline) -> None:
        scores = zip(*map(baseline.scores, self._latest()), strict=True)
        if all(sum(map(abs, each)) < _BACK_TO_NORMAL * len(each) for each in scores):
            self._start_from(self._before)
        elif SCALE not in self._alerts and (found := self._describe(baseline))[0] == SCALE:
            self._raise_alert(now, *found)

    def _raise_alert(self, now: float, kind: str, sentence: str) -> None:
        self._alerts, self._began = {kind: sentence}, now
        self._notify(sentence)

    def _expire(self, now: float) -> None:
        if self._alerts and now - self._began > _ALERT_SECONDS:
            self._start_from(self._blocks)

    def _latest(self) -> list[_Block]:
        return list(self._blocks)[-_EVIDENCE_BLOCKS:]

    def _describe(self, baseline: _Baseline) -> tuple[str, str]:
        latest = self._latest()
        before, after = baseline.mean, median(block.mean for block in latest)
        sizes = [block.log_size for block in latest if block.log_size is not None]
        if sizes and abs(median(sizes) - baseline.log_size) > math.log(_SCALE_FACTOR):
            return SCALE, (
                "the rewards' scale has suddenly changed: those that are not 0 were about "
                f"{math.exp(baseline.log_size):.3g} in size, and are now about "
                f"{math.exp(median(sizes)):.3g}"
            )
        figures = f"their mean was about {before:.3g}, and is now about {after:.3g}"
        if before and 1 / _FLIP_FACTOR < -after / before < _FLIP_FACTOR:
            return SCALE, f"the rewards' sign has suddenly changed: {figures}"
        return LEVEL, f"the rewards' level has suddenly changed: {figures}"


class _Silence:
    """The alert that rewards have ceased. A gap is the decisions between one answer and the next.

    A gap must first grow too long, and then last a while, since a batch makes it long at once.
    """

    def __init__(self, notify: Callable[[str], None]) -> None:
        self._notify = notify
        self.alerting = False
        self._gap = 0
        self._decided_at = self._answered_at = 0.0
        # Since `_counted_from`: the decisions of the gaps that have ended, and the answers.
        self._decisions = self._answers = 0.0
        self._counted_from: float | None = None
        # The longest gap, and the longest wait in seconds from a gap's last decision to its end:
        # in the period that ends at `_period_end`, and in the one before.
        self._longest_gap = self._longest_wait = self._earlier_gap = self._earlier_wait = 0.0
        self._period_end = -math.inf
        # When the present gap becomes an alert, if it is too long already.
        self._due: float | None = None

    def note_decisions(self, now: float, count: int) -> None:
        if self._counted_from is None:
            self._counted_from = now
        self._gap += count
        self._decided_at = now
        if self._gap > _MISSING_REWARDS:
            if self._due is None and self._gap > self._gap_limit():
                self._due = now + self._grace()
            self._check(now)

    def note_answer(self, now: float) -> None:
        self._answers += 1
        self._answered_at = now
        if gap := self._gap:
            wait = now - self._decided_at
            if self.alerting:
                # An outage is no measure of what is usual. But one that recurs soon stays quiet.
                gap, wait = min(gap, int(self._gap_limit())), min(wait, self._grace())
            if now > self._period_end:
                self._earlier_gap, self._earlier_wait = self._longest_gap, self._longest_wait
                self._longest_gap, self._longest_wait, self._period_end = 0, 0, now + _GAP_PERIOD
            if gap > self._longest_gap:
                self._longest_gap = gap
            if wait > self._longest_wait:
                self._longest_wait = wait
            self._decisions += gap
            self._gap, self._due, self.alerting = 0, None, False
            if self._answers > _RATE_MEMORY and self._counted_from is not None:
                self._decisions, self._answers = self._decisions / 2, self._answers / 2
                self._counted_from = (self._counted_from + now) / 2

    def alerts(self, now: float) -> dict[str, str]:
        self._check(now)
        return {SILENCE: self._sentence(now)} if self.alerting else {}

    def _check(self, now: float) -> None:
        if not self.alerting and self._due is not None and now >= self._due:
            self.alerting = True
            self._notify(self._sentence(now))

    def _gap_limit(self) -> float:
        if self._answers < _MISSING_REWARDS or not self._decisions:
            return math.inf
        longest = max(self._longest_gap, self._earlier_gap)
        return max(_MISSING_REWARDS * self._decisions / self._answers, _GAP_FACTOR * longest)

    def _grace(self) -> float:
        interval = (self._answered_at - (self._counted_from or 0.0)) / self._answers
        longest = max(self._longest_wait, self._earlier_wait)
        return max(_MIN_GRACE, _GRACE_INTERVALS * interval, _GAP_FACTOR * longest)

    def _sentence(self, now: float) -> str:
        return (
            f"rewards have stopped arriving: none has come for {now - self._answered_at:,.0f} s "
            f"and {self._gap:,} decisions, where about "
            f"{self._gap * self._answers / self._decisions:,.0f} were to be expected"
        )
