"""Passing over a sweep a slab at a time, since one in a store may not fit in memory."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator

import numpy as np
import xarray as xr

from diffmarket.engine.status import NAMES

_MOST_CELLS = 2**21


def slabs(variable: xr.DataArray, dims: list[str]) -> Iterator[dict[str, slice]]:
    """Selections along `dims`, the variable's first dimensions, that cover it in order."""
    most = _MOST_CELLS // max(1, math.prod(variable.shape[len(dims) :]))
    steps = {}
    for dim in reversed(dims):
        steps[dim] = max(1, min(variable.sizes[dim], most))
        most //= max(1, variable.sizes[dim])
    for corner in itertools.product(*(range(0, variable.sizes[d], steps[d]) for d in dims)):
        yield {d: slice(start, start + steps[d]) for d, start in zip(dims, corner, strict=True)}


def status_codes(names: np.ndarray) -> np.ndarray:
    """Each name's position in NAMES, or the length of NAMES if it is not there."""
    codes = np.full(names.shape, len(NAMES), np.int8)
    for code, name in enumerate(NAMES):
        codes[names == name] = code
        if codes.max(initial=0) < len(NAMES):
            break
    return codes


def count_statuses(results: xr.Dataset) -> Counter[str]:
    status, counts = results.status, np.zeros(len(NAMES) + 1, int)
    for slab in slabs(status, list(map(str, status.dims))):
        codes = status_codes(status.variable.isel(slab).values)
        counts += np.bincount(codes.ravel(), minlength=len(counts))
    return +Counter(dict(zip((*NAMES, "missing"), counts.tolist(), strict=True)))
