"""An auction on a grid, as a quadratic program. Its arrays are NumPy's or JAX's, with lanes."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from diffmarket.grid import Grid, Islands, Network, dispatching
from diffmarket.grid.topology import apply, matrix
from diffmarket.solvers import qp
from diffmarket.solvers.arrays import joined, namespace


class Auction(NamedTuple):
    """The loads `scale * load`, in MW by bus, and the offers and limits of `grid`.

    The program's segments are those of the units; one for each of the network's switches; with a
    `shortage_price` the load shed at each bus; and with a `surplus_price` minus what it spills.
    """

    grid: Grid
    islands: Islands
    load: Any
    scale: Any
    shortage_price: Any = None
    surplus_price: Any = None

    @classmethod
    def of(cls, grid: Grid, network: Network, load: Any, scale: Any, *prices: Any) -> "Auction":
        islands = network.islands
        if network.switched:
            islands = Islands.of(grid.layout, grid.lines.status, network.connected)
        return cls(grid, islands, load, scale, *prices)

    @property
    def demand(self) -> Any:
        return self.load * self.scale

    @property
    def reliefs(self) -> int:
        """How many of shedding and spilling are allowed."""
        return (self.shortage_price is not None) + (self.surplus_price is not None)

    @property
    def without_relief(self) -> "Auction":
        return self._replace(shortage_price=None, surplus_price=None)

    def open_switches(self, network: Network) -> Any:
        """Switches that are free. That of a bridge is not, since it would move no flow."""
        lines = np.array(network.switched, int)
        return ~(self.islands.on[lines] | self.islands.bridges[lines])

    def program(self, network: Network, factors: Any, load: Any = None) -> qp.Program:
        """Least-cost dispatch. `factors` is `Matrix.dense`, and `load` replaces the demand."""
        grid, xp = self.grid, namespace(self, network.entries)
        load = self.demand if load is None else load
        offset = network.shifted(dispatching.fixed_injection(grid) - load)
        parts = [(*dispatching.costs(grid), *dispatching.ranges(grid))]
        if network.switched:
            reach, zero = (
                xp.where(self.open_switches(network), np.inf, 0.0),
                _zeros(network.switched),
            )
            parts.append((zero, zero, -reach, reach))
        live, zero = grid.layout.bus_on[:, None], _zeros(load)
        if self.shortage_price is not None:
            most = xp.where(live & (self.demand >= 0), self.demand, 0.0)
            parts.append((zero + self.shortage_price, zero, zero, most))
        if self.surplus_price is not None:
            parts.append((zero - self.surplus_price, zero, np.where(live, -np.inf, 0.0), zero))
        offers = parts[0] if len(parts) == 1 else [joined(*x) for x in zip(*parts, strict=True)]
        limits = dispatching.row_limits(grid, network, self.islands)
        return qp.Program._make([*offers, factors, offset, *limits])

    def priced(self) -> Any:
        """The buses with a price: their island has a unit running, or load that may go unserved."""
        topology, islands = self.grid.layout.topology, self.islands
        running = 1.0 * dispatching.in_service(self.grid)
        priced = islands.reached(apply(topology.at_bus + topology.at_end, running))
        if not self.reliefs or (namespace(priced) is np and priced.all()):
            return priced
        return priced | islands.reached(abs(self.demand) * self.grid.layout.bus_on[:, None])


class Segments:
    """An auction's `x` by kind. NumPy leaves out those of relief if no lane needs any."""

    def __init__(self, auction: Auction, network: Network, x: Any) -> None:
        self._auction, count = auction, len(network.layout.segment_unit)
        self.units, self.switches = x[:count], x[count:][: len(network.switched)]
        self._relief = x[count + len(network.switched) :][: auction.reliefs * len(auction.load)]

    @cached_property
    def shed(self) -> Any:
        allowed = self._auction.shortage_price is not None and len(self._relief)
        return self._relief[: len(self._auction.load)] if allowed else _zeros(self._auction.load)

    @cached_property
    def spill(self) -> Any:
        allowed = self._auction.surplus_price is not None and len(self._relief)
        load = self._auction.load
        return 0.0 - self._relief[-len(load) :] if allowed else _zeros(load)

    @property
    def relief_cost(self) -> Any:
        """$/h by bus."""
        pairs = zip(self._auction[-2:], (self.shed, self.spill), strict=True)
        costs = (price * amount for price, amount in pairs if price is not None)
        return sum(costs, _zeros(self.shed))


class Matrix(NamedTuple):
    """The program's matrix by way of the network's own factors, without ever being dense."""

    network: Network
    #: An empty entry for each kind of relief, so that their number is static.
    reliefs: tuple[None, ...]

    @classmethod
    def of(cls, auction: Auction, network: Network) -> "Matrix":
        return cls(network, (None,) * auction.reliefs)

    def dense(self) -> Any:
        network, buses = self.network, np.arange(len(self.network.layout.bus_ids))
        parts = [network.shift_factors(network.layout.topology.injection)]
        if network.switched:
            parts.append(network.switch_factors())
        if self.reliefs:
            each = matrix(buses, buses, 1, len(buses), len(buses))
            parts += [network.shift_factors(each)] * len(self.reliefs)
        return parts[0] if len(parts) == 1 else namespace(*parts).hstack(parts)

    def values(self, x: Any) -> Any:
        network, injection = self.network, self.network.layout.topology.injection
        (buses, units), switches = injection.shape, len(network.switched)
        relief = x[units + switches :].reshape(len(self.reliefs), buses, x.shape[-1])
        rows = network.power_flow(sum(relief, apply(injection, x[:units])))
        return rows + network.switch_factors() @ x[units:][:switches] if switches else rows

    def prices(self, dual: Any) -> Any:
        network, by_bus = self.network, self.network.prices(dual)
        switches = [network.switch_factors().T @ dual] if network.switched else []
        units = apply(network.layout.topology.injection.T, by_bus)
        return joined(units, *switches, *[by_bus] * len(self.reliefs))


def _zeros(like: Any) -> np.ndarray:
    return np.zeros((len(like), 1))
