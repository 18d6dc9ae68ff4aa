"""What every market on a grid shares: the three tables, their addresses and their domain."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from diffmarket.engine.market import Market
from diffmarket.engine.records import Axis, Quantity, Rule
from diffmarket.grid import Buses, Generators, Grid, Layout, Lines
from diffmarket.markets.nodal.reading import bus_id, read_grid, read_loads

__all__ = ["GridMarket", "bus_id", "read_grid", "read_loads"]


class GridMarket(Market):
    """Buses are labelled by their ids, and lines and generators by their rows, counted from 1."""

    unbounded: ClassVar[tuple[str, ...]] = ("lines.limit", "generators.min", "generators.max")

    buses: Buses
    lines: Lines
    generators: Generators
    _layout: Layout = eqx.field(static=True)

    def _hold(self, grid: Grid) -> None:
        self.buses, self.lines, self.generators = grid.buses, grid.lines, grid.generators
        self._layout = grid.layout

    @property
    def grid(self) -> Grid:
        return Grid(self.buses, self.lines, self.generators, self._layout)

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
        off = ~layout.unit_on[: layout.generators]
        in_loop = np.isin(np.arange(len(layout.tap)), layout.loops)
        yield Rule("lines.limit", lines.limit >= 0, "be at least 0")
        yield Rule(
            "lines.reactance",
            (lines.reactance != 0) | ~layout.topology.has_reactance,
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
