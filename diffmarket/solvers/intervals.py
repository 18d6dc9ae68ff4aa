"""Bounds on a smooth function over an interval, by interval arithmetic on its traced operations.

The bounds hold up to rounding. They are NaN where an operation has a pole or no value in the range.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array

# Operations whose results never fall when an argument that varies rises. Indices cannot vary.
_RISING = {
    *("add", "add_any", "reduce_sum", "cumsum", "exp", "expm1", "log", "log1p", "sqrt", "tanh"),
    *("logistic", "broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "copy", "pad"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add"),
    *("concatenate", "split", "stack", "unstack", "tile", "select_n", "convert_element_type"),
}
# Operations that are monotone in each argument while the named one keeps its sign.
_KEEPS_SIGN = {"neg": None, "sub": None, "mul": None, "div": 1, "rsqrt": 0, "pow": 0}


class Interval(NamedTuple):
    low: Array
    high: Array


class NotSmoothError(Exception):
    """The function applies to its argument an operation that has no rule here, such as `abs`."""


def slope_and_curvature(function: Callable[[Array], Array], over: Interval) -> list[Interval]:
    """Bounds on the first and the second derivative of a function of one number.

    Raises:
        NotSmoothError: If it might have a kink, a jump or a derivative rule of its own.
    """

    def slope(x: Array) -> Array:
        return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

    # The derivatives alone would not show a kink.
    _evaluate(jax.make_jaxpr(function)(over.low), [over])
    both = jax.make_jaxpr(lambda x: jax.jvp(slope, (x,), (jnp.ones_like(x),)))(over.low)
    return [x if isinstance(x, Interval) else Interval(x, x) for x in _evaluate(both, [over])]


def _evaluate(closed: ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _results(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def _results(equation: JaxprEqn, given: list[Any]) -> list[Any]:
    primitive, name = equation.primitive, equation.primitive.name

    def apply(*values: Any) -> list[Array]:
        found = primitive.bind(*values, **primitive.get_bind_params(equation.params))
        return found if primitive.multiple_results else [found]

    if not any(isinstance(x, Interval) for x in given):
        return apply(*given)
    if name == "jit":
        return _evaluate(equation.params["jaxpr"], given)
    if any(variable.aval.dtype != float for variable in equation.outvars):  # type: ignore[attr-defined]
        raise NotSmoothError(name)
    ends = [x if isinstance(x, Interval) else (x,) for x in given]
    if name in _RISING:
        return list(map(Interval, *(apply(*(x[end] for x in ends)) for end in (0, -1))))
    if name == "dot_general":
        return [_product(lambda a, b: apply(a, b)[0], *ends)]
    if name == "one_minus_square":  # in the slope of tanh, from JAX 0.12
        low, high = given[0]
        nearest, farthest = jnp.clip(0.0, low, high), jnp.maximum(-low, high)
        return [Interval(*(apply(x)[0] for x in (farthest, nearest)))]
    if name not in (*_KEEPS_SIGN, "square", "integer_pow"):
        raise NotSmoothError(name)

    corners = [apply(*corner)[0] for corner in itertools.product(*ends)]
    low, high = (functools.reduce(extreme, corners) for extreme in (jnp.minimum, jnp.maximum))
    signed = _KEEPS_SIGN.get(name, 0)
    if signed is None:
        return [Interval(low, high)]
    crosses = (ends[signed][0] <= 0) & (ends[signed][-1] >= 0)
    if name in ("square", "integer_pow") and (power := equation.params.get("y", 2)) >= 0:
        return [Interval(jnp.where(crosses & (power > 0), jnp.minimum(low, 0.0), low), high)]
    return [Interval(*(jnp.where(crosses, jnp.nan, end) for end in (low, high)))]


def _product(multiply: Callable[[Array, Array], Array], *factors: Sequence[Array]) -> Interval:
    """A sum of products, from each factor's midpoint and radius."""
    (a, da), (b, db) = (((x[0] + x[-1]) / 2, (x[-1] - x[0]) / 2) for x in factors)
    middle, radius = multiply(a, b), multiply(abs(a) + da, db) + multiply(da, abs(b))
    return Interval(middle - radius, middle + radius)
