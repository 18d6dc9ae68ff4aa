"""Real time in expectation, by whichever rule suits the market and the day-ahead outcome."""

import jax

from diffmarket.markets.renewables import asymmetric, conventional_only, symmetric
from diffmarket.markets.renewables.model import DayAhead, Expected, Model


@jax.jit
def expected(model: Model, day: DayAhead) -> Expected:
    if not model.suppliers:
        return conventional_only.expected(model, day)
    if model.cubature is None:
        return asymmetric.at_capacities(model, day, model.capacity)
    return symmetric.expected(model, day) if day.symmetric else asymmetric.expected(model, day)
