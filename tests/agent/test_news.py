"""Sites sync when they have news, the coordinator passes it on, and they are quiet otherwise."""

import numpy as np
import pytest
from support.offers import rows
from support.wired_fleet import Fleet

from banditfleet.agent import Schema
from banditfleet.common.schema.tokens import LOCAL, Tokens

RATES = {"a": 0.3, "b": 0.2}
SCHEMA = Schema.infer(rows(100), list(RATES), size=0)


def mature(count, history=5000, **options):
    fleet, rng = Fleet(SCHEMA, count, **options), np.random.default_rng(0)
    table = fleet.encode(rows(100))
    for site in fleet.sites:
        played = rng.choice(list(RATES), history).tolist()
        clicks = rng.random(history) < [RATES[action] for action in played]
        site.warm_start(played, rng.choice(table, history), clicks)
    return fleet, table


def play(sites, table, rates, rounds):
    """The expected regret."""
    rng, regret = np.random.default_rng(1), 0
    for site in sites * rounds:
        action = site.play(rng.choice(table), list(rates), lambda a: rng.random() < rates[a])
        regret += max(rates.values()) - rates[action]
    return regret


def test_a_quiet_site_learns_a_new_actions_worth_within_1000_observations():
    fleet, table = mature(4)
    play(fleet.sites[:3], table, RATES | {"new": 0.6}, 333)
    assert fleet.sites[3].predict(table[0], "new") == pytest.approx(0.6, abs=0.07)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "share"), [(0.4, 1 / 2), (0.05, 1 / 2)])
def test_a_new_action_costs_ten_sites_a_share_of_what_it_does_alone(rate, share):
    regrets = []
    for sync in ("growth", "never"):
        fleet, table = mature(10, sync=sync)
        # Live decisions settle the drift filters, and leave each site with unsent data.
        play(fleet.sites, table, RATES, 150)
        regrets.append(play(fleet.sites, table, RATES | {"new": rate}, 300))
    assert regrets[0] <= share * regrets[1]


@pytest.mark.parametrize("unsent", [400, 410, 420])
def test_a_new_action_is_news_at_once_however_much_is_unsent(unsent):
    fleet, table = mature(2)
    site, other = fleet.sites
    play([site], table, {"a": 0.3}, unsent)
    assert site.learner.unsent == unsent
    play([site], table, {"new": 0.05}, 3)
    assert "new" in other.learner.keys


def test_drift_reaches_a_quiet_site_and_the_same_traffic_without_it_causes_no_exchange():
    fleet, table = mature(4)
    *busy, quiet = fleet.sites
    before, known = fleet.exchanges(), quiet.learner.shared.count
    play(busy, table, {"a": 0.3}, 400)
    assert fleet.exchanges() == before
    play(busy, table, {"a": 0.9}, 600)
    # No site's observations have grown by half, so only drift can have brought these.
    assert quiet.learner.shared.count > known + 3 * (400 + 200)


def test_with_no_news_a_doubling_takes_a_few_exchanges_a_site():
    fleet, table = mature(3, history=200)
    for count in (200, 400, 800):
        before = fleet.exchanges()
        play(fleet.sites, table, RATES, count)
        assert 3 <= fleet.exchanges() - before <= 3 * 5


def test_a_site_that_syncs_only_when_asked_ignores_news():
    fleet, _ = mature(2, sync="never")
    first, second = fleet.sites
    first.schedule.request_exact()
    before = second.client.traffic.exchanges
    first.tick()
    assert second.session.knowledge is None
    assert second.client.traffic.exchanges == before


def test_unsent_data_in_a_state_folder_leaves_after_an_hour(tmp_path):
    fleet, table = mature(2, folder=tmp_path)
    site = fleet.sites[0]
    play([site], table, {"a": 0.3}, 3)
    for fleet.now, unsent in ((3599, 3), (3600, 0)):
        site.tick()
        assert site.learner.unsent == unsent
    for site in fleet.sites:
        site.memory.close()


def test_a_site_that_is_alone_waits_until_another_joins():
    fleet, table = mature(1, history=500)
    play(fleet.sites, table, RATES, 100)
    assert fleet.exchanges() == 1
    assert fleet.add_site().learner.shared.count == 600


def exchanges_over(keys, count=2000):
    """How often one of two sites with `count` observations exchanges while it sees these tokens."""
    fleet, table = mature(2, history=count)
    site = fleet.sites[0]
    before = site.client.traffic.exchanges
    for number, key in enumerate(keys):
        tokens = Tokens(np.array([key]), np.ones(1))
        site.learner.update(table[number % 100], float(number % 10 < 3), "a", tokens=tokens)
        site.tick()
    return site.client.traffic.exchanges - before, fleet.sites[1]


def test_ids_that_begin_to_recur_are_news():
    exchanges, other = exchanges_over(np.tile(np.arange(1, 41), 4))
    other.schedule.collected(0)
    other.tick()
    assert exchanges == 1
    assert len(other.learner.effects.table.rows) >= 20


@pytest.mark.parametrize(
    "keys",
    [np.tile(np.arange(1, 81), 2), np.tile(np.arange(1, 41), 4) | LOCAL, np.tile([1], 160)],
    ids=["seen twice", "local", "too few"],
)
def test_other_ids_are_not_news(keys):
    assert exchanges_over(keys)[0] == 0


def test_ids_that_have_been_sent_are_not_news_again():
    assert exchanges_over(np.tile(np.arange(1, 11), 60))[0] == 1


def test_with_endless_new_ids_a_doubling_takes_a_bounded_number_of_exchanges():
    assert 5 <= exchanges_over(np.repeat(np.arange(1, 668), 3))[0] <= 15
