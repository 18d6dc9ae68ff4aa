"""Global search over the part of a box that constraints leave, and whether they leave any."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from diffmarket.solvers import linalg, sqp
from diffmarket.solvers.box import Box
from diffmarket.solvers.box_search import FAR, Effort, Value, climb, maximize_in_box, starts_for
from diffmarket.solvers.constraints import Constraints, Point, Rows, swing

# Among starts, breaking a row by its whole swing costs so many swings of the value.
_PENALTY = 100.0
# A least violation above this share of a row's terms is no rounding.
_BROKEN = 1e-8


class Emptiness(NamedTuple):
    """Whether no point is feasible, and the row that the nearest point breaks most, by `excess`."""

    is_empty: Bool[Array, ""]
    row: Array
    excess: Array


def maximize_subject_to(
    value: Value, constraints: Constraints, x: Point, box: Box, slack: Rows, effort: Effort
) -> tuple[Point, Array]:
    """The best point found that breaks no row by more than `slack`, and its value.

    Line searches cross valleys and kinks, but halt at a constraint. SQP goes on along it.
    """
    x = box.clip(x)
    reach = Box(*box.window(x, FAR), box.unit)
    onto = _onto_equalities(constraints, x, box)
    price = _PENALTY * swing(value, x, box) / swing(constraints.values, x, box)

    def penalised(y: Point) -> Array:
        return value(y := onto(y)) - price @ abs(constraints.excess(constraints.values(y)))

    def if_feasible(y: Point) -> Array:
        excess = abs(constraints.excess(constraints.values(y := onto(y))))
        return jnp.where((excess <= slack).all(), value(y), -jnp.inf)

    starts = starts_for(penalised, x, box, effort)
    if len(x) == 1:
        points, heights = (part[None] for part in maximize_in_box(if_feasible, x, box, effort))
        starts = jnp.concatenate([starts, points])
    else:
        points, heights = jax.vmap(lambda y: climb(if_feasible, y, x, box, effort))(starts)
        starts = jnp.where(heights[:, None] > -jnp.inf, points, starts)
    local = jax.vmap(lambda y: sqp.ascend(value, constraints, onto(y), reach, slack).best)(starts)
    points = jnp.concatenate([local.at, jax.vmap(onto)(points)])
    heights = jnp.concatenate([local.value, heights])
    return points[jnp.argmax(heights)], heights.max()


def emptiness(constraints: Constraints, x: Point, box: Box, effort: Effort) -> Emptiness:
    """The least violation from several starts. For convex constraints that settles it."""
    x = box.clip(x)
    weight = 1 / swing(constraints.values, x, box)
    starts = starts_for(
        lambda y: -weight @ abs(constraints.excess(constraints.values(y))), x, box, effort
    )

    def from_start(start: Point) -> tuple[Array, Array, Rows, Rows]:
        best, last, stalled = sqp.ascend(lambda y: 0 * y.sum(), constraints, start, box)
        excess = abs(constraints.excess(constraints.values(last)))
        terms = abs(constraints.gradients(box.inside(last))) @ box.size(last)
        is_feasible = (best.value > -jnp.inf) | (excess <= _BROKEN * terms).all()
        share = jnp.where(excess <= _BROKEN * terms, 0.0, excess * weight)
        return is_feasible, stalled & jnp.isfinite(excess).all(), share, excess

    is_feasible, stalled, share, excess = jax.vmap(from_start)(starts)
    nearest = jnp.argmin(jnp.where(stalled, share.sum(axis=1), jnp.inf))
    row = jnp.argmax(share[nearest])
    return Emptiness(stalled.any() & ~is_feasible.any(), row, excess[nearest, row])


def _onto_equalities(constraints: Constraints, x: Point, box: Box) -> Value:
    """A map of points to nearby ones that meet the equalities, if those are about linear."""
    if not constraints.equal.any():
        return lambda y: y
    rows = np.flatnonzero(constraints.equal)
    span = jnp.where(box.lower < box.upper, jnp.maximum(abs(x), box.unit), 0.0)
    gradients = constraints.gradients(box.inside(x))[rows] * span
    length = jnp.linalg.norm(gradients, axis=1) + 1e-150
    gradients = jnp.nan_to_num(gradients / length[:, None])
    gram = gradients @ gradients.T + 1e-14 * jnp.eye(len(rows))
    inverse = span[:, None] * linalg.solve(gram, gradients).T / length

    def onto(y: Point) -> Point:
        return box.clip(y - inverse @ constraints.values(y)[rows])

    return onto
