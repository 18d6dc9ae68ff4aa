"""The edge of the region of the unit cube where a function has values, found by bisection."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Inside = Callable[[np.ndarray], bool]

#: How far inside the edge a point is kept, so that rounding cannot carry it over.
MARGIN = 1e-7
_ASIDE = 1e-4  # the step along the edge from which its tilt is measured
_STEEPEST = 64


class Cut(NamedTuple):
    """A plane through `point`. Its unit `normal` points to the side that is cut off."""

    point: np.ndarray
    normal: np.ndarray

    def room(self, x: np.ndarray) -> float:
        return float(self.normal @ (self.point - x))


def tangent_cut(inside: Inside, within: np.ndarray, beyond: np.ndarray) -> Cut:
    """The plane that touches the edge where it is crossed between two points, less the margin."""
    length = float(np.linalg.norm(beyond - within))
    along = (beyond - within) / length
    distance = _crossing(inside, within, along, 0.0, length)
    edge, normal = within + distance * along, along
    if len(edge) > 1:
        aside, reach = np.where(edge < 0.5, _ASIDE, -_ASIDE), _STEEPEST * _ASIDE
        moved = edge + np.diag(aside)
        tilt = -np.array([_crossing(inside, x, along, -reach, reach) for x in moved]) / aside
        normal = tilt / np.linalg.norm(tilt) if tilt @ along > 0 else along
    back = min(MARGIN / (normal @ along), distance)
    return Cut(edge - back * along, normal)


def is_on_edge(inside: Inside, x: np.ndarray, directions: np.ndarray) -> bool:
    """Whether a small move in any of the directions leaves the region."""
    moved = np.clip(x + 10 * MARGIN * directions, 0, 1)
    return not all(inside(y) for y in moved if (y != x).any())


def _crossing(inside: Inside, x: np.ndarray, along: np.ndarray, low: float, high: float) -> float:
    while high - low > MARGIN / 10:
        middle = (low + high) / 2
        low, high = (middle, high) if inside(np.clip(x + middle * along, 0, 1)) else (low, middle)
    return low
