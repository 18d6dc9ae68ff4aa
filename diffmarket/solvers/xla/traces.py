"""Traced programs, kept between runs.

JAX's own cache finds compiled code by the program, so it saves compiling but not tracing. Here the
program is found by the function, its static arguments, the shapes of the others, and the source.
"""

import functools
import hashlib
import pickle
import re
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from diffmarket.errors import InputError
from diffmarket.formats.atomic import replacing

_MOST_BYTES = 2**27
_CHECKSUM = hashlib.sha256().digest_size
_NO_BEARING = "cache|_log|optimiz"  # settings of JAX that do not change a trace
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy")

#: Where programs are kept, if anywhere. Like JAX's cache, the folder holds code that will be run.
folder: Path | None = None


def kept(
    function: Callable[..., Any], static: Sequence[int], compile_: Callable[..., Any]
) -> Callable[..., Any]:
    """`function` as `compile_` makes it, but traced only if `folder` does not have its program."""

    # Threads that want the same program wait for the first, where JAX would compile it for each.
    building = threading.Lock()

    @functools.cache
    def program(fixed: tuple[Any, ...], layout: Any, shapes: tuple[Any, ...]) -> tuple[Any, Any]:
        def flat(*leaves: Any) -> Any:
            given = jax.tree.unflatten(layout, leaves)
            return function(*(fixed[i] if i in static else x for i, x in enumerate(given)))

        key = function.__module__, function.__qualname__, fixed, _outline(layout), repr(shapes)
        serialised, outline = _read_or_made(key, lambda: _exported(flat, shapes))
        call = jax.export.deserialize(serialised).call
        named = functools.wraps(function, ("__name__",), ())(lambda *leaves: call(*leaves))
        del named.__wrapped__
        return compile_(named).lower(*shapes).compile(), jax.tree.structure(outline)

    def run(*arguments: Any) -> Any:
        fixed = tuple(x if i in static else None for i, x in enumerate(arguments))
        leaves, layout = jax.tree.flatten(
            [None if i in static else x for i, x in enumerate(arguments)]
        )
        with building:
            compiled, result = program(fixed, layout, tuple(map(_shape, leaves)))
        return jax.tree.unflatten(result, compiled(*leaves))

    return run


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _outline(layout: Any) -> Any:
    """A tree with numbers for leaves, which pickles as its classes do."""
    return jax.tree.unflatten(layout, range(layout.num_leaves))


def _exported(function: Callable[..., Any], shapes: Sequence[Any]) -> tuple[bytearray, Any]:
    layouts = []

    def leaves_of(*given: Any) -> list[Any]:
        leaves, layout = jax.tree.flatten(function(*given))
        layouts.append(layout)
        return leaves

    return jax.export.export(jax.jit(leaves_of))(*shapes).serialize(), _outline(layouts[0])


def _read_or_made(key: Any, make: Callable[[], Any]) -> Any:
    """An entry that is missing, damaged or cannot be written only costs the time to make it."""
    assert folder is not None
    path = folder / hashlib.sha256(_source_digest() + pickle.dumps(key)).hexdigest()
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[_CHECKSUM:]).digest() == content[:_CHECKSUM]:
            entry = pickle.loads(content[_CHECKSUM:])
            with suppress(OSError):
                path.touch()
            return entry
    content = pickle.dumps(entry := make())
    with suppress(OSError, InputError):
        folder.mkdir(exist_ok=True)
        with replacing(path) as draft:
            draft.write_bytes(hashlib.sha256(content).digest() + content)
        _drop_oldest(folder)
    return entry


def _drop_oldest(folder: Path) -> None:
    total, entries = 0, [(path.stat(), path) for path in folder.iterdir()]
    for about, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (total := total + about.st_size) > _MOST_BYTES:
            path.unlink()


@functools.cache
def _source_digest() -> bytes:
    """All else that a program depends on: this package's code, libraries and JAX's settings."""
    settings = {k: v for k, v in jax.config.values.items() if not re.search(_NO_BEARING, k)}
    digest = hashlib.sha256(repr((settings, list(map(version, _LIBRARIES)))).encode())
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()
