"""Quicker compilation, for commands that spend most of their time on it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version

_OLDER_EMITTERS = "--xla_cpu_use_fusion_emitters=false"
# XLA ends the process on a flag that it does not know, so only releases that were tried get it.
_RELEASES = ("0.10.",)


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
