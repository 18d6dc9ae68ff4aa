"""Newton's loops on arctan(x) = 0, where full steps diverge from |x| > 1.39."""

import jax.numpy as jnp
import numpy as np

from diffmarket.solvers.newton import Proposal, backtrack, full_steps


def propose(x, target=0.0):
    residual = jnp.arctan(x) - target
    step = residual * (1 + x**2)
    return Proposal(step, abs(step), residual**2)


def move(x, step, fraction):
    return x - fraction * step


def test_full_steps_give_up_on_far_lanes_alone():
    x, converged = full_steps(propose, move, jnp.array([0.5, 3.0, jnp.nan, -0.1]), 1e-8)
    assert converged.tolist() == [True, False, False, True]
    np.testing.assert_allclose(x[converged], 0, atol=1e-15)


def test_backtracking_converges_from_far_away():
    x, converged = backtrack(propose, move, jnp.array(12.3), 1e-8)
    assert converged
    assert abs(x) < 1e-15


def test_backtracking_reports_that_there_is_no_root():
    assert not backtrack(lambda x: propose(x, 2.0), move, jnp.array(0.0), 1e-8)[1]
