"""The outputs of a cleared market, from NumPy or JAX arrays with any scenarios on a last axis."""

from functools import cached_property
from typing import Any

import numpy as np

from diffmarket import grid as grids
from diffmarket.engine.records import Quantity
from diffmarket.grid import Grid, Layout
from diffmarket.grid.topology import along, apply, matrix
from diffmarket.solvers.arrays import namespace

OUTPUTS = {
    "production_cost": Quantity("$/h", (), "least cost of serving the load"),
    "price": Quantity("$/MWh", ("bus",), "cost of one more MW of load"),
    "dispatch": Quantity("MW", ("generator",), "output"),
    "flow": Quantity("MW", ("line",), "flow from the first bus to the second"),
    "congestion_rent": Quantity("$/h", (), "what loads pay less what generators receive"),
    "price_energy": Quantity("$/MWh", ("bus",), "price at the island's reference bus"),
    "price_congestion": Quantity("$/MWh", ("bus",), "price less its energy part"),
    "shadow_price": Quantity("$/MWh", ("line",), "saving per MW of limit, signed like the flow"),
    "welfare": Quantity("$/h", (), "minus the production cost"),
    "dc_flow": Quantity("MW", ("dc_line",), "power taken from a DC line's first bus"),
}


class Accounts:
    """Each output is an attribute, computed when it is asked for.

    A subclass supplies the solution: `load` and `value` (the price, or 0 where there is none) by
    bus, `x` by segment, and `rows` and `dual` by row of the program.
    """

    grid: Grid
    load: Any
    value: Any
    x: Any
    rows: Any
    dual: Any

    @property
    def layout(self) -> Layout:
        return self.grid.layout

    @cached_property
    def production_cost(self) -> Any:
        return grids.total_cost(self.grid, self.x)

    @property
    def welfare(self) -> Any:
        return -self.production_cost

    @property
    def price(self) -> Any:
        return self._where_priced(self.value)

    @property
    def price_energy(self) -> Any:
        return self._where_priced(self._energy)

    @property
    def price_congestion(self) -> Any:
        return self._where_priced(self.value - self._energy)

    @property
    def shadow_price(self) -> Any:
        return 0.0 - self.dual[self.layout.first_line :]

    @property
    def dispatch(self) -> Any:
        return self._outputs[: self.layout.generators]

    @property
    def dc_flow(self) -> Any:
        return self._outputs[self.layout.generators :][: len(self.layout.dc_lines)]

    @property
    def flow(self) -> Any:
        return grids.flows(self.grid, self.rows, self.x)

    @property
    def congestion_rent(self) -> Any:
        layout, count = self.layout, self.layout.generators
        at = matrix(layout.unit_bus[:count], np.arange(count), 1, len(layout.bus_ids), count)
        withdrawal = self.load + along(layout.shunt, self.load) - apply(at, self.dispatch)
        return (self.value * withdrawal).sum(axis=0)

    @cached_property
    def _outputs(self) -> Any:
        return grids.outputs(self.grid, self.x)

    @cached_property
    def _energy(self) -> Any:
        return apply(self.layout.topology.members.T, self.dual[: self.layout.balances])

    def _where_priced(self, values: Any) -> Any:
        priced = self.layout.topology.priced
        if priced.all():
            return values
        return namespace(values).where(along(priced, values), values, np.nan)


class Cleared(Accounts):
    """The accounts of a solution that is given whole."""

    def __init__(self, grid: Grid, load: Any, value: Any, x: Any, rows: Any, dual: Any) -> None:
        self.grid, self.load, self.value = grid, load, value
        self.x, self.rows, self.dual = x, rows, dual
