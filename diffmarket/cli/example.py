"""`diffmarket example`."""

from pathlib import Path
from typing import Annotated

import typer

from diffmarket.cli.common import tell
from diffmarket.io.examples import copy_examples, example_path, examples


def example(
    name: Annotated[str | None, typer.Argument(help="The example; leave out for all.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Copy its files into this folder.")
    ] = None,
) -> None:
    """List the shipped studies, print one, or copy its files."""
    if out is not None:
        for path in copy_examples([name] if name else list(examples()), out):
            tell(f"wrote {path}")
    elif name:
        print(example_path(name).read_text("utf-8"), end="")
    else:
        width = max(map(len, examples()))
        for known, path in examples().items():
            summary = path.read_text("utf-8").partition("\n")[0].lstrip("# ")
            print(f"{known:{width}}  {summary}")
