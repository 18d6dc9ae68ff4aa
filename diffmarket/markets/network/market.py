"""What every market on a grid shares: the three tables, their addresses and their domain."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from diffmarket.engine import inputs
from diffmarket.engine.market import Market
from diffmarket.engine.records import Axis, Quantity, Rule
from diffmarket.grid import Buses, Generators, Grid, Layout, Lines
from diffmarket.markets.network.tables import bus_id, read_grid
from diffmarket.solvers.arrays import along


class NetworkMarket(Market):
    """Buses are labelled by their ids, and lines and generators by their rows, counted from 1."""

    unbounded: ClassVar[tuple[str, ...]] = ("lines.limit", "generators.min", "generators.max")

    buses: Buses
    lines: Lines
    generators: Generators
    binding_limit: int | None = eqx.field(static=True)
    _layout: Layout = eqx.field(static=True)

    def _read(self, binding_limit: Any, *tables: Any) -> None:
        """Take the keys `binding_limit`, `grid`, `buses`, `lines` and `generators`."""
        grid = read_grid(*tables)
        self.binding_limit = (
            None if binding_limit is None else inputs.count("binding_limit", binding_limit, 1)
        )
        self.buses, self.lines, self.generators = grid.buses, grid.lines, grid.generators
        self._layout = grid.layout

    @property
    def grid(self) -> Grid:
        return Grid(self.buses, self.lines, self.generators, self._layout)

    @property
    def _grid_in_lanes(self) -> Grid:
        """The grid with a last axis on each column, whether or not this market has lanes."""
        return jax.tree.map(
            lambda column: column if column.ndim > 1 else column[:, None], self.grid
        )

    def address(self, name: str) -> str:
        number = bus_id(name)
        return name if number is None else f"buses.load.{number}"

    def keywords(self) -> dict[str, Any]:
        tables = "buses", "lines", "generators"
        own = {key: value for key, value in super().keywords().items() if key not in tables}
        return {"grid": self.grid, **own}

    def inputs(self) -> Mapping[str, Quantity]:
        return {
            "buses.load": Quantity("MW", ("bus",)),
            "lines.limit": Quantity("MW", ("line",)),
            "lines.reactance": Quantity("", ("line",)),
            "generators.cost_linear": Quantity("$/MWh", ("generator",)),
            "generators.cost_quadratic": Quantity("$/MWh per MW", ("generator",)),
            "generators.min": Quantity("MW", ("generator",)),
            "generators.max": Quantity("MW", ("generator",)),
        }

    def axes(self) -> Mapping[str, Axis]:
        layout = self._layout
        return {
            "bus": Axis(tuple(layout.position), keyed=True),
            "line": Axis(tuple(range(1, len(layout.tap) + 1)), keyed=True),
            "generator": Axis(tuple(range(1, layout.generators + 1)), keyed=True),
        }

    def rules(self) -> Iterable[Rule]:
        layout, lines, units = self._layout, self.lines, self.generators
        off = along(~layout.unit_on[: layout.generators], units.min)
        in_loop = along(np.isin(np.arange(len(layout.tap)), layout.loops), lines.reactance)
        yield Rule("lines.limit", lines.limit >= 0, "be at least 0")
        yield Rule(
            "lines.reactance",
            (lines.reactance != 0) | along(~layout.topology.has_reactance, lines.reactance),
            "not be 0, unless it was 0 when the market was built",
        )
        yield Rule(
            "lines.reactance",
            (lines.reactance == 0) | ~in_loop,
            "stay 0 on a line that closes a loop without reactance",
        )
        yield Rule("generators.cost_quadratic", units.cost_quadratic >= 0, "be at least 0")
        yield Rule("generators.min", (units.min < np.inf) | off, "be below infinity")
        yield Rule(
            "generators.max",
            ((units.max >= units.min) & (units.max > -np.inf)) | off,
            "be at least generators.min",
        )
