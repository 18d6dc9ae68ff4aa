"""What depends on the device: whether NumPy may stand in for it, and how wide its blocks are."""

import os

import jax

# A CPU wants a block in its cache. An accelerator wants tens of thousands of points in a kernel.
_WIDER, _WIDEST = 256, 2**16


def is_cpu() -> bool:
    """Whether new computations run on a CPU."""
    chosen = jax.config.values["jax_default_device"]
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def block_width(lanes: int) -> int:
    """How many points to put side by side here, if a CPU is best with `lanes`.

    One lane stays one: it is asked for where a point is large, or its branches must stay lazy.
    """
    return lanes if lanes == 1 or is_cpu() else min(lanes * _WIDER, _WIDEST)
