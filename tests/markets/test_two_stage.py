"""`TwoStage` against known answers, closed forms and a brute-force search."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import diffmarket as dm
from bench.baselines.two_stage_oracle import Oracle

CASES = json.loads((Path(__file__).parent.parent / "cases" / "two-stage.json").read_text())
DEMAND, TOTAL = [0.2, 25.6, 106.6, 199.6], 332.0
EQUAL = {"cost": [0.1] * 4, "demand": DEMAND}
UNEQUAL = {"cost": [0.08, 0.1, 0.12, 0.15], "demand": DEMAND}
INTERCEPT = UNEQUAL | {"bidding": "intercept", "slope_day_ahead": 12.0, "slope_real_time": 7.0}
ENTRY = {"cost": [0.05, 0.06, 0.07, 0.08, 1.0], "demand": DEMAND, "virtual_bidders": 6}


def brute_force(study, bids):
    purchases = np.append(bids.load, -np.asarray(bids.virtual))
    return Oracle(**study).gains(bids.get("day_ahead"), bids.get("real_time"), purchases)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_known_answers(case):
    market = dm.TwoStage(**{key: x for key, x in case["study"].items() if key != "market"})
    result = dm.solve(market)
    assert result.status == ("solved" if case["solved"] else "no-equilibrium")
    for name, expected in case.get("outputs", {}).items():
        assert name not in result.not_unique
        np.testing.assert_allclose(result.outputs[name], expected, case["rtol"], case["atol"])
    for known in case.get("derivatives", []):
        found = dm.sensitivity(market, of=known["of"], wrt=known["wrt"])
        np.testing.assert_allclose(found, known["value"], 100 * case["rtol"], 100 * case["atol"])
        assert not found.kink.any()


def excess_pressure(shortfall, charge, cost=0.1, firms=4, buyers=4):
    """Equal firms' subgame-perfect condition, in the demand that is left to real time."""
    markup = (firms - 1) / (firms - 2)
    one_auction = markup * cost * TOTAL / firms
    later = one_auction + markup * charge * shortfall / 2
    withheld = markup * (firms - 1) * cost * later * shortfall
    withheld /= (firms - 1) ** 2 * cost * shortfall + firms**2 * later
    return (markup + 1) * charge * shortfall / 2 - one_auction / (buyers + 1) - withheld


@given(st.floats(-1.77, 5).map(lambda power: 10**power))
def test_equal_firms_match_the_closed_form_at_any_charge(charge):
    result = dm.solve(dm.TwoStage(**EQUAL, spot_charge=charge))
    shortfall = brentq(excess_pressure, 0, TOTAL, args=charge, xtol=1e-18)
    assert result.status == "solved"
    np.testing.assert_allclose(result.output_real_time, shortfall / 4, rtol=1e-9)
    np.testing.assert_allclose(result.price_real_time, 12.45 + 0.75 * charge * shortfall, 1e-10)


def test_the_default_study_says_why_it_has_no_equilibrium_and_its_advice_works():
    least = brentq(lambda charge: excess_pressure(TOTAL, charge), 0, 1, xtol=1e-15)
    market = dm.TwoStage(**EQUAL)
    result = dm.solve(market)
    assert result.status == "no-equilibrium"
    assert np.isnan([result.spread, *result.profit, *result.bids.load]).all()
    assert f"above {least:.6g}" in result.message
    assert 'spot_charge = 0.05, concept = "mirror"' in result.message
    assert dm.solve(market.replace(spot_charge=least * (1 - 1e-6))).status == "no-equilibrium"
    assert dm.solve(market.replace(spot_charge=least * (1 + 1e-3))).status == "solved"
    unequal = dm.solve(dm.TwoStage(**UNEQUAL))
    assert unequal.status == "not-converged"
    assert "does not prove" in unequal.message
    assert "Try spot_charge" in unequal.message


@pytest.mark.parametrize(
    ("study", "cause"),
    [
        (INTERCEPT | {"cost": [0.1], "mitigation": "real-time"}, "lone strategic firm"),
        (EQUAL | {"cost": [0.1, 0.2], "bidding": "uniform"}, "fewer than three"),
        (UNEQUAL | {"strategic": "loads", "spot_charge": 0.01}, "exploit"),
        (UNEQUAL | {"mitigation": "real-time"}, "real-time mitigation"),
        ({"cost": [0.1] * 6, "demand": DEMAND, "mitigation": "day-ahead"}, "at least three"),
        (
            INTERCEPT | {"cost": [0.02, 0.1, 0.5], "slope_day_ahead": 43, "slope_real_time": 10},
            "42.9",
        ),
    ],
)
def test_each_certain_failure_names_its_cause(study, cause):
    result = dm.solve(dm.TwoStage(**study), verify=False)
    assert result.status == "no-equilibrium"
    assert cause in result.message


def test_a_root_at_which_a_load_gains_is_not_solved():
    def at(charge, verify=True):
        return dm.solve(dm.TwoStage(**ENTRY, spot_charge=charge), verify=verify)

    statuses = [str(at(charge).status) for charge in (0.018, 0.022, 0.025, 0.028, 0.03)]
    assert statuses == ["solved", "deviation", "not-converged", "deviation", "solved"]
    false, root = at(0.028), at(0.028, verify=False)
    assert root.status == "unverified"
    assert np.isnan(false.spread)
    gain = brute_force(ENTRY | {"spot_charge": 0.028}, root.bids).max()
    np.testing.assert_allclose(false.deviation.gain, gain, rtol=1e-5)
    assert false.deviation.player in false.message


@pytest.mark.slow
def test_a_dear_firm_may_sell_nothing_day_ahead():
    study = {"cost": [0.1, 0.11, 0.12, 0.13, 30.0], "demand": DEMAND, "spot_charge": 0.5}
    result = dm.solve(dm.TwoStage(**study | {"demand": [TOTAL]}))
    assert result.status == "solved"
    assert result.bid_day_ahead[-1] == 0 < result.bid_real_time[-1]
    assert brute_force(study | {"demand": [TOTAL]}, result.bids).max() < 1e-9


def test_a_mirror_equilibrium_is_labelled_and_is_not_subgame_perfect():
    market = dm.TwoStage(**EQUAL, concept="mirror")
    result = dm.solve(market)
    assert "mirror" in result.notes[0]
    # A firm that cuts its slope from 7.2222 to 5.4021 earns 526.89 for 509.79.
    assert result.to_dict()["diagnostics"]["subgame_perfect_gain"] == pytest.approx(17.10, abs=0.01)
    replies = dm.best_response(market.replace(concept="subgame-perfect"), result.bids)
    np.testing.assert_allclose(replies.bids.day_ahead, 5.4021, atol=1e-4)


@pytest.mark.parametrize(
    "study",
    [
        UNEQUAL | {"spot_charge": 0.05},
        UNEQUAL | {"bidding": "uniform", "virtual_bidders": 2},
        INTERCEPT | {"virtual_bidders": 2},
        INTERCEPT | {"mitigation": "day-ahead", "cost_error": [0.01, -0.005, 0.02, 0.0]},
        INTERCEPT | {"mitigation": "real-time"},
    ],
    ids=["slope", "uniform", "intercept", "day-ahead", "real-time"],
)
@pytest.mark.slow
def test_best_responses_away_from_equilibrium_match_brute_force(study):
    market, rng = dm.TwoStage(**study), np.random.default_rng(0)
    bids = dm.solve(market).bids
    bids = jax.tree.map(lambda x: np.array(x) * rng.uniform(0.8, 1.1, x.shape) + 0.3, bids)
    expected = brute_force(study, bids)
    assert expected.min() > 1e-5
    np.testing.assert_allclose(dm.best_response(market, bids).gain, expected, 1e-6, 1e-8)


@pytest.mark.parametrize(
    "study",
    [
        UNEQUAL | {"bidding": "uniform", "strategic": "loads"},
        INTERCEPT | {"strategic": "loads"},
        INTERCEPT | {"strategic": "loads", "mitigation": "day-ahead", "cost_error": 0.02},
        INTERCEPT | {"strategic": "generators", "mitigation": "day-ahead", "cost_error": 0.02},
        INTERCEPT | {"strategic": "generators", "mitigation": "real-time", "cost_error": 0.02},
    ],
)
@pytest.mark.slow
def test_settings_with_one_strategic_side_pass_brute_force(study):
    result = dm.solve(dm.TwoStage(**study))
    assert result.status == "solved"
    assert abs(brute_force(study, result.bids)).max() < 1e-9
    np.testing.assert_allclose(result.output.sum(), TOTAL)


def test_a_convex_profit_has_an_unbounded_gain():
    market = dm.TwoStage(**INTERCEPT | {"cost": [0.02, 0.1, 0.5], "slope_day_ahead": 200.0})
    bids = {"day_ahead": 0.0, "real_time": 0.0, "load": DEMAND}
    gains = dm.best_response(market.replace(slope_real_time=10.0), bids).gain
    assert np.isinf(gains).tolist() == [True] + [False] * 9


def test_market_power_is_the_gain_over_competition():
    market = dm.TwoStage(**UNEQUAL, spot_charge=0.05)
    result, fair = dm.solve(market), dm.solve(market.replace(strategic="none"))
    np.testing.assert_allclose(result.firm_market_power, result.profit - fair.profit)
    np.testing.assert_allclose(result.load_market_power, fair.payment - result.payment)


def test_a_free_split_is_marked_and_has_no_derivative():
    market = dm.TwoStage(**UNEQUAL, strategic="none")
    assert {"day_ahead_share", "output_day_ahead"} <= set(dm.solve(market).not_unique)
    assert dm.solve(market.replace(spot_charge=0.05)).not_unique == ("load_day_ahead",)
    assert dm.sensitivity(market, of="output_day_ahead", wrt="cost").isnull().all()


def test_an_auction_without_offers_follows_the_rules_for_zero_slopes():
    market = dm.TwoStage(**EQUAL)
    bids = {"day_ahead": 5.0, "real_time": 0.0, "load": DEMAND}
    assert dm.clear(market, bids).price_real_time == pytest.approx(TOTAL / 20)
    short = dm.clear(market, bids | {"load": [0.0, 0.0, 100.0, 100.0]})
    assert short.price_real_time == 0
    np.testing.assert_allclose(short.output_real_time, 33.0)
    with pytest.raises(dm.InputError, match="must not be negative"):
        dm.clear(market, bids | {"day_ahead": -1.0})


@given(st.lists(st.floats(0.1, 200), min_size=14, max_size=14))
def test_the_accounts_add_up_at_any_bids(numbers):
    bids = dict(
        zip(
            ["day_ahead", "real_time", "load", "virtual"],
            np.split(np.array(numbers), [4, 8, 12]),
            strict=True,
        )
    )
    cleared = dm.clear(dm.TwoStage(**UNEQUAL, virtual_bidders=2, spot_charge=0.05), bids)
    parts = ["producer_surplus", "consumer_surplus", "trader_profit", "charge_revenue"]
    np.testing.assert_allclose(sum(cleared.outputs[k] for k in parts), cleared.welfare, 1e-8)
    np.testing.assert_allclose(cleared.output.sum(), TOTAL)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"cost": [0.1, -0.1, 0.1]}, r"cost\[1\] must be positive"),
        ({"demand": [0, 0]}, "positive total"),
        ({"demand": {"CT": -1, "ME": 5}}, "demand.CT must not be negative"),
        ({"bidding": "slop"}, "Did you mean 'slope'"),
        ({"spot_chrge": 1}, "Did you mean 'spot_charge'"),
        ({"bidding": "uniform", "concept": "mirror"}, "needs slope bids"),
        ({"bidding": "uniform", "spot_charge": 0.1}, "spot_charge must be 0"),
        ({"bidding": "intercept"}, "need slope_day_ahead"),
        ({"mitigation": "day-ahead", "strategic": "loads"}, "mitigation needs"),
        ({"cost_error": 0.01}, "must be 0 without mitigation"),
        ({"mitigation": "day-ahead", "cost_error": -0.09}, "estimated cost positive"),
        ({"virtual_bidders": 1.5}, "whole number"),
    ],
)
def test_bad_input_names_its_cause(changes, cause):
    with pytest.raises(dm.InputError, match=cause):
        dm.TwoStage(**UNEQUAL | changes)


@pytest.mark.parametrize("key", ["capacity", "cost_linear", "contract"])
def test_keys_of_firms_on_a_grid_point_to_the_oligopoly_market(key, tmp_path):
    (tmp_path / "study.toml").write_text(f'market = "two-stage"\n{key} = {{ Coal = 1 }}')
    for attempt in (
        lambda: dm.TwoStage([0.1] * 4, [100], **{key: 1}),
        lambda: dm.TwoStage([0.1] * 4, [100]).replace({key: 1}),
        lambda: dm.read_study(tmp_path / "study.toml"),
    ):
        with pytest.raises(dm.InputError, match=f"has no {key}.*use Oligopoly"):
            attempt()


def test_a_deviation_prints_as_one_player_with_its_numbers():
    cost, demand = [0.05, 0.06, 0.07, 0.08, 1.0], [0.2, 25.6, 106.6, 199.6]
    found = dm.solve(dm.TwoStage(cost, demand, virtual_bidders=6, spot_charge=0.022)).deviation
    player, bid, gain = (x.split("=")[1] for x in str(found).removesuffix(")").split(", "))
    assert player == found.player
    assert [float(bid), float(gain)] == pytest.approx([float(found.bid), float(found.gain)], 1e-4)
