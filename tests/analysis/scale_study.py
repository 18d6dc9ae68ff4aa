"""The sweep that the tests of stores, clusters and devices share: cheap, and with failed points."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import xarray as xr

import diffmarket as dm

MARKET = dm.Flexible(
    model="competitive",
    inflexible_cost={"coal": 0.3, "lignite": 0.4},
    flexible_cost={"gas": 1.0, "oil": 1.5},
    oversupply_penalty=0.3,
    demand={"distribution": "normal", "mean": 1200.0, "std": 180.0},
)
AXES = {"demand.mean": np.linspace(900, 1500, 7), "demand.std": [-1.0, 100.0, 150.0, 200.0, 250.0]}
OUTPUTS = ["commitment", "profit"]
#: Two rows a chunk, so the last of the four chunks is half full.
CHUNK_SIZE, CHUNKS = 10, 4
_batching = dm.Flexible.batching


def in_small_chunks(market, varying):
    return _batching(market, varying)._replace(chunk=CHUNK_SIZE)


def dask_setup(worker):
    """Run by each worker that preloads this module."""
    dm.Flexible.batching = in_small_chunks


def sweep(market=MARKET, axes=AXES, **options):
    return dm.sweep(market, axes, **{"outputs": OUTPUTS, "verify": False} | options)


def assert_same(found, expected):
    """Equal to the last bit, with the same labels, units and order of variables."""
    assert list(found.data_vars) == list(expected.data_vars)
    xr.testing.assert_identical(found.drop_attrs(deep=False), expected.drop_attrs(deep=False))


def files(folder):
    """Each file's content and when it was written."""
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(p.relative_to(folder)): (p.read_bytes(), p.stat().st_mtime_ns) for p in paths}


def start(script, *arguments, **environment):
    """Another process, in which `study` is this module, chunks are small and Dask is absent."""
    preamble = (
        "import sys; sys.modules['dask'] = sys.modules['distributed'] = None\n"
        "from tests.analysis import scale_study as study\n"
        "study.dm.Flexible.batching = study.in_small_chunks\n"
    )
    return subprocess.Popen(
        [sys.executable, "-c", preamble + script, *map(str, arguments)],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"} | environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
