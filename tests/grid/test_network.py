"""Power flow in JAX and in NumPy, against a dense solve of the angles written out here."""

import jax
import numpy as np
import pytest

from bench.baselines.random_grids import random_case
from diffmarket.grid import Network, from_case


@pytest.fixture(scope="module")
def case():
    """Large enough for sparse elimination, with a negative reactance and a tie."""
    case = random_case(np.random.default_rng(0), 450, odd=False)
    case["branch"][[7, 90], 3] = -0.02, 0.0
    return case


def dense_flows(case, injection):
    position = {bus: i for i, bus in enumerate(case["bus"][:, 0])}
    ends = np.vectorize(position.get)(case["branch"][:, :2])
    incidence = np.eye(len(position))[ends[:, 0]] - np.eye(len(position))[ends[:, 1]]
    weighted = incidence / np.where(case["branch"][:, 3] == 0, 1e-8, case["branch"][:, 3])[:, None]
    return weighted[:, 1:] @ np.linalg.solve((incidence.T @ weighted)[1:, 1:], injection[1:])


@pytest.mark.parametrize("compiled", [False, True])
def test_flows_match_and_prices_are_their_transpose(case, compiled):
    grid, rng = from_case(case), np.random.default_rng(1)
    assert len(grid.layout.elimination.core) < 200
    injection, dual = rng.normal(size=450), rng.normal(size=1 + len(case["branch"]))
    injection -= injection.mean()

    def both(grid, injection, dual):
        network = Network.of(grid)
        return network.power_flow(injection), network.prices(dual)

    rows, prices = (jax.jit(both) if compiled else both)(grid, injection, dual)
    rows, prices = np.asarray(rows), np.asarray(prices)
    np.testing.assert_allclose(rows[1:], dense_flows(case, injection), atol=1e-5)
    assert prices @ injection == pytest.approx(dual @ rows, rel=1e-10)
