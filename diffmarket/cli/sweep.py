"""`diffmarket sweep`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

import diffmarket as dm
from diffmarket.cli.common import (
    Outputs,
    Settings,
    StudyName,
    Verify,
    load_study,
    progress_bar,
    tell,
)
from diffmarket.engine.display import Table, aligned, moment, number
from diffmarket.engine.status import NAMES
from diffmarket.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_MOST_ROWS = 40
_MOST_OUTPUTS = 5


def sweep(
    study: StudyName,
    scenarios: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table, in place of the study's own.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A .csv, .parquet or .nc file, or a .zarr store, which the same command resumes.",
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Solve on the Dask cluster with this scheduler."),
    ] = None,
    outputs: Outputs = None,
    wrt: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Add derivatives in this parameter. May be repeated."),
    ] = None,
    settings: Settings = None,
    verify: Verify = True,
) -> None:
    """Solve a study over its [sweep] grid, a table of scenarios, or both."""
    from diffmarket.io.slabs import count_statuses

    loaded = load_study(study, settings)
    table = scenarios or loaded.scenarios
    if not loaded.sweep and table is None:
        raise InputError(f"{loaded.path} has no [sweep] table: add one, or pass --scenarios FILE")
    with progress_bar("sweep") as report:
        results = dm.sweep(
            loaded.market,
            loaded.sweep,
            scenarios=table,
            outputs=outputs or None,
            wrt=wrt or (),
            verify=verify,
            out=out,
            client=scheduler,
            progress=report,
        )
    if out is None:
        print(aligned(_preview(results, every_output=bool(outputs))))
        tell("Add --out FILE.csv to save every point and output.")
    else:
        tell(f"wrote {out}")
    for note in results.attrs.get("notes", "").splitlines():
        tell(f"Note: {note}")
    counts = count_statuses(results)
    listed = ", ".join(f"{counts[name]:,} {name}" for name in NAMES if counts[name])
    print(f"{counts.total():,} points: {listed}")


def _preview(results: "xr.Dataset", every_output: bool) -> Table:
    """Evenly spaced points, with the first few outputs that are single numbers."""
    from diffmarket.formats.stamps import TIME_ZONE
    from diffmarket.io.flat import sweep_dims

    dims, status = sweep_dims(results), results.status
    single = [str(k) for k, v in results.items() if v.dims == status.dims and "units" in v.attrs]
    names = [name for name in single if name != "regret"][: None if every_output else _MOST_OUTPUTS]
    dated = [str(name) for name, labels in results.coords.items() if labels.dtype.kind == "M"]
    units = {name: results[name].attrs.get(TIME_ZONE) for name in (*dims, *dated, "status")}
    units |= {name: results[name].units for name in names}
    rows = []
    for point in range(0, status.size, -(-status.size // _MOST_ROWS)):
        place = {}
        for dim in reversed(dims):
            point, place[dim] = divmod(point, results.sizes[dim])
        cells = (results[name].variable.isel(place, missing_dims="ignore") for name in units)
        rows.append([_cell(cell.values) for cell in cells])
    return Table([f"{name} ({unit})" if unit else name for name, unit in units.items()], rows)


def _cell(value: np.ndarray) -> str:
    if value.dtype.kind == "M":
        return moment(value.flat[0])
    return number(value.item()) if isinstance(value.item(), float) else str(value.item())
