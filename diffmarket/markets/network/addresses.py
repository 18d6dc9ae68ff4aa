"""The numbers of a grid's tables: their addresses, their units and their domain."""

import json
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from diffmarket.engine.market import Market
from diffmarket.engine.records import Axis, Quantity, Rule
from diffmarket.grid import Buses, Grid, Layout, Lines, Units
from diffmarket.markets.network.names import find_bus, whole_number
from diffmarket.solvers.arrays import along

#: Each table's dimension.
DIMS = {"buses": "bus", "lines": "line", "generators": "generator", "dc_lines": "dc_line"}
#: The attribute of a sweep's lines that has each one's two buses by its label, as JSON.
ENDS = "ends"
_OFFERS = {"cost_linear": "$/MWh", "cost_quadratic": "$/MWh per MW", "min": "MW", "max": "MW"}
_UNITS = {
    "buses": {"load": "MW"},
    "lines": {"limit": "MW", "reactance": "", "status": ""},
    "generators": _OFFERS | {"status": ""},
    "dc_lines": _OFFERS | {"status": ""},
}


class Tables(Market):
    """Buses are labelled by their ids, and other rows by name, or else counted from 1."""

    unbounded: ClassVar[tuple[str, ...]] = (
        "lines.limit",
        *(f"{table}.{end}" for table in ("generators", "dc_lines") for end in ("min", "max")),
    )
    study_name = "network"

    buses: Buses
    lines: Lines
    generators: Units
    dc_lines: Units | None
    _layout: Layout = eqx.field(static=True)

    def __init__(self, grid: Grid) -> None:
        self.buses, self.lines, self.generators = grid.buses, grid.lines, grid.generators
        self.dc_lines, self._layout = grid.dc_lines, grid.layout

    @property
    def grid(self) -> Grid:
        return Grid(self.buses, self.lines, self.generators, self.dc_lines, self._layout)

    def address(self, name: str) -> str:
        """A bus id stands for that bus's load, unless it is also a key of the market."""
        if (name := str(name)).partition(".")[0].partition("[")[0] in self.__dataclass_fields__:
            return name
        bus = find_bus(name, self._layout)
        bus = whole_number(name) if bus is None else bus
        return name if bus is None else f"buses.load.{bus}"

    def keywords(self) -> dict[str, Any]:
        own = {key: value for key, value in super().keywords().items() if key not in DIMS}
        return {"grid": self.grid, **own}

    def inputs(self) -> Mapping[str, Quantity]:
        return {
            f"{table}.{column}": Quantity(unit, (DIMS[table],), discrete=column == "status")
            for table, columns in _UNITS.items()
            for column, unit in columns.items()
            if getattr(self, table) is not None
        }

    def axes(self) -> Mapping[str, Axis]:
        labels = self._layout.labels
        return {dim: Axis(labels[table], True, table != "buses") for table, dim in DIMS.items()}

    def about_axis(self, dim: str) -> Mapping[str, str]:
        if dim != "line":
            return {}
        layout, labels = self._layout, map(str, self.axes()[dim].labels)
        pairs = layout.bus_ids[np.column_stack([layout.line_start, layout.line_end])].tolist()
        return {ENDS: json.dumps(dict(zip(labels, pairs, strict=False)))}

    def rules(self) -> Iterable[Rule]:
        return grid_rules(self.grid)


def grid_rules(grid: Grid) -> Iterable[Rule]:
    layout, lines = grid.layout, grid.lines
    status, reactance = lines.status, lines.reactance
    yield Rule("lines.limit", lines.limit >= 0, "be at least 0")
    yield from _status_rules("lines", status, layout.line_usable)
    yield Rule(
        "lines.status",
        (status == 1) | along(~layout.line_stuck, status),
        "stay 1 on a line that is in, or joined to, a loop of lines without reactance",
    )
    yield Rule(
        "lines.reactance",
        (reactance != 0) | (status == 0) | along(~layout.topology.has_reactance, reactance),
        "not be 0, unless it was 0 when the market was built",
    )
    yield Rule(
        "lines.reactance",
        (reactance == 0) | along(~np.isin(np.arange(len(layout.tap)), layout.loops), reactance),
        "stay 0 on a line that closes a loop without reactance",
    )
    for table, first in ("generators", 0), ("dc_lines", layout.generators):
        if (units := getattr(grid, table)) is None:
            continue
        off = units.status == 0
        yield from _status_rules(table, units.status, layout.unit_usable[first:][: len(off)])
        yield Rule(f"{table}.cost_quadratic", units.cost_quadratic >= 0, "be at least 0")
        yield Rule(f"{table}.min", (units.min < np.inf) | off, "be below infinity")
        in_order = (units.max >= units.min) & (units.max > -np.inf)
        yield Rule(f"{table}.max", in_order | off, f"be at least {table}.min")


def _status_rules(table: str, status: Any, usable: np.ndarray) -> Iterable[Rule]:
    yield Rule(f"{table}.status", (status == 0) | (status == 1), "be 0 or 1")
    yield Rule(
        f"{table}.status",
        (status == 0) | along(usable, status),
        "stay 0 on a row that cannot be in service: one at an isolated bus, one whose numbers "
        "in the case are faulty, or a line that would close a loop without reactance",
    )
