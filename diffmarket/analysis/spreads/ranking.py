"""Every location in a set of files, in order of its mean spread."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from diffmarket.analysis.spreads import display
from diffmarket.analysis.spreads.bootstrap import MeanIntervals
from diffmarket.analysis.spreads.distribution import positive_share
from diffmarket.analysis.spreads.matching import known_sign, match, spread_of
from diffmarket.errors import InputError
from diffmarket.io.operators import Hours, notes_of, read_each
from diffmarket.io.operators.export import PRICES


@dataclass(frozen=True, eq=False, repr=False)
class Ranking:
    """The spreads of all locations, the highest mean first."""

    table: pd.DataFrame
    """A row a location: `hours`, `unmatched_hours`, `mean_spread` with the `low` and `high` end of
    its 95% interval, `median_spread`, `positive_share`, `worst_spread` and `best_spread`."""
    left_out: dict[str, str]
    """The locations that could not be measured, each with the reason."""
    sign: str | None
    unit: str
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Plain Python values, as `--rank --json` prints them."""
        rest = {name: getattr(self, name) for name in ("left_out", "sign", "unit", "notes")}
        return {"locations": self.table.reset_index().to_dict("records"), **rest}

    def __repr__(self) -> str:
        return display.as_text(*display.of_ranking(self))

    def _repr_html_(self) -> str:
        return display.as_html(*display.of_ranking(self))


def rank_locations(
    files: Any, *, timezone: str | None = None, seed: int = 0, sign: str | None = None
) -> Ranking:
    """Measure the spread at every location in one pass over `files`, and rank them by its mean.

    Args:
        files, timezone, seed, sign: As for `spreads`.

    Returns:
        A `table` with a row a location, which holds what `spreads` gives there, and the locations
        that were `left_out`, with the reasons.

    Example:
        >>> import diffmarket as dm
        >>> import pandas as pd
        >>> hours = pd.date_range("2024-01-01", periods=48, freq="h", tz="UTC")
        >>> both = pd.DataFrame({"time": hours, "price_day_ahead": 32.0})
        >>> north = both.assign(location="North", price_real_time=31.0)
        >>> south = both.assign(location="South", price_real_time=29.0)
        >>> dm.rank_locations(pd.concat([north, south])).table.mean_spread.to_dict()
        {'South': 3.0, 'North': 1.0}
    """
    intervals, sign = MeanIntervals(seed), known_sign(sign)
    locations, counts = read_each(files, timezone)
    rows, left_out, currencies = {}, {}, {}
    for name, read in locations.items():
        try:
            hours = read()
            rows[name] = _row(hours, sign, intervals)
        except InputError as error:
            left_out[name] = str(error)
        else:
            currencies[hours.currency] = name
    if not rows:
        raise InputError(f"no location can be measured: {next(iter(left_out.values()))}")
    currencies.pop(None, None)
    if len(currencies) > 1:
        where = " and ".join(f"{name} ({currency})" for currency, name in currencies.items())
        raise InputError(f"the prices are in different currencies: {where}")
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("location")
    table = table.sort_values(["mean_spread", "location"], ascending=[False, True])
    return Ranking(table, left_out, sign, f"{next(iter(currencies), '$')}/MWh", notes_of(counts))


def _row(hours: Hours, sign: str | None, intervals: MeanIntervals) -> dict[str, float]:
    matched = match(hours, PRICES)
    spread = spread_of(hours.values, sign)[matched.which]
    low, high = intervals.of(spread, hours.local_time[matched.which])
    return {
        "hours": len(spread),
        "unmatched_hours": sum(matched.unmatched.values()),
        "mean_spread": spread.mean(),
        "low": low,
        "high": high,
        "median_spread": float(np.median(spread)),
        "positive_share": positive_share(spread),
        "worst_spread": spread.min(),
        "best_spread": spread.max(),
    }
