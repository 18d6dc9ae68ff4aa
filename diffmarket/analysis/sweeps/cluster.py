"""Running a sweep's chunks on a `dask.distributed` cluster."""

import functools
import pickle
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

import jax

from diffmarket.analysis.sweeps.local import on_device
from diffmarket.errors import InputError

_CONNECT_SECONDS = 15
# A task holds about this much work, beside which the scheduler's few milliseconds do not count.
_TASK_SECONDS = 0.3
_TASKS_A_THREAD = 3
_unpickling = threading.Lock()


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """The user's client, or one that lasts for this block if `client` is a scheduler's address."""
    try:
        import distributed
    except ImportError:
        raise InputError("a cluster needs Dask: pip install 'diffmarket[cluster]'") from None
    if isinstance(client, distributed.Client):
        if client.status != "running":
            raise InputError(f"the Dask client is {client.status}")
        yield client
        return
    # Given nothing, Dask would start a cluster of its own.
    if not isinstance(client, str) or not client.strip():
        raise InputError(f"expected a distributed.Client or a scheduler's address, not {client!r}")
    try:
        own = distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {client}: {error}") from None
    with own:
        yield own


def run_on_cluster(
    client: Any, work: Callable[[int], Any], keep: Callable[[int, Any], None], chunks: Sequence[int]
) -> Generator[int, None, None]:
    """Hand out runs of chunks, a few for each of the workers' threads at a time."""
    from distributed import KilledWorker, as_completed

    if not chunks:
        return
    task, name = _portable_task(), f"diffmarket-{uuid.uuid4().hex}"
    waiting, length, ended = deque(chunks), 1, as_completed(loop=client.loop)
    running: set[Any] = set()
    shipped = _ship(client, work, name)
    try:
        while waiting or running:
            threads = max(1, sum(client.nthreads().values()))
            while waiting and len(running) < _TASKS_A_THREAD * threads:
                # Runs shorten towards the end, so that the workers finish together.
                count = max(1, min(length, len(waiting) // (_TASKS_A_THREAD * threads)))
                run = [waiting.popleft() for _ in range(count)]
                running.add(future := client.submit(task, shipped, run, key=(name, run[0])))
                ended.add(future)
            for future in ended.next_batch():
                results, seconds = future.result()
                running.remove(future)
                length = min(2 * length, 1 + int(_TASK_SECONDS * len(results) / seconds))
                for chunk, result in results:
                    keep(chunk, result)
                    yield chunk
    except ModuleNotFoundError as error:
        raise InputError(f"a worker lacks a package that the sweep needs: {error}") from error
    except (KilledWorker, CancelledError, OSError) as error:
        raise InputError(f"the cluster could not finish the sweep: {error}") from error
    finally:
        for future in [*running, shipped]:
            future.release()


def _ship(client: Any, work: Callable[[int], Any], name: str) -> Any:
    """The pickled work as a task's result, which unlike scattered data outlives its worker."""
    import cloudpickle

    content = pickle.dumps((version("diffmarket"), cloudpickle.dumps(work)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(bytes, content, key=f"study-{name}")


def _portable_task() -> Callable[[bytes, list[int]], Any]:
    """A function that pickles by value, so the scheduler need not import this package or JAX."""

    def task(shipped: bytes, chunks: list[int]) -> Any:
        from diffmarket.analysis.sweeps.cluster import run_chunks

        return run_chunks(shipped, chunks)

    return task


def run_chunks(shipped: bytes, chunks: list[int]) -> tuple[list[tuple[int, Any]], float]:
    """On a worker: each chunk with its result, and the seconds that they took."""
    with _unpickling:
        work = _unpickled(bytes(shipped))
    start = time.perf_counter()
    results = [(chunk, on_device(work, chunk, jax.local_devices())) for chunk in chunks]
    return results, time.perf_counter() - start


@functools.lru_cache(maxsize=4)
def _unpickled(shipped: bytes) -> Callable[[int], Any]:
    """Once a worker: a user's function unpickled afresh would be compiled afresh."""
    theirs, work = pickle.loads(shipped)
    if theirs != (own := version("diffmarket")):
        raise InputError(f"a worker has diffmarket {own}, but the sweep was started by {theirs}")
    return pickle.loads(work)
