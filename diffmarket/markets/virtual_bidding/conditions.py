"""The equilibrium conditions of virtual bidding, as on its page of the manual.

Numbers in brackets are equations of Kim, "Welfare Impacts of Optimal Virtual Bidding in a
Multi-Settlement Electricity Market with Transmission Line Congestion". They are written for one
island with quadratic costs. `auctions`, `trader` and `derivatives` hold the same conditions for any
grid, as stacked programs and active sets, and the tests hold them to this form.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


class PowerSystem(NamedTuple):
    """c1, c2, k and the limits of the generators, where they are, and the lines."""

    cost_linear: Float[Array, " generators"]
    cost_quadratic: Float[Array, " generators"]
    real_time_slope_factor: Float[Array, " generators"]
    minimum: Float[Array, " generators"]
    maximum: Float[Array, " generators"]
    at_bus: Float[Array, "buses generators"]
    ptdf: Float[Array, "lines buses"]
    limit: Float[Array, " lines"]


class Dispatch(NamedTuple):
    """An auction's solution. A shadow price is signed like the flow that it stops."""

    output: Float[Array, " generators"]
    price: Float[Array, " buses"]
    shadow_price: Float[Array, " lines"]


def day_ahead(system: PowerSystem, load: Array, bid: Array, found: Dispatch) -> dict[str, Array]:
    """The conditions of (4.2): the cheapest schedule g that serves d − V."""
    marginal_cost = system.cost_linear + 2 * system.cost_quadratic * found.output
    return _optimality(system, load - bid, found, marginal_cost)


def real_time(
    system: PowerSystem, load: Array, schedule: Array, found: Dispatch
) -> dict[str, Array]:
    """The conditions of (4.3) in one scenario. Above g, marginal cost is k times as steep."""
    above = (system.real_time_slope_factor - 1) * jnp.maximum(found.output - schedule, 0.0)
    marginal_cost = system.cost_linear + 2 * system.cost_quadratic * (found.output + above)
    return _optimality(system, load, found, marginal_cost)


def _optimality(
    system: PowerSystem, load: Array, found: Dispatch, marginal_cost: Array
) -> dict[str, Array]:
    injection = system.at_bus @ found.output - load
    flow, margin = system.ptdf @ injection, found.price @ system.at_bus - marginal_cost
    energy_price = found.price + found.shadow_price @ system.ptdf
    return {
        "balance": injection.sum(),  # (4.2b), (4.3b)
        "lines": _unless_limited(found.shadow_price, flow, -system.limit, system.limit),  # (c), (d)
        "generators": _unless_limited(margin, found.output, system.minimum, system.maximum),
        "prices": energy_price - energy_price[0],
    }


def trader(
    spread: Callable[[Array], Array], total: Array, traders: float, low: Array, high: Array
) -> Array:
    """S(x) + J' x/N, the slope of (4.1a) for one of N traders, where S is smooth.

    `spread` gives S, the expected payoff of one MW of each instrument, at the traders' `total` x.
    Competitive traders have N = ∞. The best bid is often on a kink of S, where this slope changes
    sign without being zero, and there may be several peaks: hence the search in `trader`.
    """
    marginal_profit = spread(total) + (total / traders) @ jax.jacfwd(spread)(total)
    return _unless_limited(marginal_profit, total, low, high)


def _unless_limited(gain: Array, quantity: Array, low: Array, high: Array) -> Array:
    """Zero if `gain` is, or if it pushes the `quantity` against a limit that it has reached."""
    return jnp.clip(quantity + gain, low, high) - quantity
