"""The active-set method on dense random programs. Expected values come from SciPy's `linprog`."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from diffmarket.solvers import qp
from diffmarket.solvers.arrays import in_lanes
from diffmarket.solvers.qp import Outcome, batch, host, line_search, screening, steps
from diffmarket.solvers.qp.basis import Basis, SharedRows
from diffmarket.solvers.qp.certificates import infeasibility, is_infeasible, is_optimal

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
    return in_one_lane(linear, quadratic, lower, upper, matrix, offset, -limit, limit)


def in_one_lane(*parts):
    parts = (np.array(part, float) for part in parts)
    return qp.Program(*(part if part.ndim == 2 else part[:, None] for part in parts))


def lane(program, index=0):
    """One program, without its axis of lanes."""
    own = program.in_lanes(np.array([index]))
    return qp.Program(*(part[:, 0] for part in own))._replace(matrix=program.matrix)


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


def assert_right(programs, found):
    found = jax.tree.map(np.asarray, found)
    for index, outcome in enumerate(found.outcome):
        program = lane(programs, index)
        if least(program, 0 * program.linear).status == 2:
            assert outcome == Outcome.INFEASIBLE
            own = in_lanes(found, np.array([index]))
            assert is_infeasible(in_one_lane(*program), own.active.by_row(own.dual_freedom, ROWS))
        else:
            assert outcome == Outcome.OPTIMAL
            assert_optimal(program, found.x[:, index])


def multipliers(found, rows=ROWS):
    return np.asarray(found.active.by_row(found.active.dual, rows))


BOTH = pytest.mark.parametrize("arrays", [lambda x: x, jax.device_put], ids=["host", "compiled"])


@pytest.fixture
def steps_taken(monkeypatch):
    """Counts NumPy's steps, a lane each."""
    count, step = Counter(), steps._step

    def counted(rows, problem, state):
        count["steps"] += int((state.outcome == Outcome.RUNNING).sum())
        return step(rows, problem, state)

    monkeypatch.setattr(steps, "_step", counted)
    return count


@BOTH
def test_a_chain_of_unrelated_programs_is_solved_from_any_start(arrays):
    start, outcomes = None, set()
    for seed in range(60):
        program = random_program(seed)
        found = qp.solve(arrays(program), 1, SLOTS, start)
        assert_right(program, found)
        start = None if seed % 2 else found.active
        outcomes.add(int(found.outcome[0]))
    assert outcomes == {Outcome.OPTIMAL, Outcome.INFEASIBLE}


def test_a_warm_start_takes_fewer_steps_to_the_same_dispatch(steps_taken):
    totals = Counter()
    for seed in range(30):
        program = random_program(seed)
        near = program._replace(
            offset=program.offset + np.eye(ROWS, 1, -1), upper=program.upper + 0.3
        )
        found = {}
        for kind, start in ("cold", None), ("warm", qp.solve(program, 1, SLOTS).active):
            steps_taken.clear()
            found[kind] = qp.solve(near, 1, SLOTS, start)
            totals[kind] += steps_taken["steps"]
        assert found["warm"].outcome == found["cold"].outcome
        if found["cold"].outcome == Outcome.OPTIMAL:
            np.testing.assert_allclose(found["warm"].x, found["cold"].x, atol=1e-3)
    assert totals["warm"] < totals["cold"] / 3


def test_one_long_step_clears_a_whole_merit_order(steps_taken):
    costs, zero = np.random.default_rng(0).permutation(200) + 1.0, np.zeros(200)
    program = in_one_lane(costs, zero, zero, zero + 1, np.ones((1, 200)), [-150.5], [0], [0])
    found = qp.solve(program, 1, 1)
    assert (found.active.dual.item(), steps_taken["steps"]) == (151, 1)
    np.testing.assert_array_equal(found.x[:, 0], np.clip(151.5 - costs, 0, 1))


def test_too_few_slots_and_an_endless_trade_are_named():
    assert qp.solve(random_program(1), 1, 2).outcome == Outcome.WORKING_SET_FULL
    free = np.full(2, np.inf)
    trade = in_one_lane([1, 2], [0, 0], -free, free, np.ones((1, 2)), [-1], [0], [0])
    assert qp.solve(trade, 1, 2).outcome == Outcome.UNBOUNDED


@BOTH
@pytest.mark.parametrize("relief", [1e-5, 1e-6])
def test_an_ill_conditioned_basis_does_not_end_with_a_segment_past_its_bound(arrays, relief):
    # Two dear segments barely relieve a row, which needs all of the first and a sliver of the
    # second. The row's widened bound hides that sliver.
    sliver = 2e-8 / relief
    matrix, limit = [[1, 1, 1], [1, 1 - relief, 1 - relief]], 1000 - relief * (500 + sliver)
    segments = [10, 20, 40], [0, 0, 0], [0, 0, 0], [2000, 500, 500]
    program = in_one_lane(*segments, matrix, [-1000, 0], [0, -np.inf], [0, limit])
    found = qp.solve(arrays(program), 1, 3)
    assert found.outcome == Outcome.OPTIMAL
    np.testing.assert_allclose(found.x[:, 0], [500 - sliver, 500, sliver], atol=1e-6)


def test_the_certificates_refuse_what_is_not_so():
    program = random_program(1)
    found = qp.solve(program, 1, SLOTS)
    x, dual = found.x, multipliers(found)
    assert is_optimal(program, x, dual)
    assert not is_optimal(program, x + 1e-3, dual)
    assert not is_optimal(program, x, dual + 1e-3 * np.eye(ROWS, 1))
    assert not is_optimal(program, x, dual * np.nan)
    assert np.all(infeasibility(program, np.random.default_rng(0).normal(size=(ROWS, 50))) <= 0)


@pytest.mark.parametrize(
    ("costs", "load", "kink", "tied", "price_moves"),
    [
        ([10, 30], 50, False, False, False),
        ([10, 30], 100, True, False, True),  # Any price from 10 to 30 clears.
        ([10, 10], 50, False, True, False),
        ([10, 10], 100, False, True, False),  # One is full, but the other holds the price.
    ],
)
def test_what_is_not_unique_is_marked(costs, load, kink, tied, price_moves):
    program = in_one_lane(costs, [0, 0], [0, 0], [100, 100], np.ones((1, 2)), [-load], [0], [0])
    found = qp.solve(program, 1, 1)
    assert (found.kink, found.tied) == (kink, tied)
    assert (found.dual_freedom.any(), found.x_freedom.any()) == (price_moves, tied)
    assert found.x_freedom.sum() == pytest.approx(0, abs=1e-12)


def random_batch(seed, lanes, varying):
    """Programs whose offsets follow three inputs, and of which the `varying` parts differ too."""
    base, rng = random_program(seed), np.random.default_rng(seed)
    effects, values = rng.normal(size=(ROWS, 3)), rng.normal(size=(lanes, 3)) * 8
    for name in varying:
        part = getattr(base, name)
        base = base._replace(**{name: part * rng.uniform(1, 1.5, (len(part), lanes))})
    return base._replace(upper=np.maximum(base.upper, base.lower)), effects, values


def solve_batch(program, effects, values, wanted, slots=(SLOTS, SLOTS)):
    inputs = qp.Inputs.of(qp.Screen.of(program.matrix, effects, 1), values, wanted)
    with np.errstate(all="ignore"):
        return qp.solve_batch(program, inputs, 1, slots, wanted)[0]


def assert_equals_each_alone(program, effects, values, found):
    whole, found = (
        program._replace(offset=program.offset + effects @ values.T),
        jax.device_get(found),
    )
    assert_right(whole.in_lanes(np.arange(10)), in_lanes(found, np.arange(10)))
    for index in range(0, len(values), 7):
        alone = qp.solve(whole.in_lanes(np.array([index])), 1, SLOTS)
        assert found.outcome[index] == alone.outcome
        if alone.outcome == Outcome.OPTIMAL:
            np.testing.assert_allclose(found.x[:, index], alone.x[:, 0], atol=1e-3)


@pytest.mark.parametrize("varying", [(), ("upper", "row_upper"), ("linear", "quadratic")], ids=str)
@pytest.mark.parametrize("seed", range(6))
def test_a_batch_equals_its_programs_solved_alone(seed, varying):
    given = random_batch(seed, 300, varying)
    assert_equals_each_alone(*given, solve_batch(*given, np.ones(300, bool)))


@pytest.mark.parametrize("outcome", [Outcome.UNPROVED, Outcome.RUNNING], ids=lambda x: x.name)
def test_lanes_that_their_block_leaves_unsettled_are_solved_alone(outcome, monkeypatch):
    def give_up(*arguments, search=batch.search):
        found = search(*arguments)
        return found._replace(outcome=np.full_like(found.outcome, outcome))

    monkeypatch.setattr(batch, "search", give_up)
    given = random_batch(1, 20, ())
    assert_equals_each_alone(*given, solve_batch(*given, np.ones(20, bool)))


def test_a_compiled_batch_does_too_although_its_rows_do_not_fit_together(monkeypatch):
    monkeypatch.setattr(batch, "_ENTRIES", 0)
    compiled = jax.jit(lambda *given: solve_batch(*given, jnp.ones(150, bool), (8, SLOTS)))
    held = []
    for seed in range(6):
        given = random_batch(seed, 150, ("linear", "upper"))
        assert_equals_each_alone(*given, found := compiled(*given))
        held.append((found.active.row_side != 0).sum(axis=0).max())
    assert min(held) < 8 < max(held)


def test_a_batch_learns_its_active_sets_and_takes_fewer_steps_than_from_its_mean(steps_taken):
    program, effects, values = random_batch(2, 4000, ())
    program = program._replace(quadratic=0 * program.quadratic)
    found = solve_batch(program, effects, values, np.ones(4000, bool))
    assert len(np.unique(found.active.side, axis=1).T) > 5
    learning, whole = steps_taken.pop("steps"), program.offset + effects @ values.T
    mean = qp.solve(program._replace(offset=whole.mean(axis=1, keepdims=True)), 1, SLOTS)
    qp.solve(program._replace(offset=whole), 1, SLOTS, mean.active)
    assert learning < steps_taken["steps"] / 3


def test_lanes_with_quadratic_costs_reach_a_known_active_set_without_a_step(steps_taken):
    program, effects, values = random_batch(2, 4000, ())
    program = program._replace(quadratic=np.full((SEGMENTS, 1), 0.1))
    found = solve_batch(program, effects, values / 10, np.ones(4000, bool))
    assert (found.outcome == Outcome.OPTIMAL).all()
    assert steps_taken["steps"] < 1000


@pytest.mark.parametrize("quadratic", [0, 0.01])
def test_lanes_in_the_order_of_their_load_need_fewer_rows_for_the_same_answers(
    quadratic, monkeypatch
):
    # Each of 20 cheap segments is behind a row of its own, and they fill up one after another.
    count, rng, zero = 20, np.random.default_rng(0), np.zeros(20)
    costs, matrix = np.arange(count) + 1.0, np.vstack([np.ones(count), np.eye(count)])
    limits = np.r_[0, zero - np.inf], np.r_[0, zero + 10]
    program = in_one_lane(costs, zero + quadratic, zero, zero + 20, matrix, 0 * limits[1], *limits)
    loads, widths, solved = rng.uniform(1, 210, (2500, 1)), [], host.solve_near_margin

    def measured(part, *more):
        widths.extend([len(part.matrix)] * part.lanes)
        return solved(part, *more)

    monkeypatch.setattr(host, "solve_near_margin", measured)
    found, rows = {}, {}
    for width in 250, 2500:
        monkeypatch.setattr(host, "_ORDERED", width)
        given = -np.eye(count + 1, 1), loads, np.ones(2500, bool), (count + 1, count + 1)
        found[width], rows[width] = solve_batch(program, *given), np.mean(widths)
        widths.clear()
    assert rows[250] < 0.75 * rows[2500]
    for own in found.values():
        feasible = loads[:, 0] < 200
        np.testing.assert_array_equal(own.outcome, np.where(feasible, 0, Outcome.INFEASIBLE))
        expected = np.clip(loads.T - 10 * np.arange(count)[:, None], 0, 10)
        np.testing.assert_allclose(own.x[:, feasible], expected[:, feasible], atol=1e-7)


def test_a_square_basis_is_inverted_at_once_unless_its_columns_depend_on_each_other():
    rows = SharedRows.of(np.array([[1, 1, 1], [0.5, -0.5, 0.5], [1, 0, 0.25]]))
    held, unused = np.array([[True], [True], [False]]), -1
    basis = Basis.square(rows, held, np.array([[1], [unused], [0]]))
    columns = rows.whole[:, basis.pinned[:, 0]]
    assert sorted(basis.pinned[:, 0]) == [0, 1, 5]
    np.testing.assert_allclose(basis.directions[..., 0] @ columns, np.eye(3), atol=1e-15)
    assert Basis.of(rows, 3, held, np.array([[0], [2], [unused]])).is_open.sum() == 1


@pytest.mark.parametrize("seed", range(12))
def test_a_large_batch_gives_the_multipliers_of_a_loop(seed):
    program, effects, values = random_batch(seed, 1500, ())
    values = np.round(values / 8) * 8 if seed % 2 else values
    found = solve_batch(program, effects := np.round(effects), values, np.ones(1500, bool))
    for index in range(0, 1500, 100):
        own = program._replace(offset=program.offset + effects @ values[index, :, None])
        alone = qp.solve(own, 1, SLOTS)
        assert found.outcome[index] == alone.outcome
        if alone.outcome == Outcome.OPTIMAL:
            ours, theirs = multipliers(found)[:, index], multipliers(alone)[:, 0]
            np.testing.assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.parametrize("seed", [118, 126, 150, 198])
def test_rays_are_exact_enough_to_prove_beside_very_unequal_slopes(seed):
    program, effects, values = random_batch(seed, 200, ())
    found = qp.solve(program._replace(offset=program.offset + effects @ values.T), 1, SLOTS)
    assert set(found.outcome) == {Outcome.OPTIMAL, Outcome.INFEASIBLE}


def test_breakpoints_passed_in_bulk_lead_where_single_ones_do(monkeypatch, steps_taken):
    found = {}
    for few in 0, 96:
        monkeypatch.setattr(line_search, "_FEW_LANES", few)
        solved = [qp.solve(random_program(seed), 1, SLOTS) for seed in range(20)]
        found[few] = [x.x for x in solved if x.outcome == Outcome.OPTIMAL], steps_taken.pop("steps")
    np.testing.assert_allclose(found[0][0], found[96][0], atol=1e-6)
    assert found[96][1] == pytest.approx(found[0][1], rel=0.1)


def test_lanes_that_are_not_wanted_may_hold_anything():
    program, effects, values = random_batch(1, 40, ())
    wanted = np.arange(40) % 3 > 0
    calm = solve_batch(program, effects, values, wanted)
    values[~wanted] = np.nan
    np.testing.assert_array_equal(solve_batch(program, effects, values, wanted).x, calm.x)
    assert (calm.outcome[wanted] == Outcome.OPTIMAL).any()


def test_the_screen_passes_over_no_row_that_a_balanced_point_violates():
    base, rng = random_program(0), np.random.default_rng(0)
    effects = np.vstack([-np.ones(5), rng.normal(size=(ROWS - 1, 5))])
    values, x = rng.uniform(-1, 1, (2000, 5)), rng.uniform(-1, 1, (SEGMENTS, 2000))
    limit = np.r_[0, rng.uniform(2, 25, ROWS - 1)][:, None]
    base = base._replace(offset=np.eye(ROWS, 1) * 0.7, row_lower=-limit, row_upper=limit)
    values[:, 0] += (base.matrix @ x + effects @ values.T + base.offset)[0]
    over = (abs(base.matrix @ x + effects @ values.T + base.offset) - limit).max(axis=1)
    lanes, lines = np.ones(2000, bool), np.arange(ROWS) > 0
    inputs = qp.Inputs.of(qp.Screen.of(base.matrix, effects, 1), values, lanes)
    by_row, _ = screening.overload(base, inputs, 1, x, np.ones(1), lanes, lines)
    violated = lines & (over > 0)
    np.testing.assert_allclose(by_row[violated], over[violated])
    assert violated.any()
    assert np.isinf(by_row[lines]).any()


def test_derivatives_to_second_order_match_differences():
    rng = np.random.default_rng(0)
    base = random_program(1)
    base = base._replace(
        linear=rng.uniform(5, 30, (SEGMENTS, 1)),
        quadratic=rng.uniform(0.05, 0.2, (SEGMENTS, 1)) * (np.arange(SEGMENTS)[:, None] % 3 > 0),
        matrix=base.matrix + np.eye(ROWS, SEGMENTS, -1) * 0.13,
    )
    change = qp.Program(*(0.1 * rng.uniform(0, 1, part.shape) for part in base))
    change = change._replace(
        quadratic=change.quadratic * base.quadratic,
        row_lower=-change.row_upper * (base.row_upper > 0),
        row_upper=change.row_upper * (base.row_upper > 0),
        lower=0 * base.lower,
        upper=change.upper * (base.upper > base.lower),
    )

    def at(t):
        return jax.tree.map(lambda part, slope: part + t * slope, base, change)

    def solved(t):
        found = qp.solve(program := at(t), 1, SLOTS)
        cost = (found.x * (program.linear + program.quadratic * found.x)).sum()
        return np.r_[cost, found.x[:, 0], multipliers(found)[:, 0]]

    found = qp.solve(base, 1, SLOTS)
    assert found.outcome == Outcome.OPTIMAL
    assert (found.active.row_side != 0).sum() > 2

    def followed(t):
        conditions = qp.Conditions(program := at(t), qp.DenseMatrix(program.matrix), found.active)
        x, dual = qp.follow(conditions, found.x)
        cost = qp.optimal_cost(conditions, x, dual, jnp.zeros(1))
        return jnp.concatenate([cost, x[:, 0], found.active.by_row(dual, ROWS)[:, 0]])

    first, second = jax.jit(lambda t: jax.jvp(jax.jacrev(followed), (t,), (1.0,)))(0.0)
    below, middle, above = map(solved, [-1e-4, 0.0, 1e-4])
    np.testing.assert_allclose(first, (above - below) / 2e-4, 1e-5, 1e-6)
    np.testing.assert_allclose(second, (above - 2 * middle + below) / 1e-8, 1e-3, 1e-3)
    assert abs(second).max() > 1
