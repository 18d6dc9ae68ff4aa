"""Solving the day-ahead conditions with renewables, and differentiating their solution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffmarket.markets.renewables.marginal import (
    Corners,
    Unknowns,
    marginal_losses,
    residuals,
)
from diffmarket.markets.renewables.model import Model
from diffmarket.solvers.elementwise import leading, stack
from diffmarket.solvers.implicit import implicit
from diffmarket.solvers.linalg import solve_small
from diffmarket.solvers.loops import multistart
from diffmarket.solvers.newton import Proposal, broyden_update, damped_newton, undamped_newton

# On the last step, which is then taken.
_TOLERANCE = 2e-8
_DIFFERENCE = 1e-7
_MOST_STEPS, _MOST_WARM_STEPS = 30, 12
# Conventional supply as a share of the demand that renewables leave (if negative, the price as a
# share of p0), and the commitment as a share of mean capacity. The last start is the idle market.
_STARTS = np.array(
    [
        *[(0.6, 0.3), (0.15, 0.05), (-0.7, 0.6), (1.0, 1.2), (-0.25, 1.2)],
        *[(-0.5, 0.9), (-0.9, 0.95), (-0.1, 0.8), (0.0, 0.0)],
    ]
)


class Root(NamedTuple):
    """A solution, with the Jacobian of the marginal losses near it for the next warm start."""

    unknowns: Unknowns
    jacobian: Float[Array, "3 3 ..."]
    corners: Corners


def find(model: Model) -> tuple[Root, Array]:
    """Newton's method from each start in turn, until one converges; and whether one did."""
    no = jnp.zeros((), bool)
    blank = Root(jnp.zeros(3), jnp.zeros((3, 3)), Corners(no, no, no))

    def attempt(index: Array) -> tuple[Root, Array]:
        idle = index == len(_STARTS) - 1

        def propose(point: Root) -> Proposal:
            losses, jacobian = _differences(model, point.unknowns)
            step, corners, error = _step(model, point.unknowns, losses, jacobian)
            # Nobody can sell into an idle market, so it is enough that nobody wants to buy.
            traders_stay = model.traders == 0 or (losses[0] >= 0) & (model.trader_slope == 0)
            length = jnp.where((losses[2] >= 0) & traders_stay, 0.0, jnp.nan)
            length = jnp.where(idle, length, _length(model, point.unknowns, step))
            corners = Corners(corners.commitment | idle, corners.load | idle, idle)
            return Proposal(Root(jnp.where(idle, 0.0, step), jacobian, corners), length, error)

        def move(point: Root, step: Root, fraction: Any) -> Root:
            return step._replace(unknowns=_moved(point.unknowns, fraction * step.unknowns))

        start = blank._replace(unknowns=_start(model, jnp.asarray(_STARTS)[index]))
        most_steps = jnp.where(idle, 1, _MOST_STEPS)
        point, converged = damped_newton(propose, move, start, _TOLERANCE, most_steps)
        return point, converged & (idle | _trades(point))

    point, score = multistart(attempt, len(_STARTS), blank)
    return _on_corners(point), score > 0


def refine(model: Model, start: Root) -> tuple[Root, Array]:
    """Broyden's method from a neighbour's solution and Jacobian, and which lanes converged."""

    def advance(state: Any) -> tuple[Any, Array]:
        last, point, step, before = state
        losses = marginal_losses(model, point.unknowns)
        # After a step within the tolerance, the update would be rounding error.
        step = jnp.where(last > _TOLERANCE, step, 0.0)
        jacobian = broyden_update(point.jacobian, step, losses - before, _scales(model))
        step, corners, error = _step(model, point.unknowns, losses, jacobian)
        # The residuals count too, since a poor Jacobian can make a step short.
        length = jnp.maximum(_length(model, point.unknowns, step), jnp.sqrt(error) / 10)
        moved = jnp.where(length <= 1, _moved(point.unknowns, step), point.unknowns)
        return (length, Root(moved, jacobian, corners), moved - point.unknowns, losses), length

    zeros = jnp.zeros_like(start.unknowns)
    first = zeros[0], start, zeros, zeros
    (_, point, _, _), converged = undamped_newton(advance, first, _TOLERANCE, _MOST_WARM_STEPS)
    return _on_corners(point), converged & _trades(point)


def follow(model: Model, point: Root) -> Unknowns:
    """The point's unknowns, with the derivatives that its conditions imply."""

    def solve(unknowns: Unknowns, given: Any, change: Array) -> Array:
        def column(direction: Array) -> Array:
            seed = jnp.broadcast_to(direction, unknowns.shape)
            return jax.jvp(lambda x: residuals(x, given), (unknowns,), (seed,))[1]

        jacobian = jax.vmap(column, out_axes=1)(leading(np.eye(3), unknowns.ndim - 1))
        return _solve(jacobian, change)

    return implicit(residuals, point.unknowns, (model, point.corners), solve)


def corrected(model: Model, point: Root) -> Unknowns:
    """One Newton step from a point towards the solution of a slightly different model."""
    held = stack(point.corners.idle, point.corners.commitment, point.corners.load)
    jacobian = jnp.where(held[:, None], leading(np.eye(3), held.ndim - 1), point.jacobian)
    return point.unknowns - _solve(jacobian, residuals(point.unknowns, (model, point.corners)))


def _start(model: Model, shares: Array) -> Unknowns:
    demand, mean_capacity = model.demand, sum(model.capacity) / 2
    left = jnp.maximum(demand.mean - model.suppliers * mean_capacity, 0.2 * demand.size)
    below = jnp.where(model.min_price > 0, -(1 + shares[0]) * demand.size, -0.1 * shares[0] * left)
    level = jnp.where(shares[0] < 0, below, shares[0] * left)
    commitment = shares[1] * jnp.minimum(mean_capacity, demand.mean / model.suppliers)
    cleared = jnp.maximum(level, 0.0) + model.suppliers * commitment
    return stack(level, commitment, cleared if model.traders == 0 else cleared / 2)


def _scales(model: Model) -> Array:
    size = model.demand.size
    return stack(size, jnp.minimum(model.capacity[1], size), size)


def _differences(model: Model, unknowns: Unknowns) -> tuple[Array, Array]:
    """Losses and their Jacobian by forward differences, which compile the conditions only once."""
    steps = _DIFFERENCE * _scales(model)
    trials = unknowns + jnp.concatenate([jnp.zeros((1, 3)), jnp.diag(steps)])
    losses = jax.lax.map(lambda x: marginal_losses(model, x), trials)
    return losses[0], (losses[1:] - losses[0]).T / steps


def _step(
    model: Model, unknowns: Unknowns, losses: Array, jacobian: Array
) -> tuple[Array, Corners, Array]:
    """Newton's step on min(quantity, its marginal loss) = 0, the corners, and the error."""
    shares = unknowns / _scales(model)
    held = (shares < losses) & leading(np.array([False, True, True]), unknowns.ndim - 1)
    matrix = jnp.where(held[:, None], leading(np.eye(3), unknowns.ndim - 1), jacobian)
    step = -_solve(matrix, jnp.where(held, unknowns, losses))
    error = jnp.square(jnp.where(held, shares, losses)).sum(axis=0)
    return step, Corners(held[1], held[2], held[0]), error


def _solve(matrix: Array, rhs: Array) -> Array:
    return stack(*solve_small(matrix, rhs))


def _length(model: Model, unknowns: Unknowns, step: Array) -> Array:
    """1 for the longest step allowed: half the market's size, or most of the way to price zero."""
    to_zero = unknowns[0] + jnp.where(model.min_price > 0, model.demand.size, 0.0)
    return jnp.maximum(2 * abs(step / _scales(model)).max(axis=0), -step[0] / (0.8 * to_zero))


def _moved(unknowns: Unknowns, step: Array) -> Unknowns:
    return jnp.maximum(unknowns + step, leading(np.array([-np.inf, 0, 0]), unknowns.ndim - 1))


def _on_corners(point: Root) -> Root:
    held = stack(point.corners.idle, point.corners.commitment, point.corners.load)
    return point._replace(unknowns=jnp.where(held, 0.0, point.unknowns))


def _trades(point: Root) -> Array:
    """Where nothing is sold, conditions hold trivially at any price below p0."""
    return (point.unknowns[0] > 0) | ~point.corners.commitment
