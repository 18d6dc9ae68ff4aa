"""Where a sweep's results go: into memory, or chunk by chunk into a store."""

import math
import os
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from diffmarket.analysis.sweeps.chunks import solve_chunk
from diffmarket.analysis.sweeps.dataset import as_dataset, template
from diffmarket.analysis.sweeps.identity import identity
from diffmarket.analysis.sweeps.plan import Plan
from diffmarket.engine.status import names_of
from diffmarket.errors import InputError
from diffmarket.io.store import Chunks, Store, read_store

# A chunk is a file for each variable, and the list of those that are missing is held in memory.
_MOST_STORED_CHUNKS = 10**7

Progress = Callable[[int, int], None]
#: `run(work, keep, chunks)` calls `keep(chunk, work(chunk))` for each chunk, and yields it when
#: that is done. `work` may run in another process; `keep` runs in this one.
Runner = Callable[
    [Callable[[int], Any], Callable[[int, Any], None], Sequence[int]], Generator[int, None, None]
]


def into_memory(plan: Plan, run: Runner, progress: Progress) -> xr.Dataset:
    _require_memory(plan)
    arrays = {name: np.empty((*plan.own_shape(name), plan.size)) for name in plan.variables}
    arrays |= {"status": np.empty(plan.size, np.int8), plan.kink: np.empty(plan.size, bool)}

    def keep(chunk: int, parts: dict[str, np.ndarray]) -> None:
        first = np.ravel_multi_index([span.start for span in plan.region(chunk)], plan.shape)
        for name, part in parts.items():
            if plan.chunks == 1 and part.flags.writeable:
                arrays[name] = part
            else:
                arrays[name][..., first : first + part.shape[-1]] = part

    _follow(plan, run(partial(solve_chunk, plan), keep, range(plan.chunks)), 0, progress)
    arrays["status"] = names_of(arrays["status"])
    shaped = {
        name: np.moveaxis(array, -1, 0).reshape(plan.shape + array.shape[:-1])
        for name, array in arrays.items()
    }
    return as_dataset(plan, shaped)


def into_store(plan: Plan, run: Runner, progress: Progress, path: Path) -> xr.Dataset:
    """Solve the chunks that the store lacks, and open it."""
    if plan.chunks > _MOST_STORED_CHUNKS:
        raise InputError(
            f"this sweep is too large for a store: its {plan.size:,} points make {plan.chunks:,} "
            f"chunks, and the limit is {_MOST_STORED_CHUNKS:,}. Use fewer points."
        )
    store = Store(path, template(plan).assign_attrs(identity(plan)), plan.chunk_shape)

    def lacking() -> list[int]:
        return [chunk for chunk in range(plan.chunks) if not store.chunks.has(plan.region(chunk))]

    if store.is_finished() and not lacking():
        progress(plan.size, plan.size)
        return read_store(path)
    with store.writing():
        chunks = lacking()
        done = plan.size - sum(_points(plan, chunk) for chunk in chunks)
        work = partial(_write_chunk, plan, store.chunks)
        _follow(plan, run(work, lambda chunk, nothing: None, chunks), done, progress)
    return read_store(path)


def _write_chunk(plan: Plan, chunks: Chunks, chunk: int) -> None:
    # A cluster hands out again whatever a lost worker had not reported, written or not.
    if not chunks.has(region := plan.region(chunk)):
        arrays = solve_chunk(plan, chunk)
        chunks.write(region, arrays | {"status": names_of(arrays["status"])})


def _follow(
    plan: Plan, finished: Generator[int, None, None], done: int, progress: Progress
) -> None:
    # Closed here, so that after an interrupt no thread still writes when the store is let go.
    with closing(finished):
        progress(done, plan.size)
        for chunk in finished:
            done += _points(plan, chunk)
            progress(done, plan.size)


def _points(plan: Plan, chunk: int) -> int:
    return math.prod(span.stop - span.start for span in plan.region(chunk))


def _require_memory(plan: Plan) -> None:
    needed, allowed = plan.size * plan.bytes_per_point, _memory() / 2
    if needed > allowed:
        raise InputError(
            f"this sweep is too large for memory: its {plan.size:,} points need "
            f"{needed / 1e9:,.1f} GB, and the limit is half of this machine's, {allowed / 1e9:.1f} "
            "GB. Use fewer points or outputs, or write it chunk by chunk to a .zarr store."
        )


def _memory() -> float:
    """Bytes of memory, within a container's limit; 16 GB where the system does not say."""
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if os.name == "posix" else 16e9
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if limit.is_file() else ""
    return min(total, int(text)) if text.isdigit() else total
