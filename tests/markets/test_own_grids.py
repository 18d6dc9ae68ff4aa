"""Outages, shedding and spilling in `Nodal`, against known answers and HiGHS."""

import json
import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import diffmarket as dm
from bench.audit import outages
from bench.baselines.own_grids import cleared
from bench.baselines.virtual_bidding import case_of
from diffmarket.formats.matpower import read_matpower
from experiments import rts_gmlc
from tests.markets.three_towns import RELIEF, towns

FOLDER = Path(__file__).parents[1] / "cases"
CASES = json.loads((FOLDER / "own-grids.json").read_text())
CASES = [case for case in CASES if case["study"]["market"] == "nodal"]


def numbered(keys):
    """The oracle's case of a study with names."""
    number = {name: i + 1 for i, name in enumerate(keys["buses"]["id"])}
    keys = {table: dict(keys[table]) for table in ("buses", "lines", "generators")}
    for table, column in ("buses", "id"), ("lines", "from"), ("lines", "to"), ("generators", "bus"):
        keys[table][column] = [number[name] for name in keys[table][column]]
    return case_of(keys)


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_known_answers(case):
    result = dm.solve(dm.Nodal(**{k: v for k, v in case["study"].items() if k != "market"}))
    assert (result.status == "solved") == case["solved"]
    outputs = result.to_dict()["outputs"]
    for name, expected in case.get("outputs", {}).items():
        assert outputs[name] == pytest.approx(expected, abs=1e-7), name


@pytest.mark.parametrize(
    ("seeds", "least"),
    [([0, 1], 1), pytest.param([*range(10), 96, 138], 10, marks=pytest.mark.slow)],
)
def test_random_outages_and_relief_agree_with_highs(seeds, least):
    counts = outages.audit(seeds)
    assert not [told for _, told in counts if "WRONG" in told or "not-converged" in told]
    assert all(counts[way, "solved"] >= least for way in ("solve", "sweep", "own scenarios"))
    assert counts["sweep", "infeasible"] or len(seeds) < 10


@pytest.mark.slow
def test_random_outages_under_vmap_agree_with_highs():
    counts = outages.audit([5], [5])
    assert not [told for _, told in counts if "WRONG" in told or "not-converged" in told]
    assert counts["vmap", "solved"] >= 20


@given(st.integers(0, 10**6))
def test_payments_are_revenues_and_rent(seed):
    case, _, table = outages.draw(seed)
    market = dm.Nodal(case, **RELIEF)
    found = dm.sweep(market, scenarios=table[:10]).fillna(0)
    found = found.isel(scenario=(found.status == "solved").values)
    at_unit = found.price.sel(bus=case["gen"][:, 0].astype(int)).values
    paid = found.payment.sum("bus") + (found.price * found.spill_by_bus).sum("bus")
    earned = (at_unit * found.dispatch).sum("generator") + found.congestion_rent
    np.testing.assert_allclose(paid, earned, 1e-9, 1e-6)
    objective = found.production_cost + 1000 * found.shed + 40 * found.spill
    np.testing.assert_allclose(found.welfare, -objective, 1e-9, 1e-6)
    assert (found.price >= -40 - 1e-6).all()
    if "dcline" not in case:
        # What loads pay, less the rent, is the generators' profit and their cost.
        total = found.generator_profit.sum("generator") + found.production_cost
        np.testing.assert_allclose(paid - found.congestion_rent, total, 1e-9, 1e-6)


def test_every_outage_is_swept_without_compiling(compilations):
    keys = towns(110, **RELIEF)
    statuses = np.array(list(np.ndindex(2, 2, 2)), float)
    found = dm.sweep(dm.Nodal(**keys), {"lines.status": statuses})
    assert not compilations
    for i, status in enumerate(statuses):
        expected = cleared(numbered(keys), {"lines.status": status}, **RELIEF)
        assert found.welfare[i] == pytest.approx(-expected.cost)
        np.testing.assert_allclose(found.flow[i], expected.flow, atol=1e-8)
        assert not found.shadow_price[i][status == 0].any()


def test_one_compilation_serves_every_outage_with_its_gradient(compilations):
    keys = towns(110, **RELIEF)
    market, case = dm.Nodal(**keys), numbered(keys)
    both = jax.jit(jax.value_and_grad(lambda market: dm.solve(market).welfare))
    both(market)
    compilations.clear()
    for status in np.ndindex(2, 2, 2):
        rebuilt = market.replace({"lines.status": status, "generators.status.Wind": status[0]})
        welfare, gradient = both(rebuilt)
        changes = {"lines.status": status, "generators.status[0]": status[0]}
        costs = [
            cleared(case, changes | {"buses.load[2]": x}, **RELIEF).cost for x in (110, 110.01)
        ]
        assert welfare == pytest.approx(-costs[0])
        assert np.asarray(gradient.buses.load)[2] == pytest.approx((costs[0] - costs[1]) / 0.01)
    assert not compilations


def test_a_sweep_of_outages_has_derivatives():
    keys = towns(260, **RELIEF)
    table = {"lines.status.NE": [1, 0, 1, 1], "lines.status.ES": [1, 1, 0, 1], "East": [9, 9, 9, 5]}
    wrt = {
        "lines.limit.NS": ("lines.limit[2]", 90),
        "lines.reactance.NE": ("lines.reactance[0]", 0.1),
    }
    found = dm.sweep(dm.Nodal(**keys), scenarios=table, outputs=["shed"], wrt=list(wrt))
    for row, (first, second, load) in enumerate(zip(*table.values(), strict=True)):
        changes = {"lines.status": [first, second, 1], "buses.load[1]": load}
        for name, (address, value) in wrt.items():
            low, high = (
                cleared(numbered(keys), changes | {address: value * x}, **RELIEF).dispatch.sum()
                for x in (1 - 1e-5, 1 + 1e-5)
            )
            expected = (low - high) / (2e-5 * value)
            assert found[f"d_shed_d_{name}"][row] == pytest.approx(expected, 1e-5, 1e-5)


def test_a_bad_swept_status_makes_only_its_row_invalid():
    table = {"lines.status.NS": [1, 0.5, 0, np.nan, 1], "generators.status.Wind": [1, 1, 1, 1, 2]}
    found = dm.sweep(dm.Nodal(**towns(110)), scenarios=table)
    assert found.status.values.tolist() == ["solved", "invalid", "solved", "invalid", "invalid"]
    assert found.production_cost.values[[0, 2]] == pytest.approx([1200, 1200])


def test_an_island_has_its_own_reference_and_no_price_without_a_generator():
    result = dm.solve(dm.Nodal(**towns(0, {"status": [0, 0, 0]})))
    np.testing.assert_array_equal(result.price[1:], [30, np.nan])
    np.testing.assert_array_equal(result.price_energy[1:], [30, np.nan])
    short = dm.solve(dm.Nodal(**towns(7, {"status": [1, 0, 0]})))
    assert "the island of bus São Paulo is short of supply by 7 MW" in short.message
    assert "shortage_price" in short.message


def test_an_empty_island_is_no_kink():
    assert not dm.solve(dm.Nodal(**towns(0, {"status": [1, 0, 0]}))).kink


def test_messages_name_the_line_and_suggest_the_prices():
    assert re.search(r"line (NS|ES) most.*shortage_price", dm.solve(dm.Nodal(**towns(260))).message)
    assert "Set surplus_price" in dm.solve(dm.Nodal(**towns(9, (), {"min": [99, 0]}))).message


def test_shedding_that_ties_is_marked():
    result = dm.solve(dm.Nodal(**towns(450, {"limit": np.inf}, **RELIEF)))
    assert result.shed == pytest.approx(20)
    assert {"shed_by_bus", "payment"} <= set(result.not_unique)
    assert not {"shed", "price", "production_cost"} & set(result.not_unique)
    level = dm.solve(dm.Nodal(**towns(350, {"limit": np.inf}, shortage_price=30)))
    assert {"shed", "production_cost"} <= set(level.not_unique)
    assert "welfare" not in level.not_unique


def test_own_scenarios_take_any_address_and_weights():
    table = pd.DataFrame(
        {
            "time": ["2024-11-03 01:00", "2024-11-03 01:00", "2024-11-03 00:00"],
            "Weight": [1, 2, 5],
            "são paulo": [150, 180, 260],
            "lines.reactance.NS": [0.1, 0.25, 0.05],
            "lines.limit.NS": [90, 70, 100],
            "lines.status.ES": [1, 1, 0],
            "generators.cost_linear.Gas 1.2": [30, 45, 20],
        }
    )
    market = dm.Nodal(**towns(**RELIEF), scenarios=table)
    addresses = "buses.load[2]", "lines.reactance[2]", "lines.limit[2]", "lines.status[1]"
    rows = table.iloc[:, 2:].set_axis([*addresses, "generators.cost_linear[1]"], axis=1)
    each = [cleared(numbered(towns()), row, **RELIEF) for row in rows.to_dict("records")]
    for result in map(dm.solve, (market, market.replace(binding_limit=3))):
        for name in "price", "flow", "dispatch":
            expected = np.average([getattr(x, name) for x in each], 0, table.Weight)
            np.testing.assert_allclose(result.outputs[name], expected, atol=1e-8)


def test_a_matpower_row_can_be_switched_in_and_is_noted_until_then():
    case = read_matpower(FOLDER / "inputs" / "grid-status.m")
    market = dm.Nodal(case)
    unit, line = (np.flatnonzero(case[x][:, k] <= 0)[0] for x, k in (("gen", 7), ("branch", 10)))
    assert not dm.solve(market).notes
    larger = market.replace({f"generators.max[{unit}]": 700.0})
    for idle in larger, larger.replace(binding_limit=5):
        (note,) = dm.solve(idle).notes
        assert f"no effect: generator {unit + 1}." in note
    assert dm.sweep(market, {f"generators.max[{unit}]": [0, 700]}).attrs["notes"] == note
    assert dm.sensitivity(market, of="welfare", wrt=f"generators.max[{unit}]").message == note
    both = {f"generators.max[{unit}]": [700], f"generators.status[{unit}]": [0, 1]}
    assert "notes" not in dm.sweep(market, both).attrs

    changes = {f"generators.status[{unit}]": 1, f"lines.status[{line}]": 1}
    result, expected = dm.solve(market.replace(changes)), cleared(case, changes)
    assert not result.notes
    assert result.production_cost == pytest.approx(expected.cost)
    assert expected.cost != pytest.approx(cleared(case, {}).cost)
    np.testing.assert_allclose(result.flow, expected.flow, atol=1e-8)


def test_a_status_has_no_derivative():
    with pytest.raises(dm.InputError, match="0 or 1, so it has no derivative"):
        dm.sensitivity(dm.Nodal(**towns()), of="price", wrt="lines.status.NS")


def test_the_year_of_rts_gmlc(data):
    tables, hours = rts_gmlc.system(data)
    found = dm.sweep(dm.Nodal(**tables, **RELIEF), scenarios=hours, outputs=["production_cost"])
    assert (found.status == "solved").sum() == 8784
    assert found.production_cost.mean() == pytest.approx(54_082.62, abs=0.01)
