"""`diffmarket spreads`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import diffmarket as dm
from diffmarket.cli.common import AsJson, print_json, tell
from diffmarket.errors import InputError


def spreads(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="Exports of NYISO, PJM, ISO New England, CAISO, ERCOT, MISO or SPP, zip archives "
            "or folders of them, saved frames of gridstatus, or plain tables, in any order.",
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
    rank: Annotated[
        bool, typer.Option("--rank", help="Rank all locations by their mean spread.")
    ] = False,
    sign: Annotated[
        str | None,
        typer.Option(
            metavar="da-rt|rt-da",
            help="One sign for the table and the plot. Without it the table is day-ahead minus "
            "real-time, and the plot the reverse.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a report too: one .html page.")
    ] = None,
) -> None:
    """Measure day-ahead minus real-time prices from operators' files."""
    result: Any
    if out:
        from diffmarket.report import require_page_path

        require_page_path(out)
    if rank:
        if location or split or plot:
            raise InputError(
                "--rank covers all locations: --location, --split and --plot are for one"
            )
        result = dm.rank_locations(files, timezone=timezone, seed=seed, sign=sign)
    else:
        if plot:
            from diffmarket.report.spreads import require_picture, save_spreads

            require_picture(plot)
        result = dm.spreads(files, location, split=split, timezone=timezone, seed=seed, sign=sign)
        if plot:
            save_spreads(result, plot)
            tell(f"wrote {plot}")
    if out:
        dm.write_report(result, out)
        tell(f"wrote {out}")
    if as_json:
        print_json(result.to_dict())
    else:
        print(result)
