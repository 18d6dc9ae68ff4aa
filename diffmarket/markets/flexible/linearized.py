"""`conditions` as three equations for any number of firms, with their Jacobian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.markets.flexible.dispatch import Operator
from diffmarket.markets.flexible.offers import ByClass, chosen_slopes, class_slope
from diffmarket.solvers.implicit import implicit
from diffmarket.solvers.linalg import solve_small
from diffmarket.solvers.xla.fusion import materialise

Triple = tuple[Array, Array, Array]


class Unknowns(NamedTuple):
    """The unknowns, for any number of firms."""

    commitment: Array
    inflexible_response: Array
    flexible_response: Array

    def slopes(self, cost: ByClass) -> ByClass:
        return ByClass(
            chosen_slopes(cost.inflexible, self.inflexible_response),
            chosen_slopes(cost.flexible, self.flexible_response),
        )


class Linearized(NamedTuple):
    """The residuals, and their derivatives in the commitment and the responses' logarithms."""

    residuals: Triple
    jacobian: tuple[Triple, Triple, Triple]

    def solve(self, change: Triple) -> list[Array]:
        """The step that changes the residuals by `change`. The first pivot is at least 1."""
        return solve_small(self.jacobian, change, safe_pivots=1)


@jax.jit
def linearize(operator: Operator, cost: ByClass, point: Unknowns) -> Linearized:
    commitment, inflexible_response, flexible_response = point
    inflexible, inflexible_growth = class_slope(cost.inflexible, inflexible_response)
    flexible, flexible_growth = class_slope(cost.flexible, flexible_response)
    balance = operator.balance(commitment)
    short = balance.short
    price, steepness = materialise((balance.price(flexible), balance.steepness(flexible)))

    # κ: the share of a flexible firm's withholding that a higher commitment takes back.
    damping = 1 + inflexible * steepness
    leverage = inflexible / (flexible * damping)
    ratio = short[1] / jnp.where(short[2] > 0, short[2], jnp.inf)
    offset = leverage * short[1] * ratio

    residuals = (
        commitment - inflexible * price,
        (inflexible + 1 / steepness) / inflexible_response - 1,
        flexible / flexible_response + offset - 1,
    )

    bend = balance.discount[2] - short[-1] / flexible  # of the steepness, in the commitment
    elasticity = flexible_growth / flexible
    flattening = short[0] / flexible * elasticity
    softness = 1 / (steepness**2 * inflexible_response)
    jacobian = (
        (damping, -inflexible_growth * price, inflexible * short[1] / flexible * elasticity),
        (
            -bend * softness,
            inflexible_growth / inflexible_response - 1 - residuals[1],
            flattening * softness,
        ),
        (
            leverage * (2 * ratio * (ratio * short[1] - short[0]) - offset * flexible * bend),
            offset * inflexible_growth / (inflexible * damping),
            (flexible_growth - flexible) / flexible_response
            + offset * (leverage * flexible * flattening - elasticity),
        ),
    )
    return Linearized(residuals, jacobian)


def follow_equilibrium(operator: Operator, cost: ByClass, root: Unknowns) -> Unknowns:
    """A root of the three equations, with its derivatives."""
    return implicit(_residuals, root, (operator, cost), _step)


def _residuals(point: Unknowns, parameters: tuple[Operator, ByClass]) -> Triple:
    return linearize(*parameters, point).residuals


def _step(point: Unknowns, parameters: tuple[Operator, ByClass], change: Triple) -> Unknowns:
    step = linearize(*parameters, point).solve(change)
    return Unknowns(step[0], step[1] * point.inflexible_response, step[2] * point.flexible_response)
