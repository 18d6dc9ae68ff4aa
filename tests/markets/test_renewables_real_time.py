"""The real-time curve, against SciPy's integration of its ODE and the game's own definition."""

import numpy as np
import pytest
from scipy.integrate import quad

import diffmarket as dm
from bench.baselines.renewables import real_time
from tests.renewables_cases import CASES, market, study

pytestmark = pytest.mark.xdist_group("renewables")
FIVE, TWO = "curve-five-suppliers-one-short", "curve-two-suppliers-flat-step"


def solve(name, values, **changes):
    return dm.solve(market(name, capacity={"distribution": "fixed", "values": values}, **changes))


@pytest.mark.parametrize(
    "values",
    [[50, 30, 22, 70, 38], [40, 40, 40, 40, 40], [10, 5, 60, 60, 15], [11, 12, 13, 14, 300]],
    ids=["unlike", "all-tied", "no-room-and-a-tie", "flat-step"],
)
def test_the_curve_solves_its_ode(values):
    result = solve(FIVE, values)
    rooms, net_demand = np.maximum(np.subtract(values, 10.0), 0), study(FIVE)["net_demand"]
    prices, run_out = real_time(rooms, 1.0, 12.0, net_demand, rtol=1e-11)
    np.testing.assert_allclose(result.curve_price, prices, rtol=1e-6)
    np.testing.assert_allclose(result.capacity_price, run_out, rtol=1e-6)
    served = result.curve_supply.sum(axis=1) + np.maximum(result.curve_price - 12, 0)
    np.testing.assert_allclose(served, net_demand, rtol=1e-7)


def test_no_supplier_gains_by_moving_the_price():
    rooms, levels = np.array([40, 0, 12, 60, 28]), np.linspace(1, 220, 120)
    parts = [dm.solve(market(FIVE, net_demand=part)) for part in levels.reshape(-1, 6)]
    price = np.concatenate([part.curve_price for part in parts])
    supply = np.concatenate([part.curve_supply for part in parts])
    # At net demand i, moving the price to that of point j leaves a supplier this much to sell.
    left = supply + (levels[:, None] - levels)[..., None]
    revenue = np.where(left <= rooms + 1e-9, price[:, None] * left, 0.0)
    np.testing.assert_allclose(revenue.max(axis=1), price[:, None] * supply, 1e-7, 1e-6)


def test_suppliers_keep_their_order():
    values, order = np.array([50.0, 6, 22, 70, 38]), [3, 0, 4, 1, 2]
    result, other = solve(FIVE, values), solve(FIVE, values[order])
    for name in "profit", "capacity_price", "curve_supply":
        np.testing.assert_allclose(other.outputs[name], result.outputs[name][..., order], 1e-12)


def test_suppliers_keep_their_names():
    named = market(
        TWO,
        capacity={"distribution": "fixed", "values": {"west": 25, "east": 70}},
        day_ahead={"price": 20, "commitment": {"east": 12, "west": 10}},
    ).replace({"capacity.values.east": 60})
    assert named.axes()["supplier"].labels == ("west", "east")
    assert named.capacity["values"].tolist() == [25, 60]
    assert named.day_ahead.commitment.tolist() == [10, 12]


def test_production_cost_is_the_area_under_what_conventional_supply_produces():
    # 50 MW clear day-ahead, 30 of them conventional, and the rooms are 15 and 60. Conventional
    # supply grows from a net demand of 55: by half of each MW, and from 95 by all of it.
    def cost(demand):
        output = np.interp(demand - 50, [-30, 0, 55, 95, 1095], [0, 30, 30, 50, 1050])
        return 5 * output + output**2 / 4

    half = 25 * np.sqrt(3)
    for mean in 45, 120:
        result = dm.solve(market(TWO, demand={"distribution": "uniform", "mean": mean, "std": 25}))
        area = quad(cost, mean - half, mean + half, points=[20, 50, 105, 145])[0]
        np.testing.assert_allclose(result.production_cost, area / (2 * half), rtol=1e-10)


def test_the_price_jumps_as_the_second_room_vanishes():
    before, at = solve(TWO, [10 + 1e-9, 70]), solve(TWO, [10, 70])
    assert (bool(before.jump), bool(at.jump)) == (False, True)
    # Alone, the larger supplier offers its 60 MW at zero, and not on a flat step at 20 $/MWh.
    np.testing.assert_allclose(before.curve_price[1:3], 20, rtol=1e-9)
    np.testing.assert_array_equal(at.curve_price[1:3], 0)


@pytest.mark.slow
def test_sampled_capacities_keep_the_jumps_in_derivatives():
    name = "expectation-random-capacity"
    found = dm.sensitivity(
        market(name, capacity_samples=2048), of="price_real_time", wrt="day_ahead.price"
    )
    np.testing.assert_allclose(found, CASES[name]["derivatives"][0]["value"], atol=1e-3)
