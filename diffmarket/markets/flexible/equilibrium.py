"""Finding the strategic equilibrium: from nothing, or from a neighbour's."""

from enum import IntEnum
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.engine.records import Candidate
from diffmarket.engine.status import Code
from diffmarket.markets.flexible.deviations import best_slopes
from diffmarket.markets.flexible.dispatch import Operator, find_commitment
from diffmarket.markets.flexible.linearized import Unknowns, linearize
from diffmarket.markets.flexible.offers import ByClass, find_klemperer_meyer, total
from diffmarket.solvers.loops import multistart
from diffmarket.solvers.newton import Proposal, damped_newton, undamped_newton

#: The two responses at each start, as multiples of the Klemperer-Meyer response. The last three
#: look for flexible firms that withhold nearly everything.
STARTS = ((1, 1), (1 / 3, 1 / 3), (3, 3), (0.1, 0.1), (10, 10), (1, 0.1), (1, 1e-2), (1, 1e-3))
_TOLERANCE = 3e-8  # on a Newton step, which is then taken, so the error is about its square
_SAME_ROOT = 1e-7
# A start scores 0 without a root, and more if the root has a positive commitment.
_UNCOMMITTED, _COMMITTED = 1, 2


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
    responses = find_klemperer_meyer(cost.joined()) * jnp.array(STARTS)

    def attempt(index: Array) -> tuple[Unknowns, Array]:
        start = Unknowns(jnp.zeros(()), *responses[index])
        commitment = find_commitment(operator, *map(total, start.slopes(cost)))
        start = start._replace(commitment=commitment)
        root, found = damped_newton(partial(_propose, operator, cost), _move, start, _TOLERANCE)
        return root, found * jnp.where(root.commitment > 0, _COMMITTED, _UNCOMMITTED)

    # Only kinks and a lone flexible firm are known to give several roots.
    if operator.distribution.is_sample or len(cost.flexible) == 1:
        roots, scores = jax.lax.map(attempt, jnp.arange(len(STARTS)))
        point = _best_root(operator, cost, roots, scores == _COMMITTED, tolerance)
        score = scores.max()
    else:
        point, score = multistart(attempt, len(STARTS), Unknowns(*jnp.ones(3)), _COMMITTED)

    # In any root, flexible firms offer at least what they would among themselves.
    idle = operator.balance(jnp.zeros(()))
    never_commits = idle.short[1] <= idle.discount[0] * find_klemperer_meyer(cost.flexible)
    uncommitted = never_commits | (score == _UNCOMMITTED)
    unknown = Reason.LONE_FLEXIBLE_FIRM if len(cost.flexible) == 1 else 0
    outcomes = [score == _COMMITTED, uncommitted, operator.distribution.net_std == 0]
    return Candidate(
        point,
        jnp.select(outcomes[:2], [Code.UNVERIFIED, Code.NO_EQUILIBRIUM], Code.NOT_CONVERGED),
        jnp.select(outcomes, [0, Reason.NO_COMMITMENT, Reason.KINKS], unknown),
    )


def refine_equilibrium(operator: Operator, cost: ByClass, start: Unknowns) -> Candidate:
    """Plain Newton steps, with lanes."""

    def advance(point: Unknowns) -> tuple[Unknowns, Array]:
        step, length, _ = _propose(operator, cost, point)
        return _move(point, step, 1.0), length

    point, converged = undamped_newton(advance, start, _TOLERANCE)
    # Near a kink there can be two roots, and which is reported must not depend on the start.
    found = converged & (point.commitment > 0) & (operator.distribution.net_std > 0)
    return Candidate(point, jnp.where(found, Code.UNVERIFIED, Code.NOT_CONVERGED))


def _propose(operator: Operator, cost: ByClass, point: Unknowns) -> Proposal:
    system = linearize(operator, cost, point)
    step = system.solve(system.residuals)
    distribution = operator.distribution
    size = (
        abs(point.commitment) + distribution.net_std + abs(distribution.mean(distribution.net_load))
    )
    # Judging by the step, not the residuals, rejects a drift to zero slopes, where they vanish too.
    length = abs(step[0]) / size + abs(step[1]) + abs(step[2])
    imbalance = system.residuals[0] / (system.jacobian[0][0] * size)
    return Proposal(
        step, length, imbalance**2 + system.residuals[1] ** 2 + system.residuals[2] ** 2
    )


def _move(point: Unknowns, step: list[Array], fraction: Array | float) -> Unknowns:
    """Part of a step no longer than 1. A rational stand-in for `exp` keeps responses positive."""

    def scaled(response: Array, change: Array) -> Array:
        return response * (2 - fraction * change) / (2 + fraction * change)

    return Unknowns(
        point.commitment - fraction * step[0],
        scaled(point.inflexible_response, step[1]),
        scaled(point.flexible_response, step[2]),
    )


def _best_root(
    operator: Operator, cost: ByClass, roots: Unknowns, valid: Array, tolerance: float
) -> Unknowns:
    """Search for deviations only if the starts disagree; if no root stands, give the closest."""
    order = jnp.arange(len(STARTS))
    response = roots.flexible_response
    same = abs(response[:, None] - response) <= _SAME_ROOT * response
    distinct = valid & ~(same & valid & (order < order[:, None])).any(axis=1)

    def root(rank: Array | int) -> Unknowns:
        index = jnp.argsort(~distinct, stable=True)[rank]
        return Unknowns(*(unknown[index] for unknown in roots))

    def verify(rank: Array) -> tuple[Unknowns, Array]:
        point = root(rank)
        search = best_slopes(operator, cost, point.slopes(cost), point.commitment)
        return point, -(search.gain / search.scale).max()

    count = distinct.sum()
    return multistart(verify, jnp.where(count > 1, count, 0), root(0), -tolerance)[0]
