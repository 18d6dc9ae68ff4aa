"""The labels of buses, lines and generators, and the study keys that name buses."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.engine import inputs
from diffmarket.errors import InputError, unknown
from diffmarket.formats.tables import key as folded
from diffmarket.grid.layout import Label, Layout

_WHOLE = re.compile(r"\s*([-+]?[0-9]{1,16})(?:\.0*)?\s*")


def whole_number(name: Any) -> int | None:
    """The number that a key or a header spells, if it is whole."""
    spelled = _WHOLE.fullmatch(str(name))
    return int(spelled[1]) if spelled else None


class Finder:
    """Finds a label by its text or its number, or else whatever its letter case and spaces."""

    def __init__(self, labels: Sequence[Label]) -> None:
        self._exact = {str(label): label for label in labels}
        self._folded: dict[str, list[Label]] = {}
        for label in labels:
            self._folded.setdefault(folded(str(label)), []).append(label)

    def __call__(self, name: Any) -> Label | None:
        if (text := str(name)) in self._exact:
            return self._exact[text]
        near = self._folded.get(folded(text), [])
        return near[0] if len(near) == 1 else self._exact.get(str(whole_number(text)))


def find_bus(name: Any, layout: Layout) -> Label | None:
    """The id of the bus that a key or a header stands for."""
    if (number := whole_number(name)) in layout.position or name in layout.position:
        return name if number not in layout.position else number
    return Finder(layout.labels["buses"])(name) if layout.bus_ids.dtype.kind == "U" else None


def bus_list(key: str, value: Any, layout: Layout) -> tuple[Label, ...]:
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


def _bus(key: str, name: Any, layout: Layout) -> Label:
    if (bus := find_bus(str(name), layout)) is None:
        raise InputError(f"{key}: {unknown('bus id', name, layout.position)}")
    return bus
