"""The two loops that iterative methods share: a capped iteration, and a multistart."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.solvers.arrays import either, repeat

T = TypeVar("T")


def iterate(
    advance: Callable[[T], T], unfinished: Callable[[T], Array], state: T, most_steps: int | Array
) -> T:
    """Advance `state` while any of its lanes is unfinished, at most `most_steps` times."""
    return repeat(
        lambda counted: (counted[0] < most_steps) & jnp.any(unfinished(counted[1])),
        lambda counted: (counted[0] + 1, advance(counted[1])),
        (0, state),
        traced=True,
    )[1]


def multistart(
    attempt: Callable[[Array], tuple[T, Array]], starts: int | Array, default: T, enough: float = 1
) -> tuple[T, Array]:
    """Try starts in turn until one scores `enough`; gives the earliest best result and its score.

    `attempt(index)` gives a result and a score, which may simply be whether it converged. If no
    score is above minus infinity, the result is `default`.
    """

    def try_next(state: tuple[Array, T, Array]) -> tuple[Array, T, Array]:
        index, kept, best = state
        found, score = attempt(index)
        return index + 1, *either(score > best, (found, score), (kept, best))

    first = jnp.array(0), default, jnp.full((), -jnp.inf, float)
    return iterate(try_next, lambda state: state[2] < enough, first, starts)[1:]
