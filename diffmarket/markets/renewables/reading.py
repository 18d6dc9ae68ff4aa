"""The market's nested study keys, checked and turned into leaves."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from diffmarket.engine import inputs
from diffmarket.engine.group import Group
from diffmarket.errors import InputError
from diffmarket.solvers.cubature import SCRAMBLINGS

Names = tuple[str, ...] | None

MOST_TRADERS = 10**6
MOST_SUPPLIERS = {"fixed": 500, "uniform": 40}
#: Quadrature's cost is exponential in the number of suppliers.
MOST_BY_QUADRATURE = 3
_CAPACITY_KEYS = {"uniform": ("low", "high"), "fixed": ("values",)}


def read_demand(value: Any) -> Group:
    given = inputs.table("demand", value, required=("distribution", "mean", "std"))
    distribution = inputs.choice(
        "demand.distribution", given["distribution"], ("normal", "uniform")
    )
    moments = {key: inputs.numbers(f"demand.{key}", given[key], 0) for key in ("mean", "std")}
    return Group(distribution=distribution, **moments)


def read_nodes(value: Any, suppliers: int, demand: Group, capacity: Group | None) -> int:
    """By default, two nodes for each standard deviation of demand in the range of capacities."""
    choices = (12, 24, 40, 64, 128, 256) if suppliers < 3 else (12, 16)
    if value is not None:
        return inputs.count("capacity_nodes", value, least=2, most=choices[-1])
    if capacity is None or capacity.distribution != "uniform":
        return choices[0]
    if inputs.is_traced((capacity, demand.std)):
        return choices[0]
    width = float(capacity.high) - float(capacity.low)
    return next((n for n in choices if 2 * width <= n * float(demand.std)), choices[-1])


def read_traders(value: Any) -> int | str:
    if isinstance(value, str):
        return inputs.choice("virtual_bidders", value, ("competitive",))
    return inputs.count("virtual_bidders", value, most=MOST_TRADERS)


def read_suppliers(value: Any, capacity: Any) -> int:
    if value is None and capacity is not None:
        raise InputError("capacity is given, so renewable_suppliers must say how many there are")
    count = inputs.count("renewable_suppliers", 0 if value is None else value)
    if count == 1:
        raise InputError("renewable_suppliers must be 0 or at least 2; it is 1")
    if count and capacity is None:
        raise InputError(f"renewable_suppliers is {count}, so capacity must be given")
    return count


def read_capacity(value: Any, count: int) -> tuple[Group, Names]:
    given = inputs.table("capacity", value, ("distribution",), ("low", "high", "values"))
    distribution = inputs.choice("capacity.distribution", given["distribution"], _CAPACITY_KEYS)
    inputs.table(
        f"a {distribution} capacity",
        given,
        required=("distribution", *_CAPACITY_KEYS[distribution]),
    )
    inputs.count(
        f"with {distribution} capacities, renewable_suppliers",
        count,
        most=MOST_SUPPLIERS[distribution],
    )
    if distribution == "fixed":
        values, names = _by_supplier("capacity.values", given["values"], count)
        return Group(distribution=distribution, values=values), names
    ends = {key: inputs.numbers(f"capacity.{key}", given[key], 0) for key in ("low", "high")}
    return Group(distribution=distribution, **ends), None


def read_day_ahead(value: Any, count: int, names: Names) -> tuple[Group, Names]:
    keys = ("price", "commitment", "load")
    given = inputs.table("day_ahead", value, keys[: 2 if count else 1], keys[2 if count else 1 :])
    key, commitment = "day_ahead.commitment", given.get("commitment")
    if not count:
        if commitment is not None and inputs.numbers(key, commitment, 1).size:
            raise InputError(f"{key} must be empty, as renewable_suppliers is 0")
        commitment = None
    elif names is None and isinstance(commitment, Mapping):
        commitment, names = _by_supplier(key, commitment, count)
    else:
        commitment = inputs.per_participant(key, commitment, count, names)
        with jax.ensure_compile_time_eval():
            commitment = jnp.broadcast_to(commitment, (count,))
    load = None if given.get("load") is None else inputs.numbers("day_ahead.load", given["load"], 0)
    price = inputs.numbers("day_ahead.price", given["price"], 0)
    return Group(price=price, commitment=commitment, load=load), names


def read_samples(value: Any) -> int:
    samples = inputs.count("capacity_samples", value, least=8 * SCRAMBLINGS, most=2**14)
    if samples & (samples - 1):
        raise InputError(f"capacity_samples must be a power of 2; it is {samples}")
    return samples


def _by_supplier(key: str, value: Any, count: int) -> tuple[jax.Array, Names]:
    values, names = inputs.participants(key, value)
    if len(values) != count:
        raise InputError(f"{key} has {len(values)} entries, but renewable_suppliers is {count}")
    return values, names
