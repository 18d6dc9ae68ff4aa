"""`compare`: two markets over the same scenarios, and what changes from one to the other."""

import os
from collections.abc import Sequence
from typing import Any

import xarray as xr

from diffmarket.analysis.comparison.matching import side_by_side
from diffmarket.analysis.comparison.sides import solve_sides
from diffmarket.analysis.sweeps.targets import Progress
from diffmarket.engine import inputs
from diffmarket.engine.market import Market
from diffmarket.engine.solve import prepared
from diffmarket.errors import InputError
from diffmarket.io.results import require_new_results_path, write_results
from diffmarket.io.study import Study, read_study


def compare(
    before: Market | Study | str | os.PathLike[str],
    after: Market | Study | str | os.PathLike[str],
    scenarios: Any = None,
    outputs: Sequence[str] | None = None,
    verify: bool = True,
    *,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Solve two markets over the same scenarios, and subtract the first from the second.

    Args:
        before, after: Each a market, a study or a study's path.
        scenarios: A table or its path, as for `sweep`. By default it is that of the first study
            that has one, and without any each market is solved as it is. A study's axes are unused.
        outputs: The names of those to keep; all by default.
        verify: Whether to run the deviation search at every point; true by default.
        out: A `.csv`, `.parquet`, `.nc` or `.zarr` path to save the result to as well.
        progress: `progress(done, total)` is called with counts of points, of both sides together.

    Returns:
        A dataset like that of `sweep`, whose first dimension, `case`, is "before", "after" and
        "change". Participants are matched by name. A change is NaN where either side has no answer
        or lacks the participant. The attribute `unanswered` counts the points of the first kind,
        and `notes` names the participants of the second.

    Example:
        >>> import diffmarket as dm
        >>> market = dm.TwoStage([0.1] * 4, [200], strategic="generators")
        >>> found = dm.compare(market, market.replace(demand=[400]))
        >>> print(found.price_day_ahead.to_series().round(2).to_dict())
        {'before': 7.5, 'after': 15.0, 'change': 7.5}
    """
    path = None if out is None else require_new_results_path(out)
    markets, tables = zip(_read("before", before), _read("after", after), strict=True)
    scenarios = next((table for table in (scenarios, *tables) if table is not None), None)
    names = None if outputs is None else inputs.name_list("outputs", outputs)
    results = side_by_side(*solve_sides(markets, scenarios, names, verify, progress))
    if path:
        write_results(results, path)
    return results


def _read(key: str, side: Any) -> tuple[Market, Any]:
    """A side's market, and its table of scenarios if it has one."""
    side = read_study(side) if isinstance(side, str | os.PathLike) else side
    if isinstance(side, Study):
        return prepared(side.market), side.scenarios
    if not isinstance(side, Market):
        raise InputError(f"{key} must be a market, a study or its path, not {type(side).__name__}")
    return prepared(side), None
