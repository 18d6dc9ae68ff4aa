"""Keeping XLA from computing one value many times."""

from typing import TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


def stored(tree: T) -> T:
    """`tree` unchanged, with each array computed once however many consumers it has.

    On CPU, XLA copies a chain of cheap operations into every consumer, and it drops optimisation
    barriers before it does so. It never copies a division, and one by a hidden 1 costs nothing.
    """
    return jax.tree.map(_stored, tree)


@jax.jit
def _stored(x: jax.Array) -> jax.Array:
    # `where` gives the ones any axis that `vmap` adds; XLA would turn a broadcast into a product.
    return x / jax.lax.optimization_barrier(jnp.where(x > 0, 1.0, 1.0))
