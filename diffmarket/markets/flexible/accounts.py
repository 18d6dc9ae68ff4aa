"""Expected outputs, prices, costs and surpluses at given slopes and commitment."""

import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.engine.records import Quantity
from diffmarket.markets.flexible.dispatch import Operator, Regions
from diffmarket.markets.flexible.offers import ByClass, total

OUTPUTS = {
    "inflexible_offer": Quantity(
        "$/MWh per MW", ("inflexible_firm",), "slope of the offered price"
    ),
    "flexible_offer": Quantity("$/MWh per MW", ("flexible_firm",), "slope of the offered price"),
    "commitment": Quantity("MW", (), "output fixed before load and wind are known"),
    "inflexible_output": Quantity("MW", ("inflexible_firm",), "expected output"),
    "flexible_output": Quantity("MW", ("flexible_firm",), "expected output"),
    "wind_output": Quantity("MW", (), "expected wind delivered"),
    "curtailment": Quantity("MW", (), "expected wind cut"),
    "oversupply": Quantity("MW", (), "expected output above load"),
    "price_real_time": Quantity("$/MWh", (), "expected price"),
    "price_std": Quantity("$/MWh", (), "standard deviation of the price"),
    "production_cost": Quantity("$/h", (), "at true costs"),
    "oversupply_cost": Quantity("$/h", (), "expected penalty"),
    "system_cost": Quantity("$/h", (), "production cost plus oversupply cost"),
    "profit": Quantity("$/h", ("firm",), "inflexible firms, then flexible firms"),
    "wind_profit": Quantity("$/h", (), "wind's revenue, with the subsidy"),
    "payment": Quantity("$/h", (), "paid by load"),
    "subsidy_payment": Quantity("$/h", (), "paid to wind from outside the market"),
    "oversupply_revenue": Quantity("$/h", (), "paid to the operator for output above load"),
    "consumer_surplus": Quantity("$/h", (), "minus the payment"),
    "producer_surplus": Quantity("$/h", (), "the profit of all firms and of wind"),
    "welfare": Quantity("$/h", (), "minus the system cost"),
    "emissions": Quantity("t/h", (), "tonnes of CO₂"),
}


def accounts(
    operator: Operator,
    cost: ByClass,
    emission_rate: ByClass,
    slopes: ByClass,
    commitment: Array,
    all_flexible: bool,
) -> dict[str, Array]:
    """Every output. With `all_flexible`, both classes follow the price and nothing is committed."""
    distribution, mean = operator.distribution, operator.distribution.mean
    inflexible, flexible = map(total, slopes)
    flexible = flexible + inflexible if all_flexible else flexible
    regions = operator.regions(commitment)
    prices = regions.short[1] / flexible - operator.discount(regions)
    price = mean(prices)

    # The first two moments of the price that each class's output follows.
    following = mean(regions.short[1]) / flexible, mean(regions.short[2]) / flexible**2
    fixed = following if all_flexible else (commitment / inflexible, (commitment / inflexible) ** 2)
    revenue = ByClass(slopes.inflexible * fixed[1], slopes.flexible * following[1])
    spent = ByClass(*(c * s * r / 2 for c, s, r in zip(cost, slopes, revenue, strict=True)))
    profit = ByClass(revenue.inflexible - spent.inflexible, revenue.flexible - spent.flexible)
    production_cost = total(spent.inflexible) + total(spent.flexible)

    oversupply = mean(regions.uncut(1))
    linear_cost = operator.penalty_linear * oversupply
    quadratic_cost = operator.penalty / 2 * mean(_squared_oversupply(operator, regions))
    system_cost = production_cost + linear_cost + quadratic_cost
    oversupply_revenue = linear_cost + 2 * quadratic_cost

    curtailment = mean(regions.cut(1))
    wind_output = mean(distribution.wind) - curtailment
    wind_revenue = mean(_wind_revenue(operator, regions, flexible))
    wind_profit = wind_revenue + operator.subsidy * wind_output
    payment = commitment * price + flexible * following[1] + wind_revenue + oversupply_revenue
    variance = mean(_price_variance(operator, regions, flexible) + (prices - price) ** 2)
    uncertain = variance > (1e-14 * price) ** 2

    return {
        "inflexible_offer": 1 / slopes.inflexible,
        "flexible_offer": 1 / slopes.flexible,
        "commitment": commitment,
        "inflexible_output": slopes.inflexible * fixed[0],
        "flexible_output": slopes.flexible * following[0],
        "wind_output": wind_output,
        "curtailment": curtailment,
        "oversupply": oversupply,
        "price_real_time": price,
        "price_std": jnp.sqrt(jnp.where(uncertain, variance, 1.0)) * uncertain,
        "production_cost": production_cost,
        "oversupply_cost": linear_cost + quadratic_cost,
        "system_cost": system_cost,
        "profit": profit.joined(),
        "wind_profit": wind_profit,
        "payment": payment,
        "subsidy_payment": operator.subsidy * wind_output,
        "oversupply_revenue": oversupply_revenue,
        "consumer_surplus": -payment,
        "producer_surplus": total(profit.inflexible) + total(profit.flexible) + wind_profit,
        "welfare": -system_cost,
        "emissions": total(emission_rate.inflexible * spent.inflexible)
        + total(emission_rate.flexible * spent.flexible),
    }


def _squared_oversupply(operator: Operator, regions: Regions) -> Array:
    return regions.uncut(2) - 2 * operator.tolerated * regions.cut(1)


def _wind_revenue(operator: Operator, regions: Regions, flexible: Array) -> Array:
    """E[P q_V] for each component, by Stein's lemma on the price as if load had no floor."""
    unfloored = regions._replace(load_below_floor=dict.fromkeys(regions.short, jnp.zeros(())))
    level = regions.short[1] / flexible - operator.discount(unfloored)
    steepness = regions.short[0] / flexible + operator.discount(unfloored, 1)
    distribution = operator.distribution
    return (
        distribution.wind * level
        + distribution.covariance * steepness
        + operator.subsidy * regions.cut(1)
    )


def _price_variance(operator: Operator, regions: Regions, flexible: Array) -> Array:
    """Within each component, from the price's two signs apart: E[P²] - E[P]² would lose digits."""
    short, surplus, std = regions.short, regions.surplus, operator.distribution.net_std
    linear, penalty = operator.penalty_linear, operator.penalty
    discount = operator.discount(regions)
    squared_discount = (
        linear**2 * surplus[0]
        + 2 * linear * penalty * regions.uncut(1)
        + penalty**2 * _squared_oversupply(operator, regions)
        - operator.curtailment_saving * (linear + operator.subsidy) * regions.cut(0)
    )
    positive = (std**2 * short[0] - short[1] * surplus[1]) / flexible**2
    variance = positive + squared_discount - discount**2 + 2 * discount * short[1] / flexible
    return jnp.where(std > 0, variance, 0.0)
