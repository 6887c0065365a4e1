"""Shares and a budget hold, by changing the decisions in which that costs least."""

import numpy as np
import pytest

from banditfleet.agent import Bandit, InputError, Schema, StateError

ACTIONS = ["plain", "sale", "coupon"]
SCHEMA = Schema({"x": {"type": "number", "low": 0, "high": 1}}, ACTIONS, size=0)


def worth(action, x):
    return {"plain": 0.4 * x, "sale": 0.6, "coupon": 0.5 + x}[action]


def cost_of(action, x):
    return {"plain": 1.0, "sale": 2.0, "coupon": 4 + 4 * x}[action]


def play(bandit, count, seed=0, *, batch=1, offer=None, cost=cost_of, unit=1):
    """Returns each row's x, action, probability and cost."""
    rng, played = np.random.default_rng(seed), []
    for xs in rng.random((count // batch, batch)).tolist():
        rows = [{"x": x} for x in xs]
        choices = bandit.choose_many(rows, offer) if batch > 1 else [bandit.choose(*rows, offer)]
        for x, choice in zip(xs, choices, strict=True):
            spent = cost and cost(choice.action, x)
            reward = unit * (worth(choice.action, x) + 0.2 * rng.normal())
            bandit.observe(choice.id, reward, cost=spent)
            played.append((x, choice.action, choice.probability, spent))
    return map(np.array, zip(*played, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(("batch", "unit"), [(1, 1), (1, 1e-6), (500, 1000)])
def test_shares_hold_within_a_point_and_go_to_the_rows_where_they_cost_least(batch, unit):
    bandit = Bandit(SCHEMA, seed=0, min_share={"plain": 0.1}, max_share={"coupon": 0.3})
    xs, actions, _, _ = play(bandit, 6000, batch=batch, unit=unit)
    plain, coupon = (
        np.convolve(actions == action, np.ones(5000) / 5000, "valid")
        for action in ("plain", "coupon")
    )
    assert max(0.1 - plain.min(), coupon.max() - 0.3) < 0.01
    xs, actions = xs[2000:], actions[2000:]
    # The best assignment gives coupons above x = 0.7, and plain just below that.
    assert xs[actions == "coupon"].mean() > 0.8
    assert xs[actions == "plain"].mean() > 0.55
    least, most = bandit.status().limits
    assert (least.kind, least.action, least.limit, least.problem) == (
        "min_share",
        "plain",
        0.1,
        None,
    )
    assert (least.use, most.use) == pytest.approx((0.11, 0.3), abs=0.02)
    assert (least.price / unit, most.price / unit) == pytest.approx((0.36, 0.6), rel=0.4)


def test_shares_hold_before_any_reward_and_count_only_where_the_action_is_on_offer():
    bandit, played = Bandit(SCHEMA, seed=0, min_share={"plain": 0.7}), []
    for _ in range(600):
        bandit.choose({}, ["sale", "coupon"])
        played.append(bandit.choose({}).action)
    assert played.count("plain") / 600 == pytest.approx(0.7, abs=0.05)


def test_a_limit_that_is_met_anyway_has_no_price():
    bandit = Bandit(SCHEMA, seed=0, min_share={"coupon": 0.1}, budget=20)
    _, actions, _, _ = play(bandit, 500)
    assert [limit.price for limit in bandit.status().limits] == pytest.approx([0, 0], abs=1e-4)
    assert (actions[200:] == "coupon").mean() > 0.85


@pytest.mark.slow
def test_stated_probabilities_stay_true():
    bandit = Bandit(SCHEMA, seed=0, min_share={"plain": 0.1}, budget=4)
    rng, drawn, expected = np.random.default_rng(0), np.zeros(3), np.zeros(3)
    for x in rng.random(3000).tolist():
        stated, choice = bandit.probabilities({"x": x}), bandit.choose({"x": x})
        assert choice.probability == stated[choice.action]
        assert min(stated.values()) > 0
        drawn[ACTIONS.index(choice.action)] += 1
        expected += list(stated.values())
        bandit.observe(
            choice.id, worth(choice.action, x) + rng.normal(), cost=cost_of(choice.action, x)
        )
    assert (abs(drawn - expected) < 2 * np.sqrt(expected)).all()


@pytest.mark.slow
@pytest.mark.parametrize("factor", [10, 0.1])
def test_the_budget_holds_and_follows_a_tenfold_change_of_a_price(factor):
    bandit = Bandit(SCHEMA, seed=0, budget=3 if factor > 1 else 1.9)
    budget = bandit.status().limits[0].limit

    def dearer(action, x):
        return cost_of(action, x) * (10 if action == "coupon" else 1)

    before, after = (cost_of, dearer) if factor > 1 else (dearer, cost_of)
    *_, costs = play(bandit, 3000, cost=before)
    assert costs.mean() == pytest.approx(budget, rel=0.03)
    *_, costs = play(bandit, 1500, 1, cost=after)
    assert costs[500:].mean() == pytest.approx(budget, rel=0.1)


def test_use_prices_and_learned_costs_survive_a_restart(tmp_path):
    options = {"state_dir": tmp_path, "seed": 0, "max_share": {"sale": 0.3}, "budget": 3}
    with Bandit(SCHEMA, **options) as bandit:
        play(bandit, 300)
        before = bandit.status().limits
    Bandit(SCHEMA, state_dir=tmp_path).close()
    with Bandit(SCHEMA, **options) as bandit:
        for found, expected in zip(bandit.status().limits, before, strict=True):
            assert (found.use, found.price) == (
                expected.use,
                pytest.approx(expected.price, rel=0.05),
            )
            assert found.price > 0
        *_, costs = play(bandit, 100, 1)
    assert costs.mean() == pytest.approx(3, rel=0.15)


def test_a_decision_that_cannot_be_stored_moves_no_price(tmp_path):
    with Bandit(SCHEMA, state_dir=tmp_path, min_share={"plain": 0.9}) as bandit:
        play(bandit, 5)
        before = bandit.status().limits
        bandit._memory._store.database._connection.execute("PRAGMA query_only = 1")
        with pytest.raises(StateError):
            bandit.choose_many([{}] * 9)
        assert (bandit.status().limits, bandit._memory.learner.awaiting) == (before, {})


@pytest.mark.parametrize(
    ("options", "how", "message"),
    [
        ({"budget": 0.5}, {}, "budget of 0.5 is below the cheapest action's cost, which is about"),
        ({"budget": 3}, {"cost": None}, "no costs are reported"),
        ({"budget": 2, "min_share": {"coupon": 0.6}}, {}, "cannot be kept"),
        ({"max_share": {"sale": 0.5}}, {"offer": ["sale"]}, "max_share of 'sale' cannot be kept"),
    ],
)
def test_a_limit_that_turns_out_impossible_is_reported(options, how, message, caplog):
    bandit = Bandit(SCHEMA, seed=0, **options)
    _, actions, _, _ = play(bandit, 400, **how)
    assert any(message in (limit.problem or "") for limit in bandit.status().limits)
    assert message in caplog.text
    assert len(caplog.messages) <= len(options)
    assert options.get("budget") != 0.5 or (actions[200:] == "plain").mean() > 0.95


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_share": {"plain": 0.6, "sale": 0.5}}, "'plain', 'sale' adds up to 1.1"),
        ({"min_share": {"sale": 0.5}, "max_share": {"sale": 0.4}}, "of 'sale' .0.5. is above"),
        ({"max_share": dict.fromkeys(ACTIONS, 0.3)}, "all the actions, adds up to only 0.9"),
        ({"min_share": {"sale": 0.9}, "holdout": 0.2, "baseline": "plain"}, "with the holdout"),
        ({"max_share": {"plain": 0.1}, "holdout": 0.2, "baseline": "plain"}, "below the holdout"),
        ({"min_share": {"plian": 0.1}}, "'plian', which is not one of the schema's actions"),
        ({"min_share": {"plain": 5}}, "min_share of 'plain'"),
        ({"max_share": 0.2}, "must map actions to shares"),
        ({"budget": -1}, "budget"),
        ({"budget": 1, "journal_size": 0}, "journal_size must be at least 100"),
    ],
)
def test_limits_that_cannot_hold_are_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        Bandit(SCHEMA, **options)


@pytest.mark.parametrize("cost", [-1, float("nan"), "1"])
def test_a_bad_cost_leaves_its_decision_open(cost):
    bandit = Bandit(SCHEMA, budget=1)
    with pytest.raises(InputError, match="cost"):
        bandit.observe(bandit.choose({}).id, 1, cost=cost)
    assert bandit.status().pending == 1


@pytest.mark.parametrize("described", [False, True])
def test_a_free_action_and_a_new_field_suit_a_budget(described):
    items = {name: {"rank": rank} for rank, name in enumerate(ACTIONS)} if described else ACTIONS
    more = {"attributes": {"rank": {"type": "number", "low": 0, "high": 2}}} if described else {}
    fields = {"x": {"type": "number", "low": 0, "high": 1}}
    bandit = Bandit(Schema(fields, items, size=0, **more), seed=0, budget=1)

    def cost(action, x):
        return cost_of(action, x) * (action != "plain")

    play(bandit, 200, cost=cost)
    bandit.update_schema(Schema(fields | {"user": "id"}, items, size=0, **more))
    *_, costs = play(bandit, 300, 1, cost=cost)
    assert costs.mean() == pytest.approx(1, abs=0.15)
