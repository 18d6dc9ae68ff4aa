"""Writing a file or a folder so that it is either whole or left as it was."""

import os
import shutil
import signal
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from diffmarket.errors import InputError
from diffmarket.formats.paths import as_path

_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_drafts: set[Path] = set()


def require_writable(path: str | os.PathLike[str]) -> Path:
    """Fail before the work is done, not after, if `path` cannot be written."""
    path = as_path(path)
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: no permission to write in {path.parent}")
    return path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A draft path with the same suffix, which takes the place of `path` if the block ends well."""
    path = require_writable(path).resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix[:16]}")
    with _removed_if_ended(draft):
        try:
            yield draft
            if draft.is_file():
                with draft.open("rb+") as file:
                    os.fsync(file.fileno())
            draft.replace(path)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror or error}") from error
        finally:
            _remove(draft)


@contextmanager
def _removed_if_ended(draft: Path) -> Iterator[None]:
    """Signals that end a process skip its `finally` blocks. A caller's own handlers are kept."""

    def end(number: int, _: object) -> None:
        for each in list(_drafts):
            _remove(each)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
        os._exit(128 + number)  # a container's first process is deaf to the default

    _drafts.add(draft)
    is_main = threading.current_thread() is threading.main_thread()
    ours = [number for number in _ENDINGS if is_main and signal.getsignal(number) == signal.SIG_DFL]
    for number in ours:
        signal.signal(number, end)
    try:
        yield
    finally:
        _drafts.discard(draft)
        for number in ours:
            signal.signal(number, signal.SIG_DFL)


def _remove(draft: Path) -> None:
    with suppress(OSError):
        draft.unlink()
    # Zarr's threads may still be writing into a folder.
    for _ in range(50):
        if not draft.is_dir():
            break
        shutil.rmtree(draft, ignore_errors=True)
        time.sleep(0.1)
