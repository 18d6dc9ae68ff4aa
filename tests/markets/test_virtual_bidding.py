"""The traders' answers. Nearly all use Kim's two buses, so that each kind compiles once."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import diffmarket as dm
from bench.baselines.virtual_bidding import TwoSettlements, brute_force, case_of
from diffmarket.formats.matpower import read_matpower
from experiments.kim_new_england import evening_loads

CASES = json.loads((Path(__file__).parents[1] / "cases" / "virtual-bidding.json").read_text())
CASES = {case["name"]: case for case in CASES}
SHIFTS = np.array([[u, v] for u in range(-8, 9, 4) for v in range(-8, 9, 4)])
#: Flat offers, and a cheap unit that is full at 403 MW: beyond that the price jumps from 10 to 50.
FLAT = {"bus": [1, 2], "cost_linear": [10, 50], "cost_quadratic": [0, 0], "max": [403, 500]}


def study(limit=88.0, **keys):
    return {
        "buses": {"id": [1, 2], "load": [200, 200]},
        "lines": {"from": [1], "to": [2], "reactance": [0.1], "limit": [limit]},
        "generators": {"bus": [1, 2], "cost_quadratic": [0.5, 1.25]},
        "real_time_slope_factor": 2,
        "scenarios": {"half_width": [10, 10], "points": 5},
        "bid_buses": [1, 2],
        "bid_limit": 15,
    } | keys


def solve(keys):
    result = dm.solve(dm.VirtualBidding(**keys))
    assert result.status == "solved", result.message
    return result


def highs(keys):
    table = keys["scenarios"]
    loads = 200 + np.array(table.get("mean", 0)) + SHIFTS * np.array(table["half_width"]) / 10
    return TwoSettlements(case_of(keys), loads, keys["real_time_slope_factor"])


def market_of(name):
    return dm.VirtualBidding(**{k: v for k, v in CASES[name]["study"].items() if k != "market"})


def assert_outputs(found, case):
    for name, expected in case["outputs"].items():
        actual = found[name]
        if isinstance(expected, dict):
            actual = [{str(k): v for k, v in actual.items()}[bus] for bus in expected]
            expected = list(expected.values())
        np.testing.assert_allclose(actual, expected, case["rtol"], case["atol"], err_msg=name)


@pytest.mark.parametrize("name", [name for name in CASES if "fixed" not in name])
def test_known_answers(name):
    found = dm.solve(market_of(name)).to_dict()
    assert found["status"] == "solved"
    assert_outputs(found["outputs"], CASES[name])


def test_clearing_at_a_known_bid():
    found = dm.clear(dm.VirtualBidding(**study(84)), {1: 2, 2: -5})
    assert_outputs(found.to_dict()["outputs"], CASES["two-bus-fixed-bid"])


def test_an_optimum_on_a_kink_is_exact():
    """The fractions maximise the quadratic along the kink where the line just fills."""
    result = solve(study())
    np.testing.assert_allclose(result.bids, [179 / 123, -322 / 123], rtol=1e-9)
    assert "on a kink" in result.notes[0] and not result.jump and not result.not_unique


def test_only_the_total_is_unique_without_congestion():
    result = solve(study(1000))
    np.testing.assert_allclose(result.bids, [-4 / 7, -4 / 7], rtol=1e-9)
    assert "bid" in result.not_unique and "virtual_bid" not in result.not_unique


def test_flat_offers_put_the_bid_on_a_jump():
    """By hand: buy 3 MW at 10. Real time is at 50 in the 10 of 25 scenarios above 403 MW."""
    keys = study(1000, generators=FLAT)
    result = solve(keys)
    np.testing.assert_allclose([result.virtual_bid, result.trader_profit], [-3, 48], rtol=1e-6)
    np.testing.assert_allclose(result.price_day_ahead, 10)
    assert result.jump and "jump" in result.notes[0]
    np.testing.assert_allclose(dm.clear(dm.VirtualBidding(**keys), result.bids).spread, -16)
    assert dm.sensitivity(dm.VirtualBidding(**keys), of="bid", wrt="lines.limit").isnull().all()


def test_price_takers_set_the_price_inside_a_jump():
    result = solve(study(1000, generators=FLAT, virtual_bidders="competitive"))
    np.testing.assert_allclose([result.virtual_bid, *result.price_day_ahead], [-3, 26, 26])


@pytest.mark.parametrize(
    "keys",
    [
        study(90, real_time_slope_factor=9, scenarios={"half_width": [3, 30], "points": 5}),
        study(203, generators=FLAT | {"cost_quadratic": [0, 0.3]}),
        study(205, generators=FLAT),
        study(88, risk={"weight": 0.5, "level": 0.7}),
        study(88, virtual_bidders=3),
        study(1000, generators=FLAT, virtual_bidders=3),
    ],
    ids=["steep", "one flat unit", "flat", "cvar", "cournot on a kink", "cournot on a jump"],
)
def test_no_search_over_highs_does_better(keys):
    result, oracle, traders = solve(keys), highs(keys), keys.get("virtual_bidders", 1)
    own = np.asarray(result.bids) / traders

    def objective(bids):
        return oracle.objective(bids, own * (traders - 1), keys.get("risk"))

    claimed = result.outputs.get("trader_objective", result.trader_profit) / traders
    np.testing.assert_allclose(objective(own), claimed, rtol=1e-6)
    reach = np.full(2, 15 / traders)
    assert brute_force(objective, -reach, reach, 9, 1, 40)[0] <= claimed * (1 + 1e-6)


def test_cournot_traders_share_a_kink():
    result = solve(study(virtual_bidders=3))
    np.testing.assert_allclose(
        [*result.flow_day_ahead, *result.shadow_price_day_ahead], [88, 0], atol=1e-9
    )
    assert "on a kink" in result.notes[0]


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"virtual_bidders": 3},
        {"virtual_bidders": "competitive"},
        {"risk": {"weight": 0.5, "level": 0.7}},
    ],
    ids=["one", "cournot", "competitive", "cvar"],
)
def test_derivatives_follow_the_traders(keys):
    for limit in 84.3, 88.3:
        found = dm.sensitivity(
            dm.VirtualBidding(**study(limit, **keys)), of="bid", wrt="lines.limit"
        )
        up, down = (solve(study(limit + step, **keys)).bid for step in (1e-4, -1e-4))
        np.testing.assert_allclose(found[:, 0], (up - down) / 2e-4, atol=1e-5)
    assert abs(found).max() > 0.1


@given(*[st.floats(-40, 40)] * 2, st.floats(60, 100), st.floats(1, 8), st.floats(-8, 8))
def test_the_accounts_balance_at_any_bid(first, second, limit, factor, mean):
    table = {"half_width": [10, 10], "mean": [mean, 0], "points": 5}
    market = dm.VirtualBidding(**study(limit, real_time_slope_factor=factor, scenarios=table))
    found = dm.clear(market, [first, second])
    shares = "consumer_surplus", "producer_surplus", "congestion_rent"
    for end in "", "_change":
        total = sum(found.outputs[name + end] for name in shares) + found.trader_profit
        np.testing.assert_allclose(total, found.outputs["welfare" + end], rtol=0, atol=1e-7)


def test_a_sweep_of_fixed_bids_matches_highs():
    keys = study(generators={"bus": [1, 2], "cost_quadratic": [0.5, 1.25], "max": [400, 130]})
    bids = [-40, -10, 3, np.nan, 12]
    found = dm.sweep(dm.VirtualBidding(**keys, fixed_bid={1: 2}), {"fixed_bid.2": bids})
    assert list(found.status.values) == ["infeasible", "solved", "solved", "invalid", "solved"]
    expected = [highs(keys).objective(np.array([2, bid])) for bid in (-10, 3, 12)]
    np.testing.assert_allclose(found.trader_profit.dropna("fixed_bid.2"), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("most", "message"),
    [(190, "Day-ahead, without bids: .* short of supply by 20 MW"), (207, "scenario 25: .* 2 MW")],
)
def test_an_infeasible_study_names_the_auction(most, message):
    units = {"bus": [1, 2], "cost_quadratic": [0.5, 1.25], "max": most}
    result = dm.solve(dm.VirtualBidding(**study(generators=units)))
    assert result.status == "infeasible" and np.isnan(result.trader_profit)
    assert re.search(message, result.message)


def test_the_76_unit_system_against_highs(data):
    """Its merit order has gaps, so profit jumps. Every sixth scenario keeps HiGHS quick."""
    path, loads = data / "isone" / "case8_isone_19_1.m", evening_loads(data)[::6]
    keys = {"day_ahead_load": "scenario-mean", "real_time_slope_factor": 2, "bid_buses": [6]}
    result = solve(keys | {"grid": path, "scenarios": {"load": loads}, "bid_limit": 900})
    oracle = TwoSettlements(read_matpower(path), loads, 2, loads.mean(axis=0))

    def profit(bid):
        return oracle.objective(np.eye(8)[5] * bid)

    np.testing.assert_allclose(profit(np.asarray(result.bids)), result.trader_profit, rtol=1e-6)
    best = brute_force(profit, [-900], [900], 61, 2, 30)[0]
    assert 0.99 * result.trader_profit <= best <= result.trader_profit * (1 + 1e-6)
