"""Finding the strategic equilibrium: from nothing, or from a neighbour's."""

from enum import IntEnum

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.engine.records import Candidate
from diffmarket.engine.status import Code
from diffmarket.markets.flexible.conditions import Point, linearize
from diffmarket.markets.flexible.deviations import best_slopes
from diffmarket.markets.flexible.dispatch import Operator, find_commitment
from diffmarket.markets.flexible.offers import ByClass, find_klemperer_meyer, total
from diffmarket.solvers.newton import Proposal, backtrack, full_steps

#: The two responses at each start, as multiples of the Klemperer-Meyer response. The last three
#: look for flexible firms that withhold nearly everything.
STARTS = ((1, 1), (1 / 3, 1 / 3), (3, 3), (0.1, 0.1), (10, 10), (1, 0.1), (1, 1e-2), (1, 1e-3))
_TOLERANCE = 3e-8  # on a Newton step, which is then taken, so the error is about its square
_SAME_ROOT = 1e-7


class Reason(IntEnum):
    """Positions in `REASONS`, counted from 1."""

    TWO_FIRMS = 1
    NO_COMMITMENT = 2
    LONE_FLEXIBLE_FIRM = 3
    KINKS = 4


REASONS = (
    "With only two firms, each always gains by offering less, so there is no equilibrium. "
    "Add a third firm.",
    "The expected price is not positive even with no inflexible output, so the commitment is 0 and "
    "the inflexible offers are arbitrary. The three benchmark models are defined here.",
    "No start led to an equilibrium. There may be none: a lone flexible firm can do best by "
    "offering almost nothing and living on price spikes.",
    "No start led to an equilibrium. There may be none: without smoothing, the expected price has "
    "a kink at every sample. Set smoothing to a few times the gap between neighbouring net loads.",
)


def find_equilibrium(operator: Operator, cost: ByClass, tolerance: float) -> Candidate:
    """The first root from `STARTS`; of several, the first with a regret within `tolerance`."""

    def from_start(responses: Array) -> tuple[Point, Array]:
        start = Point(jnp.zeros(()), *responses)
        commitment = find_commitment(operator, *map(total, start.slopes(cost)))
        start = start._replace(commitment=commitment)
        return backtrack(lambda point: _propose(operator, cost, point), _move, start, _TOLERANCE)

    # Only kinks and a lone flexible firm are known to give several roots.
    several = operator.law.is_sample or len(cost.flexible) == 1
    responses = find_klemperer_meyer(cost.joined()) * jnp.array(STARTS)

    def try_start(state: tuple[Array, Point, Array]) -> tuple[Array, Point, Array]:
        count, roots, converged = state
        root, found = from_start(responses[count])
        roots = jax.tree.map(lambda old, new: old.at[count].set(new), roots, root)
        return count + 1, roots, converged.at[count].set(found)

    def unfinished(state: tuple[Array, Point, Array]) -> Array:
        count, roots, converged = state
        return (count < len(STARTS)) & (several | ~jnp.any(converged & (roots.commitment > 0)))

    state = jnp.array(0), Point(*jnp.ones((3, len(STARTS)))), jnp.zeros(len(STARTS), bool)
    _, roots, converged = jax.lax.while_loop(unfinished, try_start, state)
    committed = converged & (roots.commitment > 0)
    best = (
        _best_root(operator, cost, roots, committed, tolerance) if several else committed.argmax()
    )
    point = Point(*(unknown[best] for unknown in roots))

    # In any root, flexible firms offer at least what they would among themselves.
    idle = operator.balance(jnp.zeros(()))
    never_commits = idle.short[1] <= idle.discount[0] * find_klemperer_meyer(cost.flexible)
    uncommitted = never_commits | converged.any()
    unknown = Reason.LONE_FLEXIBLE_FIRM if len(cost.flexible) == 1 else 0
    outcomes = [committed.any(), uncommitted, operator.law.net_std == 0]
    return Candidate(
        point,
        jnp.select(outcomes[:2], [Code.UNVERIFIED, Code.NO_EQUILIBRIUM], Code.NOT_CONVERGED),
        jnp.select(outcomes, [0, Reason.NO_COMMITMENT, Reason.KINKS], unknown),
    )


def refine_equilibrium(operator: Operator, cost: ByClass, start: Point) -> Candidate:
    """Plain Newton steps, with lanes."""
    point, converged = full_steps(lambda at: _propose(operator, cost, at), _move, start, _TOLERANCE)
    # Near a kink there can be two roots, and which is reported must not depend on the start.
    found = converged & (point.commitment > 0) & (operator.law.net_std > 0)
    return Candidate(point, jnp.where(found, Code.UNVERIFIED, Code.NOT_CONVERGED))


def _propose(operator: Operator, cost: ByClass, point: Point) -> Proposal:
    system = linearize(operator, cost, point)
    step = system.solve(system.residuals)
    law = operator.law
    size = abs(point.commitment) + law.net_std + abs(law.mean(law.net_load))
    # Judging by the step, not the residuals, rejects a drift to zero slopes, where they vanish too.
    length = abs(step[0]) / size + abs(step[1]) + abs(step[2])
    imbalance = system.residuals[0] / (system.jacobian[0][0] * size)
    return Proposal(
        step, length, imbalance**2 + system.residuals[1] ** 2 + system.residuals[2] ** 2
    )


def _move(point: Point, step: tuple[Array, ...], fraction: Array | float) -> Point:
    """Part of a step no longer than 1. A rational stand-in for `exp` keeps responses positive."""

    def scaled(response: Array, change: Array) -> Array:
        return response * (2 - fraction * change) / (2 + fraction * change)

    return Point(
        point.commitment - fraction * step[0],
        scaled(point.inflexible_response, step[1]),
        scaled(point.flexible_response, step[2]),
    )


def _best_root(
    operator: Operator, cost: ByClass, roots: Point, valid: Array, tolerance: float
) -> Array:
    """Search for deviations only if the starts disagree; if no root stands, give the closest."""
    order = jnp.arange(len(STARTS))
    response = roots.flexible_response
    same = abs(response[:, None] - response) <= _SAME_ROOT * response
    distinct = valid & ~(same & valid & (order < order[:, None])).any(axis=1)

    def try_next(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        untried, best, least = state
        index = jnp.argmax(untried)
        root = Point(*(unknown[index] for unknown in roots))
        search = best_slopes(operator, cost, root.slopes(cost), root.commitment)
        regret = (search.gain / search.scale).max()
        return (
            untried & (order != index),
            jnp.where(regret < least, index, best),
            jnp.fmin(regret, least),
        )

    state = distinct & (distinct.sum() > 1), jnp.argmax(valid), jnp.array(jnp.inf, float)
    return jax.lax.while_loop(lambda s: s[0].any() & (s[2] > tolerance), try_next, state)[1]
