"""Everything about a grid that is fixed at compile time."""

import dataclasses
import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from diffmarket.grid.elimination import Elimination
from diffmarket.grid.topology import Topology

# The slots for binding lines: this many, and one more for every few buses.
_SLOTS, _BUSES_A_SLOT = 96, 16


@dataclass(frozen=True, eq=False, repr=False)
class Layout:
    """Buses are counted by position. Angles are in radians times baseMVA: MW at unit reactance.

    A unit is a generator, a DC line, or a line that closes a loop without reactance, in that
    order. The last two are links: they take power from `unit_bus` and deliver it to `link_end`.
    Layouts with equal contents are equal, and share compiled code.
    """

    bus_ids: np.ndarray
    bus_on: np.ndarray
    #: The angle of each reference bus that the case names, and NaN at the others.
    bus_angle: np.ndarray
    #: MW drawn whatever the load: shunts, and the fixed losses of DC lines.
    shunt: np.ndarray
    fixed_loss: np.ndarray

    line_start: np.ndarray
    line_end: np.ndarray
    line_on: np.ndarray
    tap: np.ndarray
    shift: np.ndarray
    angle_min: np.ndarray
    angle_max: np.ndarray
    #: In service without reactance. Those that close a loop of such lines are listed in `loops`.
    tie: np.ndarray
    loops: np.ndarray
    #: Lines with zero or negative reactance, whose buses cannot be eliminated without pivoting.
    pivoted: np.ndarray

    unit_bus: np.ndarray
    unit_on: np.ndarray
    link_end: np.ndarray
    link_efficiency: np.ndarray
    #: Columns: linear cost, quadratic cost, least and most MW.
    dc_lines: np.ndarray
    constant_cost: float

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
    def balances(self) -> int:
        """The number of islands, each with a balance row."""
        return len(self.topology.references)

    @property
    def first_line(self) -> int:
        """The program's rows are the balances, the extra reference buses, and then the lines."""
        return self.balances + len(self.topology.pinned)

    @property
    def rows(self) -> int:
        return self.first_line + len(self.tap)

    @property
    def capacity(self) -> int:
        """How many rows may bind at once. No more than one a segment ever need to."""
        lines = min(int(self.line_on.sum()), _SLOTS + len(self.bus_ids) // _BUSES_A_SLOT)
        return min(self.first_line + lines, self.first_line + len(self.segment_unit) + 1)

    @cached_property
    def position(self) -> dict[int, int]:
        """Each bus id's position."""
        return {int(number): i for i, number in enumerate(self.bus_ids)}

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
