"""Checking and converting the numbers that a `Game` is given."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.engine.group import Group
from diffmarket.engine.inputs import numbers, table
from diffmarket.errors import InputError
from diffmarket.markets.game.layout import Layout

MOST_VARIABLES = 2000


def read_start(start: Any) -> tuple[Array | Group, Layout]:
    """The start, and the players that it describes."""
    names, given = None, start
    if isinstance(start, Mapping):
        names, start = tuple(map(str, start)), [start[name] for name in start]
        if len(set(names)) < len(names):
            raise InputError("start uses a name twice")
        parts = {name: numbers(f"start.{name}", x) for name, x in zip(names, start, strict=True)}
        layout = Layout(tuple(part.shape for part in parts.values()), names)
        if parts and layout.is_table:
            for name in given:
                if not isinstance(name, str) or not parts[name].size:
                    raise InputError(f"start[{name!r}] must be named by a string, and not be empty")
            _require_size(sum(map(math.prod, layout.shapes)))
            return Group(parts), layout
    try:
        start = numbers("start", start, (1, 2))
    except InputError as error:
        hint = ". Give players of unequal size as a table by name" * ("differ" in str(error))
        raise InputError(f"{error}{hint}") from None
    _require_size(start.size)
    return start, Layout((start.shape[1:],) * len(start), names)


def _require_size(size: int) -> None:
    if not 0 < size <= MOST_VARIABLES:
        raise InputError(f"start must hold 1 to {MOST_VARIABLES:,} numbers; it has {size:,}")


def read_bound(key: str, value: Any, layout: Layout) -> Array | Group:
    """Numbers that broadcast to the start, perhaps given as a table by the players' names."""
    if isinstance(value, Mapping):
        parts = _by_player(key, value, layout)
        if layout.is_table:
            return _broadcast(parts, layout)
        if len({part.shape for part in parts.values()}) > 1:
            parts = dict(_broadcast(parts, layout))
        value = numbers(key, list(parts.values()))
        value = value[:, None] if value.ndim < len(layout.shape) else value
    array = numbers(key, value)
    if layout.is_table and array.ndim:
        raise InputError(f"the players differ in size, so {key} must be one number or a table")
    _require_fit(key, array, layout.shape)
    return array


def read_bids(bids: Any, layout: Layout) -> Array | Group:
    """Every variable: in the form of the start, or padded as the output `strategy` is."""
    if not layout.is_table:
        array: Any = read_bound("bids", bids, layout)
        if array.shape != layout.shape:
            raise InputError(f"bids must have start's shape, {layout.shape}, not {array.shape}")
        return array
    if getattr(bids, "shape", None) == layout.shape:
        return layout.shown(layout.of_rows(numbers("bids", bids)))
    parts = _by_player("bids", bids, layout)
    for name, shape in layout.by_name.items():
        if parts[name].shape != shape:
            raise InputError(f"bids.{name} must have shape {shape}, not {parts[name].shape}")
    return Group(parts)


def _by_player(key: str, value: Any, layout: Layout) -> dict[str, Array]:
    if layout.names is None:
        raise InputError(f"{key} is given by name, but start does not name the players")
    if isinstance(value, Mapping):
        value = {str(name): value[name] for name in value}
    entries = table(key, value, required=layout.names)
    parts = {name: numbers(f"{key}.{name}", entries[name]) for name in layout.names}
    for name, shape in layout.by_name.items():
        _require_fit(f"{key}.{name}", parts[name], shape)
    return parts


def _broadcast(parts: dict[str, Array], layout: Layout) -> Group:
    with jax.ensure_compile_time_eval():
        return Group({k: jnp.broadcast_to(parts[k], shape) for k, shape in layout.by_name.items()})


def _require_fit(key: str, array: Array, shape: tuple[int, ...]) -> None:
    pairs = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(given not in (1, wanted) for given, wanted in pairs):
        raise InputError(
            f"{key} has shape {np.shape(array)}, which does not broadcast to start's {shape}"
        )


def read_parameters(parameters: Any, prefix: str = "") -> Group:
    if not isinstance(parameters, Mapping):
        raise InputError('parameters must be a table of numbers by name, such as {"cost": [1, 2]}')
    entries = {}
    for key in parameters:
        require_name("a parameter", key)
        value = parameters[key]
        nested = isinstance(value, Mapping)
        entries[key] = (
            read_parameters(value, f"{prefix}{key}.") if nested else numbers(prefix + key, value)
        )
    return Group(entries)


def require_name(kind: str, key: Any) -> None:
    if not isinstance(key, str) or not key or key[0] == "_" or set(key) & set(".[]"):
        raise InputError(
            f"{key!r} cannot name {kind}: use a string without '.', '[' or a leading '_'"
        )


def plain(value: Any) -> Any:
    """Groups as ordinary dicts."""
    return {key: plain(value[key]) for key in value} if isinstance(value, Group) else value
