"""The `diffmarket` command. Exit status: 0 answered, 1 no answer, 2 bad input."""

import os
import sys
from collections.abc import Sequence
from typing import Annotated

import jax
import platformdirs
import typer

from diffmarket import __version__
from diffmarket.cli.calibrate import calibrate
from diffmarket.cli.example import example
from diffmarket.cli.optimize import optimize
from diffmarket.cli.report import report
from diffmarket.cli.sensitivity import sensitivity
from diffmarket.cli.solve import solve
from diffmarket.cli.spreads import spreads
from diffmarket.cli.sweep import sweep
from diffmarket.errors import InputError

_CACHE_BYTES = 2**30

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
    _cache_compilations()
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    sys.exit(run(sys.argv[1:]))


def run(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit status."""
    try:
        app(list(arguments), prog_name="diffmarket")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except SystemExit as end:
        return int(end.code or 0)
    return 0


def _cache_compilations() -> None:
    """Keep compiled code between runs, unless JAX's own settings already say where, or not to."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        folder = platformdirs.user_cache_path("diffmarket", ensure_exists=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
