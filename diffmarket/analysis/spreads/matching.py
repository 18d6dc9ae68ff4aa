"""The hours in which both markets have a value, and the spread in each."""

from typing import NamedTuple

import numpy as np

from diffmarket.errors import InputError, listed, unknown
from diffmarket.io.operators import Hours
from diffmarket.io.operators.export import DEMANDS, PRICES, WORDS

TABLE_SIGN, PAPER_SIGN = "da-rt", "rt-da"
SIGNS = {TABLE_SIGN: "day-ahead minus real-time", PAPER_SIGN: "real-time minus day-ahead"}


class Matched(NamedTuple):
    which: np.ndarray
    """Which hours have both prices or, in files without prices, both demands."""
    unmatched: dict[str, int]
    missing: int


def known_sign(sign: object) -> str | None:
    if sign is not None and str(sign).lower() not in SIGNS:
        raise unknown("sign", sign, SIGNS)
    return None if sign is None else str(sign).lower()


def higher_price(sign: str | None) -> str:
    """The market whose price is the higher where a spread is above zero."""
    return "real time" if sign == PAPER_SIGN else "day-ahead"


def spread_of(values: dict[str, np.ndarray], sign: str | None) -> np.ndarray:
    first, second = PRICES[::-1] if sign == PAPER_SIGN else PRICES
    return values[first] - values[second]


def match(hours: Hours, pair: tuple[str, str] | None = None) -> Matched:
    """The hours that have both of a pair, and the others counted by cause."""
    pair = pair or (PRICES if any(name in hours.values for name in PRICES) else DEMANDS)
    for name in pair:
        if name not in hours.values:
            others = f" Files without it hold {listed(hours.others)}." if hours.others else ""
            raise InputError(
                f"the files hold no {WORDS[name]}s for {hours.location}, "
                f"only {_holdings(hours)}.{others}"
            )
    day_ahead, real_time = (~np.isnan(hours.values[name]) for name in pair)
    both, partial = day_ahead & real_time, hours.partial[pair[0]] | hours.partial[pair[1]]
    if not both.any():
        raise InputError(
            f"no hour has both markets for {hours.location}: the files hold {_holdings(hours)}"
        )
    unmatched = {
        "day_ahead_only": int(np.sum(day_ahead & ~real_time & ~partial)),
        "real_time_only": int(np.sum(real_time & ~day_ahead & ~partial)),
        "incomplete": int(partial.sum()),
    }
    first, last = hours.start[both][[0, -1]]
    held = hours.start[day_ahead | real_time | partial]
    span = (last - first) // np.timedelta64(1, "h") + 1
    return Matched(both, unmatched, int(span - np.sum((held >= first) & (held <= last))))


def _holdings(hours: Hours) -> str:
    def holding(name: str) -> str:
        dates = hours.local_time[~np.isnan(hours.values[name])].astype("M8[D]")
        if not dates.size:
            return f"{WORDS[name]}s that cover no whole hour"
        return f"{WORDS[name]}s from {dates.min()} to {dates.max()}"

    return " and ".join(map(holding, hours.values))
