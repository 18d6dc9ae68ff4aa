"""Fixed points and weights for integrals over the unit cube: Gauss-Legendre or scrambled Sobol."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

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
    """A product rule with `size` nodes an axis or, if `sampled`, `size` Sobol points in all.

    With `apart`, `shaped` gives each scrambling its own entry on the last axis of the batch.
    """

    size: int
    sampled: bool = False
    apart: bool = False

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

    def shaped(self, points: np.ndarray, batch: int) -> np.ndarray:
        """An array with runs of the points on its last axis, put before `batch` more axes."""
        if not self.apart:
            return leading(points, batch)
        *first, length = points.shape
        blocks, each = length // self.size, self.size // SCRAMBLINGS
        split = points.reshape(*first, blocks, SCRAMBLINGS, each).swapaxes(-1, -2)
        return split.reshape(*first, blocks * each, *(1,) * (batch - 1), SCRAMBLINGS)

    def shaped_weights(self, weights: np.ndarray, batch: int) -> np.ndarray:
        return self.shaped(weights, batch) * (SCRAMBLINGS if self.apart else 1)


@functools.cache
def _sobol(size: int) -> np.ndarray:
    from scipy.stats import qmc

    engines = [qmc.Sobol(_MOST_DIMENSIONS, seed=seed) for seed in range(SCRAMBLINGS)]
    return np.concatenate([engine.random(size // SCRAMBLINGS) for engine in engines]).T
