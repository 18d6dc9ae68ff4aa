"""Derivative rules: the implicit function theorem, and the mask that silences failed solves."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from diffmarket.solvers.linalg import solve_dense
from diffmarket.solvers.tangents import directional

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
    change = directional(partial(residual, root), parameters, tangents[1])
    return root, jax.tree.map(jnp.negative, solve(root, parameters, change))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives_of(function: Residual, value: PyTree, moving: PyTree, held: PyTree) -> PyTree:
    """`value`, with the derivative of `function(moving, held)` in `moving` alone.

    Higher derivatives are those of that one, in both arguments.
    """
    return value


@partial(with_derivatives_of.defjvp, symbolic_zeros=True)
def _with_derivatives_of_jvp(function: Residual, primals: Any, tangents: Any) -> Any:
    _, moving, held = primals
    change = directional(lambda moving: function(moving, held), moving, tangents[1])
    return with_derivatives_of(function, *primals), change


def _dense_step(residual: Residual, root: PyTree, parameters: PyTree, change: PyTree) -> PyTree:
    flat, restore = ravel_pytree(root)
    jacobian = jax.jacfwd(lambda x: ravel_pytree(residual(restore(x), parameters))[0])(flat)
    return restore(solve_dense(jacobian, ravel_pytree(change)[0]))


def mask_gradient(tree: PyTree, is_open: Array) -> PyTree:
    """`tree` unchanged, with derivatives that pass only where `is_open`.

    On a solve's inputs it stops the NaN of a failed element from reaching a shared parameter's
    gradient. Under `vmap` it batches traced leaves, as their tangents must be; others stay shared.
    """

    def masked(leaf: Any) -> Any:
        traced = isinstance(leaf, jax.core.Tracer)
        return jnp.where(is_open, leaf, jax.lax.stop_gradient(leaf)) if traced else leaf

    return jax.tree.map(masked, tree)
