"""`diffmarket calibrate`."""

from pathlib import Path
from typing import Annotated

import typer

import diffmarket as dm
from diffmarket.cli.common import AsJson, Settings, StudyName, load_study, print_json, progress_bar
from diffmarket.engine.inputs import table
from diffmarket.errors import InputError


def calibrate(
    study: StudyName,
    observed: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Observations, in place of the study's.")
    ] = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Fit parameters to observed prices, spreads or quantities."""
    loaded = load_study(study, settings)
    if not loaded.calibrate:
        raise InputError(
            f"{loaded.path} has no [calibrate] table. It takes observed and over; "
            "see: diffmarket example calibration"
        )
    task = loaded.calibrate | ({"observed": observed} if observed else {})
    task = table("[calibrate]", task, ["observed", "over"], ["noise", "starts"])
    with progress_bar("starts") as report:
        fit = dm.calibrate(loaded.market, **task, progress=report)
    if as_json:
        print_json(fit.to_dict())
    else:
        print(fit)
    raise typer.Exit(0 if fit.status == "solved" else 1)
