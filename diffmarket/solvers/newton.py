"""Newton's method: in a bracket for one unknown, and damped or in lanes for small systems."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from diffmarket.solvers.arrays import either
from diffmarket.solvers.elementwise import ratio
from diffmarket.solvers.loops import iterate

P = TypeVar("P")
_SHORTEST_FRACTION = 1 / 10


class Proposal(NamedTuple):
    """Newton's step from a point, its length in relative terms, and the residuals' size there."""

    step: PyTree
    length: Array
    error: Array


def increasing_root(
    equation: Callable[[Array], tuple[Array, Array]],
    low: Any,
    high: Any,
    start: Any = None,
    tolerance: float = 1e-14,
    most_steps: int = 100,
) -> Array:
    """Where `equation` rises through zero in [low, high], elementwise. Not differentiable.

    `equation(x)` gives the value and its slope. A Newton step is taken when it stays inside the
    bracket and is under half the step before last; otherwise the bracket is halved. `tolerance`
    is relative to the root.
    """
    start = (low + high) / 2 if start is None else jnp.clip(start, low, high)
    shape = jax.eval_shape(equation, start)[0].shape
    low, high, start = (jnp.broadcast_to(x, shape).astype(float) for x in (low, high, start))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, last, before = state
        value, slope = equation(x)
        low, high = jnp.where(value <= 0, x, low), jnp.where(value >= 0, x, high)
        newton = x - value / slope
        trusted = (newton >= low) & (newton <= high) & (2 * abs(newton - x) <= before)
        moved = jnp.where(trusted, newton, (low + high) / 2)
        moved = jnp.where(last > tolerance * abs(x), moved, x)
        return moved, low, high, abs(moved - x), last

    def unfinished(state: tuple[Array, ...]) -> Array:
        x, _, _, last, _ = state
        return last > tolerance * abs(x)

    width = 2 * (high - low)
    first: tuple[Array, ...] = start, low, high, width, width
    return iterate(step, unfinished, first, most_steps)[0]


def undamped_newton(
    advance: Callable[[P], tuple[P, Array]], start: P, tolerance: float, most_steps: int = 8
) -> tuple[P, Array]:
    """Full steps in many lanes at once, and which lanes converged.

    `advance(point)` takes a step and gives its relative length. A lane is given up once that is
    over 1. The first array in `start` has the lanes' shape.
    """

    def step(state: tuple[P, Array]) -> tuple[P, Array]:
        point, length = advance(state[0])
        return point, jnp.where(state[1] <= 1, length, jnp.inf)

    first = start, jnp.ones_like(jax.tree.leaves(start)[0])
    point, length = iterate(step, lambda s: (s[1] > tolerance) & (s[1] <= 1), first, most_steps)
    return point, length <= tolerance


def damped_newton(
    propose: Callable[[P], Proposal],
    move: Callable[[P, PyTree, Any], P],
    start: P,
    tolerance: float,
    most_steps: int | Array = 60,
) -> tuple[P, Array]:
    """Backtracking steps for one system, and whether they converged.

    `move(point, step, fraction)` takes a step. It is cut to length 1, then halved until the error
    falls. After four halvings it is taken anyway, which carries the search across jumps and out of
    local minima of the error.
    """

    def attempt(state: tuple[P, Proposal, Any]) -> tuple[P, Proposal, Any]:
        point, known, fraction = state
        trial = move(point, known.step, fraction / jnp.maximum(known.length, 1.0))
        found = propose(trial)
        better = (found.error < known.error) | (fraction < _SHORTEST_FRACTION)
        taken = better & jnp.isfinite(found.length)
        return either(taken, (trial, found, 1.0), (point, known, fraction / 2))

    # A first step of zero evaluates the start, so that `propose` is compiled once.
    still = jax.tree.map(jnp.zeros_like, jax.eval_shape(propose, start).step)
    first = start, Proposal(still, jnp.ones(()), jnp.full((), jnp.inf, float)), jnp.ones(())
    point, last, _ = iterate(attempt, lambda state: state[1].length > tolerance, first, most_steps)
    converged = last.length <= tolerance
    return move(point, last.step, jnp.where(converged, 1.0, 0.0)), converged


def broyden_update(jacobian: Array, step: Array, change: Array, scales: Array) -> Array:
    """The nearest Jacobian, in units of `scales`, that maps `step` to the residuals' `change`.

    Lanes may follow on further axes. A step of zero changes nothing.
    """
    direction = step / scales**2
    missed = change - (jacobian * step).sum(axis=1)
    return jacobian + missed[:, None] * ratio(direction, (direction * step).sum(axis=0))
