"""One trader's problem: its objective piece by piece, and the search for its best reply.

The variable is the total position of all traders, so that a piece is the same for each of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from diffmarket.markets.virtual_bidding import clearing
from diffmarket.markets.virtual_bidding.auctions import Auctions, CriticalRegion, PrimalDual
from diffmarket.markets.virtual_bidding.clearing import Cleared
from diffmarket.markets.virtual_bidding.risk import Preferences, gaps
from diffmarket.solvers import piecewise, qp

# A slack that moves less than this over a typical load does not depend on the bid.
_CONSTANT = 1e-10
# Prices on the two sides of a facet that differ by more than this share have jumped.
_JUMP = 1e-7
# A bid on a jump stays this share of the load on the profitable side, so that it clears there.
_CLEARANCE = 2e-9


class AffineSolution(NamedTuple):
    """The auctions cleared at a probe, and all that is needed to extend that over its piece."""

    probe: Float[Array, " instruments"]
    cleared: Cleared
    #: Segments and multipliers per MW of each instrument (first axis).
    slopes: tuple[Array, Array]
    ranks: Int[Array, " scenarios"]
    #: The length of each facet's normal, which turns its slack into MW of position.
    norms: Float[Array, " facets"]

    def at(self, position: Array) -> tuple[Array, Array]:
        step = position - self.probe
        x, dual = (jnp.tensordot(step, slope, 1) for slope in self.slopes)
        return self.cleared.x + x, self.cleared.dual + dual


class Reply(NamedTuple):
    """A search's best total position and the trader's objective there, with the search itself."""

    position: Float[Array, " instruments"]
    value: Float[Array, ""]
    jump: Bool[Array, ""]
    found: piecewise.Found


class Memory(NamedTuple):
    """Where the next clearing starts, and how many bids the solver gave up on."""

    region: CriticalRegion
    skipped: Int[Array, ""]


class Trader(NamedTuple):
    """`low` and `high` bound the total position of all traders."""

    auctions: Auctions
    preferences: Preferences
    low: Float[Array, " instruments"]
    high: Float[Array, " instruments"]

    @property
    def resolution(self) -> piecewise.Resolution:
        power, span = self.auctions.power, (self.high - self.low).max()
        length = jnp.clip(1e-4 * span, 1e-8 * power, 1e-6 * power)
        return piecewise.Resolution(length, 1e-11 * self.auctions.price)

    @property
    def jumps(self) -> int:
        """The day-ahead auction's facets, which come first. Only there can prices jump."""
        return self.auctions.facets

    def blank(self) -> tuple[AffineSolution, Memory]:
        cleared, size = Cleared.blank(self.auctions), len(self.low)
        ranks = self.preferences.ranks(self.preferences.probability)
        x, dual = (jnp.zeros((size, *part.shape)) for part in (cleared.x, cleared.dual))
        norms = jnp.zeros(self.jumps * x.shape[-1] + len(ranks))
        affine = AffineSolution(jnp.zeros(size), cleared, (x, dual), ranks, norms)
        return affine, Memory(cleared.region, jnp.int32(0))

    def best_reply(
        self,
        others: Array,
        bounds: tuple[Array, Array],
        start: Array,
        memory: Memory,
        width: int,
        wide: Array | bool = True,
    ) -> Reply:
        """The best total within `bounds`, when the other traders hold `others` between them."""
        found = piecewise.maximize(
            lambda probe, memory: self._survey(others, probe, memory),
            memory,
            self.blank()[0],
            jumps=self.jumps,
            origin=others,
            start=start,
            bounds=bounds,
            reach=self.auctions.power,
            resolution=self.resolution,
            width=width,
            wide=wide,
        )
        peak, optimum, offers = found.peak, found.peak.optimum, self.auctions.offers
        here, there = (affine.at(peak.point)[1][:, 0] for affine in (peak.label, found.beyond))
        gap = (here - there) @ jnp.hstack([offers.matrix, self.auctions.exposure])
        jumps = piecewise.on_jumps(optimum, self.jumps)
        level = found.beyond.cleared.ok & (abs(gap).max() <= _JUMP * self.auctions.price)
        jump = jumps.any() & ~level
        clearance = jnp.where(jump & jumps, _CLEARANCE * self.auctions.power, 0.0)
        position = jnp.clip(peak.point + optimum.inverse @ clearance, *bounds)
        return Reply(position, peak.value - optimum.multiplier @ clearance, jump, found)

    def _survey(
        self, others: Array, probe: Array, memory: Memory
    ) -> tuple[piecewise.Piece, Memory]:
        auctions = self.auctions.with_positions(probe)
        cleared = clearing.clear(auctions, memory.region)
        region, point = cleared.region, auctions.primal_dual(cleared.x, cleared.dual)
        still = jnp.zeros((len(probe), len(point.x)))
        slopes = clearing.slopes(auctions, region, still, auctions.exposure.T)

        def slacks(position: Array, point: PrimalDual) -> Array:
            return flattened(self.auctions.with_positions(position).slacks(region, point))

        slack, normal = jax.vmap(
            lambda *change: jax.jvp(slacks, (probe, point), change), out_axes=(None, 0)
        )(jnp.eye(len(probe)), slopes)

        # Each scenario's profit is own · payoffs, and both factors are affine in the position.
        own, payoffs = probe - others, auctions.payoffs(point.dual)
        moves = auctions.payoffs(slopes.dual)
        profits = piecewise.Quadratic(
            own @ payoffs, payoffs + (own[:, None] * moves).sum(1), moves + moves.swapaxes(0, 1)
        )
        ranks = self.preferences.ranks(profits.value)
        weights = jnp.where(cleared.ok, self.preferences.weights(ranks), jnp.nan)
        height = jax.tree.map(lambda part: part @ weights, profits)
        order = jax.tree.map(lambda part: gaps(ranks, part) / money(auctions), profits)
        facets, norms = piecewise.Facets(
            jnp.append(slack, order.value),
            jnp.hstack([normal, order.gradient]),
            jnp.moveaxis(order.hessian, -1, 0),
        ).normalised(_CONSTANT / auctions.power)

        sides = region.active.by_row(region.active.row_side, len(point.dual)) * (point.dual != 0)
        states = region.active.side + 1 + 3 * (region.above & auctions.kinked)
        key = piecewise.fingerprint(states, sides[auctions.balances :] + 1, ranks + 1)
        gave_up = ~cleared.ok & (cleared.failure.outcome != qp.Outcome.INFEASIBLE)
        affine = AffineSolution(probe, cleared, slopes[:2], ranks, norms)
        return piecewise.Piece(height, facets, key, affine), Memory(
            region, memory.skipped + gave_up
        )


def flattened(parts: list[Array]) -> Array:
    """Every auction's slacks in one list, the day-ahead auction's first."""
    slacks = jnp.concatenate(parts)
    return jnp.append(slacks[:, 0], slacks[:, 1:])


def money(auctions: Auctions) -> Array:
    return auctions.power * auctions.price
