"""Large sweeps: memory at ten million points, a page of one million, and a second core's gain.

    python -m bench.scale [memory] [page] [threads] [workers]

`threads` and `workers` read the wall clock, so they need Linux and two idle cores.
"""

import os

os.environ["BENCH_ALL_CORES"] = "1"

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

import diffmarket as dm
from bench import harness
from diffmarket.io.slabs import count_statuses

MARKET = dm.read_study("flexible").market
REPEATS = 3


def sweep(rows, columns, **options):
    axes = {"wind.mean": np.linspace(250, 750, rows), "subsidy": np.linspace(0, 50, columns)}
    return dm.sweep(MARKET, axes, verify=False, **options)


def memory(folder):
    seconds, results = harness.seconds(lambda: sweep(2500, 4000, out=folder / "large.zarr"))
    counts = count_statuses(results)
    assert counts == {"unverified": 10**7}, counts
    size = sum(path.stat().st_size for path in folder.rglob("*")) / 1e9
    row = [f"{counts.total():,}", f"{harness.peak_gigabytes():.2f} GB", f"{size:.1f} GB"]
    harness.print_table(
        ["points", "peak memory", "store", "time, with compilation"], [[*row, f"{seconds:.0f} s"]]
    )


def page(folder):
    sweep(1000, 1000, out=(store := folder / "million.zarr"))
    seconds, _ = harness.seconds(lambda: dm.write_report(store, folder / "million.html"))
    size = (folder / "million.html").stat().st_size / 1e6
    row = ["1,000,000", f"{size:.2f} MB", f"{seconds:.0f} s"]
    harness.print_table(["saved points", "page", "time"], [row])


def threads(folder):
    times = []
    for count in 1, 2:
        pin(harness.CORES[:count])
        times.append(timed(folder))
    pin(harness.CORES)
    compare("cores, no cluster", *times)


def workers(folder):
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    # Even without a dashboard the scheduler serves HTTP, by default on every interface.
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    times = []
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster) as client:
        for count in 1, 2:
            cluster.scale(count)
            client.wait_for_workers(count)
            for worker, core in zip(client.nthreads(), harness.CORES, strict=False):
                client.run(pin, [core], workers=[worker])
            times.append(timed(folder, client=client))
    compare("workers, a core each", *times)


def pin(cores):
    """Every thread of this process; those started later inherit it."""
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), cores)


def timed(folder, **options):
    """The best time for eight million points, once compiled, and a sample of the answer."""
    sweep(500, 4000, outputs=["welfare"], **options)
    times = []
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory(dir=folder) as own:
            start = time.perf_counter()
            results = sweep(2000, 4000, outputs=["welfare"], out=Path(own, "a.zarr"), **options)
            times.append(time.perf_counter() - start)
            sample = results.isel(subsidy=slice(None, None, 100)).load()
    return min(times), sample


def compare(what, one, two):
    xr.testing.assert_identical(one[1], two[1])
    row = [what, f"{one[0]:.2f} s", f"{two[0]:.2f} s", f"{one[0] / two[0]:.2f}×"]
    harness.print_table(["8,000,000 points on", "one", "two", "gain"], [row])


if __name__ == "__main__":
    harness.print_machine()
    for part in memory, page, threads, workers:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
