"""The operator's side: the price in each region of net load, and the commitment.

A firm's `slope` is its supply in MW per $/MWh, the reciprocal of its offer. `inflexible` and
`flexible` are the total slopes of the two classes.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.markets.flexible.distribution import Distribution
from diffmarket.solvers.implicit import implicit
from diffmarket.solvers.newton import increasing_root
from diffmarket.solvers.normal import REACH, Moments, partial_moments
from diffmarket.solvers.xla.fusion import materialise

_LARGEST_SAMPLE_SIDE_BY_SIDE = 128


class Regions(NamedTuple):
    """Partial moments at one commitment q, for each component of the distribution.

    The floor is the net load below which wind is cut: q less the oversupply that is tolerated.
    """

    short: Moments  # net load above q, which flexible firms serve
    surplus: Moments  # net load below q
    net_below_floor: Moments
    load_below_floor: Moments

    def cut(self, order: int) -> Array:
        """Of curtailed wind."""
        return self.net_below_floor[order] - self.load_below_floor[order]

    def uncut(self, order: int) -> Array:
        """`surplus` less `cut`, in the order of operations that loses no digits."""
        return (self.surplus[order] - self.net_below_floor[order]) + self.load_below_floor[order]


class Balance(NamedTuple):
    """All that the game needs to know at one commitment. None of it depends on the offers."""

    short: Moments
    discount: tuple[Array, ...]  # E[(-P)⁺], and its first two derivatives in the commitment

    def price(self, flexible: Array) -> Array:
        """The expected price."""
        return self.short[1] / flexible - self.discount[0]

    def steepness(self, flexible: Array) -> Array:
        """How fast the expected price falls as the commitment grows."""
        return self.short[0] / flexible + self.discount[1]


class Operator(eqx.Module):
    """The distribution of load and wind, and the rules for oversupply."""

    distribution: Distribution
    penalty: Array
    penalty_linear: Array
    subsidy: Array
    curtails: bool = eqx.field(static=True)

    @property
    def curtailment_saving(self) -> Array:
        """What cutting wind saves on the first MWh of oversupply."""
        # Not `maximum`: at a tie, derivatives are those for a higher subsidy.
        excess = self.penalty_linear - self.subsidy
        return jnp.where(excess > 0, excess, 0.0)

    @property
    def tolerated(self) -> Array:
        """The oversupply at which wind starts to be cut."""
        return (self.subsidy - self.penalty_linear + self.curtailment_saving) / self.penalty

    def regions(self, commitment: Array) -> Regions:
        distribution = self.distribution
        short, surplus = partial_moments(distribution.net_load - commitment, distribution.net_std)
        if not self.curtails:
            nothing = dict.fromkeys(short, jnp.zeros(()))
            return Regions(short, surplus, nothing, nothing)
        floor = commitment - self.tolerated
        _, net_below_floor = partial_moments(distribution.net_load - floor, distribution.net_std)
        _, load_below_floor = partial_moments(distribution.load - floor, distribution.load_std)
        return Regions(short, surplus, net_below_floor, load_below_floor)

    def discount(self, regions: Regions, derivative: int = 0) -> Array:
        """E[(-P)⁺] for each component, or its derivative in the commitment."""
        return (
            (self.penalty_linear - self.curtailment_saving) * regions.surplus[-derivative]
            + self.curtailment_saving * regions.uncut(-derivative)
            + self.penalty * regions.uncut(1 - derivative)
        )

    @jax.jit
    def balance(self, commitment: Array) -> Balance:
        regions = self.regions(commitment)
        by_component = Balance(regions.short, tuple(self.discount(regions, n) for n in range(3)))
        return materialise(jax.tree.map(self.distribution.mean, by_component))

    def balances(self, commitments: Array) -> Balance:
        """At an array of commitments: in turn for a long sample, which bounds memory."""
        if not self.distribution.is_sample or not commitments.ndim:
            return self.balance(commitments)
        if self.distribution.size > _LARGEST_SAMPLE_SIDE_BY_SIDE:
            flat = jax.lax.map(self.balance, commitments.ravel())
        else:
            flat = jax.vmap(self.balance)(commitments.ravel())
        return jax.tree.map(lambda x: x.reshape(commitments.shape), flat)


def find_commitment(
    operator: Operator, inflexible: Array, flexible: Array, guess: Array | float = 0.0
) -> Array:
    """The root of q = inflexible · E[P], or 0 if E[P] ≤ 0 even then. Not differentiable."""

    def excess(commitment: Array) -> tuple[Array, Array]:
        balance = operator.balances(commitment)
        value = commitment - inflexible * balance.price(flexible)
        return materialise((value, 1 + inflexible * balance.steepness(flexible)))

    highest = jnp.maximum(
        operator.distribution.highest_net_load + REACH * operator.distribution.net_std, 0.0
    )
    # Where nothing is committed, bisection would only creep towards 0.
    idle = operator.balance(jnp.zeros(()))
    highest = jnp.where(idle.price(flexible) <= 0, 0.0, highest)
    return increasing_root(excess, 0.0, highest, guess, tolerance=1e-12)


def follow_commitment(operator: Operator, inflexible: Array, flexible: Array, root: Array) -> Array:
    """A commitment that `find_commitment` gave, with its derivatives."""
    return implicit(_excess, root, (operator, inflexible, flexible), _excess_step)


def _excess(commitment: Array, parameters: Any) -> Array:
    operator, inflexible, flexible = parameters
    price = operator.balance(commitment).price(flexible)
    return commitment - jnp.where(commitment > 0, inflexible * price, 0.0)


def _excess_step(commitment: Array, parameters: Any, change: Array) -> Array:
    operator, inflexible, flexible = parameters
    return change / (1 + inflexible * operator.balance(commitment).steepness(flexible))
