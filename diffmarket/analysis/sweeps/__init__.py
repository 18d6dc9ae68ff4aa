"""`sweep`: a market solved over a grid of parameters, a table of scenarios, or both."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import xarray as xr

from diffmarket.analysis.sweeps.cluster import connected, run_on_cluster
from diffmarket.analysis.sweeps.local import run_locally
from diffmarket.analysis.sweeps.plan import Plan
from diffmarket.analysis.sweeps.targets import Progress, Runner, into_memory, into_store
from diffmarket.engine import inputs
from diffmarket.engine.market import Market
from diffmarket.io.results import require_results_path, write_results
from diffmarket.io.store import is_store_path


def sweep(
    market: Market,
    axes: Mapping[str, Any] | None = None,
    *,
    scenarios: Any = None,
    outputs: Sequence[str] | None = None,
    wrt: Sequence[str] = (),
    verify: bool = True,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Solve the market at every point of the product of `axes` and the rows of `scenarios`.

    Args:
        market: Any market.
        axes: Values by address, in each parameter's own unit; none by default.
        scenarios: A table or its path, with a column a parameter; none by default.
        outputs: The names of those to keep; all by default.
        wrt: Addresses in which to differentiate each output; none by default.
        verify: Whether to run the deviation search at every point; true by default.
        out: A path to save the results to as well. A `.zarr` store is written chunk by chunk, is
            resumed by the same call, and comes back opened lazily; `.csv`, `.parquet` and `.nc` are
            written at the end.
        client: A `distributed.Client`, or a scheduler's address, whose workers solve the chunks. By
            default this process does, on all its cores.
        progress: `progress(done, total)` is called with counts of points as the sweep advances.

    Returns:
        A dataset with `status`, `regret`, a variable for each output, and
        `d_<output>_d_<parameter>` for each address in `wrt`. Points without an answer hold NaN.
        `kink` is true where one of those outputs is not unique or has one-sided derivatives.

    Example:
        >>> import diffmarket as dm
        >>> market = dm.TwoStage([0.1] * 4, [332], strategic="generators")
        >>> swept = dm.sweep(market, {"demand[0]": [200, 400, -1]})
        >>> print(swept.status.values, swept.price_day_ahead.values.round(2))
        ['solved' 'solved' 'invalid'] [ 7.5 15.   nan]
    """
    path = None if out is None else require_results_path(out)
    progress = inputs.reporter(progress)
    plan = Plan(market, axes, scenarios, outputs, wrt, verify)
    with ExitStack() as stack:
        run: Runner = run_locally
        if client is not None:
            run = partial(run_on_cluster, stack.enter_context(connected(client)))
        if path and is_store_path(path):
            return into_store(plan, run, progress, path)
        results = into_memory(plan, run, progress)
    if path:
        write_results(results, path)
    return results
