"""The study keys that describe a grid, or name its buses."""

import os
import re
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.engine import inputs
from diffmarket.errors import InputError, unknown
from diffmarket.formats.matpower import read_matpower
from diffmarket.grid import Buses, Generators, Grid, Layout, Lines, from_case

_BUS_ID = re.compile(r"\s*([-+]?[0-9]{1,16})(?:\.0*)?\s*")


def read_grid(
    grid: Any = None, buses: Any = None, lines: Any = None, generators: Any = None
) -> Grid:
    """The grid in a MATPOWER file, a PYPOWER-style dict, or three tables given by column."""
    if grid is None:
        if buses is None or generators is None:
            raise InputError("give grid (a MATPOWER file), or the tables buses and generators")
        grid = _from_tables(buses, lines, generators)
    elif not (buses is None and lines is None and generators is None):
        raise InputError("give either grid or the tables buses, lines and generators, not both")
    elif isinstance(grid, str | os.PathLike):
        grid = from_case(read_matpower(grid))
    elif isinstance(grid, Mapping):
        if inputs.is_traced(dict(grid)):
            raise InputError("a case cannot hold traced numbers: build the market, then replace")
        grid = from_case(grid)
    elif not isinstance(grid, Grid):
        raise InputError(f"grid must be a path or a PYPOWER-style dict, not {type(grid).__name__}")
    return jax.tree.map(lambda leaf: inputs.numbers("grid", leaf), grid)


def bus_id(name: Any) -> int | None:
    """The bus id that a key or a header spells, if it is a whole number."""
    spelled = _BUS_ID.fullmatch(str(name))
    return int(spelled[1]) if spelled else None


def bus_list(key: str, value: Any, layout: Layout) -> tuple[int, ...]:
    """Distinct ids of buses in the grid."""
    buses = tuple(_bus(key, item, layout) for item in items(key, value))
    if len(set(buses)) < len(buses):
        twice = next(bus for bus in buses if buses.count(bus) > 1)
        raise InputError(f"{key} names bus {twice} twice")
    return buses


def by_bus(key: str, value: Any, layout: Layout) -> Array:
    """A number for each bus: a list in bus order, or a map by id that is 0 elsewhere."""
    size = len(layout.bus_ids)
    if isinstance(value, Mapping):
        given = zip(bus_list(key, list(value), layout), value.values(), strict=True)
        numbers = {bus: inputs.numbers(f"{key}.{bus}", number, 0) for bus, number in given}
        stack = jnp.array if inputs.is_traced(numbers) else np.array
        return inputs.numbers(key, stack([numbers.get(bus, 0.0) for bus in layout.position]))
    array = inputs.numbers(key, value, 1)
    if len(array) != size:
        raise InputError(f"{key} has {len(array)} entries, but there are {size} buses")
    return array


def items(key: str, value: Any) -> list[Any]:
    if inputs.is_traced(value):
        raise InputError(f"{key} holds bus ids, so it cannot be traced")
    if hasattr(value, "tolist"):
        value = value.tolist()
    if not isinstance(value, list | tuple | range | None):
        raise InputError(f"{key} must be a list; it is {value!r}")
    return list(value or ())


def _bus(key: str, name: Any, layout: Layout) -> int:
    number = bus_id(name)
    if number is None or number not in layout.position:
        raise InputError(f"{key}: {unknown('bus id', name, layout.position)}")
    return number


def _from_tables(buses: Any, lines: Any, generators: Any) -> Grid:
    bus = _columns("buses", buses, ("id", "load"), {})
    lines = {"from": [], "to": [], "reactance": []} if lines is None else lines
    line = _columns("lines", lines, ("from", "to", "reactance"), {"limit": np.inf})
    defaults = {"cost_linear": 0.0, "cost_quadratic": 0.0, "min": 0.0, "max": np.inf}
    unit = _columns("generators", generators, ("bus",), defaults)
    if not len(bus["id"]) or not len(unit["bus"]):
        raise InputError("buses and generators must each have at least one row")

    def known(column: Any, otherwise: float) -> Any:
        """What the layout depends on. The market checks the numbers themselves."""
        return otherwise if inputs.is_traced(column) else np.nan_to_num(column, nan=otherwise)

    free = (known(unit["min"], 0.0) < -1e300) & (known(unit["max"], 0.0) > 1e300)
    span = np.where(free, np.inf, 0.0)
    reactance = np.sign(known(line["reactance"], 1.0))
    case = {
        "path": "the grid",
        "names": {"bus": "buses", "branch": "lines", "gen": "generators"},
        "baseMVA": 100.0,
        "bus": _matrix(13, {1: bus["id"], 2: 1}),
        "branch": _matrix(11, {1: line["from"], 2: line["to"], 4: reactance, 11: 1}),
        "gen": _matrix(10, {1: unit["bus"], 8: 1, 9: span, 10: 0.0 - span}),
        "gencost": _matrix(4, {1: np.full(len(unit["bus"]), 2)}),
    }
    numbers = (
        Buses(bus["load"]),
        Lines(line["limit"], line["reactance"]),
        Generators(*(unit[name] for name in defaults)),
    )
    return eqx.tree_at(lambda g: (g.buses, g.lines, g.generators), from_case(case), numbers)


def _columns(
    key: str, value: Any, required: tuple[str, ...], defaults: Mapping[str, float]
) -> dict[str, Any]:
    """A table's columns, all as long as the first. One number stands for a whole column."""
    if hasattr(value, "to_dict") and not isinstance(value, Mapping):
        value = {name: np.asarray(value[name]) for name in value}
    table = {**defaults, **inputs.table(key, value, required, defaults)}
    size = len(inputs.numbers(f"{key}.{required[0]}", table[required[0]], 1))
    columns = {}
    for name, column in table.items():
        column = inputs.numbers(f"{key}.{name}", column, (0, 1))
        if column.ndim and len(column) != size:
            cause = f"has {len(column)} entries, but {key}.{required[0]} has {size}"
            raise InputError(f"{key}.{name} {cause}")
        traced = inputs.is_traced(column)
        if traced and name in ("id", "from", "to", "bus"):
            raise InputError(f"{key}.{name} holds bus ids, so it cannot be traced")
        columns[name] = (jnp if traced else np).broadcast_to(column, (size,))
    return columns


def _matrix(width: int, columns: Mapping[int, Any]) -> np.ndarray:
    table = np.zeros((len(columns[1]), width))
    for number, values in columns.items():
        table[:, number - 1] = values
    return table
