"""`diffmarket report`."""

from pathlib import Path
from typing import Annotated

import typer

import diffmarket as dm
from diffmarket.cli.common import Settings, load_study, progress_bar, tell
from diffmarket.cli.compiling import quick_emitters, unoptimised_if_small
from diffmarket.errors import InputError


def report(
    source: Annotated[
        str,
        typer.Argument(
            metavar="STUDY_OR_RESULTS",
            help="A study file, a shipped example's name, or a saved sweep.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The page to write.")] = Path(
        "report.html"
    ),
    outputs: Annotated[
        list[str] | None,
        typer.Option("--output", metavar="NAME", help="Plot this output. May be repeated."),
    ] = None,
    title: Annotated[str | None, typer.Option(help="The page's heading.")] = None,
    settings: Settings = None,
    sweep: Annotated[bool, typer.Option(help="Run the study's [sweep].")] = True,
) -> None:
    """Turn a study or a saved sweep into one HTML page that works offline."""
    from diffmarket.report.subject import Subject, is_saved_sweep

    is_saved = is_saved_sweep(source)
    if is_saved and settings:
        raise InputError(f"--set changes a study, but {source} is a saved sweep")
    with quick_emitters():
        subject = Subject.of(source if is_saved else load_study(source, settings), outputs)
        if not sweep:
            subject.study = None
        with unoptimised_if_small(subject), progress_bar("sweep") as subject.progress:
            dm.write_report(subject, out, title=title)
    tell(f"wrote {out}")
    if subject.result is not None and not subject.answered:
        tell(f"{subject.result.status}: {subject.result.message}")
        raise typer.Exit(0 if subject.statuses else 1)
