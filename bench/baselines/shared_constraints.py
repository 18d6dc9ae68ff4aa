"""Games with shared constraints in NumPy and SciPy: the river basin, Lemke's method, and SLSQP."""

import numpy as np
from scipy.optimize import minimize, root

#: The river basin game of Haurie and Krawczyk.
LINEAR_COST, QUADRATIC_COST = np.array([0.10, 0.12, 0.15]), np.array([0.01, 0.05, 0.01])
POLLUTION = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])

_IDENTITY = np.eye(5)
_SLOPES = np.block(
    [[0.01 + np.diag(0.01 + 2 * QUADRATIC_COST), POLLUTION.T], [-POLLUTION, np.zeros((2, 2))]]
)


def _river_basin(unknowns, shift):
    """The natural residual in the outputs and the multipliers, and its Jacobian."""
    value = _SLOPES @ unknowns + shift
    return np.minimum(unknowns, value), np.where((value < unknowns)[:, None], _SLOPES, _IDENTITY)


def river_basins(linear_costs, limits):
    """Each row's outputs and multipliers, started from the row before."""
    shifts = np.hstack([linear_costs - 3, limits])
    found, last = np.empty_like(shifts), lemke(_SLOPES, shifts[0])
    for row, shift in enumerate(shifts):
        found[row] = last = root(_river_basin, last, (shift,), jac=True).x
    return found


def lemke(matrix, shift):
    """z >= 0 with matrix @ z + shift >= 0 and complementary to it; None if it ends on a ray."""
    size = len(shift)
    if (shift >= 0).all():
        return np.zeros(size)
    cover = np.linspace(1, 2, size)
    table = np.column_stack([np.eye(size), -matrix, -cover, shift])
    basis, entering, row = np.arange(size), 2 * size, np.argmin(shift / cover)
    for _ in range(100 * size):
        table[row] /= table[row, entering]
        table -= np.outer(np.where(np.arange(size) == row, 0, table[:, entering]), table[row])
        leaving, basis[row] = basis[row], entering
        if leaving == 2 * size or table[basis == 2 * size, -1] < 1e-11:
            return np.bincount(basis, table[:, -1], 2 * size + 1)[size : 2 * size]
        entering = (leaving + size) % (2 * size)
        if not (blocks := table[:, entering] > 1e-10).any():
            return None
        row = np.flatnonzero(blocks)[np.argmin(table[blocks, -1] / table[blocks, entering])]
    raise RuntimeError("Lemke's method cycles")


def quadratic_game(slopes, margin, upper, rows, limits, equalities=0):
    """The variational equilibrium in [0, upper] for marginal payoffs `margin - slopes @ x`.

    The constraints are `rows @ x <= limits`, with equality in the last few. Gives x and the
    multipliers, or None if no x is feasible.
    """
    size, count, first = len(margin), len(limits), len(limits) - equalities
    every = np.vstack([rows, -rows[first:], np.eye(size)])
    matrix = np.block([[slopes, every.T], [-every, np.zeros((len(every),) * 2)]])
    found = lemke(matrix, np.concatenate([-margin, limits, -limits[first:], upper]))
    if found is None:
        return None
    x, multiplier, opposite, _ = np.split(found, np.cumsum([size, count, equalities]))
    return x, multiplier - np.pad(opposite, (first, 0))


def best_feasible(payoff, inequalities, equalities, starts, upper):
    """The highest payoff in [0, upper] that SLSQP reaches, where `inequalities` <= 0."""
    rows = [{"type": "ineq", "fun": lambda y: -inequalities(y)}]
    rows += [{"type": "eq", "fun": equalities}] * bool(len(equalities(starts[0])))
    options = {"bounds": [(0, top) for top in upper], "constraints": rows, "tol": 1e-13}
    ends = [minimize(lambda y: -payoff(y), start, method="SLSQP", **options).x for start in starts]
    feasible = [y for y in ends if max([*inequalities(y), *abs(equalities(y))]) < 1e-9]
    return max(map(payoff, feasible), default=-np.inf)
