"""Where the climbs of a search start: a fixed design, so that a search is repeatable."""

import numpy as np


def seed_count(size: int, width: int) -> int:
    """How many starting points a search over `size` variables uses."""
    return 16 * width + 1 if size == 1 else 48 * width


def design(size: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Offsets in [-1, 1], and whether each is taken from the best point so far or from the origin.

    The origin comes first. One variable gets an even mesh. More get a stratified sample of the
    box, part of it drawn in towards the origin, then hops of every length from the best point.
    """
    count = seed_count(size, width)
    if size == 1:
        side = np.linspace(0, 1, count // 2 + 1)[1:]
        return np.concatenate([[0], -side, side])[:, None], np.zeros(count, bool)
    random = np.random.default_rng(0)
    fresh = count // 2
    strata = random.permuted(np.tile(np.linspace(-1, 1, fresh), (size, 1)), axis=1).T
    strata *= np.resize([1.0, 1.0, 0.5, 0.15], fresh)[:, None]
    strata[0] = 0
    hops = random.uniform(-1, 1, (count - fresh, size))
    hops *= np.resize([1.0, 0.3, 1.0, 0.1, 1.0, 0.03], len(hops))[:, None]
    # Long hops move only a few variables, so that most of what was found is kept.
    few = random.random(hops.shape).argsort(axis=1) < max(1, size // 4)
    hops[::2] *= 2 * few[::2]
    return np.vstack([strata, hops]), np.arange(count) >= fresh
