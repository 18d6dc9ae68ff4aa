"""A grid: the numbers that can be swept and differentiated, and the layout that cannot."""

import equinox as eqx
from jaxtyping import Array, Float

from diffmarket.grid.layout import Layout


class Buses(eqx.Module):
    load: Float[Array, " buses"]


class Lines(eqx.Module):
    """`limit` is in MW, and infinite for none. `reactance` is per unit, before the tap ratio."""

    limit: Float[Array, " lines"]
    reactance: Float[Array, " lines"]


class Generators(eqx.Module):
    """The two cost terms add to a piecewise-linear cost, where a generator has one."""

    cost_linear: Float[Array, " generators"]
    cost_quadratic: Float[Array, " generators"]
    min: Float[Array, " generators"]
    max: Float[Array, " generators"]


class Grid(eqx.Module):
    """Every table keeps the order of its input, rows that are out of service included."""

    buses: Buses
    lines: Lines
    generators: Generators
    layout: Layout = eqx.field(static=True)
