"""Complementarity problems in a box, by semismooth Newton on the natural residual.

The problem: each `F[i](x)` is zero, or positive with `x[i]` on its lower bound, or negative with
`x[i]` on its upper bound. Every test is relative, so the units of `x` and `F` do not matter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffmarket.solvers import interior_point, linalg
from diffmarket.solvers.arrays import either
from diffmarket.solvers.box import Box
from diffmarket.solvers.loops import iterate

Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]

_AIM = 1e-11  # the relative error that ends the iteration; one more step is then taken
_ACCEPTED = 1e-9  # what passes when rounding stalls it first
_RIDGE = 1e-13  # keeps the step finite where solutions form a continuum
_SHORTEST = 1e-7
_MOST_STEPS = 100
_MOST_COLUMNS = 32  # of a Jacobian formed at once, which bounds memory

_TRUSTED = 100.0  # the longest Josephy step, in sizes of a variable
_PROXIMAL = 1e-9  # the ridge of that step, which holds dependent multipliers in place
_WATCHDOG = 0.15  # a Josephy step this short is taken even if the residual grows

_MOST_STEPS_IN_LANES = 12
_NEGLIGIBLE = 1e-12  # a relative step that ends a lane's iteration by itself
_LAST = 1e-7  # one that ends it under quadratic convergence, which squares the error
_LEAST_PIVOT = 1e-4  # as a share of its diagonal entry


class Solution(NamedTuple):
    """`side` is -1 on a lower bound, 1 on an upper bound and 0 where `F` is zero."""

    x: Vector
    side: Vector
    converged: Bool[Array, ""]
    value: Vector
    jacobian: Matrix


class _Model(NamedTuple):
    """The problem linearised at a point."""

    slope: Vector  # turns F into a distance
    side: Vector
    residual: Vector
    error: Float[Array, ""]


def semismooth_newton(
    function: Callable[[Vector], Vector], start: Vector, box: Box, josephy: bool = False
) -> Solution:
    """Solve from `start`, backing away from wherever `function` is NaN. Not differentiable.

    With `josephy`, each step solves the linearised problem in full. That takes longer to compile,
    and is needed where the Jacobian's diagonal has zeros, as it has for multipliers.
    """

    def advance(state: Any) -> Any:
        is_first, length, kept = state
        x, step, weight, merit, model, _, _, is_solved = kept
        trial = box.inside(box.clip(x + length * step))
        value, jacobian = linearize(function, trial)
        found = jnp.sum((weight * (trial - box.clip(trial - value / model.slope))) ** 2)
        better = is_first | (found <= (1 - 1e-4 * length) * merit)
        model, last = _model(trial, value, jacobian, box), step
        if josephy:
            better |= is_solved & (length < _WATCHDOG)
            step, is_solved = josephy_step(trial, value, jacobian, box)
        else:
            target = jnp.where(model.side == 0, -value, -model.residual)
            step = active_step(jacobian, target, model.side, box.size(trial))
        leaving = _is_leaving_pole(trial, model.side, step, last, box)
        model = model._replace(error=model.error + leaving)
        better = (better | (model.error <= _AIM)) & ~jnp.isnan(model.error)

        weight = 1 / (box.size(trial) + abs(step) + abs(model.residual))
        merit = jnp.sum((weight * model.residual) ** 2)
        fresh = trial, step, weight, merit, model, value, jacobian, is_solved
        length = jnp.where(better, 1.0, jnp.where(is_first, 0.0, length / 3))
        return False, length, either(better, fresh, kept)

    def unfinished(state: Any) -> Array:
        _, length, (_, _, _, _, model, *_) = state
        return (length > _SHORTEST) & (model.error > _AIM)

    zero, infinite = jnp.zeros_like(start), jnp.full((), jnp.inf, float)
    unknown = _Model(zero + 1, zero, zero, infinite)
    first = box.clip(start), zero, zero, infinite, unknown, zero, jnp.diag(zero), jnp.array(False)
    *_, kept = iterate(advance, unfinished, (True, jnp.ones(()), first), _MOST_STEPS)
    x, step, _, _, model, value, jacobian, _ = kept
    x = jnp.where(jnp.all(abs(step) <= 1e-5 * box.size(x)), box.clip(x + step), box.clip(x))
    converged = model.error <= _ACCEPTED
    x = jnp.where(converged, on_bounds(x, model.side, box), x)
    return Solution(x, model.side, converged, value, jacobian)


def josephy_step(x: Vector, value: Vector, jacobian: Matrix, box: Box) -> tuple[Vector, Array]:
    """The step that solves the problem linearised at `x`, and whether it does.

    The semismooth step is tried first, and the interior-point method runs only if that has guessed
    wrongly which bounds hold.
    """
    size, span = box.size(x), abs(x) + box.unit
    side, reach = _model(x, value, jacobian, box).side, _reach(jacobian, span)
    target = jnp.where(side == 0, -value, on_bounds(x, side, box) - x)
    guess = active_step(jacobian + jnp.diag(_PROXIMAL * reach / span), target, side, size)
    lower = jnp.maximum(box.lower - x, -_TRUSTED * span)
    upper = jnp.minimum(box.upper - x, _TRUSTED * span)
    inside = (guess >= lower - 1e-7 * size) & (guess <= upper + 1e-7 * size)
    presses = side * (value + jacobian @ guess) <= 1e-7 * _reach(jacobian, size)
    is_right = jnp.all(inside & (presses | (box.lower == box.upper)))
    scaled, reached = interior_point.solve_linear(
        jacobian * span, value, lower / span, upper / span, ~is_right
    )
    return jnp.where(reached & ~is_right, scaled * span, guess), is_right | reached


def semismooth_newton_in_lanes(
    linearized: Callable[[Array], tuple[Array, Array]],
    guess: Float[Array, "n lanes"],
    box: Box,
    multipliers: int = 0,
) -> Solution:
    """Many problems on the last axis, from good guesses. `linearized` gives values and Jacobians.

    Steps are full and elimination does not pivot, so that all lanes do the same few operations. A
    lane that needs more care is reported as not converged, for `semismooth_newton` to take. The
    last unknowns may be `multipliers`, whose diagonal entries are zero.
    """
    identity = jnp.eye(len(guess))[..., None]

    def advance(state: Any) -> Any:
        found, last, last_step = state
        value, jacobian = linearized(x := box.inside(found.x))
        slope = _expected_pivots(jacobian, multipliers)
        target = x - value / slope
        side = _side(target, box)
        matrix = jnp.where(side[:, None] == 0, jacobian, identity)
        rhs = jnp.where(side == 0, -value, box.clip(target) - x)
        step, pivots = linalg.gauss_jordan(matrix, rhs)
        regular = abs(pivots) > _LEAST_PIVOT * jnp.where(side == 0, slope, 1.0)
        length = jnp.where(regular & jnp.isfinite(step), abs(step) / box.size(x), jnp.inf).max(0)
        moved = box.clip(jnp.where(side == 0, x + step, target))
        found = Solution(moved, side, jnp.array(False), value, jacobian)
        # Beside a bound, even a short step can change which bounds hold.
        quadratic = (length <= _LAST) & (length <= 1e-3 * last)
        done = (length <= _NEGLIGIBLE) | (quadratic & ~is_degenerate(found, box, 10 * _LAST))
        done &= ~_is_leaving_pole(x, side, step, last_step, box)
        return found._replace(converged=done), length, step

    def unfinished(state: Any) -> Array:
        found, length, _ = state
        return ~found.converged & (length < jnp.inf)

    zero, length = jnp.zeros_like(guess), jnp.zeros(guess.shape[-1])
    first = Solution(box.clip(guess), zero, length > 0, zero, identity * zero)
    return iterate(advance, unfinished, (first, length, zero), _MOST_STEPS_IN_LANES)[0]


def _expected_pivots(jacobian: Float[Array, "n n lanes"], multipliers: int) -> Array:
    """The diagonal's size; for a multiplier, what eliminating each variable alone puts there."""
    own, first = abs(linalg.diagonal(jacobian)), len(jacobian) - multipliers
    if not multipliers:
        return own
    filled = (jacobian[first:, :first] ** 2 / own[:first]).sum(axis=1)
    return jnp.concatenate([own[:first], filled + 1e-300])


def linearize(function: Callable[[Vector], Vector], x: Vector) -> tuple[Vector, Matrix]:
    """The value and the Jacobian, in forward mode."""

    def column(direction: Vector) -> tuple[Vector, Vector]:
        return jax.jvp(function, (x,), (direction,))

    if len(x) <= _MOST_COLUMNS:
        return jax.vmap(column, out_axes=(None, 1))(jnp.eye(len(x)))
    values, columns = jax.lax.map(column, jnp.eye(len(x)))
    return values[0], columns.T


def on_bounds(x: Vector, side: Vector, box: Box) -> Vector:
    """`x`, with the variables that `side` pins taken from the bounds."""
    return jnp.where(side < 0, box.lower, jnp.where(side > 0, box.upper, x))


def active_step(jacobian: Matrix, rhs: Vector, side: Vector, size: Vector) -> Vector:
    """Solve the linear system, rows scaled, in which a pinned variable's step is its `rhs`."""
    identity = jnp.eye(len(rhs))
    matrix = jnp.where(side[:, None] == 0, jacobian, identity)
    reach = jax.lax.stop_gradient(_reach(matrix, size))
    matrix = jnp.where(reach[:, None] > 0, matrix, _RIDGE * identity)
    scale = 1 / jnp.where(reach > 0, reach, 1.0)
    matrix, rhs = matrix * (1 + _RIDGE * identity) * scale[:, None], rhs * scale
    # Written-out elimination would swell each time an outer problem differentiates it.
    return rhs / matrix[0] if len(rhs) == 1 else linalg.solve(matrix, rhs)


def _is_leaving_pole(x: Vector, side: Vector, step: Vector, last: Vector, box: Box) -> Array:
    """Whether a short step only reflects a huge slope, as of log x beside 0. Such steps grow."""
    room = jnp.minimum(abs(x), jnp.minimum(x - box.lower, box.upper - x))
    return jnp.any((side == 0) & (abs(step) > 1e-3 * room) & (abs(step) > 1.05 * abs(last)), axis=0)


def is_singular(solution: Solution, box: Box) -> Bool[Array, ""]:
    """Whether the conditions fail to fix the point, as in a continuum of solutions."""
    x, side, _, _, jacobian = solution
    size = box.size(x)
    reach = jnp.where(side == 0, _reach(jacobian, size), size)
    probe = reach * np.cos(np.arange(len(x)) ** 2)
    response = active_step(jacobian, probe, side, size)
    expected = jnp.where(side == 0, reach / _slope(x, jacobian, box), 0.0) + size
    return ~jnp.all((abs(response) < 1e10 * expected) & (reach > 0))


def null_direction(solution: Solution, box: Box) -> Vector:
    """Where the conditions change least, by one step of inverse iteration. Its longest entry is one
    size of that variable."""
    x, side, _, _, jacobian = solution
    span, identity = abs(x) + box.unit, jnp.eye(len(x))
    scaled = jacobian * span / (_reach(jacobian, span)[:, None] + 1e-300) + 1e-9 * identity
    probe = jnp.where(side == 0, np.cos(np.arange(len(x)) ** 2), 0.0)
    response = linalg.solve(jnp.where(side[:, None] == 0, scaled, identity), probe)
    return span * response / abs(response).max()


def is_degenerate(solution: Solution, box: Box, within: float = _ACCEPTED) -> Bool[Array, "..."]:
    """Whether a variable is on a bound with `F` zero too, so that derivatives are one-sided."""
    x, _, _, value, jacobian = solution
    size = box.size(x)
    touching = jnp.minimum(x - box.lower, box.upper - x) <= within * size
    idle = abs(value) <= within * _reach(jacobian, size)
    return jnp.any(touching & idle & (box.lower < box.upper), axis=0)


def _reach(jacobian: Matrix, size: Vector) -> Vector:
    """How far each F can move when every variable moves by its own size."""
    return jnp.sum(abs(jacobian) * size, axis=1)


def _slope(x: Vector, jacobian: Matrix, box: Box) -> Vector:
    """The diagonal's size, or a small share of the row's where the diagonal vanishes."""
    span = abs(x) + box.unit
    own = jnp.sum(jnp.where(jnp.eye(len(x), dtype=bool), abs(jacobian), 0.0), axis=1)
    return jnp.where(own > 0, own, 1e-3 * _reach(jacobian, span) / span + 1e-300)


def _side(target: Vector, box: Box) -> Vector:
    return jnp.where(target <= box.lower, -1.0, jnp.where(target >= box.upper, 1.0, 0.0))


def _model(x: Vector, value: Vector, jacobian: Matrix, box: Box) -> _Model:
    size, slope = box.size(x), _slope(x, jacobian, box)
    target = x - value / slope
    side = _side(target, box)
    residual = jnp.where(side == 0, value / slope, x - box.clip(target))
    reach = _reach(jacobian, size)
    errors = jnp.where(side == 0, abs(value) / (reach + 1e-300), abs(residual) / size)
    usable = jnp.all(jnp.isfinite(value) & (jnp.isfinite(reach) | (side != 0)))
    return _Model(slope, side, residual, jnp.where(usable, errors.max(), jnp.nan))
