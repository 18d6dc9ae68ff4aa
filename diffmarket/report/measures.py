"""An output's numbers in one form, whether they come from one equilibrium or from a sweep."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from diffmarket.engine.leaves import AddressBook
from diffmarket.engine.result import Result
from diffmarket.errors import InputError
from diffmarket.io.flat import sweep_dims
from diffmarket.io.slabs import slabs

# Beside the largest number of its unit, anything smaller is rounding and is shown as 0.
_ROUNDING = 1e-11
_MOST_PRICES, _MOST_LINES = 3, 8


class Measure(NamedTuple):
    """An output, flattened. Over a sweep `value` is the mean, between `low` and `high`.

    `labels` names the entries, and `dims` is empty for a single number. `keys` are the labels of
    the first dimension as the market has them.
    """

    name: str
    unit: str
    meaning: str
    dims: tuple[str, ...]
    labels: list[str]
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    keys: Sequence[object] = ()
    noise: float = 0.0

    @property
    def varies(self) -> bool:
        return bool(np.any(self.high - self.low > 100 * self.noise))

    @property
    def top(self) -> str:
        """The label of the largest entry."""
        return self.labels[int(np.nanargmax(self.value))]

    @property
    def is_zero(self) -> bool:
        return not (np.any(self.low < 0) or np.any(self.high > 0))


def measures_of_result(result: Result) -> dict[str, Measure]:
    axes, found = dict(result._legend.axes), []
    for name, (unit, dims, meaning, _) in result._legend.quantities:
        value = np.ravel(result.outputs[name])
        labels = _labels({dim: axes[dim].labels for dim in dims})
        keys = axes[dims[0]].labels if dims else ()
        found.append(Measure(name, unit, meaning, dims, labels, value, value, value, keys))
    return _without_rounding(found)


def measures_of_sweep(results: xr.Dataset) -> dict[str, Measure]:
    swept, found = sweep_dims(results), []
    for name, variable in results.items():
        if name == "regret" or variable.dtype.kind != "f" or not set(swept) <= set(variable.dims):
            continue
        dims = tuple(str(dim) for dim in variable.dims if dim not in swept)
        labels = _labels({dim: results[dim].values.tolist() for dim in dims})
        unit, meaning = (str(variable.attrs.get(key, "")) for key in ("units", "description"))
        mean, low, high = _mean_and_range(variable.transpose(*swept, ...), swept, len(labels))
        keys = results[dims[0]].values.tolist() if dims else ()
        found.append(Measure(str(name), unit, meaning, dims, labels, mean, low, high, keys))
    return _without_rounding(found)


def address_of(book: AddressBook, leaf: str, index: tuple[int, ...]) -> str:
    """An entry's address, by the label that the rest of the page gives its row."""
    axis, *more = book.axes(leaf).values()
    if axis.numbered and not more:
        return f"{leaf}.{axis.labels[index[0]]}"
    return book.entry(leaf, index)


def headline(measures: Mapping[str, Measure], most: int) -> list[Measure]:
    """Prices first, then welfare, then the rest in the market's own order; zeros and lists last."""
    shown = [m for m in measures.values() if not np.isnan(m.value).all()]
    shown = [m for m in shown if _says_something(m, measures)] or shown
    single = [m for m in shown if not m.dims]
    prices = [m for m in single if m.name.startswith(("price", "spread"))][:_MOST_PRICES]
    first = [m.name for m in prices] + ["price", "welfare_change", "welfare"]

    def rank(measure: Measure) -> tuple[int, int]:
        if measure.name in first:
            return 0, first.index(measure.name)
        return 1, 2 * measure.is_zero + bool(measure.dims)

    return sorted(shown, key=rank)[:most]


def _says_something(measure: Measure, measures: Mapping[str, Measure]) -> bool:
    """Not a level whose zero is arbitrary, another form of the price, or a mean of unlike rows."""
    name = measure.name
    if name in ("welfare", "consumer_surplus") and f"{name}_change" in measures:
        return False
    if name in ("welfare", "consumer_surplus"):
        # Where load has no value, these are minus a cost and minus a payment.
        is_told = ("production_cost" if name == "welfare" else "payment") in measures
        return not (is_told and np.all(measure.high <= 0))
    is_signed = name.startswith(("flow", "dc_flow", "shadow_price")) and len(measure.labels) > 1
    is_repeat = "price_hub" in measures and name.startswith("price") and bool(measure.dims)
    is_crowd = len(measure.labels) > _MOST_LINES and not name.startswith(("price", "spread"))
    return not (is_signed or is_repeat or is_crowd or name in ("price_energy", "price_congestion"))


def read(variable: xr.DataArray, selection: Mapping[str, object]) -> np.ndarray:
    """Part of a variable. A store is read only now, so only now can it prove damaged."""
    try:
        return variable.variable.isel(selection).values
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"the saved sweep is damaged, in {variable.name}: {error}") from error


def _mean_and_range(variable: xr.DataArray, swept: list[str], entries: int) -> list[np.ndarray]:
    total, count = np.zeros((2, entries))
    low, high = np.full((2, entries), np.nan)
    for slab in slabs(variable, swept) if entries else ():
        values = np.ascontiguousarray(read(variable, slab).reshape(-1, entries).T)
        known = np.isfinite(values)
        total, count = total + values.sum(1, where=known), count + known.sum(1)
        low = np.fmin(low, np.fmin.reduce(values, 1, where=known, initial=np.nan))
        high = np.fmax(high, np.fmax.reduce(values, 1, where=known, initial=np.nan))
    return [total / np.where(count > 0, count, np.nan), low, high]


def _labels(axes: Mapping[str, Iterable[object]]) -> list[str]:
    """Names stand alone; a number is given its dimension's name, as in "firm 0"."""
    labels = [""]
    for dim, own in axes.items():
        noun = "" if dim.endswith("_entry") else dim.replace("_", " ")
        names = [x if isinstance(x, str) else f"{noun} {x}".strip() for x in own]
        labels = [f"{head}, {name}" if head else name for head in labels for name in names]
    return labels


def _without_rounding(measures: list[Measure]) -> dict[str, Measure]:
    def size(measure: Measure) -> float:
        ends = abs(np.concatenate([measure.low, measure.high]))
        return ends.max(where=np.isfinite(ends), initial=0.0)

    def kind(measure: Measure) -> str:
        # CSV keeps no units, but a spread is a price there too.
        return measure.unit or ("$/MWh" if measure.name.startswith(("price", "spread")) else "")

    cleaned = {}
    for own in measures:
        alike = [other for other in measures if kind(other) == kind(own)] if kind(own) else [own]
        noise = _ROUNDING * max(map(size, alike))
        value, low, high = (np.where(abs(x) <= noise, 0.0, x) for x in own[5:8])
        cleaned[own.name] = own._replace(value=value, low=low, high=high, noise=noise)
    return cleaned
