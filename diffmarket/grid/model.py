"""A grid: the numbers that can be swept and differentiated, and the layout that cannot."""

from typing import Any

import equinox as eqx
from jaxtyping import Float

from diffmarket.grid.layout import Layout


class Buses(eqx.Module):
    load: Float[Any, " buses"]


class Lines(eqx.Module):
    """`limit` is in MW, and infinite for none. `reactance` is per unit, before the tap ratio."""

    limit: Float[Any, " lines"]
    reactance: Float[Any, " lines"]


class Generators(eqx.Module):
    """The two cost terms add to a piecewise-linear cost, where a generator has one."""

    cost_linear: Float[Any, " generators"]
    cost_quadratic: Float[Any, " generators"]
    min: Float[Any, " generators"]
    max: Float[Any, " generators"]


class Grid(eqx.Module):
    """NumPy or JAX arrays. Every table keeps the order of its input, rows out of service too."""

    buses: Buses
    lines: Lines
    generators: Generators
    layout: Layout = eqx.field(static=True)
