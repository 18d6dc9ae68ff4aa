"""`jit` with XLA's CPU options chosen for the job. Nothing global is changed."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax

from diffmarket.solvers.xla import device, traces

Options = tuple[tuple[str, Any], ...]

_OLDER_EMITTERS = "xla_cpu_use_fusion_emitters", False
_PARTS = "xla_cpu_parallel_codegen_split_count"

#: For code that takes one point. The older code generator, where XLA has it, takes half the time.
#: A second core takes a third off a large program's wait, and more parts than cores only add work.
QUICK_TO_COMPILE: Options = _OLDER_EMITTERS, (_PARTS, min(device.cores(), 32))
#: For code that does too little work for LLVM's optimiser to matter.
UNOPTIMISED: Options = (
    _OLDER_EMITTERS,
    (_PARTS, 1),
    ("xla_backend_optimization_level", 0),
    ("xla_llvm_disable_expensive_passes", True),
    # On nested loops these two take a third of the time that is left.
    ("xla_disable_hlo_passes", "while-loop-invariant-code-motion,simplify-while-loops"),
)
#: For code that runs over many points: XLA stops at 256-bit vectors unless told otherwise.
WIDE_VECTORS: Options = (("xla_cpu_prefer_vector_width", 512),)


def tuned(options: Options, static_argnums: Sequence[int] = ()) -> Callable[..., Any]:
    """A decorator like `jax.jit`. Inside a caller's own transformation the options do not apply."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        plain = jax.jit(function, static_argnums=static_argnums)

        building = threading.Lock()

        @functools.cache
        def special(keeps: bool, chosen: Options) -> Callable[..., Any]:
            jit = functools.partial(jax.jit, compiler_options=dict(filter(_known, chosen)))
            if keeps:
                return traces.kept(function, static_argnums, jit)
            return jit(function, static_argnums=static_argnums)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if is_traced(arguments) or is_traced(inside_jit()) or not device.is_cpu():
                return plain(*arguments)
            light = jax.config.values["jax_disable_most_optimizations"]
            with building:
                run = special(traces.folder is not None, UNOPTIMISED if light else options)
            return run(*arguments)

        return call

    return decorate


@jax.jit
def inside_jit() -> bool:
    """A value that is traced exactly inside `jit`, where JAX refuses compiler options."""
    return False


@functools.cache
def _known(option: tuple[str, Any]) -> bool:
    """XLA's options come and go between its releases."""
    try:
        jax.jit(lambda: False, compiler_options=dict([option]))()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
