"""Checking and converting the arguments of a `Game`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.engine.group import Group
from diffmarket.engine.inputs import numbers, table
from diffmarket.errors import InputError, unknown
from diffmarket.solvers.traced import Traced, inside_payoff, trace, untraceable

MOST_VARIABLES = 2000


def read_start(start: Any) -> tuple[Array, tuple[str, ...] | None]:
    """The start, and the players' names if it is a table."""
    names = None
    if isinstance(start, Mapping):
        names, start = tuple(map(str, start)), [start[name] for name in start]
        if len(set(names)) < len(names):
            raise InputError("start uses a name twice")
    start = numbers("start", start, (1, 2))
    if not 0 < start.size <= MOST_VARIABLES:
        raise InputError(f"start must hold 1 to {MOST_VARIABLES:,} numbers; it has {start.size:,}")
    return start, names


def by_player(key: str, value: Any, start: Array, names: tuple[str, ...] | None) -> Array:
    """Numbers that broadcast to `start`, perhaps given as a table by the players' names."""
    if isinstance(value, Mapping):
        if names is None:
            raise InputError(f"{key} is given by name, but start does not name the players")
        entries = table(key, {str(name): value[name] for name in value}, required=names)
        value = numbers(key, [entries[name] for name in names])
        value = value[:, None] if value.ndim < start.ndim else value
    array = numbers(key, value)
    pairs = zip(array.shape[::-1], start.shape[::-1], strict=False)
    if array.ndim > start.ndim or any(given not in (1, wanted) for given, wanted in pairs):
        raise InputError(
            f"{key} has shape {array.shape}, which does not broadcast to start's {start.shape}"
        )
    return array


def read_parameters(parameters: Any, prefix: str = "") -> Group:
    if not isinstance(parameters, Mapping):
        raise InputError('parameters must be a table of numbers by name, such as {"cost": [1, 2]}')
    entries = {}
    for key in parameters:
        if not isinstance(key, str) or not key or key[0] == "_" or set(key) & set(".[]"):
            raise InputError(
                f"{key!r} cannot name a parameter: use a string without '.', '[' or a leading '_'"
            )
        value = parameters[key]
        nested = isinstance(value, Mapping)
        entries[key] = (
            read_parameters(value, f"{prefix}{key}.") if nested else numbers(prefix + key, value)
        )
    return Group(entries)


def plain(parameters: Any) -> Any:
    """Groups as ordinary dicts."""
    if isinstance(parameters, Group):
        return {key: plain(parameters[key]) for key in parameters}
    return parameters


@dataclass(frozen=True)
class Payoffs:
    """The user's function, given plain dicts and made to return an array."""

    function: Callable[..., Any]

    def __call__(self, x: Array, parameters: Group) -> Array:
        with inside_payoff(True):
            returned = self.function(x, plain(parameters))
        try:
            return jnp.asarray(returned, float)
        except (TypeError, ValueError):
            kind = type(returned).__name__
            raise InputError(f"payoffs must return one number a player, not this {kind}") from None


def read_payoffs(payoffs: Any, start: Array, parameters: Group) -> tuple[Traced, tuple[Array, ...]]:
    """The traced function, and the traced values that it closes over."""
    if not callable(payoffs):
        raise InputError("payoffs must be a function: payoffs(x, parameters) -> a payoff a player")
    try:
        traced, captured = trace(Payoffs(payoffs), start, parameters)
    except InputError:
        raise
    except KeyError as error:
        raise InputError(
            f"payoffs asks for an {unknown('key', error.args[0], parameters)}"
        ) from error
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise untraceable("payoffs", error) from error
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"payoffs(x, parameters) fails at x of shape {start.shape}: {error}"
        ) from error
    shape = np.shape(traced.result)
    if shape != start.shape[:1] and (shape, len(start)) != ((), 1):
        raise InputError(
            f"payoffs must return one number for each of the {len(start)} players; "
            f"it returns shape {shape}"
        )
    return traced, captured
