"""Derivative rules: the implicit function theorem, and the gate that silences failed solves."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from diffmarket.solvers.linalg import solve_dense

Residual = Callable[[PyTree, PyTree], PyTree]
LinearSolve = Callable[[PyTree, PyTree, PyTree], PyTree]


def implicit(
    residual: Residual, root: PyTree, parameters: PyTree, solve: LinearSolve | None = None
) -> PyTree:
    """`root`, carrying the derivatives that `residual(root, parameters) == 0` implies.

    They hold in forward and reverse mode and to any order. `solve(root, parameters, b)` gives the
    step with `∂residual/∂root · step = b`, by operations linear in `b`; by default the Jacobian is
    formed in full. Neither function may close over traced values: pass those in `parameters`.
    Under `vmap`, `root` must be batched if `parameters` are.
    """
    return _implicit(residual, solve or partial(_dense_step, residual), root, parameters)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(residual: Residual, solve: LinearSolve, root: PyTree, parameters: PyTree) -> PyTree:
    return root


@partial(_implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(residual: Residual, solve: LinearSolve, primals: Any, tangents: Any) -> Any:
    root, parameters = primals
    # Calling itself makes the root inside this rule differentiable too, for higher orders.
    root = _implicit(residual, solve, root, parameters)
    leaves, layout = jax.tree.flatten(parameters)
    moving = {
        i: tangent
        for i, tangent in enumerate(jax.tree.leaves(tangents[1]))
        if not isinstance(tangent, SymbolicZero)
    }

    def at(moved: dict[int, Array]) -> PyTree:
        return residual(
            root, jax.tree.unflatten(layout, [moved.get(i, x) for i, x in enumerate(leaves)])
        )

    _, change = jax.jvp(at, ({i: leaves[i] for i in moving},), (moving,))
    return root, jax.tree.map(jnp.negative, solve(root, parameters, change))


def _dense_step(residual: Residual, root: PyTree, parameters: PyTree, change: PyTree) -> PyTree:
    flat, restore = ravel_pytree(root)
    jacobian = jax.jacfwd(lambda x: ravel_pytree(residual(restore(x), parameters))[0])(flat)
    return restore(solve_dense(jacobian, ravel_pytree(change)[0]))


def gate(tree: PyTree, is_open: Array) -> PyTree:
    """`tree` unchanged, with derivatives that pass only where `is_open`.

    On a solve's inputs it stops the NaN of a failed element from reaching a shared parameter's
    gradient. Under `vmap` it batches traced leaves, as their tangents must be; others stay shared.
    """

    def gated(leaf: Any) -> Any:
        traced = isinstance(leaf, jax.core.Tracer)
        return jnp.where(is_open, leaf, jax.lax.stop_gradient(leaf)) if traced else leaf

    return jax.tree.map(gated, tree)
