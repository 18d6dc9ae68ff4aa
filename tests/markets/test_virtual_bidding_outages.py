"""Virtual bids when wind, outages and offers differ by scenario, against HiGHS."""

import json
from pathlib import Path

import numpy as np
import pytest

import diffmarket as dm
from bench.baselines.own_grids import changed, with_relief
from bench.baselines.virtual_bidding import TwoSettlements, brute_force, case_of
from diffmarket.engine.parameters import Resolver
from diffmarket.engine.sentences import input_notes
from tests.markets.three_towns import RELIEF, towns

FOLDER = Path(__file__).parents[1]
GRID = {
    "buses": {"id": [1, 2, 3], "load": [20, 60, 150]},
    "lines": {"from": [1, 2, 1], "to": [2, 3, 3], "reactance": [0.1] * 3, "limit": [500, 120, 90]},
    "generators": {
        "bus": [1, 2, 3],
        "cost_linear": [2, 20, 35],
        "cost_quadratic": [0.01, 0.1, 0.3],
        "max": [140, 200, 60],
    },
}
#: Wind falls below its schedule, a unit must run above its own, a line fails, a bus is cut off.
TABLE = {
    "buses.load[2]": [150, 135, 170, 140, 95],
    "generators.max[0]": [140, 60, 190, 150, 120],
    "generators.min[1]": [0, 0, 97, 0, 0],
    "generators.cost_quadratic[2]": [0.3, 0.5, 0.3, 0.2, 0.3],
    "lines.status[2]": [1, 1, 1, 0, 0],
    "lines.status[1]": [1, 1, 1, 1, 0],
    "lines.reactance[0]": [0.1, 0.1, 0.2, 0.1, 0.1],
}
WEIGHT = [8, 4, 4, 2, 0.2]
PRICES = {"shortage_price": 300.0, "surplus_price": 10.0}
RISK = {"weight": 0.4, "level": 0.7}


def market_of(**keys):
    table = TABLE | {"weight": WEIGHT}
    return dm.VirtualBidding(**GRID, **PRICES, real_time_slope_factor=2, scenarios=table, **keys)


def highs(changes=()):
    case = changed(case_of(GRID), dict(changes))
    rows = [dict(zip(TABLE, row, strict=True)) for row in zip(*TABLE.values(), strict=True)]
    cases = [with_relief(changed(case, row), **PRICES) for row in rows]
    loads = [own["bus"][:, 2] for own in cases]
    return TwoSettlements(with_relief(case, **PRICES), loads, 2, weights=WEIGHT, cases=cases)


def assert_accounts_add_up(result):
    for kind in "", "_change":
        shares = "consumer_surplus", "producer_surplus", "congestion_rent"
        total = result.trader_profit + sum(result.outputs[name + kind] for name in shares)
        np.testing.assert_allclose(total, result.outputs["welfare" + kind], 1e-10, 1e-7)


@pytest.mark.slow
def test_the_known_answer():
    case = json.loads((FOLDER / "cases" / "own-grids.json").read_text())[-1]
    keys = {k: v for k, v in case["study"].items() if k != "market"}
    result = dm.solve(dm.VirtualBidding(**keys | {"scenarios": FOLDER / keys["scenarios"]["file"]}))
    outputs = result.to_dict()["outputs"]
    for name, expected in case["outputs"].items():
        assert outputs[name] == pytest.approx(expected), name
    assert_accounts_add_up(result)


def test_fixed_bids_clear_as_in_highs_and_the_accounts_add_up():
    market, oracle = market_of(fixed_bid={}), highs()
    # The last bids make the day-ahead auction shed, and spill.
    for bid in [0, 0, 0], [15, -10, 25], [-30, 5, -12], [0, 0, -140], [280, 0, 0]:
        result = dm.solve(market.replace(fixed_bid=bid))
        ahead, later = oracle.prices(np.array(bid, float))
        np.testing.assert_allclose(result.price_day_ahead, ahead, 1e-6)
        np.testing.assert_allclose(result.price_real_time, oracle.weights @ later, 1e-6)
        assert result.shed == pytest.approx(0.2 * 35 / 18.2)
        assert_accounts_add_up(result)


@pytest.mark.slow
def test_the_best_bid_under_cvar_and_its_derivative():
    market = market_of(bid_buses=[1, 3], bid_limit=40, risk=RISK)
    result, oracle = dm.solve(market), highs()
    assert result.status == "solved"
    assert_accounts_add_up(result)

    def objective(bids, oracle=oracle):
        return oracle.objective(np.array([bids[0], 0, bids[1]]), risk=RISK)

    np.testing.assert_allclose(result.trader_objective, objective(np.asarray(result.bids)), 1e-6)
    best, _ = brute_force(objective, [-40, -40], [40, 40], 9)
    assert 1 < best <= result.trader_objective * (1 + 1e-6)

    data = np.asarray(market.scenarios.data)
    for wrt, value in ("generators.cost_linear[1]", 20.0), ("scenarios.data[1,0]", data[1, 0]):
        low, high = (dm.solve(market.replace({wrt: value + step})) for step in (-1e-3, 1e-3))
        for name in "bid", "trader_cvar":
            expected = (high.outputs[name] - low.outputs[name]) / 2e-3
            np.testing.assert_allclose(
                dm.sensitivity(market, of=name, wrt=wrt), expected, 1e-4, 1e-6
            )
        assert abs(expected) > 1e-3


@pytest.mark.slow
def test_price_takers_close_the_spread_under_outages():
    result = dm.solve(market_of(bid_buses=[1, 3], bid_limit=200, virtual_bidders="competitive"))
    assert result.status == "solved"
    later = highs().prices(np.asarray(result.bid))[1]
    np.testing.assert_allclose(result.price_real_time, np.average(later, 0, WEIGHT), 1e-6)
    np.testing.assert_allclose(np.asarray(result.spread)[[0, 2]], 0, atol=1e-7)
    assert_accounts_add_up(result)


@pytest.mark.slow
def test_one_short_scenario_no_longer_voids_a_study():
    keys = towns(150, {"limit": np.inf}, scenarios={"São Paulo": [150, 430.33]}, fixed_bid={})
    result = dm.solve(dm.VirtualBidding(**keys, **RELIEF))
    np.testing.assert_allclose([result.shed, result.price_real_time[0]], [0.165, 505])
    assert_accounts_add_up(result)


@pytest.mark.slow
def test_the_payoff_curve_passes_through_a_bid_on_a_jump():
    """Buying 140.3 MW exhausts the wind. Each earns 30 less 10 $/MWh; beyond that, none does."""
    keys = towns(149.7, {"limit": np.inf}, scenarios={"generators.max.Wind": [100, 110]})
    market = dm.VirtualBidding(**keys, bid_buses=["East"], bid_limit=200)
    result = dm.solve(market)
    assert result.jump
    (curve,) = market.payoff_curves(result.bids)
    assert np.interp(curve.chosen, curve.choices, curve.payoffs) == pytest.approx(20 * 140.3)
    assert np.nanmax(curve.payoffs) == pytest.approx(20 * 140.3)


def notes_of(*swept, **keys):
    market = dm.VirtualBidding(**towns(bid_limit=1) | keys)
    return " ".join(input_notes(market, list(map(Resolver(market).find, swept))))


def test_a_forecast_far_from_the_mean_is_noted():
    far = {"São Paulo": [100, 120]}
    assert "scenario-mean" in notes_of(scenarios=far)
    assert "scenario-mean" in notes_of("bid_limit", scenarios=far)
    assert not notes_of("São Paulo", scenarios=far)
    assert not notes_of(scenarios=far, day_ahead_load="scenario-mean")
    assert not notes_of(scenarios={"São Paulo": [100, 204]})


def test_a_slope_factor_without_effect_is_noted():
    keys = {"scenarios": {"East": [9, 11]}, "real_time_slope_factor": [2, 1]}
    curved = [towns(generators={"cost_quadratic": x})["generators"] for x in ([0, 1], [1, 0])]
    assert "real_time_slope_factor has no effect" in notes_of(**keys, generators=curved[0])
    assert not notes_of(**keys, generators=curved[1])
