"""A market's own scenarios: a table, a file, or uniform deviations from the grid's load."""

import os
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.engine import inputs
from diffmarket.engine.group import Group
from diffmarket.engine.records import Rule
from diffmarket.errors import InputError, unknown
from diffmarket.formats.tables import read_table
from diffmarket.grid import Layout
from diffmarket.markets.network.tables import bus_id, bus_list, by_bus
from diffmarket.solvers.arrays import namespace

_FORMS = "{load, weight}, {file} or {half_width, mean, points}"


def read_scenarios(value: Any, layout: Layout) -> Group:
    """Either `load`, `weight` and `buses` (the ids of the columns), or `half_width`, `mean`,
    `points` and `buses` (the ids of those whose half-width is not 0)."""
    if isinstance(value, str | os.PathLike):
        value = {"file": value}
    if not isinstance(value, Mapping):
        raise InputError(f"scenarios must be a table: {_FORMS}")
    known = "load", "weight", "buses", "file", "half_width", "mean", "points"
    keys = inputs.table("scenarios", value, optional=known)
    if "file" in keys:
        return _from_file(inputs.table("scenarios", value, ["file"])["file"], layout)
    if "load" in keys:
        return _from_rows(inputs.table("scenarios", value, ["load"], ["weight", "buses"]), layout)
    if "half_width" in keys:
        required, optional = ["half_width", "points"], ["mean", "buses"]
        return _uniform(inputs.table("scenarios", value, required, optional), layout)
    raise InputError(f"scenarios must be one of {_FORMS}")


def read_loads(
    key: str, source: Any, layout: Layout, skip: Collection[str] = ()
) -> tuple[tuple[int, ...], jax.Array]:
    """The bus positions and the MW (scenarios × those buses) of a table headed by bus id.

    `source` is a path, a DataFrame or a map of columns. Columns in `skip` are left out, and so is
    one headed `scenario`.
    """
    read: Callable[[str], Any]
    if isinstance(source, str | os.PathLike):
        table = read_table(source)
        where, headers, read = str(source), table.columns, table.numbers
    elif hasattr(source, "keys"):
        where, headers = key, list(source.keys())

        def read(column: str) -> Any:
            values = source[column]
            values = values if inputs.is_traced(values) else np.asarray(values)
            return inputs.numbers(f"{key}, column {column}", values, 1)

    else:
        raise InputError(f"{key} must be a path, or a table with a column for each bus id")
    columns: dict[int, Any] = {}
    for header in headers:
        if str(header).strip().lower() in (*skip, "scenario"):
            continue
        number = bus_id(header)
        if number is None or number not in layout.position:
            raise InputError(f"{where}: {unknown('bus id', header, layout.position)}")
        if layout.position[number] in columns:
            raise InputError(f"{where} has two columns for bus {number}")
        columns[layout.position[number]] = read(header)
    lengths = {len(column) for column in columns.values()}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError(f"{where} needs at least one bus and one row, and columns of one length")
    stack = jnp.stack if inputs.is_traced(list(columns.values())) else np.stack
    return tuple(columns), inputs.numbers(key, stack(list(columns.values()), axis=1))


def count(scenarios: Group) -> int:
    if "load" in scenarios:
        return int(scenarios.load.shape[0])
    return int(scenarios.points ** len(scenarios.buses))


def with_columns(load: Any, places: Any, table: Any) -> Any:
    """Buses × scenarios: the table's columns at the buses in `places`, and `load` elsewhere."""
    column = np.full(len(load), -1)
    column[list(places)] = np.arange(len(places))
    return namespace(load, table).where(column[:, None] < 0, load[:, None], table.T[column])


def loads(scenarios: Group, load: Array, layout: Layout) -> tuple[Array, Array]:
    """The loads (buses × scenarios) and their probabilities, given the grid's own load."""
    size = count(scenarios)
    places = np.array([layout.position[bus] for bus in scenarios.buses], int)
    if "load" in scenarios:
        return with_columns(load, places, scenarios.load), scenarios.weight / scenarios.weight.sum()
    points = scenarios.points
    digits = jnp.arange(size) // points ** np.arange(len(places))[::-1, None] % points
    midpoints = jnp.zeros((len(load), size)).at[places].set((2 * digits + 1) / points - 1)
    deviations = scenarios.mean[:, None] + scenarios.half_width[:, None] * midpoints
    return load[:, None] + deviations, jnp.full(size, 1 / size)


def rules(scenarios: Group, layout: Layout) -> Iterable[Rule]:
    if "load" in scenarios:
        yield Rule("scenarios.weight", scenarios.weight >= 0, "be at least 0")
        yield Rule("scenarios.weight", scenarios.weight.sum(axis=0) > 0, "not be 0 everywhere")
        return
    yield Rule("scenarios.half_width", scenarios.half_width >= 0, "be at least 0")
    yield Rule(
        "scenarios.half_width",
        (scenarios.half_width == 0) | np.isin(layout.bus_ids, scenarios.buses),
        "stay 0 where it was 0 when the market was built, unless scenarios.buses lists that bus",
    )


def _from_file(path: Any, layout: Layout) -> Group:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"scenarios.file must be a path; it is {path!r}")
    places, load = read_loads("scenarios.file", path, layout, skip=("weight",))
    table, weight = read_table(path), np.ones(len(load))
    if table.find("weight"):
        weight = table.numbers("weight")
        if (weight < 0).any():
            row = int((weight < 0).argmax())
            raise table.error(row, "weight", f"a weight must be at least 0; it is {weight[row]:g}")
    buses = tuple(layout.bus_ids[list(places)].tolist())
    return Group(load=load, weight=inputs.numbers("scenarios.weight", weight), buses=buses)


def _from_rows(table: dict[str, Any], layout: Layout) -> Group:
    load = inputs.numbers("scenarios.load", table["load"], 2)
    buses = tuple(layout.position)
    if "buses" in table:
        buses = bus_list("scenarios.buses", table["buses"], layout)
    if not len(load) or load.shape[1] != len(buses):
        shape = f"it has {len(load)} rows of {load.shape[1]}"
        wanted = f"a row for each scenario, with a load for each of the {len(buses)} buses"
        raise InputError(f"scenarios.load needs {wanted}; {shape}")
    weight = inputs.numbers("scenarios.weight", table.get("weight", np.ones(len(load))), 1)
    if len(weight) != len(load):
        raise InputError(f"scenarios.weight has {len(weight)} entries for {len(load)} scenarios")
    return Group(load=load, weight=weight, buses=buses)


def _uniform(table: dict[str, Any], layout: Layout) -> Group:
    half_width = by_bus("scenarios.half_width", table["half_width"], layout)
    mean = by_bus("scenarios.mean", table.get("mean", {}), layout)
    # Which buses are uncertain sets the number of scenarios, so it is fixed at compile time.
    varies = np.ones(len(layout.bus_ids), bool)
    if not inputs.is_traced(half_width):
        varies = np.asarray(half_width) != 0
    if "buses" in table:
        listed = np.isin(layout.bus_ids, bus_list("scenarios.buses", table["buses"], layout))
        varies = listed if inputs.is_traced(half_width) else varies | listed
    points = inputs.count("scenarios.points", table["points"], 1)
    buses = tuple(layout.bus_ids[varies].tolist())
    return Group(half_width=half_width, mean=mean, points=points, buses=buses)
