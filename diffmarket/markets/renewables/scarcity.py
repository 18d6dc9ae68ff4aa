"""Real time when at most one supplier has room, which is where the price jumps.

The price is then 0 up to the demand t = x + Σ surplus, and threshold + (D - t) / k beyond it.
Demand and one supplier's capacity are both integrated in closed form.
"""

import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.markets.renewables.model import DayAhead, Expected, Model, add
from diffmarket.markets.renewables.over_demand import committed_cost, cost_above, curtailed_cost


def sides(model: Model, commitment: Array) -> tuple[Array, Array, Array]:
    """A supplier's least surplus, the one that parts shortfall from room, and its greatest.

    At a commitment equal to an end of the capacity law, derivatives are those from above.
    """
    least, most = (end - commitment for end in model.capacity)
    return least, jnp.where(most <= 0, most, jnp.where(least > 0, least, 0.0)), most


def over_one_capacity(
    model: Model,
    day: DayAhead,
    commitment: Array,
    others: Array,
    short: Array | float,
    room: Array | float,
) -> Expected:
    """Integrate over one supplier's surplus, the others' being `others` in all.

    Its shortfalls count `short` times and its rooms `room` times. The earnings are its own. Costs
    assume that none of the others has room.
    """
    least, zero, most = sides(model, commitment)
    base = day.cleared + others
    at_least, at_zero, at_most = (_upwards(model, day, base, y) for y in (least, zero, most))
    sums = add(
        _scaled(at_least, short), _scaled(at_zero, room - short), _scaled(at_most, -1 * room)
    )
    # Room does not change what is curtailed: that depends on shortfalls alone.
    curtailed = short * (
        curtailed_cost(model, day, base + least, 2) - curtailed_cost(model, day, base + zero, 2)
    ) + room * (most - zero) * curtailed_cost(model, day, base)
    committed = committed_cost(model, day) * (short * (zero - least) + room * (most - zero))
    sums = sums._replace(
        scheduled_cost=sums.scheduled_cost + committed,
        production_cost=sums.production_cost + curtailed,
    )
    return _scaled(sums, 1 / model.width)


def _upwards(model: Model, day: DayAhead, base: Array, surplus: Array) -> Expected:
    """Each expectation's integral over the supplier's surplus, from `surplus` upwards."""
    demand, slope, threshold = model.demand, model.slope, day.threshold(model)
    level = base + surplus
    tail, offset = demand.above(level), demand.mean - level
    unused = type(tail)(
        *(
            jnp.where(level < day.load, a - b, 0.0)
            for a, b in zip(tail, demand.above(day.load), strict=True)
        )
    )
    factors = offset, offset + 2 * slope * threshold, demand.mean - day.load
    balance, unrefunded = (
        tail.product(*factors) / (2 * slope),
        -unused.product(*factors) / (2 * slope),
    )
    price, extra_cost = (cost_above(model, level, threshold, order) for order in (1, 2))
    return Expected(
        price=price,
        purchase=balance + unrefunded,
        unrefunded=unrefunded,
        conventional_revenue=extra_cost + tail.product(offset, offset, offset) / (6 * slope),
        scheduled_cost=extra_cost,
        production_cost=extra_cost,
        earnings=surplus * price + extra_cost,
    )


def _scaled(expected: Expected, factor: Array | float) -> Expected:
    return Expected(*(factor * value for value in expected))
