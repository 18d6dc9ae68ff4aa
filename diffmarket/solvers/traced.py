"""A user's function as a static value that jit can cache on, apart from the tracers it holds."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from jaxtyping import Array, PyTree

from diffmarket.errors import InputError

#: True while a user's payoff is being traced, so that a market solved inside knows itself nested.
inside_payoff = jax.make_user_context(False)


class Traced:
    """`function` traced at fixed shapes. Two are equal if they do the same operations.

    So a closure made afresh compiles nothing new, and a function whose globals have changed is not
    mistaken for its former self. What it closes over is read once, here. `function` is None if it
    closed over traced values.
    """

    def __init__(self, function: Any, arguments: PyTree, closed: ClosedJaxpr, result: Any) -> None:
        self._jaxpr, self._arguments, self.result = closed.jaxpr, arguments, result
        self._fixed = [None if isinstance(c, jax.core.Tracer) else _own(c) for c in closed.consts]
        self.function = None if any(c is None for c in self._fixed) else function
        code = getattr(function, "__code__", type(function))
        shapes = jax.tree.structure((arguments, result))
        self._key = code, shapes, _operations(self._jaxpr), tuple(map(_contents, self._fixed))
        self._numbers = _numbers(closed) if self.function else None
        self._hash = hash(self._key)

    def __call__(self, captured: Sequence[Array], *arguments: Any) -> Any:
        supply = iter(captured)
        constants = [next(supply) if c is None else c for c in self._fixed]
        results = jaxpr_as_fun(ClosedJaxpr(self._jaxpr, constants))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.result), results)

    def reads(self) -> PyTree:
        """The arguments, with each array replaced by whether the function uses it."""
        jaxpr = self._jaxpr
        used = {id(x) for step in jaxpr.eqns for x in step.invars} | set(map(id, jaxpr.outvars))
        flags = [id(variable) in used for variable in jaxpr.invars]
        return jax.tree.unflatten(jax.tree.structure(self._arguments), flags)

    def takes(self, *arguments: Any) -> bool:
        """Whether these have the shapes that it was traced at."""
        return bool(jax.tree.flatten(_shapes(arguments)) == jax.tree.flatten(self._arguments))

    def fingerprint(self) -> str:
        """A hash of what it computes, the same in every process. Its source would miss closures."""
        traced = jax.jit(lambda *arguments: self((), *arguments)).trace(*self._arguments)
        # Newer releases of JAX leave large constants out of the text.
        return hashlib.sha256(
            traced.lower().as_text().encode() + _numbers(traced.jaxpr)
        ).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return _retraced, (self.function, self._arguments, self._numbers)

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", "<function>")


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[Traced, tuple[Array, ...]]:
    """The traced function and the traced values it closes over, to be passed to it first."""
    shapes = _shapes(arguments)
    # The fresh lambda defeats JAX's cache, which would not notice a changed closure.
    closed, result = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*shapes)
    captured = tuple(c for c in closed.consts if isinstance(c, jax.core.Tracer))
    return Traced(function, shapes, closed, result), captured


def untraceable(name: str, error: Exception) -> InputError:
    """The error for a user's function that needs concrete numbers."""
    return InputError(
        f"{name} must be traceable by JAX: use jax.numpy for numpy and math, and jnp.where for if. "
        f"JAX says: {str(error).splitlines()[0]}"
    )


def _constants(part: Any) -> Iterator[Any]:
    """The values that a jaxpr holds, and those of the jaxprs inside it."""
    if isinstance(part, list | tuple):
        for item in part:
            yield from _constants(item)
    elif isinstance(part, Literal):
        yield part.val
    elif isinstance(part, Jaxpr | ClosedJaxpr):
        yield from getattr(part, "consts", ())
        jaxpr = getattr(part, "jaxpr", part)
        for equation in jaxpr.eqns:
            yield from _constants([*equation.invars, *equation.params.values()])
        yield from _constants(jaxpr.outvars)


def _shapes(arguments: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)


def _own(constant: Any) -> Any:
    """A NumPy array may be changed in place later."""
    return constant if isinstance(constant, jax.Array) else np.array(constant)


def _numbers(closed: ClosedJaxpr) -> bytes:
    return hashlib.sha256(repr(list(map(_contents, _constants(closed)))).encode()).digest()


def _retraced(function: Callable[..., Any], arguments: PyTree, numbers: bytes) -> Traced:
    traced = trace(function, *arguments)[0]
    if traced._numbers != numbers:
        raise InputError(
            "a number that a function closes over has changed since the game was built, so a copy "
            "for another process would be another game: build it again, or use parameters"
        )
    return traced


def _contents(constant: Any) -> Any:
    if constant is None:
        return None
    if jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            constant = jax.random.key_data(constant)
    array = np.asarray(constant)
    return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()


def _operations(jaxpr: Jaxpr) -> tuple[Any, ...]:
    """What a jaxpr does, as nested tuples."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers: dict[Any, int | tuple[int, int]] = {variable: i for i, variable in enumerate(inputs)}

    def named(atoms: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(_contents(a.val) if isinstance(a, Literal) else numbers[a] for a in atoms)

    steps = []
    for equation in jaxpr.eqns:
        name, settings = equation.primitive.name, equation.params
        if name in ("custom_jvp_call", "custom_vjp_call"):
            # The rules are wrapped anew each time.
            settings = {"call_jaxpr": settings["call_jaxpr"]}
        # JAX caches what it traces under jit, so there the same object means the same operations.
        described = [(k, v if name == "jit" else _setting(v)) for k, v in settings.items()]
        steps.append((equation.primitive, named(equation.invars), tuple(described)))
        numbers.update({variable: (len(steps), i) for i, variable in enumerate(equation.outvars)})
    return tuple(v.aval for v in inputs), tuple(steps), named(jaxpr.outvars)


def _setting(value: Any) -> Any:
    if isinstance(value, ClosedJaxpr):
        return _operations(value.jaxpr), tuple(map(_contents, value.consts))
    if isinstance(value, Jaxpr):
        return _operations(value)
    return tuple(map(_setting, value)) if isinstance(value, tuple | list) else value
