"""Alerts come soon after rewards change or cease, and stay away from every ordinary stream."""

import heapq

import numpy as np
import pytest

from banditfleet.agent import Bandit, Schema
from banditfleet.agent.decisions.reward_alerts import RewardAlerts

DAY = 86_400
SEEDS = range(10)
# Each draws `count` rewards.
STREAMS = {
    "normal": lambda rng, count: rng.normal(1, 1, count),
    "centred": lambda rng, count: rng.normal(0, 1, count),
    "constant": lambda rng, count: np.ones(count),
    "latency": lambda rng, count: -rng.lognormal(-2, 1, count),
    "coin": lambda rng, count: 1.0 * (rng.random(count) < 0.5),
    "nearly always": lambda rng, count: 1.0 * (rng.random(count) < 0.99),
    "clicks": lambda rng, count: 1.0 * (rng.random(count) < 0.01),
    "purchases": lambda rng, count: (rng.random(count) < 0.03) * rng.lognormal(3, 1.5, count),
    "pareto": lambda rng, count: rng.pareto(1.2, count),
}


class Site:
    """Feeds the alerts as a Bandit does whose prediction is the mean of all rewards so far."""

    def __init__(self):
        self.watch, self.now, self.count, self.total = RewardAlerts(), 0.0, 0, 0.0

    def learn(self, reward, answered=True):
        self.watch.note_reward(self.now, reward, reward - self.total / (self.count or 1), answered)
        self.count, self.total = self.count + 1, self.total + reward

    def play(self, rewards, *, until_notice=False, by_default=False):
        """One decision a second. Returns how many were made."""
        for made, reward in enumerate(np.asarray(rewards, float).tolist(), 1):
            self.now += 1
            self.watch.note_decisions(self.now, 1)
            self.learn(reward, answered=bool(reward) or not by_default)
            if until_notice and self.watch.notices:
                return made
        return len(rewards)

    def play_late(self, rng, times, delays, rate, *, batch=1, stop=np.inf):
        """Only conversions are reported, after `delays(count)`, and none after `stop`.

        A decision is learned as a 0 at an age that is drawn like a delay, as a Bandit does it once
        it knows the delays. Returns when the first notice came.
        """
        made = np.repeat(times, batch)
        converts = np.where(rng.random(len(made)) < rate, delays(made), np.inf)
        converts[converts > stop] = np.inf
        defaults = delays(made)
        events = heapq.merge(
            ((time, "decide") for time in times.tolist()),
            ((time, "default") for time in np.sort(defaults[defaults < converts]).tolist()),
            ((time, "answer") for time in np.sort(converts[converts <= defaults]).tolist()),
            ((time, "revise") for time in np.sort(converts[converts > defaults]).tolist()),
        )
        for self.now, event in events:
            if self.now > times[-1]:
                return None
            if event == "decide":
                self.watch.note_decisions(self.now, batch)
            elif event == "revise":
                self.watch.note_revision(self.now, 1.0)
                self.total += 1
            else:
                self.learn(float(event == "answer"), event == "answer")
            if self.watch.notices:
                return self.now
        return None

    @property
    def alerts(self):
        return self.watch.alerts(self.now)


def settled(stream, seed):
    """A site that has seen about a thousand rewards that are not 0."""
    site, rng = Site(), np.random.default_rng(seed)
    site.play(STREAMS[stream](rng, {"clicks": 60_000, "purchases": 20_000}.get(stream, 2000)))
    assert site.watch.notices == []
    return site, rng


def thinned(share):
    return lambda rewards: rewards * (np.random.default_rng(0).random(len(rewards)) < share)


# The stream, its change, the alert, and the most decisions that it takes in the mean.
CHANGES = {
    "cents for euros": ("normal", lambda r: 100 * r, "scale", 125),
    "euros for cents": ("normal", lambda r: r / 100, "scale", 125),
    "larger round 0": ("centred", lambda r: 100 * r, "scale", 125),
    "a flipped sign": ("normal", lambda r: -r, "scale", 125),
    "milliseconds": ("latency", lambda r: 1000 * r, "scale", 125),
    "up by a deviation": ("normal", lambda r: r + 1, "level", 125),
    "down by half a deviation": ("normal", lambda r: r - 0.5, "level", 200),
    "another constant": ("constant", lambda r: 0.8 * r, "level", 125),
    "only zeros": ("coin", lambda r: 0 * r, "level", 400),
    "a third of the clicks": ("clicks", thinned(1 / 3), "level", 18_000),
    "negative clicks": ("clicks", lambda r: -r, "scale", 6000),
    "purchases in cents": ("purchases", lambda r: 100 * r, "scale", 2100),
    "a fifth of the purchases": ("purchases", thinned(0.2), "level", 7000),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CHANGES)
def test_a_sudden_change_is_noticed_soon(name):
    stream, change, kind, most = CHANGES[name]
    delays = []
    for seed in SEEDS:
        site, rng = settled(stream, seed)
        delays.append(site.play(change(STREAMS[stream](rng, 5 * most)), until_notice=True))
        assert site.alerts == {kind: site.watch.notices[0]}
    assert np.mean(delays) <= most


@pytest.mark.slow
@pytest.mark.parametrize("stream", STREAMS)
def test_a_steady_stream_raises_no_alert(stream):
    site = Site()
    site.play(STREAMS[stream](np.random.default_rng(0), 300_000), by_default=stream == "clicks")
    assert site.watch.notices == []


def test_an_alert_gives_the_figures_once_and_ends_when_the_rewards_are_back():
    site, _ = settled("constant", 0)
    site.play([100] * 1000)
    assert site.watch.notices == [site.alerts["scale"]]
    assert "were about 1 in size, and are now about 100" in site.alerts["scale"]
    site.play([1] * 160)
    assert site.alerts == {}
    site.play([1] * 2000)
    assert len(site.watch.notices) == 1


def test_a_lasting_change_is_the_new_normal_after_a_day():
    site, _ = settled("constant", 0)
    site.play([2] * 2000)
    assert "mean was about 1, and is now about 2" in site.alerts["level"]
    site.now += DAY
    assert site.alerts == {}
    site.play([2] * 1000)
    assert len(site.watch.notices) == 1
    site.play([3] * 160)
    assert "was about 2, and is now about 3" in site.alerts["level"]


def test_notices_go_to_a_list_of_the_callers():
    site, _ = settled("constant", 0)
    site.watch.notices = notices = []
    site.play([2] * 200)
    site.watch.note_decisions(site.now, 100)
    assert list(site.watch.alerts(site.now + 60)) == ["level", "silence"]
    assert len(notices) == 2


def test_a_change_of_scale_is_not_hidden_by_one_of_level():
    site, _ = settled("constant", 0)
    site.play([2] * 200 + [200] * 200)
    assert (list(site.alerts), len(site.watch.notices)) == (["scale"], 2)


def test_a_reset_ends_the_alert_and_the_next_rewards_set_the_baseline():
    site, _ = settled("constant", 0)
    site.play([100] * 200)
    site.watch.reset()
    assert site.alerts == {}
    site.play([5] * 2000)
    assert len(site.watch.notices) == 1


def test_one_huge_reward_or_a_short_burst_raises_no_alert():
    site, rng = settled("normal", 0)
    for burst in [1e100], [-60_000] * 30:
        site.play([*burst, *STREAMS["normal"](rng, 2000)])
    assert site.watch.notices == []


def test_silence_begins_after_a_minute_and_ends_with_the_next_reward():
    site, _ = settled("normal", 0)
    for _ in range(2):
        began = site.now
        while not site.alerts:
            site.now += 1
            site.watch.note_decisions(site.now, 1)
        assert 81 <= site.now - began <= 101
        site.watch.note_decisions(site.now, 100_000)
        site.play([1])
        assert site.alerts == {}
    assert len(site.watch.notices) == 2
    assert "none has come for 81 s and 81 decisions, where about 81 " in site.watch.notices[0]


def test_a_pause_in_the_traffic_is_no_silence_but_an_unanswered_batch_is():
    site, _ = settled("normal", 0)
    site.now += 30 * DAY
    assert site.alerts == {}
    site.watch.note_decisions(site.now, 10_000)
    assert site.watch.alerts(site.now + 59) == {}
    assert list(site.watch.alerts(site.now + 60)) == ["silence"]


def test_a_batch_of_rewards_may_come_in_any_order():
    site, rng = Site(), np.random.default_rng(0)
    for _ in range(40):
        site.watch.note_decisions(site.now, 1000)
        site.now += DAY
        assert site.alerts == {}
        for reward in sorted(STREAMS["coin"](rng, 1000).tolist()):
            site.learn(reward)
    assert site.watch.notices == []


def daily_wave(rng, days, per_day):
    """Times of decisions, nine times as dense by day as by night."""
    times = np.sort(rng.uniform(0, days * DAY, int(1.8 * days * per_day)))
    return times[1.8 * rng.random(len(times)) < 1 + 0.8 * np.sin(2 * np.pi * times / DAY)]


# When the conversions of decisions at these times are reported.
ARRIVALS = {
    "within minutes": lambda rng, made: made + rng.exponential(600, len(made)),
    "in a day or so": lambda rng, made: made + rng.exponential(DAY, len(made)),
    "after just a day": lambda rng, made: made + DAY,
    "each midnight": lambda rng, made: (made // DAY + 1) * DAY + rng.uniform(0, 60, len(made)),
}


@pytest.mark.slow
@pytest.mark.parametrize("batch", [1, 5000])
@pytest.mark.parametrize(
    ("arrival", "most_hours"),
    [
        ("within minutes", 12),
        ("in a day or so", 12),
        ("after just a day", 12),
        ("each midnight", 36),
    ],
)
def test_late_conversions_raise_no_alert_until_they_cease(arrival, most_hours, batch):
    site, rng, stop = Site(), np.random.default_rng(0), 24 * DAY
    times = daily_wave(rng, 30, 5000) if batch == 1 else DAY * np.arange(0.5, 32)
    noticed = site.play_late(
        rng, times, lambda made: ARRIVALS[arrival](rng, made), 0.01, batch=batch, stop=stop
    )
    assert list(site.alerts) == ["silence"]
    assert 0 < noticed - stop <= 3600 * (most_hours if batch == 1 else 84)


# A reward for each row and action. Learning changes the first one's size twentyfold.
WORLDS = {
    "latency": lambda rng, x, action: -[0.05, 1, 2, 4][action] * rng.lognormal(0, 0.3),
    "segments": lambda rng, x, action: float(rng.random() < (0.9 if int(4 * x) == action else 0.1)),
    "curve": lambda rng, x, action: 10 + 10 * np.sin(6 * x + action) + rng.normal(),
}


@pytest.mark.slow
@pytest.mark.parametrize("world", WORLDS)
def test_a_bandit_that_learns_raises_no_alert_until_the_rewards_are_corrupted(world):
    for seed, factor in enumerate([-1, 100, 0.01]):
        watch, rng = RewardAlerts(), np.random.default_rng(seed)
        rows = [{"x": x} for x in rng.random(3300).tolist()]
        with Bandit(Schema.infer(rows, list("0123")), seed=seed) as bandit:
            for now, row in enumerate(rows):
                assert now > 3000 or watch.notices == []
                choice = bandit.choose(row)
                reward = WORLDS[world](rng, row["x"], int(choice.action))
                reward *= factor if now >= 3000 else 1
                watch.note_decisions(now, 1)
                watch.note_reward(now, reward, reward - choice.predicted_reward, True)
                bandit.observe(choice.id, reward)
        assert watch.notices
