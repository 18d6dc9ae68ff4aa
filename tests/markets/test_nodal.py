"""Nodal answers. Expected values come from HiGHS in angle form, or from arithmetic given here."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import diffmarket as dm
from bench.audit.nodal import audit
from bench.baselines.dcopf import DcOpf
from diffmarket.formats.matpower import read_matpower

TESTS = Path(__file__).parents[1]
CASES = json.loads((TESTS / "cases/nodal.json").read_text())


def pair(load=150.0, limit=100.0, **generators):
    """Bus 1 offers 200 MW at 10 $/MWh. Bus 2 has the load, and offers 100 MW at 30."""
    return {
        "buses": {"id": [1, 2], "load": [0.0, load]},
        "lines": {"from": [1], "to": [2], "reactance": [0.1], "limit": [limit]},
        "generators": {"bus": [1, 2], "cost_linear": [10, 30], "max": [200, 100]} | generators,
    }


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_known_answers(case, request):
    def located(path):
        public = path.startswith("data/")
        return request.getfixturevalue("data") / path[5:] if public else TESTS / path

    study = {key: value for key, value in case["study"].items() if key != "market"}
    files = {key: located(study[key]) for key in ("grid", "scenarios") if key in study}
    result = dm.solve(dm.Nodal(**study | files)).to_dict()
    assert result["status"] == ("solved" if case["solved"] else "infeasible")
    for name, expected in case.get("outputs", {}).items():
        got = result["outputs"][name]
        if isinstance(expected, dict):
            got = {key: got[int(key)] for key in expected}
        assert got == pytest.approx(expected, rel=case["rtol"], abs=case["atol"]), name


@pytest.mark.slow
def test_every_public_grid_clears_to_the_cost_of_highs_or_is_refused(data):
    paths = [*data.glob("pglib/**/*.m"), *data.glob("matpower/*.m")]
    assert len(paths) > 30
    for path in paths:
        if path.name == "case4gs.m":
            with pytest.raises(dm.InputError, match=r"no mpc\.gencost"):
                dm.Nodal(path)
            continue
        expected = DcOpf(read_matpower(path)).solve()
        swept = dm.sweep(dm.Nodal(path), {"load_scale": [1.0]}, outputs=["production_cost"])
        assert swept.status.item() == expected.status, path.name
        np.testing.assert_allclose(swept.production_cost, expected.cost, 1e-8, err_msg=path.name)


def test_random_grids_agree_with_highs():
    assert_clean(audit(range(20)), ["solve", "sweep"])


@pytest.mark.slow
def test_random_grids_agree_with_highs_under_vmap():
    assert_clean(audit([1, 4, 7], in_jax=[1, 4, 7]), ["vmap"])


def assert_clean(counts, ways):
    assert not [told for _, told in counts if told.startswith(("WRONG", "not", "another"))]
    assert min(counts[way, told] for way in ways for told in ("solved", "infeasible")) > 20


def test_pypowers_own_cases_give_pypowers_prices():
    from pypower.api import case30, ppoption, rundcopf

    case = case30()
    case["branch"][:, 5] *= 0.72
    result = dm.solve(dm.Nodal(case))
    expected = rundcopf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert np.ptp(expected["bus"][:, 13]) > 0.01
    assert result.production_cost == pytest.approx(expected["f"], rel=1e-6)
    np.testing.assert_allclose(result.price, expected["bus"][:, 13], rtol=1e-4)


def test_the_parts_of_a_congested_price():
    assert dm.solve(dm.Nodal(**pair())).to_dict()["outputs"] == {
        "production_cost": 2500,
        "price": {1: 10, 2: 30},
        "dispatch": {1: 100, 2: 50},
        "flow": {1: 100},
        "congestion_rent": 2000,
        "price_energy": {1: 10, 2: 10},
        "price_congestion": {1: 0, 2: 20},
        "shadow_price": {1: 20},
        "welfare": -2500,
        "generator_profit": {1: 0, 2: 0},
        "payment": {1: 0, 2: 4500},
    }


@pytest.mark.parametrize(
    ("study", "status", "message"),
    [
        (pair(load=320), "infeasible", "island of bus 1 is short of supply by 20 MW"),
        (pair(load=215), "infeasible", "line 1 most of all: the shortfall is at least 15 MW"),
        (pair(min=[90, 70]), "infeasible", "minimum output exceeds the load .* by 10 MW"),
        (pair() | {"scenarios": {2: [90, 230]}}, "infeasible", "Scenario 2: .* at least 30 MW"),
        (pair(limit=np.inf, min=[0, -np.inf], max=np.inf), "no-equilibrium", "no minimum"),
    ],
)
def test_no_answer_says_why(study, status, message):
    result = dm.solve(dm.Nodal(**study))
    assert result.status == status
    assert np.isnan(result.production_cost)
    assert re.search(message, result.message)


def test_reactances_that_cancel_give_no_answer():
    lines = {"from": [1, 1], "to": [2, 2], "reactance": [0.1, -0.1]}
    result = dm.solve(dm.Nodal(**pair() | {"lines": lines}))
    assert result.status == "not-converged"
    assert "singular" in result.message


@pytest.mark.parametrize(
    ("study", "marked"),
    [
        (pair(), set()),
        (
            pair(load=100),
            {"price", "price_congestion", "shadow_price", "congestion_rent", "payment"},
        ),
        (pair(cost_linear=[10, 10]), {"dispatch", "flow"}),
    ],
)
def test_outputs_that_are_not_unique_are_marked(study, marked):
    result = dm.solve(dm.Nodal(**study))
    assert set(result.not_unique) == marked
    assert result.kink == bool(marked)


def test_two_reference_buses_fix_a_flow_and_are_noted():
    case = read_matpower(TESTS / "cases/inputs/grid-costs.m")
    case["bus"][1, [1, 8]] = 3, -9.0
    result = dm.solve(dm.Nodal(case))
    assert result.flow[0] == pytest.approx(100 * np.radians(9) / 0.1)
    assert "several reference buses" in result.notes[0]


def test_isolated_buses_have_no_price():
    result = dm.solve(dm.Nodal(TESTS / "cases/inputs/grid-status.m"))
    assert np.isnan(result.price).tolist() == [False, True, False, False]


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({}, "give grid"),
        (pair() | {"grid": "case.m"}, "not both"),
        ({"grid": 5}, "must be a path"),
        ({"grid": {"bus": []}}, "has no baseMVA"),
        (pair(bus=[1, 3]), "generators row 2: there is no bus 3"),
        (pair(max=[1, 2, 3]), "generators.max has 3 entries"),
        (pair(cost=[1, 2]), "unknown key of generators 'cost'"),
        (pair(cost_quadratic=[0, -1]), r"generators.cost_quadratic.2 must be at least 0"),
        (pair(min=[0, 101]), r"generators.max.2 must be at least generators.min"),
        (pair(limit=-1), r"lines.limit.1 must be at least 0"),
        (pair(load=np.nan), r"buses.load.2 must be a finite number"),
        (pair() | {"scenarios": {3: [1.0]}}, "unknown bus id '3'"),
        (pair() | {"scenarios": {2: [1.0], "2": [2.0]}}, "two columns for bus 2"),
        (pair() | {"scenarios": {2: []}}, "at least one bus and one row"),
    ],
)
def test_bad_input_names_its_cause(study, message):
    with pytest.raises(dm.InputError, match=message):
        dm.Nodal(**study)


def test_changing_a_choice_keeps_the_numbers_and_scenarios():
    market = dm.Nodal(**pair(), scenarios={2: [50.0, 150.0]}).replace({"lines.limit.1": 120})
    result = dm.solve(market.replace(binding_limit=4))
    assert result.production_cost == pytest.approx((500 + 1200 + 900) / 2)
