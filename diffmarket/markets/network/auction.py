"""An auction on a grid, as a quadratic program. Its arrays are NumPy's or JAX's, with lanes."""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from diffmarket.grid import Grid, Islands, Layout, Network, dispatching
from diffmarket.grid.topology import apply, matrix
from diffmarket.solvers import qp
from diffmarket.solvers.arrays import joined, namespace, shared_if_equal
from diffmarket.solvers.qp.pairs import Pairs


class Demand(NamedTuple):
    """A bus with a `slope` above 0 takes `slope * (reference_price - price)` MW more than its load.

    Where the slope is 0, the derivative in it is right if `price` is the price there.
    """

    slope: Any
    reference_price: Any
    price: Any


class Firms(eqx.Module):
    """Each firm adds `steepness * (output - position)` to its offers."""

    #: Each generator's firm, or -1.
    owners: tuple[int, ...] = eqx.field(static=True)
    steepness: Any
    position: Any


@lru_cache(maxsize=8)
def ownership(layout: Layout, owners: tuple[int, ...]) -> np.ndarray:
    """Firms × the units' segments: 1 for a firm's own."""
    by_unit = np.append(owners, np.full(len(layout.link_end), -1))
    return 1.0 * (by_unit[layout.segment_unit] == np.arange(max(owners) + 1)[:, None])


class Auction(NamedTuple):
    """The loads `scale * load`, in MW by bus, and the offers and limits of `grid`.

    The program's segments are those of the units; with `curves` the load that each bus gives up;
    with `firms` the output of each; one for each of the network's switches; with a `shortage_price`
    the fixed load shed at each bus; and with a `surplus_price` minus what it spills. Its rows are
    the network's, and then one for each firm, which sums its output.
    """

    grid: Grid
    islands: Islands
    load: Any
    scale: Any
    shortage_price: Any = None
    surplus_price: Any = None
    curves: Demand | None = None
    firms: Firms | None = None
    #: The linear and quadratic costs of the units' segments, in place of the grid's.
    offers: tuple[Any, Any] | None = None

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
    def costs(self) -> tuple[Any, Any]:
        return self.offers or dispatching.costs(self.grid)

    @property
    def firm_count(self) -> int:
        return 0 if self.firms is None else len(self.firms.steepness)

    @property
    def first_firm(self) -> int:
        return len(self.grid.layout.segment_unit) + (0 if self.curves is None else len(self.load))

    @property
    def first_switch(self) -> int:
        return self.first_firm + self.firm_count

    @property
    def relief_prices(self) -> tuple[Any, Any]:
        return self.shortage_price, self.surplus_price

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

    def switch_pairs(self, network: Network) -> Pairs:
        """Each switch's row and segment in the program."""
        rows = tuple(network.layout.first_line + line for line in network.switched)
        return rows, tuple(range(self.first_switch, self.first_switch + len(rows)))

    def program(self, network: Network, factors: Any, load: Any = None) -> qp.Program:
        """Least-cost dispatch. `factors` is `Matrix.dense`, and `load` replaces the demand."""
        grid, xp = self.grid, namespace(self, network.entries)
        load = self.demand if load is None else load
        offset = network.shifted(dispatching.fixed_injection(grid) - load)
        parts = [(*self.costs, *dispatching.ranges(grid))]
        limits, fixed = dispatching.row_limits(grid, network, self.islands), np.ones(1, bool)
        if self.curves is not None:
            slope, reference, price = self.curves
            elastic, held = shared_if_equal(slope > 0), shared_if_equal(slope * (price - reference))
            ends = xp.where(elastic, -np.inf, held), xp.where(elastic, self.demand, held)
            parts.append((reference, 0.5 * elastic / xp.where(elastic, slope, 1.0), *ends))
            fixed = ~elastic
        if (firms := self.firms) is not None:
            steepness, zero = firms.steepness, _zeros(firms.steepness)
            owned = ownership(grid.layout, firms.owners)
            at_rest = owned @ dispatching.origin(grid.layout)
            # Bounds that are never reached, but finite where they can be: a price taker's output
            # is flat, and the search starts it on one.
            ends = _beyond(owned, parts[0][2], -1), _beyond(owned, parts[0][3], 1)
            parts.append((-steepness * firms.position, steepness / 2, *(x - at_rest for x in ends)))
            offset, limits = joined(offset, -at_rest), tuple(joined(x, zero) for x in limits)
        if network.switched:
            reach, zero = (
                xp.where(self.open_switches(network), np.inf, 0.0),
                _zeros(network.switched),
            )
            parts.append((zero, zero, -reach, reach))
        live, zero = grid.layout.bus_on[:, None], _zeros(load)
        if self.shortage_price is not None:
            most = xp.where(live & fixed & (self.demand >= 0), self.demand, 0.0)
            parts.append((zero + self.shortage_price, zero, zero, most))
        if self.surplus_price is not None:
            parts.append((zero - self.surplus_price, zero, np.where(live, -np.inf, 0.0), zero))
        offers = parts[0] if len(parts) == 1 else [joined(*x) for x in zip(*parts, strict=True)]
        return qp.Program._make([*offers, factors, offset, *limits])

    def priced(self) -> Any:
        """The buses with a price: their island has a unit running, or load that can give way."""
        topology, islands = self.grid.layout.topology, self.islands
        running = 1.0 * dispatching.in_service(self.grid)
        priced = islands.reached(apply(topology.at_bus + topology.at_end, running))
        if namespace(priced) is np and priced.all():
            return priced
        if self.curves is not None:
            priced = priced | islands.reached(self.curves.slope)
        if not self.reliefs:
            return priced
        return priced | islands.reached(abs(self.demand) * self.grid.layout.bus_on[:, None])


class Segments:
    """An auction's `x` by kind. NumPy leaves out those of relief if no lane needs any."""

    def __init__(self, auction: Auction, network: Network, x: Any) -> None:
        self._auction, units, count = (
            auction,
            len(network.layout.segment_unit),
            auction.first_switch,
        )
        self.units, self.given_up = x[:units], x[units : auction.first_firm]
        self.switches = x[count:][: len(network.switched)]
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
        pairs = zip(self._auction.relief_prices, (self.shed, self.spill), strict=True)
        costs = (price * amount for price, amount in pairs if price is not None)
        return sum(costs, _zeros(self.shed))


class Matrix(eqx.Module):
    """The program's matrix by way of the network's own factors, without ever being dense."""

    network: Network
    #: How many segments a bus has before the firms', and after the switches'.
    curves: int = eqx.field(static=True)
    reliefs: int = eqx.field(static=True)
    owners: tuple[int, ...] | None = eqx.field(static=True)

    @classmethod
    def of(cls, auction: Auction, network: Network) -> "Matrix":
        owners = None if auction.firms is None else auction.firms.owners
        return cls(network, int(auction.curves is not None), auction.reliefs, owners)

    def dense(self) -> Any:
        network, layout, owned = self.network, self.network.layout, self._owned
        each: Any
        buses, each = np.arange(len(layout.bus_ids)), None
        if self.curves or self.reliefs:
            each = network.shift_factors(matrix(buses, buses, 1, len(buses), len(buses)))
        parts = [network.shift_factors(layout.topology.injection), *[each] * self.curves]
        first_firm = sum(part.shape[1] for part in parts)
        parts += [np.zeros((layout.rows, len(owned)))] * bool(len(owned))
        parts += [network.switch_factors()] if network.switched else []
        parts += [each] * self.reliefs
        xp = namespace(*parts)
        whole = parts[0] if len(parts) == 1 else xp.hstack(parts)
        if not len(owned):
            return whole
        sums = -np.eye(len(owned), whole.shape[1], first_firm)
        sums[:, : owned.shape[1]] = owned
        return xp.vstack([whole, sums])

    def values(self, x: Any) -> Any:
        network, injection, owned = (
            self.network,
            self.network.layout.topology.injection,
            self._owned,
        )
        buses, count = injection.shape
        sizes = count, self.curves * buses, len(owned), len(network.switched), self.reliefs * buses
        units, given_up, outputs, switches, relief, _ = namespace(x).split(x, np.cumsum(sizes))
        by_bus = (
            part for whole in (given_up, relief) for part in whole.reshape(-1, buses, x.shape[1])
        )
        rows = network.power_flow(sum(by_bus, apply(injection, units)))
        rows = rows + network.switch_factors() @ switches if network.switched else rows
        return joined(rows, owned @ units - outputs) if len(owned) else rows

    def prices(self, dual: Any) -> Any:
        network, owned, rows = self.network, self._owned, self.network.layout.rows
        by_bus, firms = network.prices(dual[:rows]), [-dual[rows:]] * bool(len(owned))
        switches = [network.switch_factors().T @ dual[:rows]] if network.switched else []
        units = apply(network.layout.topology.injection.T, by_bus)
        units = units + owned.T @ dual[rows:] if len(owned) else units
        return joined(units, *[by_bus] * self.curves, *firms, *switches, *[by_bus] * self.reliefs)

    @property
    def _owned(self) -> np.ndarray:
        return np.zeros(0) if self.owners is None else ownership(self.network.layout, self.owners)


def _beyond(owned: np.ndarray, bounds: Any, side: int) -> Any:
    """Well past the sum of each firm's bounds on one side, which may be infinite."""
    xp = namespace(bounds)
    finite = xp.where(endless := xp.isinf(bounds), 0.0, bounds)
    past = owned @ finite + side * (1 + abs(finite).sum(axis=0))
    return xp.where(owned @ endless > 0, side * np.inf, past)


def _zeros(like: Any) -> np.ndarray:
    return np.zeros((len(like), 1))
