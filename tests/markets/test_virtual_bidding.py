"""The traders' answers. Nearly all use Kim's two buses, so that each kind compiles once."""

import json
import re
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import diffmarket as dm
from bench.baselines.virtual_bidding import TwoSettlements, brute_force, case_of
from diffmarket.formats.matpower import read_matpower
from experiments.kim_new_england import evening_loads

# The laws' specimen has the same shape, so one worker compiles it for both.
pytestmark = pytest.mark.xdist_group("virtual-bidding")
slow = pytest.mark.slow

CASES = json.loads((Path(__file__).parents[1] / "cases" / "virtual-bidding.json").read_text())
CASES = {case["name"]: case for case in CASES}
SHIFTS = np.array([[u, v] for u in range(-8, 9, 4) for v in range(-8, 9, 4)])
#: The best bid with an 88 MW line, which it just fills.
KINK = np.array([Fraction(179, 123), Fraction(-322, 123)])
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


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name.startswith("two-bus") else slow)
        for name in CASES
        if name not in ("two-bus-fixed-bid", "two-bus-optimum-on-a-kink")
    ],
)
def test_known_answers(name):
    found = dm.solve(market_of(name)).to_dict()
    assert found["status"] == "solved"
    assert_outputs(found["outputs"], CASES[name])


def test_clearing_at_a_known_bid():
    found = dm.clear(dm.VirtualBidding(**study(84)), {1: 2, 2: -5})
    assert_outputs(found.to_dict()["outputs"], CASES["two-bus-fixed-bid"])


def exact_prices(load, schedule=None, limit=88):
    """Prices and outputs of the two buses. Marginal costs are g and 2.5 g, and k is 2."""
    total = sum(load)
    first, second = schedule or (total, total)

    def marginal(y):
        return y + max(y - first, 0), Fraction(5, 2) * (total - y + max(total - y - second, 0))

    # The two marginal costs meet on one of four straight lines, by who is above schedule.
    meetings = [
        (Fraction(5, 2) * (total + b * (total - second)) + a * first)
        / (1 + a + Fraction(5, 2) * (1 + b))
        for a in (0, 1)
        for b in (0, 1)
    ]
    y = min(next(y for y in meetings if len(set(marginal(y))) == 1), load[0] + limit)
    return np.array(marginal(y)), (y, total - y)


def exact_accounts(bid, limit=88):
    """The trader's expected profit and what consumers pay, in rational arithmetic."""
    ahead, schedule = exact_prices(200 - bid, limit=limit)
    shifts = SHIFTS.astype(object)
    later = np.array([exact_prices(200 + shift, schedule, limit)[0] for shift in shifts])
    return (ahead - later).sum(axis=0) @ bid / 25, 200 * ahead.sum() + (later * shifts).sum() / 25


def test_the_listed_bid_on_a_kink_is_not_the_optimum():
    """The case's bid is 1e-4 MW along the kink from the top. That costs the trader next to
    nothing, but moves the consumers' surplus by more than the case's own tolerance."""
    case, step = CASES["two-bus-optimum-on-a-kink"], Fraction(1, 1000)
    listed = np.array([Fraction(str(bid)) for bid in case["outputs"]["bid"].values()])
    top, payment = exact_accounts(KINK)
    assert exact_prices(200 - KINK)[1][0] + KINK[0] - 200 == 88
    assert round(top, 10) == Fraction("14.2616492451")
    assert round(exact_accounts(listed)[0], 10) == Fraction("14.2616491852")
    # Rounding to eight decimals took that bid just off the kink. Put back, it still earns less.
    listed[1] = (2 * listed[0] - 16) / 5
    assert round(exact_accounts(listed)[0], 10) == Fraction("14.2616492196")

    # Along the kink profit is a parabola that is symmetric about this bid. Across it, it falls.
    along, across = step * np.array([5, 2], object), step * np.array([2, -5], object)
    assert exact_accounts(KINK + along)[0] == exact_accounts(KINK - along)[0] < top
    assert max(exact_accounts(KINK + side * across * step)[0] for side in (1, -1)) < top

    change = exact_accounts(0 * KINK)[1] - payment
    error = abs(change - case["outputs"]["consumer_surplus_change"])
    assert error > case["atol"] + case["rtol"] * abs(change)


def test_an_optimum_on_a_kink_is_exact():
    result, (profit, payment) = solve(study()), exact_accounts(KINK)
    expected = np.array([*KINK, profit, exact_accounts(0 * KINK)[1] - payment], float)
    found = [*result.bids, result.trader_profit, result.consumer_surplus_change]
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert "on a kink" in result.notes[0]
    assert not result.jump
    assert not result.not_unique


def test_the_listed_derivative_on_a_kink_is_the_mean_of_two_slopes():
    """Loads of 192 and 200 MW just fill the line in real time, so the best profit has a corner."""

    def slope(step):
        # The bid follows the kink. Profit is level along it, so the way it does so is immaterial.
        moved = exact_accounts(KINK - step * np.array([0, Fraction(7, 5)]), 88 + step)[0]
        return float((moved - exact_accounts(KINK)[0]) / step)

    left, right = (slope(Fraction(side, 10**12)) for side in (-1, 1))
    listed = CASES["two-bus-optimum-on-a-kink"]["derivatives"][0]["value"]
    np.testing.assert_allclose([left, right], [0.305691, 0.625691], atol=1e-6)
    np.testing.assert_allclose((left + right) / 2, listed, rtol=1e-2)  # the case's own tolerance
    found = dm.sensitivity(dm.VirtualBidding(**study()), of="trader_profit", wrt="lines.limit")
    assert found.kink.all()
    assert min(abs(found.item() - one) for one in (left, right)) < 1e-9


def test_only_the_total_is_unique_without_congestion():
    result = solve(study(1000))
    np.testing.assert_allclose(result.bids, [-4 / 7, -4 / 7], rtol=1e-9)
    assert "bid" in result.not_unique
    assert "virtual_bid" not in result.not_unique


def test_flat_offers_put_the_bid_on_a_jump():
    """By hand: buy 3 MW at 10. Real time is at 50 in the 10 of 25 scenarios above 403 MW."""
    keys = study(1000, generators=FLAT)
    result = solve(keys)
    np.testing.assert_allclose([result.virtual_bid, result.trader_profit], [-3, 48], rtol=1e-6)
    np.testing.assert_allclose(result.price_day_ahead, 10)
    assert result.jump
    assert "jump" in result.notes[0]
    np.testing.assert_allclose(dm.clear(dm.VirtualBidding(**keys), result.bids).spread, -16)
    assert dm.sensitivity(dm.VirtualBidding(**keys), of="bid", wrt="lines.limit").isnull().all()


def test_price_takers_set_the_price_inside_a_jump():
    result = solve(study(1000, generators=FLAT, virtual_bidders="competitive"))
    np.testing.assert_allclose([result.virtual_bid, *result.price_day_ahead], [-3, 26, 26])


@pytest.mark.parametrize(
    "keys",
    [
        study(88),
        study(90, real_time_slope_factor=9, scenarios={"half_width": [3, 30], "points": 5}),
        study(203, generators=FLAT | {"cost_quadratic": [0, 0.3]}),
        study(205, generators=FLAT),
        study(88, risk={"weight": 0.5, "level": 0.7}),
        study(90, virtual_bidders=3),
        study(1000, generators=FLAT, virtual_bidders=3),
    ],
    ids=[
        "kink",
        "steep",
        "one flat unit",
        "flat",
        "cvar",
        "cournot on a kink",
        "cournot on a jump",
    ],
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
    result = solve(study(90, virtual_bidders=3))
    np.testing.assert_allclose(
        [*result.flow_day_ahead, *result.shadow_price_day_ahead], [90, 0], atol=1e-9
    )
    assert "on a kink" in result.notes[0]


@pytest.mark.parametrize(
    "keys",
    [
        {},
        pytest.param({"virtual_bidders": 3}, marks=slow),
        pytest.param({"virtual_bidders": "competitive"}, marks=slow),
        pytest.param({"risk": {"weight": 0.5, "level": 0.7}}, marks=slow),
    ],
    ids=["one", "cournot", "competitive", "cvar"],
)
def test_derivatives_follow_the_traders(keys):
    for limit in 84.3, 89.3:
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


@pytest.mark.parametrize("first", [-40, np.nan, np.inf, 1e300])
def test_a_sweep_of_fixed_bids_matches_highs_and_compiles_one_solver(first, compilations):
    keys = study(generators={"bus": [1, 2], "cost_quadratic": [0.5, 1.25], "max": [400, 130]})
    bids = [first, -10, 3, np.nan, -40, 12]
    found = dm.sweep(dm.VirtualBidding(**keys, fixed_bid={1: 2}), {"fixed_bid.2": bids})
    assert not {"jit(_find)", "jit(_cold)"} & {*compilations}
    failure = "infeasible" if np.isfinite(first) else "invalid"
    statuses = [failure, "solved", "solved", "invalid", "infeasible", "solved"]
    assert list(found.status.values) == statuses
    idle = dm.sweep(dm.VirtualBidding(**keys, fixed_bid={}), {"fixed_bid.2": [0.0]})
    without = (found.welfare - found.welfare_change).dropna("fixed_bid.2")
    np.testing.assert_allclose(without, idle.welfare.item(), rtol=1e-12)
    expected = [highs(keys).objective(np.array([2, bid])) for bid in (-10, 3, 12)]
    np.testing.assert_allclose(found.trader_profit.dropna("fixed_bid.2"), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("most", "message"),
    [(190, "Day-ahead, without bids: .* short of supply by 20 MW"), (207, "scenario 25: .* 2 MW")],
)
def test_an_infeasible_study_names_the_auction(most, message):
    units = {"bus": [1, 2], "cost_quadratic": [0.5, 1.25], "max": most}
    result = dm.solve(dm.VirtualBidding(**study(generators=units)))
    assert result.status == "infeasible"
    assert np.isnan(result.trader_profit)
    assert re.search(message, result.message)


@slow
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
