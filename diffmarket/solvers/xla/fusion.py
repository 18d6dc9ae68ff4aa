"""Keeping XLA from computing one value many times."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")


def materialise(tree: T) -> T:
    """`tree` unchanged, with each array computed once however many consumers it has.

    On CPU, XLA copies a chain of cheap operations into every consumer, and it drops optimisation
    barriers before it does so. It never copies a division, and one by a hidden 1 costs nothing.
    """
    return jax.tree.map(_MATERIALISE.bind, tree)


def _divided(x: jax.Array) -> jax.Array:
    return x / jax.lax.optimization_barrier(jnp.ones_like(x))


# A primitive, so that it is linear and its ones have every axis that `vmap` adds: XLA turns a
# division by a broadcast into a product.
_MATERIALISE = Primitive("materialise")
_MATERIALISE.def_impl(jnp.asarray)
_MATERIALISE.def_abstract_eval(lambda x: x)
ad.deflinear2(_MATERIALISE, lambda cotangent, _: [cotangent])
batching.defvectorized(_MATERIALISE)
mlir.register_lowering(_MATERIALISE, lambda context, x: [x])
mlir.register_lowering(_MATERIALISE, mlir.lower_fun(_divided, multiple_results=False), "cpu")
