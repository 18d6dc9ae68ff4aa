"""Functions of arrays with lanes whose own rule for `vmap` makes the mapped axis more lanes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from diffmarket.solvers.arrays import filled, in_lanes, namespace
from diffmarket.solvers.tangents import moving_leaves, with_slopes


def over_lanes(function: Callable[[PyTree, PyTree], PyTree]) -> Callable[[PyTree, PyTree], PyTree]:
    """`function(shared, given)`, where every array of `given` and of the result has all the lanes.

    Under `vmap` it sees the whole batch at once, so it can choose a method by the batch's size and
    skip what no lane needs. If `shared` is mapped too, it loops. The result has no derivative.
    """
    call = custom_vmap(function)

    @call.def_vmap
    def rule(size: int, mapped: Sequence[Any], shared: PyTree, given: PyTree) -> tuple[Any, Any]:
        given = everywhere(given, mapped[1], size)
        if any(jax.tree.leaves(mapped[0])):
            leaves, layout = jax.tree.flatten(shared)
            own = {i: leaves[i] for i, flag in enumerate(jax.tree.leaves(mapped[0])) if flag}

            def one(element: Any) -> PyTree:
                whole = [element[0].get(i, leaf) for i, leaf in enumerate(leaves)]
                return call(jax.tree.unflatten(layout, whole), element[1])

            found = jax.lax.map(one, (own, given))
        else:
            lanes = jax.tree.leaves(given)[0].shape[-1]
            found = call(shared, jax.tree.map(into_lanes, given))
            found = jax.tree.map(lambda x: out_of_lanes(x, size, lanes), found)
        return found, jax.tree.map(lambda _: True, found)

    return call


def blockwise(function: Callable[[PyTree, PyTree], PyTree], width: int) -> Callable[..., PyTree]:
    """`function(scalars, held)` of one element, for a costly `function` that also takes lanes.

    Under `vmap` it takes `width` elements at a time. So does its Jacobian in the few `scalars`,
    which is all that a derivative keeps: reverse mode would keep every intermediate of the batch.
    """
    batched = over_lanes(lambda _, given: in_blocks(lambda x: function(*x), given, width))

    @jax.custom_jvp
    def call(scalars: PyTree, held: PyTree) -> PyTree:
        given = jax.tree.map(lambda x: jnp.asarray(x)[..., None], (scalars, held))
        return jax.tree.map(lambda x: x[..., 0], batched((), given))

    @partial(call.defjvp, symbolic_zeros=True)
    def call_jvp(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        if not (moving := moving_leaves(tangents[0])):
            return (value := call(*primals)), jax.tree.map(jnp.zeros_like, value)

        def sloped(scalars: PyTree, held: PyTree) -> tuple[PyTree, PyTree]:
            return with_slopes(lambda moved: function(moved, held), scalars, list(moving))

        # A lane now carries several tangents, and a block should still fit in the cache.
        value, slopes = blockwise(sloped, max(width // 4, 1))(*primals)
        change = jnp.stack(list(moving.values()))
        return value, jax.tree.map(lambda slope: jnp.tensordot(change, slope, 1), slopes)

    return call


def in_blocks(function: Callable[[PyTree], PyTree], given: PyTree, width: int) -> PyTree:
    """`function(given)`, for at most `width` lanes at a time, in NumPy or in JAX."""
    lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves(given))
    blocks = -(-lanes // width)
    if blocks <= 1:
        return function(given)
    if namespace(given) is np:
        parts = [function(in_lanes(given, x)) for x in np.array_split(np.arange(lanes), blocks)]
        return jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *parts)
    width, given = -(-lanes // blocks), filled(given, lanes, jnp)

    def split(x: Array) -> Array:
        x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, blocks * width - lanes)], "edge")
        return out_of_lanes(x, blocks, width)

    found = jax.lax.map(function, jax.tree.map(split, given))
    return jax.tree.map(lambda x: into_lanes(x)[..., :lanes], found)


def everywhere(tree: PyTree, mapped: PyTree, size: int) -> PyTree:
    """`tree` with a first axis of this `size` on the leaves that are not `mapped` too."""
    return jax.tree.map(
        lambda x, own: x if own else jnp.broadcast_to(x, (size, *x.shape)), tree, mapped
    )


def into_lanes(x: Array) -> Array:
    return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], x.shape[0] * x.shape[-1])


def out_of_lanes(x: Array, size: int, lanes: int) -> Array:
    return jnp.moveaxis(x.reshape(*x.shape[:-1], size, lanes), -2, 0)
