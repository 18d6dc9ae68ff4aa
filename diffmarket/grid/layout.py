"""Everything about a grid that is fixed at compile time."""

import dataclasses
import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from diffmarket.grid.elimination import Elimination
from diffmarket.grid.topology import Topology

Label = int | str

_BY_LINE = (
    *("line_start", "line_end", "line_usable", "line_stuck", "line_row"),
    *("tap", "shift", "angle_min", "angle_max", "tie", "pivoted"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Layout:
    """Buses are counted by position. Angles are in radians times baseMVA: MW at unit reactance.

    A unit is a generator, a DC line, or a line that closes a loop without reactance, in that
    order. The last two are links: they take power from `unit_bus` and deliver it to `link_end`.
    Layouts with equal contents are equal, and share compiled code.
    """

    #: Whole numbers or text. Rows without names, whose arrays are empty, count from 1.
    bus_ids: np.ndarray
    line_names: np.ndarray
    generator_names: np.ndarray
    dc_line_names: np.ndarray

    bus_on: np.ndarray
    #: The angle of each reference bus that the case names, and NaN at the others.
    bus_angle: np.ndarray
    #: MW drawn whatever the load.
    shunt: np.ndarray

    line_start: np.ndarray
    line_end: np.ndarray
    #: Lines that can be in service, and those in a loop without reactance, which must stay so.
    line_usable: np.ndarray
    line_stuck: np.ndarray
    #: The row of the table that a line is, or stands in for.
    line_row: np.ndarray
    tap: np.ndarray
    shift: np.ndarray
    angle_min: np.ndarray
    angle_max: np.ndarray
    #: Usable lines without reactance. Those that close a loop of such lines are listed in `loops`.
    tie: np.ndarray
    loops: np.ndarray
    #: Lines with zero or negative reactance, whose buses cannot be eliminated without pivoting.
    pivoted: np.ndarray

    unit_bus: np.ndarray
    unit_usable: np.ndarray
    link_end: np.ndarray
    link_efficiency: np.ndarray
    #: In service, the MW that each link loses and the $/h that each unit costs at any output.
    fixed_loss: np.ndarray
    constant_cost: np.ndarray

    #: Each segment's unit, its piecewise-linear slope, and the breakpoints on either side of it.
    segment_unit: np.ndarray
    segment_slope: np.ndarray
    segment_start: np.ndarray
    segment_end: np.ndarray

    @cached_property
    def topology(self) -> Topology:
        return Topology(self)

    @cached_property
    def elimination(self) -> Elimination:
        topology = self.topology
        touched = (abs(topology.incidence) + topology.tie_flow).T @ self.pivoted.astype(float)
        return Elimination(topology.unknowns, *topology.entries[:2], touched > 0)

    @property
    def generators(self) -> int:
        return len(self.unit_bus) - len(self.link_end)

    @property
    def dc_lines(self) -> int:
        return len(self.link_end) - len(self.loops)

    @property
    def lines(self) -> int:
        """The rows of the table of lines."""
        return int(self.line_row.max(initial=-1)) + 1

    @property
    def balances(self) -> int:
        """The number of islands with every usable line in service. Each has a balance row."""
        return len(self.topology.references)

    @property
    def first_line(self) -> int:
        """The program's rows are the balances, the pairs of reference buses, and then the lines."""
        return self.balances + len(self.topology.pairs[0])

    @property
    def rows(self) -> int:
        return self.first_line + len(self.tap)

    @property
    def equalities(self) -> int:
        """The most rows before the lines that hold at once."""
        return self.balances + len(np.unique(self.topology.pairs[0]))

    @cached_property
    def labels(self) -> dict[str, tuple[Label, ...]]:
        """What each table calls its rows."""
        tables = {
            "buses": (self.bus_ids, 0),
            "lines": (self.line_names, self.lines),
            "generators": (self.generator_names, self.generators),
            "dc_lines": (self.dc_line_names, self.dc_lines),
        }
        return {k: tuple(x.tolist() or range(1, count + 1)) for k, (x, count) in tables.items()}

    @cached_property
    def position(self) -> dict[Label, int]:
        """Each bus id's position."""
        return {bus: i for i, bus in enumerate(self.labels["buses"])}

    def with_copies(self, lines: np.ndarray) -> "Layout":
        """With a copy of each of `lines`, which have reactance, after all the others."""
        every = np.append(np.arange(len(self.tap)), lines)
        return dataclasses.replace(self, **{x: getattr(self, x)[every] for x in _BY_LINE})

    @cached_property
    def digest(self) -> str:
        state = hashlib.sha256()
        for field in dataclasses.fields(self):
            array = np.asarray(getattr(self, field.name))
            state.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        return state.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Layout({len(self.bus_ids)} buses, {len(self.tap)} lines, {self.digest[:16]})"

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Layout, tuple(getattr(self, field.name) for field in dataclasses.fields(self))
