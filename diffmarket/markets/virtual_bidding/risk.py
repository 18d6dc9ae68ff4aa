"""The conditional value at risk, as a reweighting of the scenarios."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from diffmarket.engine.group import Group


class Preferences(NamedTuple):
    """The scenarios' probabilities, and the trader's `risk` table if it has one."""

    probability: Float[Array, " scenarios"]
    risk: Group | None

    def ranks(self, profits: Array) -> Int[Array, " scenarios"]:
        """-1 for a scenario inside the worst `1 - level`, 0 for the one that is split, else +1."""
        if self.risk is None:
            return jnp.zeros(0, jnp.int32)
        order = jnp.argsort(profits)
        short = jnp.cumsum(self.probability[order]) < (1 - self.risk.level) * (1 - 1e-12)
        split = jnp.minimum(short.sum(), len(order) - 1)
        sides = jnp.sign(jnp.arange(len(order)) - split).astype(jnp.int32)
        return jnp.zeros_like(sides).at[order].set(sides)

    def tail(self, ranks: Array) -> Float[Array, " scenarios"]:
        """The weights whose mean of profit is the CVaR."""
        assert self.risk is not None
        whole = jnp.where(ranks < 0, self.probability, 0.0) / (1 - self.risk.level)
        return jnp.where(ranks == 0, 1 - whole.sum(), whole)

    def weights(self, ranks: Array) -> Float[Array, " scenarios"]:
        """The weights whose mean of profit is (1 - weight) E profit + weight CVaR."""
        if self.risk is None:
            return self.probability
        return (1 - self.risk.weight) * self.probability + self.risk.weight * self.tail(ranks)


def gaps(ranks: Array, profits: Array) -> Array:
    """How far each scenario (last axis) is from trading places with the one that is split."""
    if not len(ranks):
        return profits[..., :0]
    return ranks * (profits - jnp.where(ranks == 0, profits, 0.0).sum(axis=-1, keepdims=True))
