"""The key `scenarios` of a two-settlement market: a table, or uniform deviations of the load."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from diffmarket.engine import domain, inputs
from diffmarket.engine.group import Group
from diffmarket.engine.records import Axis, Quantity, Rule
from diffmarket.errors import InputError
from diffmarket.grid import Grid, Layout
from diffmarket.markets.network import scenario_table
from diffmarket.markets.network.addresses import DIMS
from diffmarket.markets.network.names import bus_list, by_bus, find_bus, items
from diffmarket.solvers.arrays import namespace, with_rows

INPUTS = {
    "scenarios.load": Quantity("MW", ("own_scenario", "scenario_bus")),
    "scenarios.data": Quantity("", ("own_scenario", "scenario_column")),
    "scenarios.weight": Quantity("", ("own_scenario",)),
    "scenarios.half_width": Quantity("MW", ("bus",)),
    "scenarios.mean": Quantity("MW", ("bus",)),
}
_FORMS = "{load, weight}, {file} or {half_width, mean, points}"
_KEYS = "load", "weight", "buses", "columns", "data", "file", "half_width", "mean", "points"


def read_scenarios(value: Any, grid: Grid) -> Group:
    """Either a `scenario_table`, or `half_width`, `mean`, `points` and `buses` (the ids of those
    whose half-width is not 0)."""
    if not isinstance(value, Mapping):
        if not isinstance(value, str | os.PathLike) and not hasattr(value, "keys"):
            raise InputError(f"scenarios must be a table: {_FORMS}")
        return scenario_table.read("scenarios", value, grid)
    if any(key not in _KEYS and _is_header(str(key), grid.layout) for key in value):
        return scenario_table.read("scenarios", value, grid)
    keys = inputs.table("scenarios", value, optional=_KEYS)
    if "file" in keys:
        path = inputs.table("scenarios", value, ["file"])["file"]
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"scenarios.file must be a path; it is {path!r}")
        return scenario_table.read("scenarios.file", path, grid)
    if "load" in keys:
        return _from_rows(inputs.table("scenarios", value, ["load"], _KEYS[1:5]), grid)
    if "half_width" in keys:
        required, optional = ["half_width", "points"], ["mean", "buses"]
        return _uniform(inputs.table("scenarios", value, required, optional), grid.layout)
    raise InputError(f"scenarios must be one of {_FORMS}")


def count(scenarios: Group) -> int:
    if "load" in scenarios:
        return int(scenarios.load.shape[0])
    return int(scenarios.points ** len(scenarios.buses))


def axes(scenarios: Group) -> dict[str, Axis]:
    if "load" not in scenarios:
        return {}
    return {
        "own_scenario": Axis.of(count(scenarios)),
        "scenario_bus": Axis(scenarios.buses, keyed=True),
        "scenario_column": Axis(scenarios.get("columns", ()), keyed=True),
    }


def loads(scenarios: Group, load: Any, layout: Layout) -> tuple[Any, Any]:
    """The loads (buses × scenarios) and their probabilities, given the grid's own load."""
    if "load" in scenarios:
        weight = scenarios.weight
        return scenario_table.loads(load, layout, scenarios), weight / weight.sum()
    xp, size, points = namespace(scenarios, load), count(scenarios), scenarios.points
    places = np.array([layout.position[bus] for bus in scenarios.buses], int)
    digits = xp.arange(size) // points ** np.arange(len(places))[::-1, None] % points
    midpoints = with_rows(xp.zeros((len(load), size)), places, (2 * digits + 1) / points - 1)
    deviations = scenarios.mean[:, None] + scenarios.half_width[:, None] * midpoints
    return load[:, None] + deviations, xp.full(size, 1 / size)


def uniform_rules(scenarios: Group, layout: Layout) -> Iterable[Rule]:
    yield Rule("scenarios.half_width", scenarios.half_width >= 0, "be at least 0")
    yield Rule(
        "scenarios.half_width",
        (scenarios.half_width == 0) | _among(scenarios.buses, layout),
        "stay 0 where it was 0 when the market was built, unless scenarios.buses lists that bus",
    )


def _is_header(key: str, layout: Layout) -> bool:
    return find_bus(key, layout) is not None or ("." in key and key.partition(".")[0] in DIMS)


def _among(buses: Iterable[Any], layout: Layout) -> np.ndarray:
    return np.isin(np.arange(len(layout.bus_ids)), [layout.position[bus] for bus in buses])


def _from_rows(table: dict[str, Any], grid: Grid) -> Group:
    load = inputs.numbers("scenarios.load", table["load"], 2)
    buses = tuple(grid.layout.position)
    if "buses" in table:
        buses = bus_list("scenarios.buses", table["buses"], grid.layout)
    if not len(load) or load.shape[1] != len(buses):
        shape = f"it has {len(load)} rows of {load.shape[1]}"
        wanted = f"a row for each scenario, with a load for each of the {len(buses)} buses"
        raise InputError(f"scenarios.load needs {wanted}; {shape}")
    weight = inputs.numbers("scenarios.weight", table.get("weight", np.ones(len(load))), 1)
    if len(weight) != len(load):
        raise InputError(f"scenarios.weight has {len(weight)} entries for {len(load)} scenarios")
    group = Group(load=load, weight=weight, buses=buses)
    if "columns" not in table and "data" not in table:
        return group
    headers = items("scenarios.columns", table.get("columns"))
    data = inputs.numbers("scenarios.data", table.get("data", [[]]), 2)
    if data.shape != (len(load), len(set(headers))):
        raise InputError("scenarios.data needs a row a scenario, and a column for each of columns")
    other = scenario_table.read(
        "scenarios.data", dict(zip(headers, domain.on_host(data).T, strict=True)), grid
    )
    if other.buses:
        raise InputError("scenarios.columns names a bus: put its loads in scenarios.load")
    return other | group


def _uniform(table: dict[str, Any], layout: Layout) -> Group:
    half_width = by_bus("scenarios.half_width", table["half_width"], layout)
    mean = by_bus("scenarios.mean", table.get("mean", {}), layout)
    # Which buses are uncertain sets the number of scenarios, so it is fixed at compile time.
    varies = np.ones(len(layout.bus_ids), bool)
    if not inputs.is_traced(half_width):
        varies = np.asarray(half_width) != 0
    if "buses" in table:
        listed = _among(bus_list("scenarios.buses", table["buses"], layout), layout)
        varies = listed if inputs.is_traced(half_width) else varies | listed
    points = inputs.count("scenarios.points", table["points"], 1)
    buses = tuple(layout.bus_ids[varies].tolist())
    return Group(half_width=half_width, mean=mean, points=points, buses=buses)
