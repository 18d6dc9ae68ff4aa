"""Quicker compilation, for a report, which spends most of its time on it.

Both settings hold for the whole process, so only the command line may touch them. They reach the
kernels of a sweep, which `solvers.xla.compiling` tunes for long runs.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import TYPE_CHECKING

import jax

from diffmarket.io.study import Study

if TYPE_CHECKING:
    from diffmarket.report.subject import Subject

_OLDER_EMITTERS = "--xla_cpu_use_fusion_emitters=false"
# XLA ends the process on a flag that it does not know, so only releases that were tried get it.
_RELEASES = ("0.10.",)
_UNOPTIMISED = "jax_disable_most_optimizations"
# A sweep of up to this many blocks of lanes is over before optimising it would have paid.
_MOST_BLOCKS = 32


@contextmanager
def quick_emitters() -> Iterator[None]:
    """XLA's older code generator, which takes about 40% less time. Enter it before JAX starts."""
    own = os.environ.get("XLA_FLAGS")
    if own is not None or not version("jaxlib").startswith(_RELEASES):
        yield
        return
    os.environ["XLA_FLAGS"] = _OLDER_EMITTERS
    try:
        yield
    finally:
        del os.environ["XLA_FLAGS"]


@contextmanager
def unoptimised_if_small(subject: "Subject") -> Iterator[None]:
    """Without XLA's optimiser, compiling takes a third of the time and running takes longer."""
    own = jax.config.values[_UNOPTIMISED]
    is_small = False
    if subject.market is not None:
        batching, points = subject.market.batching(frozenset()), _points(subject.study)
        # A market that solves one point at a time is costly to run, unless it says otherwise.
        most = _MOST_BLOCKS * batching.lanes if batching.lanes > 1 else batching.payback
        is_small = max(points, 1) <= most
    jax.config.update(_UNOPTIMISED, own or is_small)
    try:
        yield
    finally:
        jax.config.update(_UNOPTIMISED, own)


def _points(study: Study | None) -> float:
    """The size of a study's sweep. That of a table is not known before it is read."""
    if study is None:
        return 0
    return math.prod(map(len, study.sweep.values())) if study.scenarios is None else math.inf
