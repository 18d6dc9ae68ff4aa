"""The command line and printing that every experiment shares."""

import argparse
import os
from pathlib import Path

import matplotlib

matplotlib.use("Agg")


def run(main):
    """Call `main(out, small, data)` with the command line's options."""
    parser = argparse.ArgumentParser(description=main.__globals__["__doc__"])
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for the figures")
    parser.add_argument("--small", action="store_true", help="coarse grids and few draws")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("DIFFMARKET_DATA") or None,
        help="folder of public data, laid out as in docs/data.md",
    )
    options = parser.parse_args()
    if options.data and not options.data.is_dir():
        parser.error(f"{options.data} is not a folder")
    options.out.mkdir(parents=True, exist_ok=True)
    main(options.out, options.small, options.data)


def print_table(header, rows):
    """A Markdown table, as the docs quote it."""
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(f"{x:.6g}" if isinstance(x, float) else str(x) for x in row) + " |")
    print(flush=True)
