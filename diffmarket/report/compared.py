"""A comparison's means, as tables and as plain numbers."""

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr

from diffmarket.analysis.comparison.matching import CASE, CASES
from diffmarket.engine import display
from diffmarket.engine.display import Table
from diffmarket.engine.status import is_answer
from diffmarket.io.slabs import count_statuses, status_codes
from diffmarket.report import words
from diffmarket.report.measures import Measure, measures_of_sweep

# Two solves of one market can differ by this many times a measure's own rounding.
_SAME = 100


class Compared:
    """`before`, `after` and `change` are means over the points that both sides answer.

    `sides` has the three datasets, which are blank at the other points.
    """

    def __init__(self, results: xr.Dataset) -> None:
        self.results = results
        status = results.status.sel({CASE: "change"}, drop=True)
        self.answered = np.asarray(is_answer(status_codes(status.values)))
        self.sides = [results.sel({CASE: case}, drop=True) for case in CASES]
        if not self.answered.all():
            both = status.copy(data=self.answered)
            for i, side in enumerate(self.sides):
                kept = {k: x.where(both) for k, x in side.items() if x.dtype.kind == "f"}
                self.sides[i] = side.assign(kept | {"status": status})
        self.before, self.after, change = map(measures_of_sweep, self.sides)
        self.change = {name: self._without_rounding(m) for name, m in change.items()}

    def _without_rounding(self, change: Measure) -> Measure:
        noise = _SAME * max(side[change.name].noise for side in (self.before, self.after))
        value, low, high = (np.where(abs(x) <= noise, 0.0, x) for x in change[5:8])
        return change._replace(value=value, low=low, high=high, noise=noise)

    def statuses(self, case: str) -> Counter[str]:
        return count_statuses(self.results.sel({CASE: [case]}))

    def labels(self, name: str) -> list[str]:
        """An output's entries, with those marked that one side lacks."""
        old, new = (~np.isnan(side[name].value) for side in (self.before, self.after))
        marks = np.where(old == new, "", np.where(old, " (before only)", " (after only)"))
        return [f"{x}{mark}" for x, mark in zip(self.change[name].labels, marks, strict=True)]

    def gain(self, name: str) -> np.ndarray:
        """The change, in which a participant counts as zero on a side that lacks it."""
        old, new = (np.nan_to_num(side[name].value) for side in (self.before, self.after))
        change = self.change[name].value
        return np.where(np.isnan(change), new - old, change)

    def gaps(self) -> list[str]:
        """A sentence on the points without a change, if there are any."""
        size, count = self.answered.size, int((~self.answered).sum())
        causes = ", ".join(
            f"{f'{n:,} ' * (size > 1)}{status} {case}"
            for case in CASES[:2]
            for status, n in self.statuses(case).items()
            if status not in ("solved", "unverified")
        )
        if size == 1:
            return [f"There is no change to show: the market is {causes}."] * count
        lack = f"{count:,} of {size:,} points {'lack' if count > 1 else 'lacks'} an answer"
        return [f"{lack} on one side or both, and both sides leave them out: {causes}."] * bool(
            count
        )

    def sentences(self) -> list[str]:
        count = int(self.answered.sum())
        means = [f"Means over {words.count(count, 'point')}."] * (
            self.answered.size > 1 and count > 0
        )
        notes = str(self.results.attrs.get("notes", "")).splitlines()
        return [*means, *self.gaps(), *(f"Note: {note}" for note in notes)]

    def tables(self, most_rows: int) -> list[Table]:
        """The single numbers, and then the largest changes of each list."""

        def cells(name: str, i: int) -> list[str]:
            old, new, change = (x[name].value[i] for x in (self.before, self.after, self.change))
            return [
                *map(display.number, (old, new)),
                "+" * bool(change > 0) + display.number(change),
            ]

        single = [[k, *cells(k, 0), m.unit] for k, m in self.change.items() if not m.dims]
        tables = [Table(["output", *CASES, "unit"], single)]
        for name, m in self.change.items():
            if not m.dims:
                continue
            alone = np.isnan(self.before[name].value) != np.isnan(self.after[name].value)
            size = np.where(alone, np.inf, np.nan_to_num(abs(m.value)))
            shown, labels = np.sort(np.argsort(-size, kind="stable")[:most_rows]), self.labels(name)
            rows = [[labels[i], *cells(name, i)] for i in shown]
            if len(labels) > most_rows:
                rows.append([f"{len(labels) - most_rows:,} more, which change less", "", "", ""])
            if size.any():
                tables.append(Table([words.with_unit(name, m.unit), *CASES], rows))
        return [table for table in tables if table.rows and self.answered.any()]

    def to_dict(self) -> dict[str, Any]:
        """Each case's outputs in the form of `Result.to_dict`, and the counts of points."""

        def shaped(m: Measure) -> Any:
            values = m.value.reshape([self.results.sizes[dim] for dim in m.dims]).tolist()
            keyed = m.dims and self.results[m.dims[0]].attrs.get("keyed")
            return dict(zip(m.keys, values, strict=True)) if keyed else values

        means = zip(CASES, (self.before, self.after, self.change), strict=True)
        return {
            "points": self.answered.size,
            "unanswered": int((~self.answered).sum()),
            "statuses": {case: dict(self.statuses(case)) for case in CASES},
            **{case: {name: shaped(m) for name, m in own.items()} for case, own in means},
            "units": {name: m.unit for name, m in self.change.items()},
            "notes": str(self.results.attrs.get("notes", "")).splitlines(),
        }
