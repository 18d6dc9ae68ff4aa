"""A grid: the numbers that can be swept and differentiated, and the layout that cannot."""

from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Float

from diffmarket.grid.layout import Layout


class Buses(eqx.Module):
    load: Float[Any, " buses"]


class Lines(eqx.Module):
    """`limit` is in MW, and infinite for none. `reactance` is per unit, before the tap ratio."""

    limit: Float[Any, " lines"]
    reactance: Float[Any, " lines"]
    status: Float[Any, " lines"]


class Units(eqx.Module):
    """Generators, or DC lines. The two cost terms add to a piecewise-linear cost, if any."""

    cost_linear: Float[Any, " units"]
    cost_quadratic: Float[Any, " units"]
    min: Float[Any, " units"]
    max: Float[Any, " units"]
    status: Float[Any, " units"]


class Note(NamedTuple):
    """What a grid's reader left out or changed. With addresses in `unless`, it does not hold for
    a study that varies them all."""

    text: str
    unless: frozenset[str] = frozenset()


class Grid(eqx.Module):
    """NumPy or JAX arrays. Every table keeps the order of its input, rows out of service too."""

    buses: Buses
    lines: Lines
    generators: Units
    dc_lines: Units | None
    layout: Layout = eqx.field(static=True)
    #: The last three tables as they were read, if a market has changed them since.
    as_read: Any = None
    notes: tuple[Note, ...] = eqx.field(static=True, default=())
    #: Each generator's owner, or "" for none, if its table has that column.
    owners: tuple[str, ...] = eqx.field(static=True, default=())
