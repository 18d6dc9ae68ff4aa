"""Arguments and printing that the commands share."""

import dataclasses
import json
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Annotated, Any

import typer

from diffmarket.engine.parameters import Resolver
from diffmarket.errors import InputError, clipped
from diffmarket.formats.documents import parse_document
from diffmarket.io.study import Study, read_study

StudyName = Annotated[
    str,
    typer.Argument(
        metavar="STUDY", help="A study file, a shipped example's name, or a PyPSA network."
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a parameter. May be repeated."),
]
Outputs = Annotated[
    list[str] | None,
    typer.Option("--output", metavar="NAME", help="Keep only this output. May be repeated."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print strict JSON alone.")]
Verify = Annotated[bool, typer.Option(help="Run the deviation search.")]


def load_study(name: str, settings: list[str] | None = None) -> Study:
    """The study, with the changes of `--set` made to its market."""
    study = read_study(name)
    if not settings:
        return study
    resolver = Resolver(study.market)
    changes = dict(_setting(text, resolver) for text in settings)
    return dataclasses.replace(study, market=study.market.replace(changes))


def _cut(text: str, resolver: Resolver) -> int:
    """Where the key ends. A name may hold `=` too, so the longest address wins."""
    signs = [place for place, letter in enumerate(text) if letter == "="]
    for place in reversed(signs[1:]):
        with suppress(InputError):
            if resolver.find(text[:place].strip()):
                return place
    return signs[0] if signs else len(text)


def _setting(text: str, resolver: Resolver) -> tuple[str, Any]:
    """A value is written as in a study file, except that a word needs no quotes."""
    cut = _cut(text, resolver)
    key, value = text[:cut].strip(), text[cut + 1 :].strip()
    if not key or not value:
        raise InputError(f"--set takes KEY=VALUE, not {text!r}")
    try:
        return key, parse_document(f"value = {value}", is_json=False)["value"]
    except InputError as error:
        if value.startswith(("[", "{")):
            raise InputError(f"--set {clipped(key)}: {error}") from None
        try:
            return key, float(value)
        except ValueError:
            return key, value


def print_json(content: Any) -> None:
    """Strict JSON on standard output, with null for NaN and infinities."""
    print(json.dumps(_strict(content), indent=2, allow_nan=False))


def _strict(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def tell(message: str) -> None:
    """A line for the person running the command, kept out of standard output."""
    print(message, file=sys.stderr)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on standard error, and the `report(done, total)` that moves it."""
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn(label),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    bar = progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
    task = bar.add_task(label, total=None)

    def report(done: int, total: int) -> None:
        # Started by the first report, so that an error in the input comes with no bar.
        bar.start()
        bar.update(task, completed=done, total=total)

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()
