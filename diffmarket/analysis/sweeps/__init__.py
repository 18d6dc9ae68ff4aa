"""`sweep`: a market solved over a grid of parameters, a table of scenarios, or both."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import xarray as xr

from diffmarket.analysis.sweeps.local import run_in_memory
from diffmarket.analysis.sweeps.plan import Plan
from diffmarket.engine.market import Market


def sweep(
    market: Market,
    axes: Mapping[str, Any] | None = None,
    *,
    scenarios: Any = None,
    outputs: Sequence[str] | None = None,
    wrt: Sequence[str] = (),
    verify: bool = True,
    progress: Callable[[int, int], None] | None = None,
) -> xr.Dataset:
    """Solve the market at every point of the product of `axes` and the rows of `scenarios`.

    `axes` maps addresses to values. `scenarios` is a table or its path, with a column a parameter.
    The dataset has `status`, `regret`, a variable for each output (or those in `outputs`), and
    `d_<output>_d_<parameter>` for each address in `wrt`. Points without an answer hold NaN.
    `progress(done, total)` is called with counts of points as the sweep advances.
    """
    return run_in_memory(Plan(market, axes, scenarios, outputs, wrt, verify), progress)
