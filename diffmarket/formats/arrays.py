"""A user's values as a NumPy array, without what `numpy.asarray` would lose or choke on."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from diffmarket.errors import InputError

MOST_CELLS = 1_000_000_000
MOST_POINTS = 10**8
_DEEPEST = 24
_NESTS = list, tuple, dict


def as_array(name: str, values: Any, dtype: Any = None) -> np.ndarray:
    """An array with NaN for masked numbers. Rows of unequal length are NumPy's `ValueError`."""
    require_shallow(name, values)
    return np.asarray(_plain(name, values), dtype)


def require_shallow(name: str, value: Any) -> None:
    """Refuse lists and tables that are nested too deep to walk by recursion."""
    level = [value]
    for _ in range(_DEEPEST):
        inner = (x.values() if isinstance(x, dict) else x for x in level if isinstance(x, _NESTS))
        level = list({id(x): x for items in inner if _is_nested(items) for x in items}.values())
        if not level:
            return
    raise InputError(f"{name} is nested more than {_DEEPEST} deep")


def is_masked(values: Any) -> bool:
    """Whether some entry of an array, or of a list of them, is masked."""
    if isinstance(values, list | tuple):
        return _is_nested(values) and any(map(is_masked, values))
    return isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values)


def _plain(name: str, values: Any) -> Any:
    if isinstance(values, range):
        if values[MOST_POINTS:]:
            raise InputError(f"{name} has too many values: the limit is {MOST_POINTS:,}")
        small = max(abs(values.start), abs(values.stop), abs(values.step)) < 2**53
        return np.arange(values.start, values.stop, values.step) if small else values
    if isinstance(values, list | tuple) and _is_nested(values):
        return [_plain(name, item) for item in values]
    if isinstance(values, np.ndarray) and values.size > MOST_CELLS:
        raise InputError(f"{name} has too many values: the limit is {MOST_CELLS:,}")
    if is_masked(values):
        if values.dtype.kind not in "biuf":
            raise InputError(f"{name} has masked entries: fill them or leave them out")
        return values.astype(float).filled(np.nan)
    return values


def _is_nested(values: Iterable[Any]) -> bool:
    return any(issubclass(x, (*_NESTS, range, np.ndarray)) for x in set(map(type, values)))
