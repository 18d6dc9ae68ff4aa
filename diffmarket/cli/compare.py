"""`diffmarket compare`."""

from pathlib import Path
from typing import Annotated

import typer

import diffmarket as dm
from diffmarket.cli.common import (
    AsJson,
    Outputs,
    StudyName,
    Verify,
    load_study,
    print_json,
    progress_bar,
    tell,
)
from diffmarket.engine.display import aligned
from diffmarket.errors import InputError

_MOST_ROWS = 12


def compare(
    study: StudyName,
    other: Annotated[
        str | None, typer.Argument(metavar="[OTHER]", help="The study after the change.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change the second side. May be repeated."),
    ] = None,
    scenarios: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table, in place of the studies' own.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="An .html page, or a .csv, .parquet, .nc or .zarr."),
    ] = None,
    outputs: Outputs = None,
    title: Annotated[str | None, typer.Option(help="The page's heading.")] = None,
    as_json: AsJson = False,
    verify: Verify = True,
) -> None:
    """Show what changes from one study to another, or with --set, over the same scenarios."""
    from diffmarket.report import is_page_path, require_page_path
    from diffmarket.report.compared import Compared

    if other is None and not settings:
        raise InputError(
            "there is nothing to compare with: give a second study, or --set KEY=VALUE"
        )
    page = require_page_path(out) if out and is_page_path(out) else None
    before, after = load_study(study), load_study(other or study, settings)
    with progress_bar("compare") as report:
        saved = None if page else out
        results = dm.compare(
            before, after, scenarios, outputs or None, verify, out=saved, progress=report
        )
    if page:
        changes = ", ".join([after.path.stem] * bool(other) + (settings or []))
        heading = f"{before.path.stem} {'against' if other else 'with'} {changes}"
        dm.write_report(results, page, title=title or heading)
    if out:
        tell(f"wrote {out}")
    compared = Compared(results)
    if as_json:
        print_json(compared.to_dict())
    else:
        tables = [] if out else compared.tables(_MOST_ROWS)
        if text := "\n\n".join([*map(aligned, tables), "\n".join(compared.sentences())]).strip():
            print(text)
    if not compared.answered.any():
        raise typer.Exit(1)
