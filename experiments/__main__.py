"""Run every experiment: `python -m experiments --out figures`."""

import time
from importlib import import_module
from pathlib import Path

import jax
import matplotlib.pyplot as plt

from experiments.common import run


def main(out, small, data):
    for path in sorted(Path(__file__).parent.glob("[!_]*.py")):
        script = import_module(f"experiments.{path.stem}")
        if hasattr(script, "main"):
            print(f"# {path.stem}\n", flush=True)
            start = time.perf_counter()
            script.main(out, small, data)
            print(f"({path.name} took {time.perf_counter() - start:.0f} s)\n", flush=True)
            plt.close("all")
            jax.clear_caches()


if __name__ == "__main__":
    run(main)
