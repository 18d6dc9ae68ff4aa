"""Code written once for both NumPy and JAX. NumPy runs at once, with nothing to compile.

Independent problems lie side by side in *lanes*: the last axis of every array. An array that all
lanes share has length 1 there.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

# NumPy drops finished lanes once this share of them is left, unless they are only a few.
_THINNED, _FEW = 0.5, 32
_SHORT = 512


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, else `numpy`."""
    for tree in trees:
        if type(tree) is np.ndarray or tree is None:
            continue
        if isinstance(tree, tuple):
            if namespace(*tree) is jnp:
                return jnp
        elif any(isinstance(leaf, jax.Array) for leaf in jax.tree_util.tree_leaves(tree)):
            return jnp
    return np


def along(weights: Any, values: Any) -> Any:
    """`weights` with axes added at the end, so that it multiplies `values` along their first."""
    return weights.reshape(weights.shape + (1,) * (values.ndim - weights.ndim))


def joined(*parts: Any) -> Any:
    """Arrays end to end along their first axis. Those without lanes are shared by all."""
    xp, widest = namespace(*parts), max(parts, key=np.ndim)
    parts = tuple(along(part, widest) for part in parts)
    shapes = {part.shape[1:] for part in parts}
    lanes = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    if xp is jnp:
        return jnp.concatenate([jnp.broadcast_to(part, (len(part), *lanes)) for part in parts])
    whole, first = np.empty((sum(map(len, parts)), *lanes), np.result_type(*parts)), 0
    for part in parts:
        whole[first : (first := first + len(part))] = part
    return whole


# Control flow: Python's where the condition is known, and JAX's where it is traced.


def either(condition: Any, chosen: T, otherwise: T) -> T:
    """One of two trees of the same shape, as a whole or lane by lane."""
    where = namespace(condition, chosen, otherwise).where
    return jax.tree.map(lambda a, b: where(condition, a, b), chosen, otherwise)


def branch(condition: Any, chosen: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """Like `either`, but only the tree that is needed is computed."""
    if isinstance(condition, jax.core.Tracer):
        return jax.lax.cond(condition, chosen, otherwise)
    return chosen() if condition else otherwise()


def repeat(goes_on: Callable[[T], Any], step: Callable[[T], T], state: T, traced: bool) -> T:
    """The one loop: Python's, or JAX's if `traced`."""
    if traced:
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def each(function: Callable[[Any], T], given: Any) -> T:
    """`vmap` over the first axis, which in NumPy is a loop."""
    if namespace(given) is jnp:
        return jax.vmap(function)(given)
    count = len(jax.tree.leaves(given)[0])
    found = [function(jax.tree.map(lambda x, i=i: x[i], given)) for i in range(count)]
    return jax.tree.map(lambda *parts: np.stack(parts), *found)


def until_done(running: Callable[[T], Any], step: Callable[[Any, T], T], given: Any, state: T) -> T:
    """Repeat `step(given, state)` while any lane is running. A step must leave the others alone.

    In NumPy finished lanes drop out, and the arrays of `state` may be overwritten.
    """
    if namespace(state) is jnp:
        return repeat(lambda s: running(s).any(), partial(step, given), state, traced=True)
    while count := np.count_nonzero(live := running(state)):
        if len(live) > _FEW and count < _THINNED * len(live):
            which = np.flatnonzero(live)
            rest = until_done(running, step, *in_lanes((given, state), which))
            return with_lanes(state, which, rest)
        state = step(given, state)
    return state


# Lanes of a tree.


def in_lanes(tree: T, which: Any) -> T:
    """Some lanes, by their positions. NumPy may give a view."""

    run = as_run(which)

    def taken(x: Any) -> Any:
        if x.shape[-1] == 1:
            return x
        if isinstance(run, slice):
            return x[..., run]
        if isinstance(x, np.ndarray) and x.strides[-1] != x.itemsize:
            return x[..., which]
        return x.take(which, axis=-1, mode="clip")

    return jax.tree.map(taken, tree)


def with_lanes(tree: T, which: Any, values: T) -> T:
    """`tree` with other values in some lanes. NumPy writes in place; JAX skips lanes beyond it."""
    run = as_run(which)
    return jax.tree.map(lambda x, new: _written(x, (..., run), new), tree, values)


def with_rows(values: Any, rows: Any, new: Any) -> Any:
    """`values` with others in some places along its first axis. NumPy writes in place."""
    return _written(values, rows, new)


def tiled(tree: T, copies: int) -> T:
    """`tree` with all its lanes so many times over. What they share stays shared."""
    return jax.tree.map(lambda x: x if x.shape[-1] == 1 else namespace(x).tile(x, copies), tree)


def stacked(values: Any, copies: int) -> Any:
    """Lanes that are `tiled`, with an axis for the copies before the lanes."""
    return values.reshape(*values.shape[:-1], copies, values.shape[-1] // copies)


def side_by_side(values: Any, copies: int, lanes: int) -> Any:
    """The reverse of `stacked`, for values that may be shared along either axis."""
    values = namespace(values).broadcast_to(values, (*values.shape[:-2], copies, lanes))
    return values.reshape(*values.shape[:-2], copies * lanes)


def filled(tree: T, lanes: int, xp: Any, copy: bool = True) -> T:
    """`tree` with no array shared among the lanes; unless `copy`, the others stay as they are."""

    def own(x: Any) -> Any:
        if x.shape[-1] == lanes and not copy:
            return xp.asarray(x)
        if xp is np:
            return np.asarray(x).repeat(1 if x.shape[-1] == lanes else lanes, axis=-1)
        return jnp.broadcast_to(x, (*x.shape[:-1], lanes))

    return jax.tree.map(own, tree)


def distinct(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first lane with each pattern of flags, and which of those each lane equals."""
    # Neighbours are often equal, and comparing them is far quicker than packing.
    starts = np.append(True, (flags[:, 1:] != flags[:, :-1]).any(axis=0))
    packed = np.ascontiguousarray(np.packbits(flags[:, starts], axis=0).T)
    patterns = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first, kind = np.unique(patterns, return_index=True, return_inverse=True)
    return np.flatnonzero(starts)[first], kind[starts.cumsum() - 1]


def shared_if_equal(values: Any) -> Any:
    """In NumPy, one lane for all if they are the same."""
    same = isinstance(values, np.ndarray) and (values == values[..., :1]).all()
    return values[..., :1] if same else values


# One entry in each lane.


def pick(values: Any, index: Any) -> Any:
    """`values[index]`, lane by lane. An index of -1 gives some entry, to be masked afterwards."""
    xp, lanes = namespace(values, index), values.shape[-1]
    if xp is np and lanes > 1 and not values.flags.c_contiguous:
        return values[index, np.arange(lanes)]
    cells = index if lanes == 1 else index * np.intp(lanes) + np.arange(lanes)
    return values.take(cells) if xp is np else jnp.take(values, cells, mode="clip")


def put(values: Any, index: Any, new: Any, wanted: Any) -> Any:
    """`values` with `new` at `index` in each `wanted` lane. NumPy writes in place."""
    if not isinstance(values, np.ndarray):
        return jnp.where((np.arange(len(values))[:, None] == index) & wanted, new, values)
    place = wanted.nonzero()
    values[index[place], place[-1]] = new[place] if isinstance(new, np.ndarray) else new
    return values


def spread(values: Any, index: Any, count: int) -> Any:
    """The reverse of `pick`: `count` entries a lane, each the sum of the values that name it."""
    lanes = max(values.shape[-1], index.shape[-1])
    place = index, np.arange(lanes)
    if namespace(values, index) is jnp:
        return jnp.zeros((count, lanes)).at[place].add(values, mode="promise_in_bounds")
    cells = index * np.intp(lanes) + place[1]
    if cells.shape != values.shape:
        cells, values = np.broadcast_arrays(cells, values)
    return np.bincount(cells.ravel(), values.ravel(), count * lanes).reshape(count, lanes)


def tally(values: Any, index: Any, count: int) -> Any:
    """Like `spread`, but summed over the lanes too."""
    xp = namespace(values, index)
    length = {"minlength" if xp is np else "length": count}
    return xp.bincount(index.ravel(), values.ravel(), **length)


def least(values: Any) -> tuple[Any, Any]:
    """The position and value of each lane's least entry: the first, if several tie."""
    if isinstance(values, np.ndarray) or values.size <= _SHORT:
        return (index := values.argmin(axis=0)), pick(values, index)
    # XLA's argmin takes ten times as long as these two reductions on a CPU.
    lowest, positions = values.min(axis=0), along(np.arange(len(values), dtype=float), values)
    return jnp.where(values == lowest, positions, len(values) - 1).min(axis=0).astype(int), lowest


def as_run(which: Any) -> Any:
    """Known positions as a slice if they are consecutive, which needs no gathering."""
    spans = isinstance(which, np.ndarray) and len(which) and which[-1] - which[0] == len(which) - 1
    if spans and (which[1:] > which[:-1]).all():
        return slice(int(which[0]), int(which[-1]) + 1)
    return which


def _written(values: Any, place: Any, new: Any) -> Any:
    if isinstance(values, np.ndarray):
        values[place] = new
        return values
    return values.at[place].set(jnp.asarray(new).astype(values.dtype), mode="drop")
