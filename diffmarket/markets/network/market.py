"""What every market on a grid shares: its tables, the prices of relief, and its auctions."""

import copy
import dataclasses
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from diffmarket.engine import inputs
from diffmarket.engine.group import Group
from diffmarket.engine.parameters import Slot
from diffmarket.engine.records import Quantity, Rule
from diffmarket.grid import Grid, Islands, Network, Note
from diffmarket.grid.case import require_room
from diffmarket.markets.network import scenario_table
from diffmarket.markets.network.addresses import DIMS, Tables
from diffmarket.markets.network.auction import Auction
from diffmarket.markets.network.tables import read_grid
from diffmarket.solvers.arrays import namespace

_RELIEFS = "shortage_price", "surplus_price"
_SWITCHABLE = "lines", "generators", "dc_lines"
_IDLE = (
    "Out of service, so changing its numbers has no effect: {noun} {{{dim}}}. "
    "Set {table}.status to 1 to switch it in."
)
TWO_REFERENCES = "An island has several reference buses: their fixed angles constrain its flows."
#: What can break a tie between offers, and so has one-sided effects at one.
TIE_BREAKERS = (
    *(
        f"{table}.cost_{term}"
        for table in ("generators", "dc_lines")
        for term in ("linear", "quadratic")
    ),
    *("lines.reactance", "shortage_price", "surplus_price"),
)
# By default this many lines may bind at once, and one more for every few buses.
_SLOTS, _BUSES_A_SLOT = 96, 16
# Lines × switches. Beyond this a sweep over outages factorises the network at each point.
_MOST_SWITCH_ENTRIES = 25_000_000


class NetworkMarket(Tables):
    """The keys `grid` or the three tables, the two prices of relief, and `binding_limit`."""

    shortage_price: Float[Array, ""] | None
    surplus_price: Float[Array, ""] | None
    binding_limit: int | None = eqx.field(static=True)
    _as_read: Any
    _notes: tuple[Note, ...] = eqx.field(static=True)
    #: The bridges as the market was built, and the lines whose status a sweep changes.
    _bridges: int = eqx.field(static=True)
    _swept_lines: tuple[int, ...] = eqx.field(static=True)

    def _read(self, tables: tuple[Any, ...], prices: tuple[Any, Any], binding_limit: Any) -> Grid:
        grid = read_grid(*tables)
        Tables.__init__(self, grid)
        self._as_read = grid.as_read or (grid.lines, grid.generators, grid.dc_lines)
        self._notes = grid.notes
        self.shortage_price, self.surplus_price = (
            None if price is None else inputs.numbers(key, price, 0)
            for key, price in zip(_RELIEFS, prices, strict=True)
        )
        self.binding_limit = (
            None if binding_limit is None else inputs.count("binding_limit", binding_limit, 1)
        )
        self._bridges, self._swept_lines = 0, ()
        if not inputs.is_traced(status := grid.lines.status):
            self._bridges = int(Islands.of(grid.layout, np.asarray(status)[:, None]).bridges.sum())
        if self._relief_segments:
            segments = len(grid.layout.segment_unit) + self._relief_segments
            require_room("With a segment a bus for each price, the grid", grid.layout, segments)
        return grid

    def keywords(self) -> dict[str, Any]:
        grid = dataclasses.replace(self.grid, as_read=self._as_read, notes=self._notes)
        return super().keywords() | {"grid": grid}

    def inputs(self) -> Mapping[str, Quantity]:
        return {**super().inputs(), **dict.fromkeys(_RELIEFS, Quantity("$/MWh"))}

    def rules(self) -> Iterable[Rule]:
        yield from super().rules()
        for key in _RELIEFS:
            if (price := getattr(self, key)) is not None:
                yield Rule(key, price >= 0, "be at least 0")
        if self._table is not None:
            yield from scenario_table.rules(self.grid, self._table)

    def remarks(self, swept: Collection[Slot] = ()) -> Mapping[str, Any]:
        entries: list[Any] = [(slot.leaf, slot.entry or slice(None)) for slot in swept]
        entries += [(f"{table}.{name}", row) for table, name, row in self._table_entries]
        varied = {leaf for leaf, _ in entries}
        if self._table is not None and self._table.buses:
            varied.add("buses.load")
        notes: dict[str, Any] = {
            text: True for text, unless in self._notes if not (unless and unless <= varied)
        }
        for table, before in zip(_SWITCHABLE, self._as_read, strict=True):
            if (now := getattr(self, table)) is None:
                continue
            changed, switched = np.zeros((2, len(now.status)), bool)
            for leaf, rows in entries:
                if leaf.startswith(f"{table}."):
                    (switched if leaf.endswith(".status") else changed)[rows] = True
            for name in vars(now).keys() - {"status"}:
                changed = changed | (getattr(now, name) != getattr(before, name))
            dim = DIMS[table]
            note = _IDLE.format(noun=dim.replace("dc_", "DC "), dim=dim, table=table)
            notes[note] = changed & ~switched & (now.status == 0)
        return notes

    @property
    def _table(self) -> Group | None:
        """The market's own table of scenarios, if it has one."""
        return None

    @property
    def _table_entries(self) -> tuple[tuple[str, str, int], ...]:
        return () if self._table is None else scenario_table.entries(self._layout, self._table)

    @property
    def _relief_segments(self) -> int:
        return len(self._layout.bus_ids) * sum(getattr(self, key) is not None for key in _RELIEFS)

    @property
    def _switched(self) -> tuple[int, ...]:
        if self._table is None:
            return self._swept_lines
        return scenario_table.switched(self._layout, self._table)

    def _with_switches(self, swept: Collection[Slot]) -> Self:
        """Lines whose status is swept get switches, so that all points share one network."""
        layout, chosen = self._layout, np.zeros(len(self._layout.tap), bool)
        for slot in swept:
            if slot.leaf == "lines.status":
                chosen[slot.entry or slice(None)] = True
        lines = np.flatnonzero(chosen & layout.line_usable & ~layout.line_stuck).tolist()
        if not lines or len(lines) * len(chosen) > _MOST_SWITCH_ENTRIES:
            return self
        return self._with_static("_swept_lines", tuple(lines))

    def _with_static(self, name: str, value: Any) -> Self:
        market = copy.copy(self)
        object.__setattr__(market, name, value)
        return market

    def _changes_network(self, varying: frozenset[str]) -> bool:
        return "lines.reactance" in varying or ("lines.status" in varying and not self._switched)

    @property
    def _binding_lines(self) -> int:
        return self.binding_limit or _SLOTS + len(self._layout.bus_ids) // _BUSES_A_SLOT

    def _slots_for(self, lines: int, segments: int) -> int:
        """How many rows may bind at once, given room for so many `lines` beside the outages.

        There is one more, for the row that takes another's place or is one too many.
        """
        layout, switches = self._layout, len(self._switched)
        copies = sum(line >= len(layout.tap) for line in self._switched)
        lines = min(lines + self._bridges, segments + self._relief_segments) + switches + 1
        return min(layout.equalities + lines, layout.rows + copies)

    @property
    def _grid_in_lanes(self) -> Grid:
        """The grid with a last axis on each column, whether or not this market has lanes."""
        return jax.tree.map(
            lambda column: column if column.ndim > 1 else column[:, None], self.grid
        )

    def _auction_on(self, grid: Grid, load: Any, scale: Any = 1.0) -> tuple[Auction, Network]:
        xp, network = namespace(grid, load), Network.of(grid, self._switched)
        numbers = scale, self.shortage_price, self.surplus_price
        in_lanes = (x if x is None else xp.reshape(x, -1) for x in numbers)
        return Auction.of(grid, network, load, *in_lanes), network


def with_scaled_limits(grid: Grid, scale: Any) -> Grid:
    """The grid with its lines' ratings times `scale`. A line without one still has none."""
    xp, limit = namespace(grid, scale), grid.lines.limit
    limited = xp.isfinite(limit)
    limit = xp.where(limited, xp.where(limited, limit, 0.0) * scale, np.inf)
    return dataclasses.replace(grid, lines=dataclasses.replace(grid.lines, limit=limit))
