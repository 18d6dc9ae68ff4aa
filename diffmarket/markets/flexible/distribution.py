"""The joint distribution of load and wind, as a mixture of normal components."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.engine.group import Group


class Distribution(eqx.Module):
    """A sample has its components on the first axis of `load`, `wind` and `weights`.

    A normal distribution is a single component: it has no such axis, and no weights.
    """

    load: Array
    wind: Array
    load_std: Array
    net_std: Array
    covariance: Array  # of wind and net load, within a component
    weights: Array | None

    @classmethod
    def normal(cls, demand: Group, wind: Group, correlation: Array) -> "Distribution":
        joint = demand.std * wind.std
        # This form of the variance stays positive as the correlation nears 1.
        net_std = jnp.sqrt((demand.std - wind.std) ** 2 + 2 * (1 - correlation) * joint)
        covariance = correlation * joint - wind.std**2
        return cls(demand.mean, wind.mean, demand.std, net_std, covariance, None)

    @classmethod
    def sample(
        cls, demand: Group, wind: Group | None, weights: Array | None, smoothing: Array
    ) -> "Distribution":
        load = demand["values"]
        available = jnp.zeros_like(load) if wind is None else wind["values"]
        weights = jnp.ones_like(load) if weights is None else weights
        return cls(load, available, smoothing, smoothing, jnp.zeros(()), weights / weights.sum(0))

    @property
    def is_sample(self) -> bool:
        return self.weights is not None

    @property
    def size(self) -> int:
        return 1 if self.weights is None else len(self.weights)

    @property
    def net_load(self) -> Array:
        return self.load - self.wind

    @property
    def highest_net_load(self) -> Array:
        """The largest mean of a component."""
        return self.net_load if self.weights is None else self.net_load.max(axis=0)

    def mean(self, values: Array) -> Array:
        """The expectation of something known for each component."""
        return values if self.weights is None else (self.weights * values).sum(axis=0)
