"""The one form of every firm's first-order condition, and the Klemperer-Meyer offers.

A firm with cost c chooses the slope β with R (1 - c β) = β (2 - c β). R, the `response`, is common
to its class: how fast all supply that competes with that class, its own included, rises with price.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.solvers.implicit import implicit
from diffmarket.solvers.newton import increasing_root
from diffmarket.solvers.xla.fusion import materialise

_MOST_ADDED_IN_LINE = 8


class ByClass(NamedTuple):
    """Something for the inflexible firms and for the flexible ones, firms on the first axis."""

    inflexible: Array
    flexible: Array

    def joined(self) -> Array:
        lanes = jnp.broadcast_shapes(*(part.shape[1:] for part in self))
        return jnp.concatenate([jnp.broadcast_to(part, (len(part), *lanes)) for part in self])

    def like(self, joined: Array) -> "ByClass":
        """Other values for all firms, split as these are."""
        return ByClass(joined[: len(self.inflexible)], joined[len(self.inflexible) :])


def total(by_firm: Array) -> Array:
    """The sum over firms. A short one is written out, which vectorises across lanes."""
    if len(by_firm) > _MOST_ADDED_IN_LINE:
        return by_firm.sum(axis=0)
    return functools.reduce(operator.add, by_firm)


def chosen_slopes(cost: Array, response: Array) -> Array:
    return 2 * response / (2 + cost * response + jnp.sqrt(4 + (cost * response) ** 2))


def class_slope(cost: Array, response: Array) -> tuple[Array, Array]:
    """The total slope that firms choose, and its derivative in the logarithm of the response."""
    scaled = cost * response
    square = 4 + scaled**2
    reciprocal_root = jax.lax.rsqrt(square)
    slopes = 2 * response / (2 + scaled + square * reciprocal_root)
    growth = (1 - cost * slopes) * reciprocal_root
    return materialise((total(slopes), response * total(growth)))


def find_klemperer_meyer(cost: Array) -> Array:
    """The response that equals the total slope it calls forth; 0 for fewer than three firms."""
    if len(cost) < 3:
        return jnp.zeros(cost.shape[1:])
    most = total(1 / cost)
    return increasing_root(lambda response: _unmet_and_slope(response, cost), 0.0, most, 0 * most)


def follow_klemperer_meyer(cost: Array, root: Array) -> Array:
    """A response that `find_klemperer_meyer` gave, with its derivatives."""
    return implicit(_unmet, root, cost, lambda *at: at[2] / _unmet_and_slope(*at[:2])[1])


def _unmet(response: Array, cost: Array) -> Array:
    """1 - Σβ/R, which rises from 1 - n/2 to 1."""
    return 1 - total(2 / (2 + cost * response + jnp.sqrt(4 + (cost * response) ** 2)))


def _unmet_and_slope(response: Array, cost: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda x: _unmet(x, cost), (response,), (jnp.ones_like(response),))
