"""Compiled code, kept between runs in JAX's persistent cache, and the traces that lead to it."""

import os
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import platformdirs

from diffmarket.solvers.xla import traces

_MOST_BYTES = 2**30
_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([^']*)'")


def cache_compilations() -> None:
    """Turn the cache on, unless JAX's own settings already say where it is, or not to."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if not jax.config.values["jax_compilation_cache_dir"]:
        with suppress(OSError):
            own = platformdirs.user_cache_path("diffmarket", ensure_exists=True)
            if os.access(own, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(own))
                jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
    if (folder := jax.config.values["jax_compilation_cache_dir"]) and os.path.isdir(folder):
        _heal_on_faults(Path(folder))
        if jax.config.values["jax_enable_compilation_cache"]:
            traces.folder = Path(folder) / "traces"


def _heal_on_faults(folder: Path) -> None:
    """JAX warns of a damaged entry, compiles again, and then never replaces a file that exists.

    Its warning comes before it compiles, so an entry that is removed then is written anew.
    """
    show = warnings.showwarning

    def heal(message: Warning | str, *rest: Any, **more: Any) -> None:
        fault = _FAULT.match(str(message))
        if not (fault and _removed(folder, fault[2], writing=fault[1] == "writing")):
            show(message, *rest, **more)

    warnings.filterwarnings("always", _FAULT.pattern)
    warnings.showwarning = heal


def _removed(folder: Path, function: str, writing: bool) -> bool:
    """Remove what may be at fault. The warning names a function, and not which of its entries."""
    removed = False
    is_limited = jax.config.values["jax_compilation_cache_max_size"] > 0
    for entry in folder.glob("*-cache"):
        used = entry.with_name(entry.name.removesuffix("cache") + "atime")
        # An entry without its time of last use makes every later write fail.
        orphan = writing and is_limited and not used.exists()
        if orphan or (not writing and entry.name.startswith(f"{function}-")):
            with suppress(OSError):
                entry.unlink()
                used.unlink(missing_ok=True)
                removed = True
    return removed
