"""The dispatch solver on dense random programs. Expected outcomes come from SciPy's `linprog`."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from diffmarket.solvers import dispatch
from diffmarket.solvers.dispatch.family import Family
from diffmarket.solvers.dispatch.proof import infeasibility
from diffmarket.solvers.dispatch.screening import Screen

SEGMENTS, ROWS = 12, 16
SLOTS = SEGMENTS + 1


def random_program(seed):
    """Tied costs, equal rows and columns, bounds of zero width, and slopes from 1e-7 to 1."""
    rng = np.random.default_rng(seed)
    linear = rng.integers(0, 4, SEGMENTS) * 10.0
    curved = rng.random(SEGMENTS) < rng.choice([0, 0.5, 1])
    quadratic = curved * 10 ** rng.uniform(-7, 0, SEGMENTS)
    lower = rng.integers(-1, 2, SEGMENTS) * 10.0
    upper = lower + rng.choice([0, 50, 100, np.inf], SEGMENTS)
    matrix = rng.integers(-2, 3, (ROWS, SEGMENTS)) / 2
    matrix[0], matrix[5] = 1, matrix[6]
    matrix[:, 3] = matrix[:, 4]
    inside = np.clip(rng.integers(0, 10, SEGMENTS) * 10.0, lower, upper)
    offset = rng.choice([0, 20]) * rng.integers(-2, 3, ROWS) - matrix @ inside
    limit = rng.choice([0, 10, 50, 100, np.inf], ROWS, p=[0.02, 0.2, 0.38, 0.2, 0.2])
    limit[0], limit[5], offset[5] = 0, limit[6], offset[6]
    return dispatch.Program(linear, quadratic, lower, upper, matrix, offset, -limit, limit)


def least(program, costs):
    sides = np.r_[program.row_upper - program.offset, program.offset - program.row_lower]
    rows, finite = np.vstack([program.matrix, -program.matrix]), np.isfinite(sides)
    return linprog(costs, rows[finite], sides[finite], bounds=np.c_[program.lower, program.upper])


def assert_optimal(program, x):
    """A feasible point of a convex program is optimal if it minimises its own gradient."""
    rows, gradient = program.matrix @ x + program.offset, program.linear + 2 * program.quadratic * x
    assert np.all((x > program.lower - 1e-6) & (x < program.upper + 1e-6))
    assert np.all((rows > program.row_lower - 1e-6) & (rows < program.row_upper + 1e-6))
    assert gradient @ x == pytest.approx(least(program, gradient).fun, rel=1e-8, abs=1e-5)


def assert_right(program, found):
    found = jax.tree.map(np.asarray, found)
    if least(program, 0 * program.linear).status == 2:
        assert found.outcome == dispatch.INFEASIBLE
        assert found.gap > 0
    else:
        assert found.outcome == dispatch.OPTIMAL
        assert_optimal(program, dispatch.evaluate(program, found.active)[0])


@pytest.mark.parametrize("arrays", [lambda tree: tree, jax.device_put], ids=["host", "compiled"])
def test_a_chain_of_unrelated_programs_is_solved_from_any_start(arrays):
    start, outcomes = dispatch.ActiveSet.unusable(SEGMENTS, SLOTS), set()
    for seed in range(60):
        program = random_program(seed)
        found = dispatch.search(arrays(program), SLOTS, 1, arrays(start))
        assert_right(program, found)
        start = dispatch.ActiveSet.unusable(SEGMENTS, SLOTS) if seed % 2 else found.active
        outcomes.add(int(found.outcome))
    assert outcomes == {dispatch.OPTIMAL, dispatch.INFEASIBLE}


def test_a_warm_start_takes_fewer_steps_to_the_same_dispatch():
    steps = np.zeros(2)
    for seed in range(30):
        program = random_program(seed)
        near = program._replace(offset=program.offset + np.eye(ROWS)[1], upper=program.upper + 0.3)
        cold = dispatch.search(near, SLOTS, 1)
        warm = dispatch.search(near, SLOTS, 1, dispatch.search(program, SLOTS, 1).active)
        assert warm.outcome == cold.outcome
        if cold.outcome == dispatch.OPTIMAL:
            np.testing.assert_allclose(warm.x, cold.x, atol=1e-3)
            steps += warm.steps, cold.steps
    assert steps[0] < steps[1] / 3


def test_too_few_slots_and_an_endless_trade_are_named():
    assert dispatch.search(random_program(1), 2, 1).outcome == dispatch.CROWDED
    free, zero = np.full(2, np.inf), np.zeros(1)
    costs = np.array([1.0, 2.0]), np.zeros(2)
    trade = dispatch.Program(*costs, -free, free, np.ones((1, 2)), zero - 1, zero, zero)
    assert dispatch.search(trade, 2, 1).outcome == dispatch.UNBOUNDED


def test_the_proofs_refuse_what_is_not_so():
    program = random_program(1)
    x, dual = dispatch.evaluate(program, dispatch.search(program, SLOTS, 1).active)
    assert dispatch.is_optimal(program, x, dual)
    assert not dispatch.is_optimal(program, x + 1e-3, dual)
    assert not dispatch.is_optimal(program, x, dual + 1e-3 * np.eye(ROWS)[0])
    assert np.all(infeasibility(program, np.random.default_rng(0).normal(size=(50, ROWS))) <= 0)


@pytest.mark.parametrize("seed", range(8))
def test_a_family_equals_its_programs_solved_alone(seed):
    base, rng = random_program(seed), np.random.default_rng(seed)
    effects, inputs = rng.normal(size=(ROWS, 3)), rng.normal(size=(3, 25)) * 8
    solved = Family(base, effects, np.ones(3), SLOTS, 1).solve(inputs)
    for column, outcome, x in zip(inputs.T, solved.outcome, solved.x.T, strict=True):
        program = base._replace(offset=base.offset + effects @ column)
        assert outcome == dispatch.search(program, SLOTS, 1).outcome
        if outcome == dispatch.OPTIMAL:
            assert_optimal(program, x)


def test_no_balanced_point_leaves_the_screens_bounds():
    base, rng = random_program(0), np.random.default_rng(0)
    effects = np.vstack([-np.ones(5), rng.normal(size=(ROWS - 1, 5))])
    inputs, x = rng.uniform(-1, 1, (5, 2000)), rng.uniform(-1, 1, (SEGMENTS, 2000))
    offset = np.r_[0.7, base.offset[1:]]
    inputs[0] += (base.matrix @ x + effects @ inputs)[0] + offset[0]
    rows = base.matrix @ x + effects @ inputs + offset[:, None]
    screen = Screen(base, effects, np.ones(5), 1)
    low, high = screen.reach(offset, np.abs(inputs).max(axis=1), np.ones(SEGMENTS))
    assert np.all((rows >= low[:, None] - 1e-9) & (rows <= high[:, None] + 1e-9))
