"""Places on the page for a grid's buses, which come with no geography."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

_PIVOTS = 60
# Refining costs the square of the number of buses a step.
_MOST_REFINED, _STEPS = 400, 150


def places(buses: int, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Points, (buses, 2), whose distances follow the number of lines between buses.

    Classical scaling from a few pivots, then stress majorisation where the grid is small.
    """
    # Older SciPy's shortest paths take only 32-bit indices.
    ends = np.asarray(start, np.int32), np.asarray(end, np.int32)
    graph = coo_array((np.ones(len(start)), ends), (buses, buses)).tocsr()
    pivots = np.linspace(0, buses - 1, buses if buses <= _MOST_REFINED else _PIVOTS).astype(int)
    hops = shortest_path(graph, "D", directed=False, unweighted=True, indices=pivots).T
    hops[np.isinf(hops)] = 1 + hops[np.isfinite(hops)].max() / 2
    squares = hops**2 - (hops**2).mean(axis=0)
    directions, sizes, _ = np.linalg.svd(squares - squares.mean(axis=1)[:, None], False)
    points = np.zeros((buses, 2))
    points[:, : len(sizes[:2])] = directions[:, :2] * np.sqrt(sizes[:2] / 2)
    # Buses with the same neighbours would lie on one another.
    points += np.random.default_rng(0).normal(0, 0.004 * np.ptp(points) + 1e-9, points.shape)
    return _refined(points, hops) if 1 < buses <= _MOST_REFINED else points


def _refined(points: np.ndarray, hops: np.ndarray) -> np.ndarray:
    apart = 1 - np.eye(len(hops))
    weights = apart / np.maximum(hops, 1) ** 2
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    z = points @ [1, 1j]
    for _ in range(_STEPS):
        pull = weights * hops / np.maximum(abs(z[:, None] - z), 1e-9)
        points = inverse @ (pull.sum(axis=1)[:, None] * points - pull @ points)
        z = points @ [1, 1j]
    return points
