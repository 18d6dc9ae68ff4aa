"""The study keys that describe a grid."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from diffmarket.engine import domain, inputs
from diffmarket.errors import InputError
from diffmarket.formats.matpower import read_matpower
from diffmarket.formats.other_tools import refuse_other_tools
from diffmarket.formats.paths import as_path
from diffmarket.formats.pypsa_network.opening import is_network
from diffmarket.formats.pypsa_network.tables import NetworkTables, read_network
from diffmarket.grid import Buses, Grid, Lines, Note, Units, from_case
from diffmarket.markets.network.addresses import Tables
from diffmarket.markets.network.columns import Columns

_LINES = {"name": None, "limit": np.inf, "status": 1.0, "shift": 0.0}
_UNITS = {"name": None, "cost_linear": 0.0, "cost_quadratic": 0.0, "min": 0.0, "max": np.inf}
_UNITS |= {"status": 1.0}
_FIRST_SNAPSHOT = (
    "The grid is the network's first snapshot. For all of them, sweep over the scenarios that "
    "read_study gives, or run diffmarket sweep on the network."
)


def read_grid(
    grid: Any = None, buses: Any = None, lines: Any = None, generators: Any = None
) -> Grid:
    """The grid in a MATPOWER file, a PYPOWER-style dict, a PyPSA network, or three tables."""
    if isinstance(grid, str | os.PathLike):
        as_path(grid)
    refuse_other_tools(grid)
    if grid is None:
        if buses is None or generators is None:
            raise InputError("give grid (a MATPOWER file), or the tables buses and generators")
        grid = grid_from_tables(buses, lines, generators)
    elif not (buses is None and lines is None and generators is None):
        raise InputError("give either grid or the tables buses, lines and generators, not both")
    elif is_network(grid):
        grid = grid_from_network(read_network(grid))
    elif isinstance(grid, str | os.PathLike):
        grid = from_case(read_matpower(grid))
    elif isinstance(grid, Mapping):
        if inputs.is_traced(dict(grid)):
            raise InputError("a case cannot hold traced numbers: build the market, then replace")
        grid = from_case(grid)
    elif not isinstance(grid, Grid):
        kinds = "a path or a PYPOWER-style dict, or else a PyPSA network"
        raise InputError(f"grid must be {kinds}, not {type(grid).__name__}")
    return jax.tree.map(lambda leaf: inputs.numbers("grid", leaf), grid)


def grid_from_network(network: NetworkTables) -> Grid:
    """A PyPSA network at its first snapshot, with the reader's notes."""
    notes = list(map(Note, network.notes))
    if varying := {".".join(x.split(".")[:2]) for x in network.snapshots.columns[1:]}:
        notes.append(Note(_FIRST_SNAPSHOT, frozenset(varying)))
    return dataclasses.replace(grid_from_tables(**network.tables), notes=tuple(notes))


def grid_from_tables(buses: Any, lines: Any, generators: Any, dc_lines: Any = None) -> Grid:
    """Each table is a path, a DataFrame or a map of columns.

    The layout comes from a case that has their structure alone, so that numbers may be traced.
    """
    no_rows: dict[str, Any] = {"from": [], "to": []}
    lines = no_rows | {"reactance": []} if lines is None else lines
    dc_lines = no_rows if dc_lines is None else dc_lines
    bus = Columns("buses", buses, ("id", "load"), {})
    line = Columns("lines", lines, ("from", "to", "reactance"), _LINES)
    unit = Columns("generators", generators, ("bus",), _UNITS | {"owner": None})
    link = Columns("dc_lines", dc_lines, ("from", "to"), _UNITS | {"efficiency": 1.0})
    if not len(bus) or not len(unit):
        raise InputError("buses and generators must each have at least one row")
    ids, own_lines, own_units = bus.labels("id"), _lines(line), _units(unit)

    def ends(table: Columns) -> dict[int, np.ndarray]:
        return {1: table.buses("from", ids), 2: table.buses("to", ids)}

    def known(column: Any, otherwise: float) -> Any:
        return (
            otherwise if inputs.is_traced(column) else np.where(np.isnan(column), otherwise, column)
        )

    if inputs.is_traced(shift := line.numbers("shift")):
        raise InputError("lines.shift is fixed when the market is built, so it cannot be traced")
    free = (known(own_units.min, 0.0) == -np.inf) & (known(own_units.max, 0.0) == np.inf)
    span, reactance = np.where(free, np.inf, 0.0), np.sign(known(own_lines.reactance, 1.0))
    names = {"bus": bus, "branch": line, "gen": unit, "dcline": link}
    case = {
        "path": "the grid",
        "names": {name: table.table.source for name, table in names.items()},
        "baseMVA": 100.0,
        "bus": _matrix(13, {1: np.arange(len(ids)), 2: 1}),
        "branch": _matrix(
            11, ends(line) | {4: reactance, 10: shift, 11: known(own_lines.status, 1.0)}
        ),
        "gen": _matrix(10, {1: unit.buses("bus", ids), 8: 1, 9: span, 10: 0.0 - span}),
        "gencost": _matrix(4, {1: np.full(len(unit), 2)}),
        "dcline": _matrix(17, ends(link) | {3: 1, 17: 1 - link.numbers("efficiency")}),
    }
    layout = dataclasses.replace(
        from_case(case).layout,
        bus_ids=ids,
        line_names=line.labels("name"),
        generator_names=unit.labels("name"),
        dc_line_names=link.labels("name"),
    )
    own_links = _units(link) if len(link) else None
    grid = Grid(Buses(bus.numbers("load")), own_lines, own_units, own_links, layout)
    grid = dataclasses.replace(grid, owners=unit.optional_texts("owner"))
    with domain.unchecked():
        tables = Tables(domain.on_host(grid))
    for leaf, index, cause in domain.faults(tables):
        table, _, column = leaf.partition(".")
        source = {"buses": bus, "lines": line, "generators": unit, "dc_lines": link}[table]
        raise source.error(index[0], column, cause)
    return grid


def _lines(table: Columns) -> Lines:
    limit = table.numbers("limit", infinite=True)
    return Lines(limit, table.numbers("reactance"), table.numbers("status"))


def _units(table: Columns) -> Units:
    return Units(*(table.numbers(x, x in ("min", "max")) for x in _UNITS if x != "name"))


def _matrix(width: int, columns: Mapping[int, Any]) -> np.ndarray:
    table = np.zeros((len(columns[1]), width))
    for number, values in columns.items():
        table[:, number - 1] = values
    return table
