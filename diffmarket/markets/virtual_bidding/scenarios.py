"""Real-time loads: a table, a file, or uniform deviations from the grid's load."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.engine import inputs
from diffmarket.engine.group import Group
from diffmarket.engine.records import Rule
from diffmarket.errors import InputError
from diffmarket.formats.tables import read_table
from diffmarket.grid import Layout
from diffmarket.markets.nodal.base import read_loads
from diffmarket.markets.virtual_bidding.instruments import bus_list, by_bus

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


def count(scenarios: Group) -> int:
    if "load" in scenarios:
        return int(scenarios.load.shape[0])
    return int(scenarios.points ** len(scenarios.buses))


def real_time(scenarios: Group, load: Array, layout: Layout) -> tuple[Array, Array]:
    """The loads (buses × scenarios) and their probabilities, given the grid's own load."""
    size = count(scenarios)
    places = np.array([layout.position[bus] for bus in scenarios.buses], int)
    if "load" in scenarios:
        loads = jnp.tile(load[:, None], size).at[places].set(scenarios.load.T)
        return loads, scenarios.weight / scenarios.weight.sum()
    points = scenarios.points
    digits = jnp.arange(size) // points ** np.arange(len(places))[::-1, None] % points
    midpoints = jnp.zeros((len(load), size)).at[places].set((2 * digits + 1) / points - 1)
    loads = (load + scenarios.mean)[:, None] + scenarios.half_width[:, None] * midpoints
    return loads, jnp.full(size, 1 / size)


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
