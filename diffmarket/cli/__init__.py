"""The `diffmarket` command. Exit status: 0 answered, 1 no answer, 2 bad input."""

import gc
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated

import typer

from diffmarket import __version__
from diffmarket.cli.cache import cache_compilations
from diffmarket.cli.calibrate import calibrate
from diffmarket.cli.compare import compare
from diffmarket.cli.example import example
from diffmarket.cli.optimize import optimize
from diffmarket.cli.report import report
from diffmarket.cli.sensitivity import sensitivity
from diffmarket.cli.solve import solve
from diffmarket.cli.spreads import spreads
from diffmarket.cli.sweep import sweep
from diffmarket.cli.waiting import Announcer
from diffmarket.errors import InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    example,
    solve,
    sensitivity,
    sweep,
    compare,
    optimize,
    calibrate,
    spreads,
    report,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"diffmarket {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Equilibria of two-settlement electricity markets, with exact derivatives.

    To begin, run: diffmarket solve two-stage
    """


def main() -> None:
    """The entry point."""
    # Importing and tracing make millions of objects that live on, and the collector's usual pace
    # would spend a quarter of that time looking at them.
    gc.set_threshold(50_000)
    cache_compilations()
    Announcer().listen()
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    sys.exit(run(sys.argv[1:]))


def run(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit status."""
    try:
        try:
            app(list(arguments), prog_name="diffmarket")
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except SystemExit as end:
        return int(end.code or 0)
    except BrokenPipeError:  # a reader such as `head` has seen enough
        _abandon_output()
        return 1
    except (InputError, OSError) as error:
        _abandon_output()
        with suppress(OSError):
            print(f"error: {_cause(error)}", file=sys.stderr)
        return 2
    return 0


def _cause(error: Exception) -> str:
    if not isinstance(error, OSError):
        return str(error)
    return f"{error.filename or 'cannot write the output'}: {error.strerror or error}"


def _abandon_output() -> None:
    """Python would try again as it exits to write what is left, and then set another status."""
    try:
        if sys.stdout:
            sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
