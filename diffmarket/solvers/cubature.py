"""Fixed points and weights for integrals over the unit cube: Gauss-Legendre or scrambled Sobol."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from diffmarket.solvers.arrays import namespace
from diffmarket.solvers.elementwise import leading

#: Independent scramblings in a Sobol rule. Their scatter measures its error.
SCRAMBLINGS = 8
_MOST_DIMENSIONS = 64


@functools.cache
def gauss(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2


class Cubature(NamedTuple):
    """A product rule with `size` nodes an axis or, if `sampled`, `size` Sobol points in all."""

    size: int
    sampled: bool = False

    def cube(self, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
        """Points (dimensions, n), and weights (n,) that sum to 1."""
        if self.sampled:
            return _sobol(self.size)[:dimensions], np.full(self.size, 1 / self.size)
        nodes, weights = gauss(self.size)
        index = np.array(list(itertools.product(range(self.size), repeat=dimensions)), int).T
        return nodes[index], weights[index].prod(axis=0)

    def ascending(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """Coordinates of the cube as its order statistics, and the factor on their weights."""
        if self.sampled:
            return np.sort(points, axis=0), 1.0
        # Sorting would put kinks between the nodes; this map to the simplex is smooth.
        ordered = np.cumprod(points[::-1], axis=0)[::-1]
        return ordered, math.factorial(len(points)) * ordered[1:].prod(axis=0)

    def shaped(self, points: np.ndarray, batch: int, scrambling: Any = None) -> Any:
        """An array with runs of the points on its last axis, put before `batch` more axes.

        With the number of a `scrambling`, which may be traced, only its points are kept.
        """
        if scrambling is not None:
            *first, length = points.shape
            split = points.reshape(
                *first, length // self.size, SCRAMBLINGS, self.size // SCRAMBLINGS
            )
            own = namespace(scrambling).take(split, scrambling, axis=-2, mode="clip")
            points = own.reshape(*first, length // SCRAMBLINGS)
        return leading(points, batch)

    def shaped_weights(self, weights: np.ndarray, batch: int, scrambling: Any = None) -> Any:
        return self.shaped(weights * (1 if scrambling is None else SCRAMBLINGS), batch, scrambling)


@functools.cache
def _sobol(size: int) -> np.ndarray:
    from scipy.stats import qmc

    engines = [qmc.Sobol(_MOST_DIMENSIONS, seed=seed) for seed in range(SCRAMBLINGS)]
    return np.concatenate([engine.random(size // SCRAMBLINGS) for engine in engines]).T
