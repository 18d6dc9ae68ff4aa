"""The game's parameters, a day-ahead outcome, and what real time is expected to bring.

Every number may have trailing batch axes. Those of a `DayAhead` have them all.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.markets.renewables.demand import Demand
from diffmarket.solvers.cubature import Cubature
from diffmarket.solvers.elementwise import ratio


class Model(eqx.Module):
    """`slope`, `min_price` and `exponent` are conventional supply's, C(p) = k (p - p0)^η.

    `capacity` has the ends of its uniform range, or each supplier's fixed value if `cubature` is
    None. `traders` is None for competitive ones.
    """

    slope: Array
    min_price: Array
    exponent: Array
    demand: Demand
    trader_slope: Array
    bid_exponent: Array
    capacity: Any
    suppliers: int = eqx.field(static=True)
    traders: int | None = eqx.field(static=True)
    cubature: Cubature | None = eqx.field(static=True)
    #: If given, sampled expectations use only the Sobol points with this number.
    scrambling: Array | None = None

    @property
    def virtual_slope(self) -> Array:
        """How fast virtual demand falls with the price. Competitive traders' is taken as fixed."""
        return (self.traders or 0) * self.trader_slope

    @property
    def width(self) -> Array:
        return self.capacity[1] - self.capacity[0]

    def sides(self, commitment: Array) -> tuple[Array, Array, Array]:
        """A supplier's least surplus, the one nearest to zero, and its greatest.

        At a commitment equal to an end of the capacity range, derivatives are those from above.
        """
        least, most = (end - commitment for end in self.capacity)
        return least, jnp.where(most <= 0, most, jnp.where(least > 0, least, 0.0)), most

    def markup(self, output: Array) -> Array:
        """P(x) - p0: the price above its minimum at which conventional supply is `output`."""
        if self.suppliers:
            return output / self.slope
        return power(output / self.slope, 1 / self.exponent)

    def supply(self, price: Array) -> Array:
        """C(p)."""
        if self.suppliers:
            return self.slope * jnp.where(price > self.min_price, price - self.min_price, 0.0)
        return self.slope * power(price - self.min_price, self.exponent)

    def at_level(self, level: Array) -> tuple[Array, Array]:
        """The day-ahead price and conventional supply, along one coordinate in MW.

        A positive level is conventional supply; from 0 down to minus `demand.size` the price falls
        from p0 to 0. The price itself would lose its digits where supply rises steeply from p0.
        """
        output = jnp.where(level >= 0, level, 0.0)
        discount = self.min_price * (output - level) / self.demand.size
        return self.min_price + self.markup(output) - discount, output


class DayAhead(NamedTuple):
    """p, C(p), x, q and s. `commitment` has a first axis by supplier unless they are symmetric."""

    price: Array
    conventional: Array
    cleared: Array
    load: Array
    commitment: Array

    @property
    def symmetric(self) -> bool:
        return self.commitment.ndim == self.price.ndim

    def threshold(self, model: Model) -> Array:
        """max(p, p0): the real-time price above which conventional supply grows."""
        return model.min_price + model.markup(self.conventional)


class Expected(NamedTuple):
    """Real time in expectation: the price z, and sums of money."""

    price: Array
    purchase: Array  # (D - q)⁺ z, which the load pays
    unrefunded: Array  # (q - D)⁺ z, which it is not paid
    conventional_revenue: Array
    scheduled_cost: Array  # of conventional supply, were it never curtailed
    production_cost: Array
    earnings: Array  # (S - u) z: by supplier, or of any one if they are symmetric


def add(*parts: Any) -> Any:
    """The sum of records, field by field."""
    return jax.tree.map(lambda *terms: sum(terms[1:], terms[0]), *parts)


def power(base: Array, exponent: Array) -> Array:
    """`base ** exponent` for a positive base, else 0. It is several times faster than `pow`."""
    return jnp.where(base > 0, jnp.exp(exponent * jnp.log(jnp.where(base > 0, base, 1.0))), 0.0)


def coefficient(model: Model, price: Array, commitment: Array) -> Array:
    """The c of the bid c p^α through a commitment. None passes through one at price zero."""
    missing = jnp.where(commitment > 0, jnp.nan, 0.0)
    return ratio(commitment, power(price, model.bid_exponent), missing)
