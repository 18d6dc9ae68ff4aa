"""The objective and the limits of a design, as expectations over the scenarios."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffmarket.analysis.jacobians import output_shape
from diffmarket.analysis.search.responses import Response
from diffmarket.analysis.search.space import Space
from diffmarket.engine import inputs
from diffmarket.engine.market import Market
from diffmarket.engine.parameters import output_entry
from diffmarket.engine.solve import outcome
from diffmarket.errors import InputError
from diffmarket.solvers.traced import Traced, trace, untraceable


class Output:
    """An output, or an entry of one, as a vector."""

    def __init__(self, market: Market, name: str) -> None:
        self.name = name
        output, self._entry = output_entry(market, name)
        self.outputs, self.unit = [output], market.outputs()[output].unit
        self.shape = output_shape(market, output)[len(self._entry) :]

    def mean(self, response: Response, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expectation, and its slopes in the cube's coordinates."""
        column: tuple[Any, ...] = (slice(None), *self._entry)
        value, slope = (part[self.outputs[0]][column].mean(axis=0) for part in response)
        return np.ravel(value), slope.reshape(-1, len(x))


class Function:
    """A user's `function(result)` or `function(result, parameters)`, which gives one number."""

    name, unit, shape = "objective", "", ()

    def __init__(self, market: Market, space: Space, function: Callable[..., Any]) -> None:
        self._space = space
        arguments = 2 if _needs_two_arguments(function) else 1

        def value(outputs: Mapping[str, Any], flat: Any) -> Any:
            given = outcome(market, outputs), space.by_address(flat)
            return jnp.asarray(function(*given[:arguments]), float)

        self._blank = {name: np.zeros(output_shape(market, name)) for name in market.outputs()}
        self._traced = _traced(value, self._blank, space.lower)
        # Only the outputs that it reads are differentiated.
        self.outputs = [name for name, read in self._traced.reads()[0].items() if read]

    def mean(self, response: Response, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = _by_row(self._traced, self._blank, response.values, self._space.values(x))
        value, (weights, direct) = jax.device_get(found)
        slope = direct.mean(axis=0) * self._space.stretch(x)
        for name, weight in weights.items():
            slope += np.tensordot(weight, response.slopes[name], weight.ndim) / len(value)
        return value.mean(keepdims=True), np.where(np.isfinite(slope), slope, 0.0)[None]


class Limit(NamedTuple):
    """Bounds, perhaps infinite, on each entry of an output."""

    output: Output
    lower: np.ndarray
    upper: np.ndarray


def read_objective(market: Market, space: Space, key: str, given: Any) -> Output | Function:
    if callable(given):
        return Function(market, space, given)
    if not isinstance(given, str):
        raise InputError(f"{key} must be an output's name or a function of the result")
    objective = Output(market, given)
    if objective.shape:
        raise InputError(
            f"{key} needs one number, but {given} has shape {list(objective.shape)}: name an "
            f"entry, as in {given}[0], or give a function of the result"
        )
    return objective


def read_limits(market: Market, limits: Any) -> list[Limit]:
    if limits is None:
        return []
    if not isinstance(limits, Mapping):
        raise InputError('limits must map outputs to bounds, as in {"emissions": {"max": 900}}')
    return [_limit(Output(market, name), bounds) for name, bounds in limits.items()]


def _limit(output: Output, bounds: Any) -> Limit:
    key = f"limits.{output.name}"
    if isinstance(bounds, Mapping):
        given = inputs.table(key, bounds, optional=("min", "max"))
        bounds = given.get("min"), given.get("max")
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise InputError(f"{key} must be a table with min, max or both, or a pair of bounds")
    ends = [
        np.asarray(inputs.numbers(key, none if end is None else end))
        for end, none in zip(bounds, (-np.inf, np.inf), strict=True)
    ]
    if any(end.shape not in ((), output.shape) for end in ends):
        wanted = f" or have shape {list(output.shape)}" if output.shape else ""
        raise InputError(f"each bound of {key} must be a number{wanted}")
    lower, upper = (np.broadcast_to(end, output.shape).ravel() for end in ends)
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise InputError(f"{key} leaves no room between its min and its max")
    return Limit(output, lower, upper)


def _needs_two_arguments(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return True
    except ValueError:  # a built-in with no signature
        pass
    return False


def _traced(value: Callable[..., Any], blank: dict[str, Any], flat: np.ndarray) -> Traced:
    try:
        traced, _ = trace(value, blank, flat)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise untraceable("the objective", error) from error
    except (AttributeError, KeyError, TypeError, IndexError) as error:
        raise InputError(f"the objective fails on this market's outputs: {error}") from error
    if shape := traced.result.shape:
        raise InputError(f"the objective must return one number; it returns shape {list(shape)}")
    return traced


@partial(jax.jit, static_argnums=0)
def _by_row(traced: Traced, blank: dict[str, Any], rows: dict[str, Any], flat: Any) -> Any:
    """Each row's value, with its gradients in the row's outputs and in the parameters."""
    one = jax.value_and_grad(lambda row, flat: traced((), blank | row, flat), (0, 1))
    return jax.vmap(one, (0, None))(rows, flat)
