"""Sweeps of the nodal market, against HiGHS run on each point."""

import copy

import numpy as np
import pandas as pd
import pytest

import diffmarket as dm
from bench.baselines.dcopf import DcOpf
from bench.baselines.random_grids import random_case

OUTPUTS = ["production_cost", "price", "dispatch", "flow", "shadow_price", "congestion_rent"]


def grid(curved):
    rng = np.random.default_rng(3)
    case = random_case(rng, 40, odd=False, congestion=1.2)
    count = len(case["gen"])
    slopes = curved * rng.uniform(0.01, 0.1, count) * (np.arange(count) % 2)
    case["gencost"] = np.c_[
        np.tile([2, 0, 0, 3], (count, 1)), slopes, rng.uniform(5, 50, (count, 2))
    ]
    return case


def loads(case, count):
    rng = np.random.default_rng(0)
    table = (
        case["bus"][:, 2] * rng.uniform(0.5, 2.4, (count, 1)) * rng.uniform(0.7, 1.3, (count, 40))
    )
    return pd.DataFrame(table, columns=case["bus"][:, 0].astype(int))


def assert_matches(point, expected):
    assert point.status == expected.status
    if expected.status != "solved":
        assert np.isnan(point.price).all()
        return
    assert point.production_cost.item() == pytest.approx(expected.cost, rel=1e-8)
    np.testing.assert_allclose(point.price, expected.price, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(point.dispatch, expected.dispatch, atol=1e-4)
    np.testing.assert_allclose(point.flow, expected.flow, atol=1e-4)
    rent = point.shadow_price.values @ point.flow.values
    assert point.congestion_rent.item() == pytest.approx(rent, abs=1e-5)


@pytest.mark.parametrize("curved", [False, True])
def test_wide_load_scenarios(curved):
    case = grid(curved)
    table, oracle = loads(case, 300), DcOpf(case)
    swept = dm.sweep(dm.Nodal(case), scenarios=table.iloc[:, ::-1], outputs=OUTPUTS)
    assert set(swept.status.values) == {"solved", "infeasible"}
    assert (np.abs(swept.shadow_price) > 0).any("scenario").sum() > 3
    for i, load in enumerate(table.to_numpy()):
        assert_matches(swept.isel(scenario=i), oracle.solve(load))


@pytest.mark.parametrize("wild", [1e7, 1e14, -1e300, np.inf, np.nan])
def test_a_wild_scenario_changes_no_other(wild):
    market, table = dm.Nodal(grid(True)), loads(grid(True), 30)
    calm = dm.sweep(market, scenarios=table, outputs=OUTPUTS).drop_isel(scenario=4)
    table.iloc[4, 7] = wild
    swept = dm.sweep(market, scenarios=table, outputs=OUTPUTS)
    assert swept.status[4] == ("infeasible" if np.isfinite(wild) else "invalid")
    for name in OUTPUTS:
        np.testing.assert_allclose(swept[name].drop_isel(scenario=4), calm[name], 1e-9, 1e-7)


@pytest.mark.parametrize("with_costs", [False, True], ids=["together", "in turn"])
def test_limits_scale_and_costs(with_costs):
    case, rng, count = grid(True), np.random.default_rng(1), 16
    base = dm.solve(dm.Nodal(case))
    line, unit = np.abs(base.shadow_price).argmax(), np.asarray(base.dispatch).argmax()
    cells = {
        f"lines.limit[{line}]": ("branch", line, 5),
        f"generators.max[{unit}]": ("gen", unit, 8),
        str(int(case["bus"][np.argmax(case["bus"][:, 2]), 0])): (
            "bus",
            case["bus"][:, 2].argmax(),
            2,
        ),
    }
    if with_costs:
        cells[f"generators.cost_linear[{unit}]"] = "gencost", unit, 5
        cells[f"lines.reactance[{line}]"] = "branch", line, 3
    table = {key: case[t][r, c] * rng.uniform(0.5, 2, count) for key, (t, r, c) in cells.items()}
    table["load_scale"] = rng.uniform(0.7, 1.1, count)
    table[f"lines.limit[{line}]"][:2] = -1.0, np.inf
    swept = dm.sweep(dm.Nodal(case), scenarios=table, outputs=OUTPUTS)
    assert swept.status[0] == "invalid"
    assert (swept.status == "solved").sum() > count / 2
    for i in range(1, count):
        own = copy.deepcopy(case)
        for key, (name, row, column) in cells.items():
            own[name][row, column] = table[key][i]
        expected = DcOpf(own).solve(own["bus"][:, 2] * table["load_scale"][i])
        assert_matches(swept.isel(scenario=i), expected)


def test_a_swept_derivative_is_the_price():
    market, table = dm.Nodal(grid(True)), loads(grid(True), 6)
    swept = dm.sweep(market, scenarios=table, outputs=["production_cost"], wrt=["buses.load"])
    price = dm.sweep(market, scenarios=table, outputs=["price"], verify=False)
    assert "unverified" in price.status
    (derivative,) = (swept[name] for name in swept if name.startswith("d_"))
    np.testing.assert_allclose(derivative, price.price, rtol=1e-8)


def two_buses(costs=(10, 30), quadratic=0.0):
    """Bus 1 offers 200 MW, of which the line carries 100 to the load at bus 2."""
    return dm.Nodal(
        buses={"id": [1, 2], "load": [0.0, 100.0]},
        lines={"from": [1], "to": [2], "reactance": [0.1], "limit": [100.0]},
        generators={"bus": [1, 2], "cost_linear": costs, "cost_quadratic": quadratic, "max": 200},
    )


@pytest.mark.parametrize("others", [[20.0, 60.0], [130.0, 190.0], np.linspace(101, 190, 400)])
def test_on_a_kink_a_sweep_gives_the_price_of_solve_whatever_its_neighbours(others):
    alone = dm.solve(two_buses())
    swept = dm.sweep(two_buses(), scenarios={2: [*others, 100.0]}, outputs=["price"])
    assert alone.kink
    assert swept.kink.values.tolist() == [False] * len(others) + [True]
    np.testing.assert_array_equal(swept.price[-1], alone.price)


def test_what_is_not_unique_has_no_derivative():
    """At a load of 100 the price at bus 1 is 10 + 0.02 × 100, and that at bus 2 is open."""
    options = {"outputs": ["price", "production_cost"], "wrt": ["buses.load.2"]}
    swept = dm.sweep(two_buses(quadratic=0.01), scenarios={2: [80, 100, 120, 999]}, **options)
    assert swept.kink.values.tolist() == [False, True, False, False]
    expected = [[0.02, 0.02], [0, 0.02], [np.nan, np.nan]]
    slopes = swept["d_price_d_buses.load.2"].values
    np.testing.assert_allclose(slopes[[0, 2, 3]], expected, atol=1e-12)
    assert np.isnan(slopes[1]).tolist() == [False, True]
    assert swept["d_production_cost_d_buses.load.2"][1].round(9) in (12, 30)


@pytest.mark.parametrize(
    ("outputs", "wrt", "marked"),
    [
        (["price", "production_cost"], [], False),
        (["price"], ["load_scale"], False),
        (["price", "dispatch"], [], True),
        (["production_cost"], ["generators.cost_linear"], True),
    ],
)
def test_tied_offers_mark_only_what_they_leave_open(outputs, wrt, marked):
    swept = dm.sweep(two_buses([10, 10]), scenarios={2: [50, 70]}, outputs=outputs, wrt=wrt)
    assert swept.kink.dtype == bool
    assert swept.kink.values.tolist() == [marked] * 2
    assert list(swept.data_vars)[-1] == "kink"


def test_a_year_of_loads_and_costs_compiles_nothing(compilations):
    market, table = dm.Nodal(grid(True)), loads(grid(True), 8760) * 0.6
    table["generators.cost_linear.1"] = np.linspace(5, 50, 8760)
    compilations.clear()
    assert (dm.sweep(market, scenarios=table).status == "solved").mean() > 0.9
    assert compilations == []


def test_an_unknown_bus_is_an_error():
    with pytest.raises(dm.InputError, match="999"):
        dm.sweep(dm.Nodal(grid(False)), scenarios={999: [1.0]})


def test_hours_cleared_by_the_merit_order_equal_each_alone():
    """Offers tie, capacities vary and reach 0, and the line binds in only some hours."""
    rng = np.random.default_rng(0)
    market = dm.Nodal(
        buses={"id": [1, 2], "load": [20, 100]},
        lines={"from": [1], "to": [2], "reactance": [0.1], "limit": [110]},
        generators={
            "bus": [1, 2, 1, 2, 2],
            "cost_linear": [0, 0, 9, 9, 30],
            "min": [0, 0, 5, 0, 0],
        },
    ).replace({"generators.max": [50, 50, 60, 60, np.inf]})
    table = {
        "2": rng.uniform(10, 260, 60).round(-1),
        "generators.max.1": rng.choice([0, 50, 95], 60),
    }
    swept = dm.sweep(market, scenarios=table, outputs=["price", "dispatch", "flow"])
    assert 0 < (abs(swept.flow) > 109.99).sum() < 30
    for i in range(60):
        alone = dm.solve(market.replace({name: column[i] for name, column in table.items()}))
        for name in "price", "dispatch", "flow":
            np.testing.assert_allclose(swept[name][i], alone.outputs[name], atol=1e-9)
        assert swept.kink[i] == bool({"price", "dispatch", "flow"} & set(alone.not_unique))
