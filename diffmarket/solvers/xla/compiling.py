"""`jit` with XLA's CPU options chosen for the job. Nothing global is changed."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from diffmarket.solvers.xla import device

Options = tuple[tuple[str, Any], ...]

#: For code that runs once: the older code generator compiles in about half the time.
QUICK_TO_COMPILE: Options = (("xla_cpu_use_fusion_emitters", False),)
#: For code that runs over many points: XLA stops at 256-bit vectors unless told otherwise.
WIDE_VECTORS: Options = (("xla_cpu_prefer_vector_width", 512),)


def tuned(options: Options, static_argnums: int | Sequence[int] = ()) -> Callable[..., Any]:
    """A decorator like `jax.jit`. Inside a caller's own transformation the options do not apply."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        plain = jax.jit(function, static_argnums=static_argnums)
        special = jax.jit(function, static_argnums=static_argnums, compiler_options=dict(options))

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            inside = is_traced(arguments) or is_traced(_nothing())
            usable = not inside and device.is_cpu() and _known(options)
            return (special if usable else plain)(*arguments)

        return call

    return decorate


@jax.jit
def _nothing() -> bool:
    """Traced exactly when it is called inside `jit`, where JAX refuses compiler options."""
    return False


@functools.cache
def _known(options: Options) -> bool:
    """XLA's options come and go between its releases."""
    try:
        jax.jit(lambda: False, compiler_options=dict(options))()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
