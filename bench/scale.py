"""Large sweeps: memory at ten million points, a page of one million, and a second core's gain.

    python -m bench.scale [memory] [page] [threads] [workers] [verified]

All but `memory` read the wall clock, so they need Linux and two idle cores.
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


def sweep(rows, columns, verify=False, **options):
    axes = {"wind.mean": np.linspace(250, 750, rows), "subsidy": np.linspace(0, 50, columns)}
    return dm.sweep(MARKET, axes, verify=verify, **options)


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
        times.append(timed(folder, False))
    pin(harness.CORES)
    compare("cores, no cluster, no search", *times)


def workers(folder, verify=False):
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    times = []
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        client.wait_for_workers(2)
        addresses = list(client.nthreads())
        for worker, core in zip(addresses, harness.CORES, strict=False):
            client.run(pin, [core], workers=[worker])
        client.gather([client.submit(warm, verify, workers=[w], pure=False) for w in addresses])
        times.append(timed(folder, verify, client=client))
        cluster.scale(1)
        while len(client.nthreads()) > 1:
            time.sleep(0.1)
        times.append(timed(folder, verify, client=client))
    compare(f"workers, a core each, {'with the' if verify else 'no'} search", *times[::-1])


def verified(folder):
    workers(folder, verify=True)


def warm(verify):
    sweep(8, 1024, verify, outputs=["welfare"])


def pin(cores):
    """Every thread of this process; those started later inherit it."""
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), cores)


def timed(folder, verify, **options):
    """The best time once compiled, the number of points, and a sample of the answer."""
    if not options:
        warm(verify)
    shape, times = (2048, 1024) if verify else (2000, 4000), []
    for _ in range(1 if verify else REPEATS):
        with tempfile.TemporaryDirectory(dir=folder) as own:
            start = time.perf_counter()
            results = sweep(*shape, verify, outputs=["welfare"], out=Path(own, "a.zarr"), **options)
            times.append(time.perf_counter() - start)
            sample = results.isel(subsidy=slice(None, None, 100)).load()
    return min(times), results.status.size, sample


def compare(what, one, two):
    xr.testing.assert_identical(one[2], two[2])
    row = [what, f"{one[1]:,}", f"{one[0]:.2f} s", f"{two[0]:.2f} s", f"{one[0] / two[0]:.2f}×"]
    harness.print_table(["on", "points", "one", "two", "gain"], [row])


if __name__ == "__main__":
    harness.print_machine()
    for part in memory, page, threads, workers, verified:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
