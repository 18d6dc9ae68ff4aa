"""Newton's method: in a bracket for one unknown, and damped or in lanes for small systems."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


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
        count, x, low, high, last, before = state
        value, slope = equation(x)
        low, high = jnp.where(value <= 0, x, low), jnp.where(value >= 0, x, high)
        newton = x - value / slope
        trusted = (newton >= low) & (newton <= high) & (2 * abs(newton - x) <= before)
        moved = jnp.where(trusted, newton, (low + high) / 2)
        moved = jnp.where(last > tolerance * abs(x), moved, x)
        return count + 1, moved, low, high, abs(moved - x), last

    def unfinished(state: tuple[Array, ...]) -> Array:
        count, x, _, _, last, _ = state
        return (count < most_steps) & jnp.any(last > tolerance * abs(x))

    width = 2 * (high - low)
    state: tuple[Array, ...] = jnp.array(0), start, low, high, width, width
    return jax.lax.while_loop(unfinished, step, state)[1]


P = TypeVar("P")
_SHORTEST_FRACTION = 1 / 10


class Proposal(NamedTuple):
    """Newton's step from a point, its length in relative terms, and the residuals' size there."""

    step: PyTree
    length: Array
    error: Array


Move = Callable[[P, PyTree, Any], P]


def full_steps(
    propose: Callable[[P], Proposal], move: Move[P], start: P, tolerance: float, most_steps: int = 8
) -> tuple[P, Array]:
    """Undamped steps in many lanes at once, and which lanes converged.

    A lane is given up once its step is longer than 1. `move(point, step, fraction)` takes a step.
    """

    def advance(state: tuple[Array, P, Array]) -> tuple[Array, P, Array]:
        count, point, last = state
        step, length, _ = propose(point)
        return count + 1, move(point, step, 1.0), jnp.where(last <= 1, length, jnp.inf)

    def unfinished(state: tuple[Array, P, Array]) -> Array:
        count, _, length = state
        return (count < most_steps) & jnp.any((length > tolerance) & (length <= 1))

    state = jnp.array(0), start, jnp.ones_like(jax.tree.leaves(start)[0])
    _, point, length = jax.lax.while_loop(unfinished, advance, state)
    return point, length <= tolerance


def backtrack(
    propose: Callable[[P], Proposal],
    move: Move[P],
    start: P,
    tolerance: float,
    most_steps: int | Array = 60,
) -> tuple[P, Array]:
    """Damped steps for one system, and whether they converged.

    A step is cut to length 1, then halved until the error falls. After four halvings it is taken
    anyway, which carries the search across jumps and out of hollows that hold no root.
    """

    def attempt(state: tuple[Array, P, Proposal, Array]) -> tuple[Array, P, Proposal, Array]:
        count, point, known, fraction = state
        trial = move(point, known.step, fraction / jnp.maximum(known.length, 1.0))
        found = propose(trial)
        better = (found.error < known.error) | (fraction < _SHORTEST_FRACTION)
        point, known, fraction = jax.tree.map(
            lambda new, old: jnp.where(better & jnp.isfinite(found.length), new, old),
            (trial, found, 1.0),
            (point, known, fraction / 2),
        )
        return count + 1, point, known, fraction

    def unfinished(state: tuple[Array, P, Proposal, Array]) -> Array:
        count, _, known, _ = state
        return (count < most_steps) & (known.length > tolerance)

    # A first step of zero evaluates the start, so that `propose` is compiled once.
    still = jax.tree.map(jnp.zeros_like, jax.eval_shape(propose, start).step)
    nothing = Proposal(still, jnp.ones(()), jnp.full((), jnp.inf, float))
    state = jnp.array(0), start, nothing, jnp.ones(())
    _, point, last, _ = jax.lax.while_loop(unfinished, attempt, state)
    converged = last.length <= tolerance
    return move(point, last.step, jnp.where(converged, 1.0, 0.0)), converged
