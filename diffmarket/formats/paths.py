"""A path that a user gives, checked before anything is asked of it."""

import errno
import os
from pathlib import Path
from typing import Any

from diffmarket.errors import InputError, clipped


def as_path(value: Any) -> Path:
    """`value` as a path that the system can take, whether or not anything is there."""
    name = os.fspath(value) if isinstance(value, str | os.PathLike) else None
    if not isinstance(name, str):
        raise InputError(f"expected the path of a file, not {clipped(repr(value))}")
    try:
        os.stat(name)
    except ValueError:
        raise InputError(
            f"there is no such file as {clipped(name)!r}: no name can be that"
        ) from None
    except OSError as error:
        if error.errno in (errno.ENAMETOOLONG, errno.ELOOP, errno.EACCES):
            raise InputError(f"cannot read or write {clipped(name)}: {error.strerror}") from None
    return Path(name)
