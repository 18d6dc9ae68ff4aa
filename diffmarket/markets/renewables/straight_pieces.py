"""Exact expectations over the straight pieces of the real-time curve.

The largest surplus decides only where the curve ends, so it can be integrated in closed form along
with demand: on each piece, what is left is a cubic in demand.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.markets.renewables.curve import Segment, Top
from diffmarket.markets.renewables.model import DayAhead, Model
from diffmarket.solvers.elementwise import leading, rows
from diffmarket.solvers.normal import REACH
from diffmarket.solvers.xla.fusion import materialise

# In standard deviations. A steeper piece would lose more to rounding than it holds.
_SHORTEST_PIECE = 1e-7


class Largest(NamedTuple):
    """The surplus of the supplier with the most: from `low` to `high`, which have one sign.

    `mass` is their difference, or 1 for a known surplus. With `rivalry`, another has one too.
    """

    low: Array
    high: Array
    mass: Any
    rivalry: Any


class Moments(NamedTuple):
    """Expectations over a part of the curve; e is the price's excess over the threshold."""

    price: Array  # z
    balance: Array  # (D - q) z
    unrefunded: Array  # (q - D)⁺ z
    excess: Array  # e
    excess_square: Array  # e²
    sales: Array  # S z, of the largest supplier


class Piece(NamedTuple):
    """From `start`, the largest supplier would sell `supply`, and `share` of each further MW.

    The price would be `price + rise * sale`. It is `free` to do so, may run out, or is `full`.
    """

    start: Any
    supply: Any
    share: Any
    price: Any
    rise: Any
    state: str


def straight_pieces(
    model: Model,
    day: DayAhead,
    origin: Array,
    top: Top,
    largest: Largest,
    only: Segment | None,
    from_second: bool,
) -> tuple[Moments, Array]:
    """Their moments, and how much less the second largest supplier earns on them.

    `origin` is the demand at which net demand is zero. The `only` segment of two suppliers is
    straight below the threshold, and counted here. With `from_second`, the largest supplier may
    run out from the first MW that it sells alone at a positive price.
    """
    demand, slope, threshold, batch = model.demand, top.slope, top.threshold, origin.ndim
    pieces = _pieces(model, top, largest, only)
    pieces = [piece for piece in pieces if not (from_second and piece.state == "free")]
    last = jnp.maximum(pieces[-1].start, demand.mean + REACH * demand.std - origin)
    edges = materialise(origin + rows([*(piece.start for piece in pieces), last], batch))
    supply, share, price, rise = (
        rows(column, batch) for column in list(zip(*pieces, strict=True))[1:-1]
    )
    supply = materialise(supply)

    def is_in(*states: str) -> np.ndarray:
        return leading(np.array([piece.state in states for piece in pieces]), batch)

    nodes, beyond = demand.cubic_rule(edges)
    beyond = materialise(beyond)
    _, beyond_load = demand.cubic_rule(jax.lax.broadcast_to_rank(day.load, edges.ndim))
    unused = jnp.where(edges < day.load, beyond, materialise(beyond_load))
    weight, unused = (x[:, :-1] - x[:, 1:] for x in (beyond, unused))

    # Surpluses up to `sale` have run out: their mass is `full`, with this mean and variance.
    sale = supply + share * (nodes - edges[:-1])
    spent = jnp.where(is_in("mixed"), sale, largest.high) - largest.low
    full = jnp.where(is_in("mixed"), spent, jnp.where(is_in("full"), largest.mass, 0.0))
    free = jnp.where(is_in("blank"), 0.0, largest.mass - full)
    mean, variance = largest.low + spent / 2, spent * spent / 12
    free_price = price + rise * sale
    free_excess = jnp.where(share == 0.5, free_price - threshold, 0.0) * ~is_in("shared")
    full_excess = (nodes - origin - top.filled - mean) * (1 / slope)
    full_price = threshold + full_excess

    paid = free * free_price + full * full_price
    sales = free * sale * free_price + full * (mean * full_price - variance * (1 / slope))
    terms = (
        weight * paid,
        weight * paid * (nodes - day.load),
        unused * paid * (day.load - nodes),
        weight * (free * free_excess + full * full_excess),
        weight * (free * free_excess**2 + full * (full_excess**2 + variance * (1 / slope) ** 2)),
        weight * sales,
        weight * jnp.where(is_in("shared"), 0.0, sales - top.second * paid),
    )
    *moments, forgone = (term.sum(axis=(0, 1)) for term in terms)
    return Moments(*moments), forgone


def _pieces(model: Model, top: Top, largest: Largest, only: Segment | None) -> list[Piece]:
    low, high, bend = largest.low, largest.high, top.step_end

    def on_step(supply: Array, state: str) -> Piece:
        return Piece(top.served(supply), supply, 1.0, top.step_price, 0.0, state)

    def on_stretch(supply: Array, state: str) -> Piece:
        return Piece(top.served(supply), supply, 0.5, 0.0, 1 / top.slope, state)

    pieces = [
        on_step(jnp.where(low < 0, low, top.second), "free"),
        on_stretch(jnp.where(low < bend, low, bend), "free"),
        on_step(low, "mixed"),
        on_stretch(jnp.where(bend <= low, low, jnp.where(bend < high, bend, high)), "mixed"),
        on_step(high, "full"),
    ]
    if only is None:
        return pieces
    rise = top.threshold / jnp.maximum(only.knee_supply, _SHORTEST_PIECE * model.demand.std)
    below = Piece(0.0, 0.0, 0.5, 0.0, jnp.where(largest.rivalry, rise, 0.0), "shared")
    return [below, Piece(2 * only.knee_supply, 0.0, 0.0, 0.0, 0.0, "blank"), *pieces]
