"""The day-ahead and real-time auctions as a stack of dispatch programs.

The last axis of an array counts auctions: day-ahead first, then the real-time scenarios.
"""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffmarket.grid import Grid, Network, program
from diffmarket.grid.dispatching import fixed_injection
from diffmarket.solvers import dispatch
from diffmarket.solvers.dispatch.stack import Flow


class Regime(NamedTuple):
    """What binds in each auction, and which segments run `above` their day-ahead schedule.

    Within one regime, outputs and prices are affine in the bid.
    """

    active: dispatch.ActiveSet
    above: Bool[Array, "segments auctions"]


class Auctions(eqx.Module):
    """`offers` is the dispatch program at day-ahead costs, with a last axis on all but its matrix.

    Price-taking traders are further segments, one an instrument, that exist only day-ahead.
    """

    offers: dispatch.Program
    #: (k - 1) c2: what output above the schedule adds to the quadratic cost.
    steepening: Float[Array, "segments 1"]
    #: Segments whose marginal cost has a kink at the schedule. None has one day-ahead.
    kinked: Bool[Array, "segments auctions"]
    #: The rows that one MW of each instrument causes.
    exposure: Float[Array, "rows instruments"]
    #: Typical MW and $/MWh, for tolerances.
    power: Float[Array, ""]
    price: Float[Array, ""]
    capacity: int = eqx.field(static=True)
    balances: int = eqx.field(static=True)
    #: Whether a single balance row sums every segment.
    pooled: bool = eqx.field(static=True)
    price_takers: int = eqx.field(static=True, default=0)

    @classmethod
    def of(
        cls, grid: Grid, network: Network, loads: Array, factor: Array, injection: Array, slots: int
    ) -> "Auctions":
        """`loads` is buses × auctions, `factor` is k, and `injection` is buses × instruments."""
        layout, count = grid.layout, loads.shape[1]
        base = program(grid, network, loads[:, 0])
        net = fixed_injection(layout)[:, None] - loads
        rows = network.rows(jnp.hstack([injection, loads[:, :1] - loads]))
        exposure, change = jnp.split(rows, [injection.shape[1]], axis=1)
        offers = dispatch.Program(*(part[:, None] for part in base))
        offers = offers._replace(matrix=base.matrix, offset=offers.offset + change)

        factors = jnp.ones(len(layout.unit_bus)).at[: layout.generators].set(factor)
        factors = factors[layout.segment_unit]
        power = _positive(abs(net * layout.bus_on[:, None]).sum(axis=0).max())
        reach = jnp.minimum(jnp.maximum(abs(base.lower), abs(base.upper)), power)
        price = _positive((abs(base.linear) + 2 * base.quadratic * reach).mean())
        return cls(
            offers=offers,
            steepening=((factors - 1) * base.quadratic)[:, None],
            kinked=(offers.quadratic > 0) & (jnp.arange(count) > 0),
            exposure=exposure,
            power=power,
            price=price,
            capacity=slots,
            balances=layout.balances,
            pooled=layout.first_line == 1 and not len(layout.link_end),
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
            price_takers=count,
        )

    def programs(self, schedule: Array, above: Array) -> dispatch.Program:
        """Each segment's cost on its own side of the kink: C(y) + (k - 1) c2 (y - g)² above it."""
        extra = jnp.where(above, self.steepening, 0.0)
        return self.offers._replace(
            linear=self.offers.linear - 2 * extra * schedule,
            quadratic=self.offers.quadratic + extra,
        )

    def supply(self, price: Array, schedule: Array) -> Array:
        """What segments with a rising marginal cost would make at a price, limits apart."""
        linear, quadratic = self.offers[:2]
        cheap = (price - linear) * (0.5 / quadratic)
        dear = schedule + (cheap - schedule) * (quadratic / (quadratic + self.steepening))
        return jnp.minimum(cheap, dear)

    def excess(self, above: Array, flow: Flow) -> Array:
        """Each segment's price less its marginal cost."""
        linear, quadratic, *_ = self.programs(flow.x[:, :1], above)
        return flow.price - linear - 2 * quadratic * flow.x

    def slacks(self, regime: Regime, flow: Flow) -> Float[Array, "constraints auctions"]:
        """How far a solution is inside its regime, in units of `power` and `price`.

        Each segment and row has two entries: its distances from its bounds if it is loose, or else
        its multiplier. The schedule is a bound too. Entries that do not apply are infinite.
        """
        offers, (active, above), schedule = self.offers, regime, flow.x[:, :1]
        lower = jnp.where(self.kinked & above, schedule, offers.lower)
        upper = jnp.where(self.kinked & ~above, schedule, offers.upper)

        def pair(side: Array, value: Array, bounds: tuple, pull: Array, ranged: Array) -> list:
            multiplier = jnp.where(ranged, side * pull / self.price, jnp.inf)
            return [
                jnp.where(side == 0, (value - bounds[0]) / self.power, multiplier),
                jnp.where(side == 0, (bounds[1] - value) / self.power, jnp.inf),
            ]

        excess, limits = self.excess(above, flow), (offers.row_lower, offers.row_upper)
        rows, sides = flow.carried + offers.offset, row_sides(active, len(flow.dual))
        return jnp.concatenate(
            pair(active.side, flow.x, (lower, upper), excess, offers.lower < offers.upper)
            + pair(sides, rows, limits, -flow.dual, limits[0] < limits[1])
        )

    def flow(self, x: Array, dual: Array) -> Flow:
        return Flow(x, dual, self.offers.matrix.T @ dual, self.offers.matrix @ x)

    def payoffs(self, dual: Array) -> Float[Array, "... instruments scenarios"]:
        """What one MW of each instrument earns: its day-ahead price less its real-time price."""
        return self.exposure.T @ (dual[..., :1] - dual[..., 1:])

    def evaluate(self, regime: Regime) -> tuple[Array, Array]:
        """Segments and multipliers by the formula of a regime, differentiable to any order."""
        axes = dispatch.Program(1, 1, 1, 1, None, 1, None, None)

        def cleared(schedule: Array, which: slice) -> tuple[Array, Array]:
            whole = self.programs(schedule, regime.above)
            limits = whole.row_lower[:, 0], whole.row_upper[:, 0]
            parts = [jnp.broadcast_to(part, regime.above.shape)[:, which] for part in whole[:4]]
            some = dispatch.Program._make([*parts, whole.matrix, whole.offset[:, which], *limits])
            active = jax.tree.map(lambda part: part[:, which], regime.active)
            return jax.vmap(dispatch.evaluate, (axes, 1), 1)(some, active)

        first = cleared(jnp.zeros(()), slice(1))
        x, dual = jax.tree.map(lambda *x: jnp.hstack(x), first, cleared(first[0], slice(1, None)))
        return x, dual


def row_sides(active: dispatch.ActiveSet, rows: int) -> Array:
    """-1, 0 or +1 for each row of each auction."""
    held = active.rows[:, None] == jnp.arange(rows, dtype=jnp.int32)[:, None]
    return jnp.where(held, active.row_side[:, None], 0).sum(axis=0, dtype=jnp.int32)


def _positive(scale: Array) -> Array:
    return jax.lax.stop_gradient(jnp.where(scale > 0, scale, 1.0))
