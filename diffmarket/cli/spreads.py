"""`diffmarket spreads`."""

from pathlib import Path
from typing import Annotated

import typer

from diffmarket.analysis.spreads import spreads as measure
from diffmarket.cli.common import AsJson, print_json, tell


def spreads(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="Exports of NYISO, PJM, ISO New England or CAISO, zip archives or folders of "
            "them, or plain tables, in any order.",
        ),
    ],
    location: Annotated[
        str | None, typer.Option(metavar="NAME", help="A zone or node, if the files hold several.")
    ] = None,
    split: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="Compare before and after a day, such as 2011-02-01."),
    ] = None,
    timezone: Annotated[
        str | None,
        typer.Option(metavar="ZONE", help="A plain table's time zone, such as America/Chicago."),
    ] = None,
    seed: Annotated[int, typer.Option(help="Seeds the bootstrap.")] = 0,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the profiles: .png, .svg or .pdf.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Measure day-ahead minus real-time prices from operators' files."""
    if plot:
        from diffmarket.report.spreads import require_picture, save_spreads

        require_picture(plot)
    result = measure(files, location, split=split, timezone=timezone, seed=seed)
    if plot:
        save_spreads(result, plot)
        tell(f"wrote {plot}")
    if as_json:
        print_json(result.to_dict())
    else:
        print(result)
