"""`diffmarket optimize`."""

from pathlib import Path
from typing import Annotated

import typer

import diffmarket as dm
from diffmarket.cli.common import AsJson, Settings, StudyName, load_study, print_json, progress_bar
from diffmarket.engine.display import aligned, tables
from diffmarket.engine.inputs import table
from diffmarket.errors import InputError

_OPTIONAL = ("maximize", "minimize", "limits", "scenarios", "starts")


def optimize(
    study: StudyName,
    scenarios: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Optimise the mean over this table's rows.")
    ] = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Find the parameters that make an output greatest or least."""
    loaded = load_study(study, settings)
    if not loaded.optimize:
        raise InputError(
            f"{loaded.path} has no [optimize] table. It takes maximize or minimize, and over; "
            "see: diffmarket example design"
        )
    task = table("[optimize]", loaded.optimize, ["over"], _OPTIONAL)
    task |= {"scenarios": scenarios} if scenarios else {}
    with progress_bar("starts") as report:
        design = dm.optimize(loaded.market, **task, progress=report)
    if as_json:
        print_json(design.to_dict())
    else:
        alone = design.result is not None and "scenarios" not in task
        outputs = tables(design.result) if alone else []
        print("\n\n".join([str(design), *map(aligned, outputs)]))
    raise typer.Exit(0 if design.status == "solved" else 1)
