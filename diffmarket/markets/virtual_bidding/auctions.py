"""The day-ahead and real-time auctions as a stack of dispatch programs.

The last axis of an array counts auctions: day-ahead first, then the real-time scenarios.
"""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffmarket.grid import Network, dispatching
from diffmarket.markets.network.auction import Auction, Matrix
from diffmarket.solvers import qp
from diffmarket.solvers.arrays import filled, joined
from diffmarket.solvers.qp.pairs import with_pairs
from diffmarket.solvers.qp.program import on_side
from diffmarket.solvers.xla.fusion import materialise


class PrimalDual(NamedTuple):
    """Segments and multipliers, with `dual @ matrix` and `matrix @ x`; or a change in all four."""

    x: Float[Array, "segments auctions"]
    dual: Float[Array, "rows auctions"]
    price: Float[Array, "segments auctions"]
    carried: Float[Array, "rows auctions"]


class CriticalRegion(NamedTuple):
    """What binds in each auction, and which segments run `above` their day-ahead schedule.

    Within one critical region, outputs and prices are affine in the bid.
    """

    active: qp.ActiveSet
    above: Bool[Array, "segments auctions"]


class Auctions(eqx.Module):
    """`offers` is the dispatch program at day-ahead costs, with a last axis on all but its matrix.

    Price-taking traders are further segments, one an instrument, that exist only day-ahead.
    """

    offers: qp.Program
    #: (k - 1) c2: what output above the schedule adds to the quadratic cost. Scenarios that share
    #: their costs share one lane.
    steepening: Float[Array, "segments auctions"]
    #: Segments whose marginal cost has a kink at the schedule. None has one day-ahead.
    kinked: Bool[Array, "segments auctions"]
    #: The rows that one MW of each instrument causes.
    exposure: Float[Array, "rows instruments"]
    #: Typical MW and $/MWh, for tolerances.
    power: Float[Array, ""]
    price: Float[Array, ""]
    slots: int = eqx.field(static=True)
    balances: int = eqx.field(static=True)
    #: The fields of `offers` in which the scenarios differ, beside their offsets and their loads
    #: that can be shed; and whether any can be.
    varying: frozenset[str] = eqx.field(static=True)
    shedding: bool = eqx.field(static=True)
    #: Whether a single balance row sums every segment.
    pooled: bool = eqx.field(static=True)
    #: The active sets from which a first clearing starts.
    start: qp.ActiveSet

    @classmethod
    def of(
        cls, auction: Auction, network: Network, factor: Array, injection: Array, slots: int
    ) -> "Auctions":
        """`auction` has a lane for each, `factor` is k, and `injection` is buses × instruments."""
        grid, layout, count = auction.grid, network.layout, auction.load.shape[1]
        offers = auction.program(network, Matrix.of(auction, network).dense())
        own = auction.without_relief.program(network, None)
        net, units = dispatching.fixed_injection(grid) - auction.demand, len(layout.segment_unit)

        factors = jnp.ones(len(layout.unit_bus)).at[: layout.generators].set(factor)
        factors = jnp.pad(factors[layout.segment_unit] - 1, (0, len(offers.linear) - units))
        power = _positive(abs(net * layout.bus_on[:, None]).sum(axis=0).max())
        reach = jnp.minimum(jnp.maximum(abs(own.lower), abs(own.upper)), power)
        price = _positive((abs(own.linear) + 2 * own.quadratic * reach)[:units].mean())
        fields = set(own._fields) - {"matrix", "offset"}
        varying = frozenset(name for name in fields if getattr(own, name).shape[-1] > 1)
        start = filled(qp.ActiveSet.empty(len(offers.linear), slots), count, jnp)
        return cls(
            offers=offers,
            steepening=factors[:, None] * offers.quadratic,
            kinked=(offers.quadratic > 0) & (jnp.arange(count) > 0),
            exposure=network.shift_factors(injection),
            power=power,
            price=price,
            slots=slots,
            balances=layout.balances,
            varying=varying,
            shedding=auction.shortage_price is not None,
            pooled=layout.first_line == 1 and not len(layout.link_end) and not varying,
            start=with_pairs(start, offers, auction.switch_pairs(network)),
        )

    @property
    def facets(self) -> int:
        """How many entries of `slacks` each auction has."""
        return 2 * sum(self.offers.matrix.shape) + self._bounds_vary * len(self.kinked)

    @property
    def _bounds_vary(self) -> bool:
        return bool(self.varying & {"lower", "upper"})

    def in_real_time(self) -> qp.Program:
        """The scenarios' offers, with one lane for whatever they share."""
        own = self.varying | {"offset"} | ({"upper"} if self.shedding else set())
        return qp.Program._make(
            part if name == "matrix" else part[:, 1:] if name in own else part[:, -1:]
            for name, part in self.offers._asdict().items()
        )

    @property
    def day_ahead(self) -> Bool[Array, " auctions"]:
        return jnp.arange(self.kinked.shape[1]) == 0

    def with_positions(self, positions: Array) -> Self:
        """With virtual bids that clear whatever the price."""
        offset = self.offers.offset + (self.exposure @ positions)[:, None] * self.day_ahead
        return dataclasses.replace(self, offers=self.offers._replace(offset=offset))

    def with_price_takers(self, cost: Array, slope: Array, low: Array, high: Array) -> Self:
        """With virtual bids offered along the marginal cost `cost + slope * position`."""
        offers, count = self.offers, len(cost)

        def extended(old: Array, new: Array) -> Array:
            width = max(old.shape[1], new.shape[-1])
            parts = (old, len(old)), (new, count)
            return jnp.vstack([jnp.broadcast_to(part, (size, width)) for part, size in parts])

        offers = offers._replace(
            linear=extended(offers.linear, cost[:, None]),
            quadratic=extended(offers.quadratic, slope[None] / 2),
            lower=extended(offers.lower, low[:, None] * self.day_ahead),
            upper=extended(offers.upper, high[:, None] * self.day_ahead),
            matrix=jnp.hstack([offers.matrix, self.exposure]),
        )
        return dataclasses.replace(
            self,
            offers=offers,
            steepening=extended(self.steepening, jnp.zeros(1)),
            kinked=extended(self.kinked, jnp.zeros(1, bool)),
            start=self.start._replace(side=joined(self.start.side, jnp.zeros(count, jnp.int8))),
        )

    def programs(self, schedule: Array, above: Array) -> qp.Program:
        """Each segment's cost on its own side of the kink: C(y) + (k - 1) c2 (y - g)² above it."""
        extra = jnp.where(above, self.steepening, 0.0)
        return self.offers._replace(
            linear=self.offers.linear - 2 * extra * schedule,
            quadratic=self.offers.quadratic + extra,
        )

    def excess(self, above: Array, point: PrimalDual) -> Array:
        """Each segment's price less its marginal cost."""
        linear, quadratic, *_ = self.programs(point.x[:, :1], above)
        return point.price - linear - 2 * quadratic * point.x

    def slacks(self, region: CriticalRegion, point: PrimalDual) -> list[Array]:
        """How far a solution is inside its critical region, in units of `power` and `price`.

        Four arrays give each segment and then each row two entries: its distances from its bounds
        if it is loose, or else its multiplier. The schedule is a bound too. Entries that do not
        apply are infinite. Where a scenario has other bounds than the schedule had, a fifth array
        has each segment's distance from its schedule.
        """
        offers, (active, above), schedule = self.offers, region, point.x[:, :1]
        kinked, more = self.kinked, []
        if self._bounds_vary:
            floor, ceiling = (x != x[:, :1] for x in (offers.lower, offers.upper))
            apart = kinked & on_side(active.side, floor, ceiling, floor | ceiling)
            distance = jnp.where(above, point.x - schedule, schedule - point.x) / self.power
            more = [jnp.where(apart & (offers.lower < offers.upper), distance, jnp.inf)]
            kinked &= ~apart
        lower = jnp.where(kinked & above, schedule, offers.lower)
        upper = jnp.where(kinked & ~above, schedule, offers.upper)

        def pair(side: Array, value: Array, bounds: tuple, pull: Array, ranged: Array) -> list:
            multiplier = jnp.where(ranged, side * pull / self.price, jnp.inf)
            return [
                jnp.where(side == 0, (value - bounds[0]) / self.power, multiplier),
                jnp.where(side == 0, (bounds[1] - value) / self.power, jnp.inf),
            ]

        excess, limits = self.excess(above, point), (offers.row_lower, offers.row_upper)
        rows, sides = point.carried + offers.offset, active.by_row(active.row_side, len(point.dual))
        segments = pair(active.side, point.x, (lower, upper), excess, offers.lower < offers.upper)
        return segments + pair(sides, rows, limits, -point.dual, limits[0] < limits[1]) + more

    def primal_dual(self, x: Array, dual: Array) -> PrimalDual:
        # XLA's quick product, which takes half the time, needs the transpose written out.
        price = materialise(self.offers.matrix.T) @ dual
        return PrimalDual(x, dual, price, self.offers.matrix @ x)

    def payoffs(self, dual: Array) -> Float[Array, "... instruments scenarios"]:
        """What one MW of each instrument earns: its day-ahead price less its real-time price."""
        return self.exposure.T @ (dual[..., :1] - dual[..., 1:])


def _positive(scale: Array) -> Array:
    return jax.lax.stop_gradient(jnp.where(scale > 0, scale, 1.0))
