"""Timing that every benchmark shares. Import it before JAX: it pins the process to one core."""

import os
import platform
import resource
import time
from pathlib import Path

CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
if CORES and not os.environ.get("BENCH_ALL_CORES"):
    os.sched_setaffinity(0, {CORES[os.getpid() % len(CORES)]})
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax  # noqa: E402

jax.config.update("jax_enable_compilation_cache", False)


def seconds(work):
    """The time one call takes, and what it returns: CPU time, or wall time on an accelerator."""
    clock = time.process_time if jax.default_backend() == "cpu" else time.perf_counter
    start = clock()
    answer = jax.block_until_ready(work())
    return clock() - start, answer


def warm(work, repeats=3):
    """The best time after a first call, what the first call took beyond that, and the answer."""
    first, answer = seconds(work)
    best = min(seconds(work)[0] for _ in range(repeats))
    return best, max(first - best, 0.0), answer


def in_turn(works, rounds=5):
    """The best time and the answer of each, over rounds in which all take a turn. A machine whose
    speed drifts then treats them alike."""
    runs = [[seconds(work) for work in works] for _ in range(rounds)]
    return [min(own, key=lambda run: run[0]) for own in zip(*runs, strict=True)]


def peak_gigabytes():
    """The most memory this process has held."""
    unit = 1 if platform.system() == "Darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def print_machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    print(f"{processor}; device {jax.devices()[0].device_kind}; JAX {jax.__version__}\n")


def print_table(header, rows):
    """A Markdown table, as the docs quote it."""
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
