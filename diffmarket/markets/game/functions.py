"""The functions that a `Game` is given: tracing them, and checking what they return."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.engine.group import Group
from diffmarket.engine.inputs import table
from diffmarket.engine.records import Axis
from diffmarket.engine.result import Result
from diffmarket.errors import InputError, unknown
from diffmarket.markets.game.arguments import plain, require_name
from diffmarket.markets.game.layout import Layout
from diffmarket.solvers.traced import Traced, inside_payoff, trace, untraceable

# What a result, or the dataset of a sweep, calls something else.
_TAKEN = {
    *("strategy", "payoff", "multiplier", "player", "variable", "constraint", "scenario", "case"),
    *(field.name for field in fields(Result)),
    *dir(Result),
}


class Function(eqx.Module):
    """A user's function as it was when the game was built, with the traced values it holds."""

    traced: Traced = eqx.field(static=True)
    captured: tuple[Array, ...]

    @property
    def result(self) -> Any:
        """The shapes of what it returns."""
        return self.traced.result

    def evaluate(self, x: Any, parameters: Group) -> Any:
        return self.traced(self.captured, x, parameters)


class Again:
    """A `Function` as an argument, for a game that is built anew with other keywords."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def __call__(self, x: Any, parameters: dict[str, Any]) -> Any:
        if given := self.function.traced.function:
            return given.function(x, parameters)
        raise InputError("this game closes over traced values, so its shapes cannot be changed")


def read_function(key: str, given: Any, layout: Layout, start: Any, parameters: Group) -> Function:
    """Trace the argument `key`."""
    if not callable(given):
        raise InputError(f"{key} must be a function: {key}(x, parameters) -> {_WANTED[key]}")
    if isinstance(given, Again):
        traced = given.function.traced
        if traced.takes(start, parameters) and getattr(traced.function, "layout", layout) == layout:
            return given.function
        given = traced.function.function if traced.function else given
    try:
        return Function(*trace(_Checked(key, given, layout), start, parameters))
    except InputError:
        raise
    except KeyError as error:
        known = [*parameters, *(layout.by_name if layout.is_table else ())]
        raise InputError(f"{key} asks for an {unknown('key', error.args[0], known)}") from error
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise untraceable(key, error) from error
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        form = "a table by player" if layout.is_table else f"of shape {layout.shape}"
        if layout.names and not layout.is_table:
            form += ", an array since the players are of one size"
        raise InputError(f"{key}(x, parameters) fails at x {form}: {error}") from error


_WANTED = {
    "payoffs": "a payoff a player",
    "constraints": "numbers that must be at most 0",
    "equalities": "numbers that must be 0",
    "derived": 'a table of outputs, such as {"price": ...}',
}


@dataclass(frozen=True)
class _Checked:
    """The user's function, given plain dicts and made to return arrays or Groups of them."""

    key: str
    function: Callable[..., Any]
    layout: Layout

    def __call__(self, x: Any, parameters: Group) -> Any:
        with inside_payoff(True):
            returned = self.function(plain(x), plain(parameters))
        if self.key == "payoffs":
            return _payoffs(returned, self.layout)
        return _derived(returned) if self.key == "derived" else _rows(self.key, returned)


def _payoffs(returned: Any, layout: Layout) -> Array:
    if isinstance(returned, Mapping) and layout.names:
        entries = {str(name): returned[name] for name in returned}
        entries = table("the table that payoffs returns", entries, required=layout.names)
        returned = [
            _array("payoffs", entries[name], "one number a player") for name in layout.names
        ]
        for name, payoff in zip(layout.names, returned, strict=True):
            if payoff.size != 1:
                raise InputError(f"payoffs must return one number for {name}, not {payoff.shape}")
        returned = [payoff.reshape(()) for payoff in returned]
    payoffs = _array("payoffs", returned, "one number a player")
    if payoffs.shape != (layout.players,) and (payoffs.shape, layout.players) != ((), 1):
        raise InputError(
            f"payoffs must return one number for each of the {layout.players} players; "
            f"it returns shape {payoffs.shape}"
        )
    return payoffs.reshape(-1)


def _rows(key: str, returned: Any) -> Any:
    if isinstance(returned, Mapping):
        return Group({str(name): _row(f"{key}.{name}", returned[name]) for name in returned})
    return _row(key, returned)


def _row(key: str, returned: Any) -> Array:
    if any(np.result_type(x).kind == "b" for x in jax.tree.leaves(returned) if _is_number(x)):
        raise InputError(f"{key} must return numbers, not truths: write a <= b as a - b")
    row = _array(key, returned, "a number or a flat list of numbers")
    if row.ndim > 1:
        raise InputError(
            f"{key} must return a number or a flat list of numbers; it returns shape {row.shape}"
        )
    return row


def _derived(returned: Any) -> Group:
    if not isinstance(returned, Mapping):
        raise InputError(f"derived must return {_WANTED['derived']}, not {_kind(returned)}")
    outputs: dict[str, Any] = {}
    for name in returned:
        require_name("a derived output", name)
        if name in _TAKEN:
            raise InputError(f"derived cannot return {name!r}: that name is taken in a result")
        value, key = returned[name], f"derived.{name}"
        if not isinstance(value, Mapping):
            outputs[name] = _array(key, value, "numbers")
            continue
        outputs[name] = Group({str(k): _array(f"{key}.{k}", value[k], "numbers") for k in value})
        if {part.shape for _, part in outputs[name].items()} != {()}:
            raise InputError(f"{key} is a table, so it must hold one number for each name")
    return Group(outputs)


def _array(key: str, returned: Any, wanted: str) -> Array:
    try:
        if returned is None or isinstance(returned, str):
            raise TypeError
        return jnp.asarray(returned, float)
    except (TypeError, ValueError):
        raise InputError(f"{key} must return {wanted}, not {_kind(returned)}") from None


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.generic | np.ndarray | jax.Array)


def _kind(value: Any) -> str:
    return "an array" if isinstance(value, jax.Array) else f"this {type(value).__name__}"


def end_to_end(returned: Any) -> Array:
    """An array, or the arrays of a table, as one flat array."""
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(returned))])


def constraint_axis(results: list[Any]) -> Axis:
    """The labels of the multipliers: names where a function returns a table, else positions."""
    labels: list[Any] = []
    for result in results:
        for name, part in result.items() if isinstance(result, Group) else [(None, result)]:
            entries = range(math.prod(part.shape))
            if name is None:
                labels += [len(labels) + i for i in entries]
            else:
                labels += [f"{name} {i}" if part.shape else name for i in entries]
    if not any(isinstance(label, str) for label in labels):
        return Axis.of(len(labels))
    names = tuple(map(str, labels))
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"constraints and equalities use the name {twice!r} twice")
    return Axis.of(len(names), names)


def derived_axes(result: Group, layout: Layout) -> dict[str, dict[str, Axis]]:
    """The dimensions of each derived output. A table of the players, in order, runs along them."""
    found = {}
    for name, part in result.items():
        if not isinstance(part, Group):
            dims = [f"{name}_entry{f'_{i}' if i else ''}" for i in range(len(part.shape))]
            found[name] = dict(zip(dims, map(Axis.of, part.shape), strict=True))
        else:
            dim = "player" if tuple(part) == layout.names else f"{name}_entry"
            found[name] = {dim: Axis.of(len(part), tuple(part))}
        if taken := set(found[name]) & set(result):
            raise InputError(f"derived cannot return {taken.pop()!r}: {name} has that dimension")
    return found
