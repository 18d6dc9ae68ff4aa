"""Newton's loops on arctan(x) = 0, where full steps diverge from |x| > 1.39."""

import jax.numpy as jnp
import numpy as np

from diffmarket.solvers.newton import (
    Proposal,
    broyden_update,
    damped_newton,
    increasing_root,
    undamped_newton,
)


def propose(x, target=0.0):
    residual = jnp.arctan(x) - target
    step = residual * (1 + x**2)
    return Proposal(step, abs(step), residual**2)


def move(x, step, fraction):
    return x - fraction * step


def test_full_steps_give_up_on_far_lanes_alone():
    def advance(x):
        step, length, _ = propose(x)
        return x - step, length

    x, converged = undamped_newton(advance, jnp.array([0.5, 3.0, jnp.nan, -0.1]), 1e-8)
    assert converged.tolist() == [True, False, False, True]
    np.testing.assert_allclose(x[converged], 0, atol=1e-15)


def test_backtracking_converges_from_far_away():
    x, converged = damped_newton(propose, move, jnp.array(12.3), 1e-8)
    assert converged
    assert abs(x) < 1e-15


def test_backtracking_reports_that_there_is_no_root():
    assert not damped_newton(lambda x: propose(x, 2.0), move, jnp.array(0.0), 1e-8)[1]


def test_a_bracket_holds_where_full_steps_diverge():
    targets = np.array([0.0, 1.5, -0.7])
    x = increasing_root(lambda x: (jnp.arctan(x) - targets, 1 / (1 + x**2)), -50.0, 90.0)
    np.testing.assert_allclose(x, np.tan(targets), rtol=1e-13, atol=1e-15)


def test_broydens_update_meets_the_secant_condition_and_changes_nothing_else():
    jacobian, step, change = np.eye(2), np.array([1.0, 20.0]), np.array([3.0, -1.0])
    updated = broyden_update(jacobian, step, change, np.array([1.0, 10.0]))
    np.testing.assert_allclose(updated @ step, change)
    across = np.array([2.0, -10.0])  # at right angles to the step, once scaled
    np.testing.assert_allclose(updated @ across, across)
    np.testing.assert_array_equal(broyden_update(jacobian, 0 * step, change, step), jacobian)
