"""The equilibrium conditions of the flexible market, as on its page of the manual.

Numbers in brackets are equations of Al-Gwaiz, Chao and Wu, "Supply Function Competition in
Electricity Markets with Flexible, Inflexible, and Variable Generation". `linearized` reduces these
conditions to three equations for Newton's method, and the tests hold it to this form.

The page's β is a `slope`, R a `response`, s the `steepness`, κ the `offset` and u `tolerated`.
"""

from jaxtyping import Array

from diffmarket.markets.flexible.dispatch import Balance, Operator
from diffmarket.markets.flexible.offers import ByClass


def residuals(
    operator: Operator, cost: ByClass, slopes: ByClass, commitment: Array
) -> dict[str, Array]:
    """All conditions, by name, at each firm's slope β and the commitment q > 0."""
    balance = operator.balance(commitment)
    inflexible, flexible = slopes.inflexible.sum(0), slopes.flexible.sum(0)
    responses = (
        inflexible_response(balance, inflexible, flexible),
        flexible_response(balance, inflexible, flexible),
    )
    return {
        "commitment": commitment - inflexible * balance.price(flexible),  # (25), in MW
        "inflexible": marginal_profit(cost.inflexible, slopes.inflexible, responses[0]),
        "flexible": marginal_profit(cost.flexible, slopes.flexible, responses[1]),
    }


def marginal_profit(cost: Array, slope: Array, response: Array) -> Array:
    """R (1 − c β) − β (2 − c β), in MW per $/MWh: it has the sign of the slope of (29) or (31)."""
    return response * (1 - cost * slope) - slope * (2 - cost * slope)


def inflexible_response(balance: Balance, inflexible: Array, flexible: Array) -> Array:
    """R_I = B_I + 1/s: how fast supply that competes for the commitment rises with E[P]."""
    return inflexible + 1 / balance.steepness(flexible)


def flexible_response(balance: Balance, inflexible: Array, flexible: Array) -> Array:
    """R_F = B_F/(1 − κ): the same for a flexible firm."""
    return flexible / (1 - offset(balance, inflexible, flexible))


def offset(balance: Balance, inflexible: Array, flexible: Array) -> Array:
    """κ: the share of a flexible firm's withholding that a higher commitment takes back."""
    _, by_flexible = commitment_slopes(balance, inflexible, flexible)
    return -flexible * by_flexible * balance.short[1] / balance.short[2]


def commitment_slopes(balance: Balance, inflexible: Array, flexible: Array) -> tuple[Array, Array]:
    """∂q/∂B_I and ∂q/∂B_F, from (26). Lemma 2 gives their signs."""
    damping = 1 + inflexible * balance.steepness(flexible)
    by_flexible = -inflexible * balance.short[1] / (flexible**2 * damping)
    return balance.price(flexible) / damping, by_flexible
