"""Running a sweep's chunks in this process, on all its cores and devices."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import TypeVar

import jax

from diffmarket.solvers.xla.device import cores

T = TypeVar("T")


def run_locally(
    work: Callable[[int], T], keep: Callable[[int, T], None], chunks: Sequence[int]
) -> Generator[int, None, None]:
    """A thread a core or device. Compiled code and NumPy release the interpreter's lock."""
    # JAX keeps `default_device` by thread, so the caller's choice is read here.
    chosen = jax.config.values["jax_default_device"]
    devices = [chosen] if chosen else jax.local_devices()

    def one(chunk: int) -> int:
        keep(chunk, on_device(work, chunk, devices))
        return chunk

    threads = min(max(cores(), len(devices)), len(chunks))
    if threads <= 1:
        yield from map(one, chunks)
        return
    pool, waiting = ThreadPoolExecutor(threads), iter(chunks)
    running: set[Future[int]] = set()
    try:
        while running := running | {
            pool.submit(one, chunk) for chunk in islice(waiting, 2 * threads - len(running))
        }:
            ended, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in ended)
    finally:
        pool.shutdown(cancel_futures=True)


def on_device(work: Callable[[int], T], chunk: int, devices: Sequence[jax.Device]) -> T:
    """`work(chunk)`, with the chunks dealt to the devices in turn."""
    device = devices[chunk % len(devices)]
    # Naming the device that is the default anyway would compile again what `solve` has compiled.
    if device == jax.local_devices()[0] and not jax.config.values["jax_default_device"]:
        return work(chunk)
    with jax.default_device(device):
        return work(chunk)
