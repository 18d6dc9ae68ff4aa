"""Turning a market's keyword arguments into float64 leaves and static choices."""

import sys
from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import islice
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffmarket.errors import InputError, clipped, unknown
from diffmarket.formats.arrays import as_array, is_masked, require_shallow
from diffmarket.solvers.xla.compiling import is_traced

_SHAPES = {0: "a number", 1: "a list of numbers", 2: "a list of equally long lists of numbers"}
_MOST_NAMES = 10**6


def numbers(
    key: str, value: Any, ndim: int | Collection[int] | None = None, truths: bool = False
) -> jax.Array:
    """`value` as a float64 array with one of the allowed numbers of axes. With `truths`, True and
    False stand for 1 and 0."""
    allowed = None if ndim is None else [ndim] if isinstance(ndim, int) else list(ndim)
    wanted = " or ".join(_SHAPES[n] for n in allowed) if allowed else "numeric"
    require_shallow(key, value)
    if is_masked(value):
        raise InputError(f"{key} has masked entries: fill them or leave them out")
    if not isinstance(value, Mapping) and is_traced(value):
        array = jnp.asarray(value, jnp.float64)
    else:
        try:
            plain = as_array(key, value)
        except InputError:
            raise
        except ValueError:
            raise InputError(f"{key} must be {wanted}; its rows differ in length") from None
        # A list of numbers may hide a truth value.
        suspect = plain.dtype.kind == "b" or isinstance(value, list | tuple)
        if plain.dtype.kind not in "biuf" or (suspect and not truths):
            _require_numeric(key, value, wanted)
        # Stays concrete inside jit, so that bad concrete input is still an error there.
        with jax.ensure_compile_time_eval():
            array = jax.device_put(plain.astype(np.float64))
    if allowed and array.ndim not in allowed:
        got = _SHAPES.get(array.ndim, f"an array of shape {array.shape}")
        raise InputError(f"{key} must be {wanted}, not {got}")
    return array


def _require_numeric(key: str, value: Any, wanted: str) -> None:
    for index, item in np.ndenumerate(np.asarray(value, object)):
        if isinstance(item, bool) or not isinstance(item, Real | np.ndarray | jax.Array):
            where = f"{key}[{', '.join(map(str, index))}] is" if index else "it is"
            raise InputError(f"{key} must be {wanted}; {where} {clipped(repr(item))}")
        require_representable(key, item)


def require_representable(key: str, value: Any) -> None:
    """Python's integers, unlike floats, have no upper end."""
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise InputError(f"{key} holds a number that is too large")


def participants(key: str, value: Any) -> tuple[jax.Array, tuple[str, ...] | None]:
    """A non-empty list of numbers, or a table of them by name, and the names if there are any."""
    names = None
    if hasattr(value, "items"):
        names = tuple(str(name) for name, _ in value.items())
        if len(set(names)) < len(names):
            raise InputError(f"{key} uses a name twice")
        value = [item for _, item in value.items()]
        for name, item in zip(names, value, strict=True):
            numbers(f"{key}.{name}", item, 0)
    array = numbers(key, value, 1)
    if not array.size:
        raise InputError(f"{key} must not be empty")
    return array, names


def per_participant(
    key: str, value: Any, size: int, names: tuple[str, ...] | None = None
) -> jax.Array:
    """One number for all, or one for each participant: a list, or a table by their names."""
    if isinstance(value, Mapping):
        if names is None:
            raise InputError(f"{key} is given by name, but the participants have no names")
        value = table(key, value, required=names)
        value = [value[name] for name in names]
    array = numbers(key, value, (0, 1))
    if array.ndim and len(array) != size:
        raise InputError(f"{key} has {len(array)} entries; give one number, or {size}")
    return array


def name_list(key: str, value: Any) -> tuple[str, ...]:
    """One name or any sequence of them, each once."""
    if value is None or isinstance(value, str):
        return () if value is None else (str(value),)
    try:
        given = list(islice(value, _MOST_NAMES))
    except TypeError:
        given = [value]
    for name in given:
        if not isinstance(name, str):
            raise InputError(f"{key} must be a list of names; it holds {clipped(repr(name))}")
    return tuple(dict.fromkeys(map(str, given)))


def by_name(key: str, value: Any) -> dict[str, Any]:
    """A mapping or a Series of values by address. None and other empty things hold none."""
    if not callable(getattr(value, "items", None)):
        if value is None or (isinstance(value, list | tuple) and not value):
            return {}
        raise InputError(
            f"{key} takes a mapping from addresses to values, not {clipped(repr(value))}"
        )
    table = {}
    for name, entry in value.items():
        if not isinstance(name, str):
            raise InputError(f"a parameter is named by a string, not by {clipped(repr(name))}")
        if name in table:
            raise InputError(f"{key} is given {name} twice")
        table[str(name)] = entry
    return table


def reporter(progress: Any) -> Callable[[int, int], None]:
    """The `progress` of a long job, or a function that does nothing."""
    if callable(progress):
        return progress
    if progress is None or progress is False:
        return lambda done, total: None
    raise InputError(f"progress must be a function of (done, total), not {clipped(repr(progress))}")


def truth(key: str, value: Any) -> bool:
    try:
        return bool(value)
    except ValueError:
        raise InputError(f"{key} must be true or false, not {clipped(repr(value))}") from None


def choice(key: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise unknown(key, value, options)
    return str(value)


def count(key: str, value: Any, least: int = 0, most: int = 10**9) -> int:
    """A whole number. It is static, so each value compiles once."""
    if is_traced(value):
        raise InputError(f"{key} is a count, so it cannot be traced or differentiated")
    if isinstance(value, np.ndarray | jax.Array) and not value.ndim:
        value = value.item()
    require_representable(key, value)
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value).is_integer():
        raise InputError(f"{key} must be a whole number; it is {value!r}")
    whole = int(float(value))
    if not least <= whole <= most:
        raise InputError(f"{key} must be from {least} to {most:,}; it is {whole}")
    return whole


def table(
    key: str, value: Any, required: Iterable[str] = (), optional: Iterable[str] = ()
) -> dict[str, Any]:
    """A table that has every required key and no unknown one."""
    required = list(required)
    known = [*required, *optional]
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be a table with the keys {', '.join(known)}")
    for name in value:
        if name not in known:
            raise unknown(f"key of {key}", name, known)
    for name in required:
        if name not in value:
            raise InputError(f"{key} needs the key {name!r}")
    return {name: value[name] for name in value}
