"""Real time in expectation, by whichever rule suits the market and the day-ahead outcome."""

import jax

from diffmarket.markets.renewables import alike, conventional_only, unlike
from diffmarket.markets.renewables.model import DayAhead, Expected, Model


@jax.jit
def expected(model: Model, day: DayAhead) -> Expected:
    if not model.suppliers:
        return conventional_only.expected(model, day)
    if model.cubature is None:
        return unlike.at_capacities(model, day, model.capacity)
    return alike.expected(model, day) if day.alike else unlike.expected(model, day)
