"""A sweep over a table of scenarios alone, such as the hours of a year, read by rows."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from diffmarket.analysis.scenarios import SCENARIO, TIME
from diffmarket.engine.display import without_rounding
from diffmarket.engine.status import is_answer
from diffmarket.formats.stamps import HOUR, TIME_ZONE
from diffmarket.io.flat import sweep_dims
from diffmarket.io.slabs import status_codes
from diffmarket.report import words
from diffmarket.report.charts import mean_of
from diffmarket.report.measures import read

_MOST_CELLS = 2**21
PRICES = "price", "price_day_ahead", "price_real_time"


class MeanPrice(NamedTuple):
    """Each row's one price and its weight among the rows. `name` says how both were found."""

    name: str
    by_row: np.ndarray
    weight: np.ndarray

    @property
    def mean(self) -> float:
        known = np.isfinite(self.by_row) & np.isfinite(self.weight)
        total = self.weight[known].sum()
        return float(self.by_row[known] @ self.weight[known] / total) if total else np.nan


class Series:
    """`noun` is what a row is called, and `hours` how long it lasts, if the rows have times."""

    def __init__(self, results: xr.Dataset) -> None:
        self.results = results
        self.answered = is_answer(status_codes(read(results.status, {})))
        self.count = int(self.answered.sum())
        self.times, self.zone, self.hours, self.noun = None, "", None, "scenario"
        dated = (results[x] for x in (SCENARIO, TIME) if x in results.coords)
        if (times := next((x for x in dated if x.dtype.kind == "M"), None)) is not None:
            self.times, self.zone = pd.DatetimeIndex(times.values), times.attrs.get(TIME_ZONE, "")
            steps = np.diff(np.unique(times.values)) / np.timedelta64(HOUR, "s")
            # Clocks repeat an hour a year. Any more repeats are scenarios of one time.
            if len(steps) and len(times) - len(steps) <= 2 + len(times) // 8000:
                self.hours = float(np.median(steps)) if np.median(steps) <= 1 else None
                self.noun = "hour" if self.hours == 1 else "period"

    @classmethod
    def of(cls, results: xr.Dataset | None) -> "Series | None":
        if results is None:
            return None
        dims = sweep_dims(results)
        if not dims:
            return cls(results.expand_dims(SCENARIO))
        others = {dim: 0 for dim in dims if dim != SCENARIO}
        if SCENARIO not in dims or any(results.sizes[dim] > 1 for dim in others):
            return None
        return cls(results.isel(others))

    def has(self, *names: str) -> bool:
        return all(name in self.results.data_vars for name in names)

    def blocks(self, *names: str) -> Iterator[list[np.ndarray]]:
        """The variables as (rows, entries), some rows at a time, since a store may be vast."""
        variables = [self.results[name].transpose(SCENARIO, ...) for name in names]
        widths = [math.prod(variable.shape[1:]) for variable in variables]
        size, step = len(self.answered), max(1, _MOST_CELLS // max(1, sum(widths)))
        for start in range(0, size, step):
            rows = {SCENARIO: slice(start, stop := min(start + step, size))}
            pairs = zip(variables, widths, strict=True)
            yield [read(x, rows).reshape(stop - start, width) for x, width in pairs]

    def by_row(self, function: Callable[..., np.ndarray], *names: str) -> np.ndarray:
        return np.concatenate([function(*block) for block in self.blocks(*names)])

    def by_entry(self, function: Callable[..., np.ndarray], *names: str) -> np.ndarray:
        """The sum of `function` over the rows, without its NaN."""
        return np.sum([np.nansum(function(*block), axis=0) for block in self.blocks(*names)], 0)

    def total(self, name: str) -> np.ndarray:
        """Each row's sum over the entries of a variable."""
        return np.where(self.answered, self.by_row(lambda x: np.nansum(x, axis=1), name), np.nan)

    @cached_property
    def price(self) -> MeanPrice | None:
        """Weighted by the load that is served, if the outputs show that."""
        equal = np.ones(len(self.answered))
        if self.has("price_hub"):
            load = self.total("consumption") if self.has("consumption") else equal
            return MeanPrice("load-weighted price", self.total("price_hub"), load)
        name = next((name for name in PRICES if self.has(name)), None)
        if name is None:
            return None
        if self.has("price", "payment") and self.results.payment.ndim > 1:
            with np.errstate(all="ignore"):
                load = self._served()
                if np.isfinite(load[self.answered]).all():
                    return MeanPrice(
                        "load-weighted price", without_rounding(self.total("payment") / load), load
                    )
        title = words.price(name) + " over all buses" * (self.results[name].ndim > 1)
        return MeanPrice(title, without_rounding(self.by_row(lambda x: mean_of(x, 1), name)), equal)

    def _served(self) -> np.ndarray:
        """A payment over its price. At a price of zero the balance of supply has to tell."""
        load = self.by_row(
            lambda price, paid: np.where(np.isnan(price), 0.0, paid / price).sum(axis=1),
            "price",
            "payment",
        )
        if np.isfinite(load).all() or not self.has("dispatch"):
            return load
        supply = self.total("dispatch") - (self.total("spill") if self.has("spill") else 0)
        return np.where(np.isfinite(load), load, supply)

    def rows(self, count: int) -> str:
        return words.count(int(count), self.noun)

    def share(self, count: int) -> str:
        """So many of the answered rows."""
        if count == self.count:
            return f"all {self.rows(count)}"
        return f"{int(count):,} of {self.rows(self.count)}"

    def label(self, row: int) -> str:
        if self.times is None:
            return f"scenario {words.label(self.results[SCENARIO].values[[row]].tolist()[0])}"
        time = self.times[row]
        return f"{time.day} {time:%b %Y, %H:%M} {self.zone}".strip()

    def when(self, row: int) -> str:
        return f"{'in' if self.times is None else 'on'} {self.label(row)}"

    def money(self, mean: float) -> str:
        """A mean in $/h: as a total if the rows have a length."""
        return words.money(mean * self.count * self.hours) if self.hours else words.rate(mean)
