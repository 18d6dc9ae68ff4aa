"""What a mean hides: the quantiles and extremes of hourly spreads, and how many are positive."""

from typing import Any

import numpy as np
import pandas as pd

from diffmarket.io.operators.export import PRICES

LEVELS = 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99
_EXTREME_HOURS = 5
_ROUNDING = 1e-9
"""A mean of intervals may differ by so much from the price that each of them has."""


def positive_share(spread: np.ndarray) -> float:
    return float(np.mean(spread > _ROUNDING))


def distribution(table: pd.DataFrame) -> dict[str, Any]:
    """These fields of `Statistics`, for a table of matched hours."""
    if "spread" not in table:
        return _fields(np.full(len(LEVELS), np.nan), np.nan)
    spread = table["spread"].to_numpy()
    worst, best = (np.argsort(x, kind="stable")[:_EXTREME_HOURS] for x in (spread, -spread))
    ends = {"worst_hours": _records(table.iloc[worst]), "best_hours": _records(table.iloc[best])}
    return _fields(np.quantile(spread, LEVELS), positive_share(spread)) | ends


def difference(after: dict[str, Any], before: dict[str, Any]) -> dict[str, Any]:
    quantiles = np.array([after["quantiles"][x] - before["quantiles"][x] for x in LEVELS])
    return _fields(quantiles, after["positive_share"] - before["positive_share"])


def _fields(values: np.ndarray, share: float) -> dict[str, Any]:
    quantiles = dict(zip(LEVELS, values.tolist(), strict=True))
    return {
        "median_spread": quantiles[0.5],
        "quantiles": quantiles,
        "positive_share": share,
        "worst_hours": [],
        "best_hours": [],
    }


def _records(hours: pd.DataFrame) -> list[dict[str, Any]]:
    return hours[["local_time", *PRICES, "spread"]].to_dict("records")
