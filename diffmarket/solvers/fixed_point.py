"""Fixed points by Anderson acceleration. The only module that uses jaxopt."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.solvers.box import Box
from diffmarket.solvers.loops import iterate

_HISTORY = 4


def accelerated_fixed_point(
    mapping: Callable[[Array], Array], start: Array, box: Box, rounds: Any, tolerance: float
) -> tuple[Array, Array]:
    """The last image under a map of the box into itself, and whether it had stopped moving.

    jaxopt does not report divergence, so the loop and its test are kept here. Not differentiable.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
        from jaxopt import AndersonAcceleration

    def solver(function: Any, ridge: Any = 0.0) -> Any:
        return AndersonAcceleration(
            function, _HISTORY, ridge=ridge, has_aux=True, implicit_diff=False, jit=False
        )

    def advance(carry: Any) -> Any:
        last, _, state = carry

        def scaled(point: Array) -> tuple[Array, Array]:
            x = jnp.where(jnp.isfinite(point).all(), box.clip(point * scale), last)
            return (image := mapping(x)) / scale, jnp.max(abs(image - x) / box.size(image))

        # A ridge that shrinks with the residuals does not slow the last steps.
        ridge = 1e-12 * jnp.trace(state.residual_gram)
        point, state = solver(scaled, ridge).update(last / scale, state)
        return box.clip(point * scale), state.aux, state

    scale, far = jnp.maximum(abs(start), box.unit), jnp.full((), jnp.inf, float)
    state = solver(lambda point: (point, far)).init_state(start / scale)
    x, moved, _ = iterate(advance, lambda s: s[1] > tolerance, (start, far, state), rounds)
    return x, moved <= tolerance
