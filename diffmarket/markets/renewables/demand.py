"""The distribution of demand, and exact expectations of polynomials over its upper tail."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.solvers.elementwise import leading, within
from diffmarket.solvers.normal import REACH, standard_normal

_ROOT_THREE = math.sqrt(3)
_NODES = np.array([-2.0, -1.0, 1.0, 2.0])
# Row n has the coefficient of zⁿ in each node's Lagrange polynomial.
_LAGRANGE = np.linalg.inv(np.vander(_NODES, increasing=True))


class Tail(NamedTuple):
    """E[Xⁿ; event] for n from 0 to 3, where X is demand less its mean."""

    mass: Array
    first: Array
    second: Array
    third: Array

    def product(self, *offsets: Any) -> Array:
        """E[(X + a)(X + b)...; event], for up to three offsets."""
        moments = list(self)[: len(offsets) + 1]
        for offset in offsets:
            moments = [moments[n + 1] + offset * moments[n] for n in range(len(moments) - 1)]
        return moments[0]


class Demand(eqx.Module):
    """Normal, and not truncated, or uniform."""

    mean: Array
    std: Array
    is_normal: bool = eqx.field(static=True)

    @property
    def size(self) -> Array:
        """The market's scale of quantities."""
        return self.mean + self.std

    def support(self, reach: Any = 7.5) -> tuple[Array, Array]:
        """The ends of uniform demand, or `reach` standard deviations of normal demand."""
        half = self.std * (reach if self.is_normal else _ROOT_THREE)
        return self.mean - half, self.mean + half

    def density(self, demand: Array) -> Array:
        if self.is_normal:
            return self.density_inside(demand)
        inside = abs(demand - self.mean) < _ROOT_THREE * self.std
        return jnp.where(inside, self.density_inside(demand), 0.0)

    def density_inside(self, demand: Array) -> Array:
        """The density at points known to lie in the support, its ends included."""
        precision = 1 / self.std
        if not self.is_normal:
            return precision / (2 * _ROOT_THREE)
        z = (demand - self.mean) * precision
        return jnp.exp(-0.5 * z * z) * (precision / math.sqrt(2 * math.pi))

    def above(self, level: Array) -> Tail:
        """The event that demand exceeds `level`."""
        return Tail(*(x * self.std**n for n, x in enumerate(self._standard_tail(level))))

    def cubic_rule(self, level: Array) -> tuple[Array, Array]:
        """Four fixed demands, and weights that give E[g(D); D > level] exactly for a cubic g."""
        moments = self._standard_tail(level)
        terms = (leading(row, level.ndim) * x for row, x in zip(_LAGRANGE, moments, strict=True))
        return self.mean + self.std * leading(_NODES, level.ndim), functools.reduce(jnp.add, terms)

    @jax.jit
    def _standard_tail(self, level: Array) -> list[Array]:
        z = (level - self.mean) * (1 / self.std)
        if not self.is_normal:
            z = within(z, -_ROOT_THREE, _ROOT_THREE)
            return [(_ROOT_THREE**n - z**n) * (1 / (2 * _ROOT_THREE * n)) for n in (1, 2, 3, 4)]
        z = within(z, -REACH, REACH)
        density, _, mass = standard_normal(z)
        return [mass, density, mass + z * density, (z * z + 2) * density]
