"""The highest point of a quadratic on one piece, by a primal active-set method.

The quadratic need not be concave, so the point is a local maximum. Positions are steps from the
point at which the piece was described.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from diffmarket.solvers.arrays import either
from diffmarket.solvers.loops import iterate

# A facet that a unit step approaches more slowly than this is parallel to the step.
_PARALLEL = 1e-8
# Singular values and curvatures this far below the largest are rounding.
_RANK = 1e-10


class Quadratic(NamedTuple):
    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    hessian: Float[Array, "n n"]

    def at(self, step: Array) -> Array:
        return self.value + step @ (self.gradient + self.hessian @ step / 2)


class Resolution(NamedTuple):
    """The shortest `length` worth telling apart, and the largest `slope` that is only rounding."""

    length: Float[Array, ""]
    slope: Float[Array, ""]


class Facets(NamedTuple):
    """Inequalities `slack + step @ normal >= 0`. The last few add `step @ curvature @ step / 2`."""

    slack: Float[Array, " m"]
    normal: Float[Array, "n m"]
    curvature: Float[Array, "curved n n"]

    @classmethod
    def box(cls, low: Array, high: Array) -> "Facets":
        """`low <= step <= high`: the lower bounds, then the upper."""
        identity = jnp.eye(len(low))
        flat = jnp.zeros((0, *identity.shape))
        return cls(jnp.concatenate([-low, high]), jnp.hstack([identity, -identity]), flat)

    def first(self, count: int) -> "Facets":
        return Facets(self.slack[:count], self.normal[:, :count], self.curvature[:0])

    def then(self, more: "Facets") -> "Facets":
        slack = jnp.concatenate([self.slack, more.slack])
        return Facets(slack, jnp.hstack([self.normal, more.normal]), more.curvature)

    def normalised(self, least: Array) -> tuple["Facets", Array]:
        """With slacks as distances, and the normals' lengths. Those below `least` are dropped."""
        # A product, because XLA sums along a short first axis some twenty times more slowly.
        norm = jnp.sqrt(jnp.ones(len(self.normal)) @ self.normal**2)
        real = (norm > least) & jnp.isfinite(self.slack)
        factor = jnp.where(real, 1 / norm, 0.0)
        facets = Facets(
            jnp.where(real, self.slack * factor, jnp.inf),
            jnp.where(real, self.normal * factor, 0.0),
            self.curvature * factor[len(norm) - len(self.curvature) :, None, None],
        )
        return facets, norm


class LocalOptimum(NamedTuple):
    """A point with `gradient + multiplier @ normal == 0`. Each row holds one facet, or none (-1).

    `hessian` is the Lagrangian's. `inverse` is the pseudo-inverse of `normal`: its column j is the
    step that adds one to the slack of row j's facet and leaves the others'.
    """

    step: Float[Array, " n"]
    facet: Int[Array, " n"]
    multiplier: Float[Array, " n"]
    normal: Float[Array, "n n"]
    inverse: Float[Array, "n n"]
    hessian: Float[Array, "n n"]
    reached: Bool[Array, ""]

    @classmethod
    def unreached(cls, step: Array) -> "LocalOptimum":
        """A point that holds no facets."""
        size = len(step)
        facet, square = jnp.full(size, -1, int), jnp.zeros((size, size))
        return cls(step, facet, jnp.zeros(size), square, square, square, jnp.array(False))


def climb(height: Quadratic, facets: Facets, start: Array, resolution: Resolution) -> LocalOptimum:
    """Climb from a point inside normalised facets that bound every direction."""
    size = len(start)
    touch = 1e-6 * resolution.length

    def advance(state: LocalOptimum) -> LocalOptimum:
        step, facet, *_ = state
        slack, normal, curvature = _held(facets, facet, step)
        inverse = _pseudo_inverse(normal)
        step = step - inverse @ slack
        gradient = height.gradient + height.hessian @ step
        multiplier = -gradient @ inverse
        hessian = height.hessian + (multiplier[:, None, None] * curvature).sum(axis=0)
        along = jnp.eye(size) - inverse @ normal
        direction, length = _ascent(along, gradient, hessian, resolution)
        room, nearest = _room(facets, step, direction, facet, touch)

        moves = length > 0
        releases = ~moves & (multiplier.min() < -resolution.slope)
        blocked = moves & (room < length)
        row = jnp.where(blocked, jnp.argmin(facet), jnp.argmin(multiplier))
        changed = (jnp.arange(size) == row) & (blocked | releases)
        facet = jnp.where(changed, jnp.where(blocked, nearest, -1), facet)
        step = step + jnp.minimum(room, length) * direction
        reached = ~moves & ~releases & (abs(slack).max() <= 100 * touch)
        return LocalOptimum(step, facet, multiplier, normal, inverse, hessian, reached)

    first = LocalOptimum.unreached(start)
    optimum = iterate(advance, lambda state: ~state.reached, first, 20 + 8 * size)
    if not len(facets.curvature):
        return optimum
    # Stepping back onto one curved facet can break another.
    inside = _slacks(facets, optimum.step).min() >= -0.01 * resolution.length
    return either(inside, optimum, first)


def _pseudo_inverse(matrix: Array) -> Array:
    if len(matrix) == 1:
        return jnp.where(matrix == 0, 0.0, 1 / matrix)
    left, values, right = jnp.linalg.svd(matrix)
    return (right.T * jnp.where(values > _RANK, 1 / values, 0.0)) @ left.T


def _held(facets: Facets, facet: Array, step: Array) -> tuple[Array, Array, Array]:
    """The slacks, normals and curvatures of some facets at a step; zero for -1."""
    normal = jnp.where(facet[:, None] >= 0, facets.normal[:, facet].T, 0.0)
    slack = jnp.where(facet >= 0, facets.slack[facet], 0.0) + normal @ step
    if not len(facets.curvature):
        return slack, normal, jnp.zeros((len(facet), 1, 1))
    position = facet - (len(facets.slack) - len(facets.curvature))
    curvature = jnp.where(position[:, None, None] >= 0, facets.curvature[position], 0.0)
    bend = curvature @ step
    return slack + bend @ step / 2, normal + bend, curvature


def _ascent(
    along: Array, gradient: Array, hessian: Array, resolution: Resolution
) -> tuple[Array, Array]:
    """A unit direction and how far the height rises along it: Newton's step, or an endless ray."""
    curvature, axes = jnp.linalg.eigh(along @ hessian @ along)
    slope = (along @ gradient) @ axes
    slope = jnp.where(abs(slope) > resolution.slope, slope, 0.0)
    concave = curvature < -_RANK * abs(hessian).max()
    endless = jnp.any(~concave & (slope != 0))
    newton = jnp.where(concave, slope / -curvature, 0.0)
    direction = along @ axes @ jnp.where(endless, jnp.where(concave, 0.0, slope), newton)
    norm = jnp.sqrt(direction @ direction)
    return jnp.where(norm > 0, direction / norm, 0.0), jnp.where(endless, jnp.inf, norm)


def _slacks(facets: Facets, step: Array) -> Array:
    slack = facets.slack + step @ facets.normal
    if not len(facets.curvature):
        return slack
    return slack.at[-len(facets.curvature) :].add(facets.curvature @ step @ step / 2)


def _room(
    facets: Facets, step: Array, direction: Array, held: Array, touch: Array
) -> tuple[Array, Array]:
    """How far a ray runs inside the facets, and the facet it meets."""
    # With `touch` added, the facet met most squarely wins a tie.
    slack = jnp.maximum(_slacks(facets, step), 0.0) + touch
    rate = direction @ facets.normal
    room = jnp.where(rate < -_PARALLEL, slack / -rate, jnp.inf)
    if curved := len(facets.curvature):
        bend = facets.curvature @ direction
        near, rate = slack[-curved:], rate[-curved:] + bend @ step
        divisor = jnp.sqrt(rate**2 - 2 * near * (bend @ direction)) - rate
        free = (jnp.arange(len(room) - curved, len(room)) != held[:, None]).all(axis=0)
        meets = free & (divisor > _PARALLEL) & (abs(rate) > _PARALLEL)
        room = room.at[-curved:].set(jnp.where(meets, 2 * near / divisor, jnp.inf))
    nearest = jnp.argmin(room)
    return room[nearest], nearest
