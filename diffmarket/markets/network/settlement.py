"""A cleared auction in the grid's own terms, from NumPy or JAX arrays with lanes.

Everything is computed when it is first asked for, so a sweep pays only for the outputs it wants.
"""

from functools import cached_property
from typing import Any

import jax
import numpy as np

from diffmarket.grid import Network, dispatching
from diffmarket.grid.topology import apply
from diffmarket.markets.network.auction import Auction, Segments
from diffmarket.solvers.arrays import branch, namespace, repeat, spread, tally
from diffmarket.solvers.implicit import with_derivatives_of
from diffmarket.solvers.xla.mapping import over_lanes

# A direction of freedom has entries near 1. What it moves by less than this stays put.
_MOVED = 1e-7
_ROWS_AT_ONCE = 24


class Prices:
    """The prices that follow from multipliers: by row, or by slot for the `rows` given."""

    def __init__(
        self, auction: Auction, network: Network, multipliers: Any, rows: Any = None
    ) -> None:
        self.auction, self.network, self.layout = auction, network, network.layout
        if auction.firms is not None and rows is not None:
            multipliers, rows = multipliers * (rows < self.layout.rows), rows % self.layout.rows
        self._multipliers, self._rows = multipliers, rows

    @cached_property
    def by_row(self) -> Any:
        if self._rows is None:
            return self._multipliers
        return spread(self._multipliers, self._rows, self.layout.rows)

    @cached_property
    def by_bus(self) -> Any:
        """The locational prices, and 0 where there is none."""
        if self._rows is None:
            return self.network.prices(self.by_row)
        return _quickly(
            _prices_by_held_rows, _prices, self.network, (self._multipliers, self._rows)
        )

    @cached_property
    def _energy(self) -> Any:
        return self.auction.islands.at_reference(self.by_bus)

    @property
    def price(self) -> Any:
        return self.where_priced(self.by_bus)

    @property
    def price_energy(self) -> Any:
        return self.where_priced(self._energy)

    @property
    def price_congestion(self) -> Any:
        return self.where_priced(self.by_bus - self._energy)

    @property
    def shadow_price(self) -> Any:
        on, dual = self.auction.islands.on, self.by_row[self.layout.first_line :]
        return dispatching.by_table_row(self.layout, _only(on, 0.0 - dual, 0.0))

    @cached_property
    def priced(self) -> Any:
        return self.auction.priced()

    def where_priced(self, values: Any) -> Any:
        """`values` by bus, and NaN at the buses without a price."""
        return _only(self.priced, values, np.nan)


class Quantities:
    """The outputs and flows that follow from the segments `x`, or their `change` from one in x."""

    def __init__(self, auction: Auction, network: Network, x: Any, change: bool = False) -> None:
        self.auction, self.network, self.layout = auction, network, network.layout
        self.segments, self._change = Segments(auction, network, x), change

    @cached_property
    def by_unit(self) -> Any:
        summed = dispatching.by_unit if self._change else dispatching.outputs
        return summed(self.layout, self.segments.units)

    @property
    def dispatch(self) -> Any:
        return self.by_unit[: self.layout.generators]

    @property
    def dc_flow(self) -> Any:
        return self.by_unit[self.layout.generators :][: self.layout.dc_lines]

    @property
    def shed_by_bus(self) -> Any:
        return self.segments.shed

    @property
    def spill_by_bus(self) -> Any:
        return self.segments.spill

    @property
    def shed(self) -> Any:
        return self.segments.shed.sum(axis=0)

    @property
    def spill(self) -> Any:
        return self.segments.spill.sum(axis=0)

    @cached_property
    def flow(self) -> Any:
        auction, network, segments = self.auction, self.network, self.segments
        injection = apply(self.layout.topology.injection, segments.units)
        if not self._change:
            injection = injection + (dispatching.fixed_injection(auction.grid) - auction.demand)
        if auction.curves is not None:
            injection = injection + segments.given_up
        if auction.reliefs:
            injection = injection + (segments.shed - segments.spill)
        rows = _quickly(_flows_by_shift_factors, Network.power_flow, network, injection)
        if not self._change and self.layout.shift.any():
            rows = rows + network.shifted(np.zeros((len(injection), 1)))
        if network.switched:
            rows = rows + network.switch_factors() @ segments.switches
        flow = _only(auction.islands.on, dispatching.flows(self.layout, rows, self.by_unit), 0.0)
        return dispatching.by_table_row(self.layout, flow)

    @cached_property
    def served(self) -> Any:
        """Load and shunt less what is given up or shed, by bus."""
        layout = self.layout
        wanted = 0.0 if self._change else self.auction.demand + layout.shunt[:, None]
        if self.auction.curves is not None:
            wanted = wanted - self.segments.given_up
        return _only(layout.bus_on[:, None], wanted - self.segments.shed, 0.0)

    @cached_property
    def withdrawal(self) -> Any:
        """What is served and spilled less what is generated, by bus."""
        return self.served + self.segments.spill - self.at_buses(self.dispatch)

    def at_buses(self, by_generator: Any) -> Any:
        return apply(self.layout.topology.at_bus[:, : self.layout.generators], by_generator)


def _only(kept: Any, values: Any, otherwise: float) -> Any:
    if isinstance(kept, np.ndarray) and kept.all():
        return values
    return namespace(kept, values).where(kept, values, otherwise)


def _quickly(fast: Any, plain: Any, network: Network, given: Any) -> Any:
    """The value of `fast`, which sees all the lanes of a `vmap`, and the derivatives of `plain`."""
    if namespace(network.entries, given) is np:
        return fast(network, given)
    value = over_lanes(fast)(*jax.lax.stop_gradient((network, given)))
    return with_derivatives_of(lambda moving, _: plain(*moving), value, (network, given), ())


def _prices(network: Network, slots: tuple[Any, Any]) -> Any:
    return network.prices(spread(*slots, network.layout.rows))


def _prices_by_held_rows(network: Network, slots: tuple[Any, Any]) -> Any:
    """Many lanes hold few rows between them, and only those rows' shift factors are needed."""
    (multipliers, rows), xp, count = slots, namespace(slots), network.layout.rows
    if rows.shape[1] <= _ROWS_AT_ONCE:
        return _prices(network, slots)
    used = tally(abs(multipliers), rows, count) != 0
    place, step = xp.cumsum(used) - 1, max(used.sum(), 1) if xp is np else _ROWS_AT_ONCE

    def part(first: Any) -> Any:
        factors = network.prices(
            1.0 * (used[:, None] & (place[:, None] == first + np.arange(step)))
        )
        slot = xp.clip(place[rows] - first, -1, step) + 1
        return factors @ spread(multipliers, slot, step + 2)[1:-1]

    def more(state: tuple[Any, Any]) -> tuple[Any, Any]:
        return state[0] + step, state[1] + part(state[0])

    return repeat(lambda state: state[0] < used.sum(), more, (step, part(0)), xp is not np)[1]


def _flows_by_shift_factors(network: Network, injection: Any) -> Any:
    """In XLA a product with the dense PTDF beats the sparse solve, once there are enough lanes."""
    (buses, lanes), xp = injection.shape, namespace(injection, network.entries)
    if xp is np or lanes < buses:
        return network.power_flow(injection)
    return branch(
        injection.any(),
        lambda: network.shift_factors(xp.eye(buses)) @ injection,
        lambda: xp.zeros((network.layout.rows, lanes)),
    )


def moves(change: Any) -> Any:
    """Which entries a direction of freedom changes: those are not unique."""
    return abs(change) > _MOVED
