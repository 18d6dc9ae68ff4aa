"""Sweeps of the nodal market, against HiGHS run on each point."""

import copy

import numpy as np
import pandas as pd
import pytest

import diffmarket as dm
from bench.baselines.dcopf import DcOpf
from bench.baselines.random_grids import random_case
from diffmarket.solvers.dispatch import family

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
def test_wide_load_scenarios(curved, monkeypatch):
    if not curved:  # As on a large grid, where a sample of the scenarios goes first.
        monkeypatch.setattr(family, "_MANY_ROWS", 0)
        monkeypatch.setattr(family, "_SAMPLE", 10)
    case = grid(curved)
    table, oracle = loads(case, 120), DcOpf(case)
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


def test_an_unknown_bus_is_an_error():
    with pytest.raises(dm.InputError, match="999"):
        dm.sweep(dm.Nodal(grid(False)), scenarios={999: [1.0]})
