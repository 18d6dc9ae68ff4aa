"""Derivatives of the compiled solve, against central differences of HiGHS."""

import copy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmarket as dm
from bench.baselines.dcopf import DcOpf
from diffmarket.formats.matpower import read_matpower

EXAMPLE = Path(dm.__file__).parent / "examples/nodal-grid.m"
SCENARIOS = {50: [380.0, 300.0, 440.0]}
#: Each address as a table and a column of the case, with the size of a small step.
COLUMNS = {
    "buses.load": ("bus", 2, 1e-2),
    "lines.limit": ("branch", 5, 1e-2),
    "lines.reactance": ("branch", 3, 1e-5),
    "generators.cost_linear": ("gencost", 5, 1e-2),
    "generators.cost_quadratic": ("gencost", 4, 1e-6),
    "generators.min": ("gen", 9, 1e-2),
    "generators.max": ("gen", 8, 1e-2),
}


@pytest.fixture(scope="module")
def case():
    """The shipped grid with a tap, a phase shift, a shunt, a binding angle limit and a DC line."""
    case = read_matpower(EXAMPLE)
    case["gencost"][[0, 3], :7] = [2, 0, 0, 3, 0.001, 8, 0], [2, 0, 0, 3, 0.05, 70, 0]
    case["branch"][3, 8:10], case["branch"][1, 11:13] = (0.97, 2.0), (-11, 11)
    case["bus"][2, 4], case["gen"][2, 8] = 4.0, 40.0
    case["dcline"] = np.zeros((1, 17))
    case["dcline"][0, [0, 1, 2, 9, 10, 15, 16]] = 10, 60, 1, -30, 30, 1, 0.02
    return case


def by_highs(case):
    oracle, found = DcOpf(case), []
    for load in SCENARIOS[50]:
        clearing = oracle.solve(np.where(case["bus"][:, 0] == 50, load, case["bus"][:, 2]))
        found.append(np.r_[clearing.cost, clearing.price, clearing.dispatch, clearing.flow])
    return np.mean(found, axis=0)


@pytest.fixture(scope="module")
def compiled(case):
    def outputs(market):
        result = dm.solve(market)
        parts = result.production_cost[None], result.price, result.dispatch, result.flow
        return (jnp.concatenate(parts),) * 2

    return jax.jit(jax.jacrev(outputs, has_aux=True))(dm.Nodal(case, scenarios=SCENARIOS))


def test_the_compiled_mean_over_scenarios(case, compiled):
    np.testing.assert_allclose(compiled[1], by_highs(case), rtol=1e-8, atol=1e-6)


@pytest.mark.parametrize("address", COLUMNS)
def test_every_address(case, compiled, address):
    (name, column, step), (table, field) = COLUMNS[address], address.split(".")
    expected = []
    for row in range(len(case[name])):
        sides = [copy.deepcopy(case), copy.deepcopy(case)]
        sides[0][name][row, column] += step
        sides[1][name][row, column] -= step
        expected.append((by_highs(sides[0]) - by_highs(sides[1])) / (2 * step))
    size = np.abs(expected).max(axis=0)
    assert size.max() > 0.1
    jacobian = getattr(getattr(compiled[0], table), field).T
    np.testing.assert_allclose(jacobian / (1 + size), expected / (1 + size), atol=1e-4)
