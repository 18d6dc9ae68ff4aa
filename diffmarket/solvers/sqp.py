"""A local maximum under constraints, by sequential quadratic programming with an exact penalty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffmarket.solvers import linalg
from diffmarket.solvers.arrays import either
from diffmarket.solvers.box import Box
from diffmarket.solvers.complementarity import josephy_step, linearize
from diffmarket.solvers.constraints import Constraints, Point, Rows, swing
from diffmarket.solvers.loops import iterate
from diffmarket.solvers.maximize import Trial

#: By how much a row may be broken, as a share of the terms that add up to it.
ROUNDING = 1e-13
_LENGTHS = np.array([1.0, 0.7, *0.5 ** np.arange(1, 16), 3.0, 0.0])
# A bound on the multipliers keeps a step defined where the linearised rows contradict each other.
_MOST_MULTIPLIER = 1e10
_MOST_STEPS = 80


class Ascent(NamedTuple):
    """`best` is the highest feasible point on the way, with minus infinity if there was none."""

    best: Trial
    last: Point
    stalled: Bool[Array, ""]


def ascend(
    value: Callable[[Point], Float[Array, ""]],
    constraints: Constraints,
    start: Point,
    box: Box,
    slack: Rows | float = 0.0,
) -> Ascent:
    """Climb from `start`, which need not be feasible. Rows may be broken by `slack` and rounding.

    Where no feasible point is near, it stalls at a least violation.
    """
    size = len(start)
    unit = swing(value, start, box) / swing(constraints.values, start, box)
    whole = constraints.with_multipliers(box, unit, _MOST_MULTIPLIER)

    def conditions(both: Array) -> Array:
        pull, values = constraints.priced(both[:size], both[size:])
        return jnp.concatenate([pull - jax.jacfwd(value)(both[:size]), -values])

    def advance(state: Any) -> Any:
        both, penalty, best, *_ = state
        both = whole.inside(both)
        x, multiplier = both[:size], both[size:]
        residual, jacobian = linearize(conditions, both)
        jacobian = jacobian.at[:size, :size].set(_convex(jacobian[:size, :size], x, box))
        step, _ = josephy_step(both, residual, jacobian, whole)
        least = 1.5 * abs(multiplier + step[size:]) + 1e-6 * unit
        penalty = jnp.maximum(least, (penalty + least) / 2)

        trials = box.clip(x + _LENGTHS[:, None] * step[:size])
        heights, values = jax.vmap(lambda y: (value(y), constraints.values(y)))(trials)
        excess = abs(constraints.excess(values))
        merit = heights - excess @ penalty
        merit = jnp.where(jnp.isnan(merit), -jnp.inf, merit)
        # Along a curved constraint the penalty can reject the last, short steps.
        short = jnp.all(abs(step[:size]) <= 1e-4 * jnp.maximum(abs(x), box.unit))
        chosen = jnp.where(short & (merit[0] > -jnp.inf), 0, jnp.argmax(merit))

        allowed = slack + ROUNDING * box.size(trials) @ abs(jacobian[size:, :size]).T
        feasible = (excess <= allowed).all(axis=1) & (merit > -jnp.inf)
        heights = jnp.where(feasible, heights, -jnp.inf)
        found = Trial(trials[jnp.argmax(heights)], heights.max())
        gain = abs(merit[chosen] - merit[-1]) / abs(merit[-1])
        grows = jnp.any(abs(step[size:]) > 0.1 * abs(multiplier) + 1e-6 * unit)
        mends = ~feasible[chosen] & (excess[chosen] @ unit < 0.9 * excess[-1] @ unit)
        goes_on = jnp.isfinite(step).all() & ((gain > 1e-14) | grows | mends)
        both = whole.clip(jnp.concatenate([trials[chosen], multiplier + step[size:]]))
        best = either(found.value >= best.value, found, best)
        return both, penalty, best, (gain < 1e-8) & ~grows, goes_on

    both = jnp.concatenate([box.clip(start), 0 * unit])
    none = Trial(start, jnp.full((), -jnp.inf, float))
    first = both, 0 * unit, none, jnp.array(False), jnp.array(True)
    both, _, best, stalled, _ = iterate(advance, lambda state: state[-1], first, _MOST_STEPS)
    return Ascent(best, both[:size], stalled & jnp.isfinite(both).all())


def _convex(hessian: Float[Array, "n n"], x: Point, box: Box) -> Float[Array, "n n"]:
    """The matrix with its eigenvalues made positive, so that every step climbs."""
    moves = box.lower < box.upper
    span = jnp.maximum(abs(x), box.unit)
    hessian = jnp.where(jnp.isfinite(hessian) & moves & moves[:, None], hessian, 0.0)
    reach = (abs(hessian) * span).sum(axis=1) / span
    scale = jnp.sqrt(jnp.where(reach > 0, reach, 1.0))
    _, sizes, vectors = linalg.svd(hessian / scale / scale[:, None])
    scale = jnp.where(reach > 0, scale, 0.0)
    return (vectors.T * sizes) @ vectors * scale * scale[:, None]
