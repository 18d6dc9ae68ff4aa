"""A market's own table of scenarios, whose columns are bus ids or other addresses of its grid.

It is held as a group of `load` (scenarios × `buses`), `data` (scenarios × `columns`) and `weight`.
"""

import dataclasses
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from diffmarket.engine import domain, inputs
from diffmarket.engine.group import Group
from diffmarket.engine.parameters import Resolver
from diffmarket.engine.records import Rule
from diffmarket.errors import InputError, unknown
from diffmarket.formats.frames import AnyTable, MemoryTable
from diffmarket.formats.stamps import times_of
from diffmarket.formats.tables import read_table
from diffmarket.grid import Grid, Layout
from diffmarket.markets.network import columns
from diffmarket.markets.network.addresses import DIMS, Tables, grid_rules
from diffmarket.solvers.arrays import filled, joined, namespace

#: Each reactance in a table is a line of its own, and each takes a row of the solver's systems.
MOST_REACTANCES = 500
_LOAD, _REACTANCE = "buses.load", "lines.reactance"


def read(key: str, source: Any, grid: Grid) -> Group:
    """`source` is a path, a DataFrame or a map of columns. `time` and `scenario` are labels."""
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "keys"):
        raise InputError(f"{key} must be a path, or a table with a column for each bus id")
    traced = {}
    if isinstance(source, Mapping):
        spelled = {str(name).strip(): column for name, column in source.items()}
        if len(spelled) < len(source):
            twice = Counter(str(name).strip() for name in source).most_common()[0][0]
            raise InputError(f"{key} has two columns for bus {twice}")
        for name in [name for name, column in spelled.items() if inputs.is_traced(column)]:
            traced[name] = inputs.numbers(f"{key}, column {name}", spelled[name], 1)
        source = spelled | {name: np.ones(len(column)) for name, column in traced.items()}
    is_path, resolver = isinstance(source, str | os.PathLike), Resolver(Tables(grid))
    table = read_table(source) if is_path else MemoryTable(source, key)
    weight: Any = np.ones(len(table))
    found, headers = {}, {}
    for header in table.columns:
        if header.lower() == "time":
            times_of(table, header)
        elif header.lower() == "weight":
            weight = traced[header] if header in traced else _weights(table, header)
        elif header.lower() != "scenario":
            leaf, rows = _meaning(resolver, table, header)
            values = traced[header] if header in traced else _column(table, header, leaf)
            for row in rows:
                address = resolver.book.entry(leaf, (row,))
                if address in found:
                    name = address.replace(f"{_LOAD}.", "bus ")
                    raise InputError(f"{table.source} has two columns for {name}")
                found[address], headers[address] = values, header
    if not found or not len(table):
        wanted = "at least one bus and one row; another address may take the bus's place"
        raise InputError(f"{table.source} needs {wanted}")

    def stacked(names: list[str]) -> Any:
        parts = [found[name] for name in names]
        stack = namespace(parts).stack(parts, axis=1) if parts else np.zeros((len(table), 0))
        return inputs.numbers(key, stack)

    loads = [name for name in found if name.startswith(_LOAD)]
    others, ids = [name for name in found if not name.startswith(_LOAD)], _labels(grid.layout)
    group = Group(
        load=stacked(loads),
        weight=inputs.numbers(f"{key}.weight", weight),
        buses=tuple(ids[name[len(_LOAD) + 1 :]] for name in loads),
    )
    if others:
        group = group | {"columns": tuple(others), "data": stacked(others)}
        _require_reactances(grid, group)
        if not inputs.is_traced((grid, group)):
            _require_domain(domain.on_host(grid), domain.on_host(group), table, headers)
    return group


def _require_reactances(grid: Grid, group: Group) -> None:
    lines, data = _rows(grid.layout, group, _REACTANCE), group.data
    if len(lines) * len(data) > MOST_REACTANCES:
        raise InputError(
            f"scenarios: the table holds {len(lines) * len(data):,} reactances, and at most "
            f"{MOST_REACTANCES} are supported. A sweep takes any number."
        )
    if not grid.layout.topology.has_reactance[lines].all():
        raise InputError("scenarios: a reactance that is 0 in the grid cannot vary by scenario")


def entries(layout: Layout, table: Group) -> tuple[tuple[str, str, int], ...]:
    """The table, the column and the row that each of `table.columns` addresses."""
    return _entries(layout, table.get("columns", ()))


@lru_cache(maxsize=8)
def _entries(layout: Layout, addresses: tuple[str, ...]) -> tuple[tuple[str, str, int], ...]:
    parts = [address.split(".", 2) for address in addresses]
    rows = {
        name: {str(x): i for i, x in enumerate(layout.labels[name])}
        for name in {x[0] for x in parts}
    }
    return tuple((name, column, rows[name][label]) for name, column, label in parts)


def switched(layout: Layout, table: Group) -> tuple[int, ...]:
    """The lines of `in_scenarios` whose status differs between its lanes."""
    varied, count = _rows(layout, table, _REACTANCE), len(layout.tap)
    own = {*_rows(layout, table, "lines.status"), *varied}
    own = {line for line in own if layout.line_usable[line] and not layout.line_stuck[line]}
    return *sorted(own), *range(count, count + len(varied) * len(table.weight))


def loads(load: Any, layout: Layout, table: Group) -> Any:
    """Buses × scenarios, given the grid's own loads."""
    return _with_rows(load[:, None], [layout.position[bus] for bus in table.buses], table.load.T)


def in_scenarios(grid: Grid, table: Group, day_ahead: bool = False) -> Grid:
    """A grid with one lane, given a lane a scenario; after the grid's own, if `day_ahead`.

    Lanes must share their reactances. So a line whose reactance varies is taken out of service,
    and each scenario switches in its own copy of it.
    """
    varied = _rows(grid.layout, table, _REACTANCE)
    lanes = _with_data(grid, table, day_ahead)
    if not varied:
        return lanes
    xp, count, (limit, reactance, status) = (
        namespace(lanes),
        len(table.weight),
        vars(lanes.lines).values(),
    )
    copies, own = np.repeat(varied, count), np.tile(np.arange(count) + day_ahead, len(varied))
    lane = np.arange(count + day_ahead)
    stays = ~np.isin(np.arange(len(status)), varied)[:, None] | (lane < day_ahead)
    lines = dataclasses.replace(
        lanes.lines,
        limit=joined(limit, limit[copies]),
        reactance=joined(grid.lines.reactance, reactance[copies, own]),
        status=joined(xp.where(stays, status, 0.0), status[copies] * (lane == own[:, None])),
    )
    return dataclasses.replace(lanes, lines=lines, layout=_copied(grid.layout, tuple(copies)))


def rules(grid: Grid, table: Group) -> Iterable[Rule]:
    yield Rule("scenarios.weight", table.weight >= 0, "be at least 0")
    yield Rule("scenarios.weight", table.weight.sum(axis=0) > 0, "not be 0 everywhere")
    if "columns" in table:
        yield Rule("scenarios.data", table.data == table.data, "be a number")
        for address, holds, demand in _rules_in_scenarios(grid, table):
            yield Rule(address, holds.all(), f"{demand}, in every scenario")


def _rules_in_scenarios(grid: Grid, table: Group) -> Iterable[Rule]:
    lanes = _with_data(jax.tree.map(lambda column: column[:, None], grid), table, False)
    for name, column in dict.fromkeys(entry[:2] for entry in entries(grid.layout, table)):
        if (address := f"{name}.{column}") not in Tables.unbounded:
            values = getattr(getattr(lanes, name), column)
            yield Rule(address, abs(values) < np.inf, "be a finite number")
    yield from grid_rules(lanes)


def _require_domain(grid: Grid, group: Group, table: AnyTable, headers: Mapping[str, str]) -> None:
    for address, holds, demand in _rules_in_scenarios(grid, group):
        for scenario, row in np.argwhere(~holds.T)[:1].tolist():
            name = address.partition(".")[0]
            label = grid.layout.labels[name][row]
            own = [x for x in headers if x.split(".", 2)[::2] == [name, str(label)]]
            header = headers.get(f"{address}.{label}") or headers[own[0]]
            raise table.error(scenario, header, f"{address}.{label} must {demand}")


def _with_data(grid: Grid, table: Group, day_ahead: bool) -> Grid:
    places = entries(grid.layout, table)
    for name, column in dict.fromkeys(place[:2] for place in places):
        own = [i for i, place in enumerate(places) if place[:2] == (name, column)]
        before = getattr(getattr(grid, name), column)
        values = _with_rows(before, [places[i][2] for i in own], table.data.T[np.array(own)])
        values = namespace(values).hstack([before, values]) if day_ahead else values
        changed = dataclasses.replace(getattr(grid, name), **{column: values})
        grid = dataclasses.replace(grid, **{name: changed})
    return grid


def _with_rows(shared: Any, rows: list[int], values: Any) -> Any:
    """`values` in some rows, and in the others what all lanes share."""
    xp, place = namespace(shared, values), np.full(len(shared), -1)
    place[rows] = np.arange(len(rows))
    if not rows:
        return filled(shared, values.shape[1], xp)
    return xp.where(place[:, None] < 0, shared, values[place])


def _rows(layout: Layout, table: Group, leaf: str) -> list[int]:
    return [row for *own, row in entries(layout, table) if ".".join(own) == leaf]


@lru_cache(maxsize=8)
def _copied(layout: Layout, lines: tuple[int, ...]) -> Layout:
    return layout.with_copies(np.array(lines))


def _labels(layout: Layout) -> dict[str, Any]:
    return {str(bus): bus for bus in layout.position}


def _meaning(resolver: Resolver, table: AnyTable, header: str) -> tuple[str, Iterable[int]]:
    """The leaf that a header addresses, and its rows."""
    try:
        slot = resolver.find(resolver.spelling(header))
    except InputError as error:
        is_address = header.lower().partition(".")[0] in DIMS
        buses = resolver.market.axes()["bus"].labels
        cause = error if is_address else unknown("bus id", header, [*buses, *resolver.book.leaves])
        raise InputError(f"{table.source}, column {header!r}: {cause}") from None
    if slot is None:
        raise InputError(f"{table.source}, column {header!r}: only numbers can vary by scenario")
    return slot.leaf, slot.entry or range(slot.shape[0])


def _column(table: AnyTable, header: str, leaf: str) -> np.ndarray:
    if leaf.endswith(".status"):
        return columns.statuses(table, header)
    return columns.numbers(table, header, infinite=leaf in Tables.unbounded)


def _weights(table: AnyTable, header: str) -> np.ndarray:
    weight = columns.numbers(table, header)
    for row in np.flatnonzero(weight < 0).tolist():
        raise table.error(row, header, f"a weight must be at least 0; it is {weight[row]:g}")
    return weight
