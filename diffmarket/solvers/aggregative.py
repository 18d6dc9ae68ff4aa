"""Systems whose members meet only through a few shared unknowns, solved in O(members).

`conditions(own, shared, parameters)` gives each member's own condition, and for each shared unknown
a term a member whose sum must vanish. Members lie on the first axis, and any further axes are
independent lanes. The Jacobian is diagonal with a border, so elimination leaves one small system.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from diffmarket.solvers.implicit import implicit
from diffmarket.solvers.linalg import solve_small
from diffmarket.solvers.xla.fusion import materialise

Shared = tuple[Array, ...]
Conditions = Callable[[Array, Shared, PyTree], tuple[Array, Shared]]


class Variables(NamedTuple):
    """The unknowns, a step in them, or the residuals."""

    shared: Shared
    own: Float[Array, "members ..."]


def newton_step(conditions: Conditions, point: Variables, parameters: PyTree) -> Variables:
    """The step that would bring the residuals to zero if they were linear."""
    step = _solve(conditions, point, parameters, _residual(conditions, point, parameters))
    return jax.tree.map(jnp.negative, step)


def differentiable(conditions: Conditions, root: Variables, parameters: PyTree) -> Variables:
    """`root`, with its derivatives in `parameters`."""
    return implicit(partial(_residual, conditions), root, parameters, partial(_solve, conditions))


def _residual(conditions: Conditions, point: Variables, parameters: PyTree) -> Variables:
    own, terms = conditions(point.own, point.shared, parameters)
    return Variables(tuple(term.sum(0) for term in terms), own)


def _solve(
    conditions: Conditions, point: Variables, parameters: PyTree, target: Variables
) -> Variables:
    unknowns = [point.own, *point.shared]

    def column(position: int) -> tuple[Array, Shared]:
        def moved(value: Array) -> tuple[Array, Shared]:
            own, *shared = (value if i == position else x for i, x in enumerate(unknowns))
            return conditions(own, tuple(shared), parameters)

        return jax.jvp(moved, (unknowns[position],), (jnp.ones_like(unknowns[position]),))[1]

    (diagonal, border), *columns = map(column, range(len(unknowns)))
    # Materialised, because XLA would compute each of these again inside everything that uses it.
    inverse, border = 1 / diagonal, materialise(border)
    pulls, alone = materialise(([own * inverse for own, _ in columns], target.own * inverse))
    matrix = [
        [(terms[k] - edge * pull).sum(0) for (_, terms), pull in zip(columns, pulls, strict=True)]
        for k, edge in enumerate(border)
    ]
    rest = [b - (edge * alone).sum(0) for b, edge in zip(target.shared, border, strict=True)]
    shared = solve_small(matrix, rest)
    return Variables(
        (*shared,), alone - sum(pull * x for pull, x in zip(pulls, shared, strict=True))
    )
