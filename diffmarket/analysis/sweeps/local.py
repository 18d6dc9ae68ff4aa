"""Running a sweep in this process, on all its cores."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import numpy as np
import xarray as xr

from diffmarket.analysis.sweeps.chunks import solve_chunk
from diffmarket.analysis.sweeps.dataset import as_dataset
from diffmarket.analysis.sweeps.plan import Plan
from diffmarket.engine.status import names_of
from diffmarket.errors import InputError

T = TypeVar("T")
Progress = Callable[[int, int], None]


def run_in_memory(plan: Plan, progress: Progress | None = None) -> xr.Dataset:
    require_memory(plan)
    arrays = {name: np.empty((*plan.own_shape(name), plan.size)) for name in plan.variables}
    arrays["status"] = np.empty(plan.size, np.int8)

    def fill(chunk: int) -> int:
        first = np.ravel_multi_index([span.start for span in plan.region(chunk)], plan.shape)
        for name, part in solve_chunk(plan, chunk).items():
            arrays[name][..., first : first + part.shape[-1]] = part
        return part.shape[-1]

    done, report = 0, progress or (lambda done, total: None)
    report(done, plan.size)
    for points in each_chunk(fill, range(plan.chunks)):
        done += points
        report(done, plan.size)
    arrays["status"] = names_of(arrays["status"])
    shaped = {
        name: np.moveaxis(array, -1, 0).reshape(plan.shape + array.shape[:-1])
        for name, array in arrays.items()
    }
    return as_dataset(plan, shaped)


def each_chunk(work: Callable[[int], T], chunks: Sequence[int]) -> Iterator[T]:
    """`work(chunk)` for each chunk, in order, with a thread a core."""
    threads = min(_cores(), len(chunks))
    if threads <= 1:
        yield from map(work, chunks)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(work, chunks)
    finally:
        pool.shutdown(cancel_futures=True)


def require_memory(plan: Plan) -> None:
    needed, allowed = plan.size * plan.bytes_per_point, _memory() / 2
    if needed > allowed:
        raise InputError(
            f"this sweep is too large for memory: its {plan.size:,} points need "
            f"{needed / 1e9:,.1f} GB, and the limit is half of this machine's, {allowed / 1e9:.1f} "
            "GB. Use fewer points or outputs, or write it chunk by chunk to a .zarr store."
        )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _memory() -> float:
    """Bytes of memory, within a container's limit; 16 GB where the system does not say."""
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if os.name == "posix" else 16e9
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if limit.is_file() else ""
    return min(total, int(text)) if text.isdigit() else total
