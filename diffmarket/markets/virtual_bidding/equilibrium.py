"""The equilibrium bids: a fixed bid, one trader's optimum, or Cournot traders."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from diffmarket.markets.virtual_bidding import clearing
from diffmarket.markets.virtual_bidding.auctions import Auctions
from diffmarket.markets.virtual_bidding.clearing import Cleared
from diffmarket.markets.virtual_bidding.trader import Reply, Trader, money
from diffmarket.solvers import linalg
from diffmarket.solvers.arrays import either

_MOST_REPLIES = 80
_MOST_SEARCHES = 6
# Until then local replies may use the whole bid limit, which takes a small trader far quickly.
_UNRESTRICTED_REPLIES = 25
#: Singular values this far below the largest are rounding.
RANK = 1e-9


class ActiveConstraints(NamedTuple):
    """The facets that hold a strategic position back (-1 for none), and the scenarios' ranks."""

    facet: Int[Array, " instruments"]
    multiplier: Float[Array, " instruments"]
    norm: Float[Array, " instruments"]
    ranks: Int[Array, " scenarios"]
    #: The size of the objective's second derivative.
    curvature: Float[Array, ""]


class BestResponse(NamedTuple):
    """One trader's best own position, what it earns now, what it would gain, and their scale."""

    reply: Float[Array, " instruments"]
    payoff: Float[Array, ""]
    gain: Float[Array, ""]
    scale: Float[Array, ""]


class Equilibrium(NamedTuple):
    """A total position, with the auctions cleared there and without bids."""

    position: Float[Array, " instruments"]
    cleared: Cleared
    baseline: Cleared
    converged: Bool[Array, ""] | bool = True
    jump: Bool[Array, ""] | bool = False
    #: Columns span the changes of position that leave the conditions holding.
    freedom: Float[Array, "instruments instruments"] | None = None
    constraints: ActiveConstraints | None = None
    response: BestResponse | None = None
    #: The price takers' offers.
    cost: Float[Array, " instruments"] | None = None
    skipped: Int[Array, ""] | int = 0


def fixed(auctions: Auctions, position: Array, near: Equilibrium | None = None) -> Equilibrium:
    """The auctions cleared at a given position.

    `near` is at another position in the same auctions, and is used if it has `converged`.
    """

    def step(at_bid: Array, state: tuple[Cleared, Cleared]) -> tuple[Cleared, Cleared]:
        now = auctions.with_positions(jnp.where(at_bid, position, 0.0))
        cleared = clearing.clear(now, state[0].region)
        return cleared, either(at_bid, state[1], cleared)

    first: Any = 0
    state = (Cleared.blank(auctions),) * 2
    if near is not None:
        first = jnp.int32(near.converged)
        state = either(near.converged, (near.cleared, near.baseline), state)
    return Equilibrium(position, *jax.lax.fori_loop(first, 2, step, state))


def monopoly(trader: Trader, width: int) -> Equilibrium:
    """A lone trader's best position. The search that finds it is its own deviation search."""
    zero = jnp.zeros_like(trader.low)
    reply = trader.best_reply(zero, (trader.low, trader.high), zero, trader.blank()[1], width)
    return _equilibrium_at(trader, reply, reply.found.first.cleared, 1)


def regret_scale(auctions: Auctions, payoff: Array, traders: int) -> Array:
    """A trader's payoff, or where that is next to nothing, a small share of the load's cost."""
    return abs(payoff) + 1e-7 * money(auctions) / traders


class _Play(NamedTuple):
    replies: Int[Array, ""]
    searches: Int[Array, ""]
    position: Float[Array, " instruments"]
    start: Float[Array, " instruments"]
    #: The shortest move of a local reply since the last global search.
    nearest: Float[Array, ""]
    #: Whether `position` is its own local reply, so that a global search comes next.
    stationary: Bool[Array, ""]
    done: Bool[Array, ""]
    memory: PyTree
    solution: Equilibrium


def cournot(trader: Trader, traders: int, width: int, tolerance: float) -> Equilibrium:
    """A total at which each of several identical traders holds its global best reply.

    One trader replies, and the new total is shared out equally. Such steps converge on kinks as
    well; Newton's method on the reply's piece finishes them. Replies are local until they settle.
    """
    low, high = trader.low, trader.high

    def play(state: _Play) -> _Play:
        others = state.position * (1 - 1 / traders)
        unrestricted = ~state.stationary & (state.replies < _UNRESTRICTED_REPLIES)
        bounds = either(
            unrestricted, (low, high), (others + low / traders, others + high / traders)
        )
        reply = trader.best_reply(
            others, bounds, state.start, state.memory, width, state.stationary
        )
        peak = reply.found.peak
        baseline = either(state.replies == 0, reply.found.first.cleared, state.solution.baseline)
        local, move = _equilibrium_at(trader, reply, baseline, traders), peak.point - state.position
        # Where the bid is not unique, a reply may drift without changing anything.
        assert local.freedom is not None
        moved = abs(move - local.freedom @ move).max()
        stops = ~state.stationary & (moved <= 1e-4 * trader.resolution.length)

        assert state.solution.response is not None
        _, payoff, _, scale = state.solution.response
        gain = jnp.maximum(reply.value - payoff, 0.0)
        verified = state.solution._replace(
            response=BestResponse(reply.position - others, payoff, gain, scale),
            converged=state.solution.converged & peak.optimum.reached,
        )
        solution = either(state.stationary, verified, either(stops, local, state.solution))
        confirmed = gain <= tolerance * scale
        searches = state.searches + state.stationary

        trusted = ~state.stationary & ~stops & (moved < 0.9 * state.nearest)
        position = jnp.where(trusted, _symmetric_step(trader, reply, traders), peak.point)
        inward = trader.resolution.length * peak.optimum.inverse.sum(axis=1)
        # The reply is known to be feasible, and Newton's step is not.
        start = jnp.where(jnp.isfinite(peak.value), peak.point + inward, others)
        return _Play(
            replies=state.replies + 1,
            searches=searches,
            position=jnp.where(jnp.isfinite(peak.value), position, others),
            start=start,
            nearest=jnp.where(state.stationary, jnp.inf, jnp.minimum(moved, state.nearest)),
            stationary=stops,
            done=~baseline.ok | state.stationary & (confirmed | (searches == _MOST_SEARCHES)),
            memory=reply.found.memory,
            solution=solution._replace(baseline=baseline, skipped=reply.found.memory.skipped),
        )

    affine, memory = trader.blank()
    zero, no, nothing = jnp.zeros_like(low), jnp.array(False), jnp.zeros(())
    constraints = ActiveConstraints(jnp.full(len(low), -1, int), zero, zero, affine.ranks, nothing)
    response, freedom = BestResponse(zero, nothing, nothing, nothing + 1), jnp.outer(zero, zero)
    solution = Equilibrium(
        zero, affine.cleared, affine.cleared, no, no, freedom, constraints, response
    )
    count, solution = jnp.int32(0), solution._replace(skipped=memory.skipped)
    state = _Play(count, count, zero, zero, nothing + jnp.inf, no, no, memory, solution)
    return jax.lax.while_loop(
        lambda state: ~state.done & (state.stationary | (state.replies < _MOST_REPLIES)),
        play,
        state,
    ).solution


def _spreads(trader: Trader, reply: Reply) -> tuple[Array, Array]:
    """Each instrument's expected payoff at a reply, and its Jacobian in the total position."""
    peak, probability = reply.found.peak, trader.preferences.probability
    spread = trader.auctions.payoffs(peak.label.at(peak.point)[1]) @ probability
    return spread, (trader.auctions.payoffs(peak.label.slopes[1]) @ probability).T


def _along(reply: Reply, held: Array) -> Array:
    """The projection onto moves that keep the `held` facets of a reply's optimum tight."""
    normal = jnp.where(held[:, None], reply.found.peak.optimum.normal, 0.0)
    return jnp.eye(len(held)) - jnp.linalg.pinv(normal, RANK) @ normal


def _symmetric_step(trader: Trader, reply: Reply, traders: int) -> Array:
    """Where S + J' x / N vanishes along the facets that hold a reply."""
    peak, size = reply.found.peak, len(trader.low)
    spread, jacobian = _spreads(trader, reply)
    facet = peak.optimum.facet
    # A trader at its own limit means that all are at theirs.
    slack = jnp.append(peak.point - trader.low, trader.high - peak.point)
    onto = -peak.optimum.inverse @ jnp.where((facet >= 0) & (facet < 2 * size), slack[facet], 0.0)
    along = jnp.eye(size) - peak.optimum.inverse @ peak.optimum.normal
    slope = jacobian + jacobian.T / traders
    marginal = spread + jacobian.T @ peak.point / traders + slope @ onto
    inverse = pseudo_inverse(along @ slope @ along, _curvature(trader.auctions, slope))[0]
    return jnp.clip(peak.point + onto - inverse @ marginal, trader.low, trader.high)


def _equilibrium_at(trader: Trader, reply: Reply, baseline: Cleared, traders: int) -> Equilibrium:
    auctions, peak, size = trader.auctions, reply.found.peak, len(trader.low)
    optimum, affine = peak.optimum, peak.label
    held = (optimum.facet >= 0) & (optimum.multiplier > 100 * trader.resolution.slope)
    slope = optimum.hessian
    if traders > 1:
        slope -= _spreads(trader, reply)[1].T * (1 - 1 / traders)
    along, curvature = _along(reply, held), _curvature(auctions, slope)
    constraints = ActiveConstraints(
        facet=jnp.where(held, optimum.facet, -1),
        multiplier=jnp.where(held, optimum.multiplier, 0.0),
        norm=jnp.where(optimum.facet < 2 * size, 1.0, affine.norms[optimum.facet - 2 * size]),
        ranks=affine.ranks,
        curvature=curvature,
    )
    scale, (x, dual) = regret_scale(auctions, reply.value, traders), affine.at(reply.position)
    return Equilibrium(
        position=reply.position,
        cleared=affine.cleared._replace(x=x, dual=dual),
        baseline=baseline,
        converged=optimum.reached,
        jump=reply.jump,
        freedom=along @ pseudo_inverse(along @ slope @ along, curvature)[1],
        constraints=constraints,
        response=BestResponse(reply.position / traders, reply.value, jnp.zeros(()), scale),
        skipped=reply.found.memory.skipped,
    )


def _curvature(auctions: Auctions, slope: Array) -> Array:
    return jnp.maximum(abs(slope).max(), 1e-3 * auctions.price / auctions.power)


def pseudo_inverse(matrix: Array, size: Array) -> tuple[Array, Array]:
    """The pseudo-inverse of a matrix with entries up to `size`, and its null space's projection."""
    left, values, right = linalg.svd(matrix)
    kept = values > RANK * size
    return (right.T * jnp.where(kept, 1 / values, 0.0)) @ left.T, (right.T * ~kept) @ right
