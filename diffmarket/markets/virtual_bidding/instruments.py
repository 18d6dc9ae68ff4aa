"""What traders may bid on: single buses, and up-to-congestion paths."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.engine import inputs
from diffmarket.errors import InputError, unknown
from diffmarket.grid import Layout
from diffmarket.markets.nodal.base import bus_id


class Instruments(NamedTuple):
    """Bus ids, and (source, sink) pairs of them. Positions list the buses first."""

    buses: tuple[int, ...]
    paths: tuple[tuple[int, int], ...] = ()

    @classmethod
    def read(cls, buses: Any, paths: Any, layout: Layout) -> "Instruments":
        priced = tuple(layout.bus_ids[layout.topology.priced].tolist())
        pairs = tuple(_path(i, path, layout) for i, path in enumerate(_items("bid_paths", paths)))
        if buses is None:
            buses = () if pairs else priced
        own = cls(bus_list("bid_buses", buses, layout), pairs)
        for bus in sorted({*own.buses, *(bus for pair in pairs for bus in pair)} - {*priced}):
            raise InputError(f"nobody can bid at bus {bus}: no generator reaches it to set a price")
        return own

    @property
    def labels(self) -> list[str]:
        return [f"bus {bus}" for bus in self.buses] + [f"path {a} to {b}" for a, b in self.paths]

    def injection(self, layout: Layout) -> np.ndarray:
        """The MW of virtual supply at each bus, per MW of each instrument."""
        sources = [*self.buses, *(source for source, _ in self.paths)]
        sinks = [np.nan] * len(self.buses) + [sink for _, sink in self.paths]
        ids = layout.bus_ids[:, None]
        return 1.0 * (ids == np.array(sources)) - (ids == np.array(sinks))

    def bounds(self, limit: Array) -> tuple[Array, Array]:
        """A bus takes either sign. A path runs only from its source to its sink."""
        low = np.append(-np.ones(len(self.buses)), np.zeros(len(self.paths)))
        return limit * low, limit * np.ones(len(low))


def bus_list(key: str, value: Any, layout: Layout) -> tuple[int, ...]:
    """Distinct ids of buses in the grid."""
    buses = tuple(_bus(key, item, layout) for item in _items(key, value))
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


def _items(key: str, value: Any) -> list[Any]:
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


def _path(index: int, value: Any, layout: Layout) -> tuple[int, int]:
    key = f"bid_paths[{index}]"
    ends = bus_list(key, value, layout)
    if len(ends) != 2:
        raise InputError(f"{key} must be [source, sink]; it is {list(ends)}")
    return ends
