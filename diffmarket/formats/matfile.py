"""MATPOWER cases saved as binary `.mat` files, as the fields that they hold."""

import contextlib
import io
import math
import os
import struct
import warnings
import zlib
from typing import Any

import numpy as np

from diffmarket.errors import InputError
from diffmarket.formats.text import MOST_TEXT_BYTES, read_bytes

_MATRICES = ("baseMVA", "bus", "gen", "branch", "gencost", "dcline", "dclinecost")
_DC_LINE_COLUMNS = 17
_DEEPEST = 2
_HEADER, _MATRIX, _COMPRESSED = 128, 14, 15


def read_matfile(path: str | os.PathLike[str]) -> tuple[dict[str, Any], str | None]:
    """The fields of the one case in a file, and its version if it has one.

    The case is a struct of any name, or in version 1 the file's own variables.
    """
    variables = _variables(path)
    cases = {name: _fields(value) for name, value in variables.items()}
    cases = {name: fields for name, fields in cases.items() if "bus" in fields}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{path} holds several cases, {', '.join(cases)}: save one, as mpc")
    if not cases and "bus" not in variables:
        raise InputError(f"{path} holds no MATPOWER case: no struct in it has a field bus")
    fields = cases.get("mpc") or next(iter(cases.values()), variables)
    if "internal" in fields and 0 < np.shape(fields.get("dcline", []))[-1] < _DC_LINE_COLUMNS:
        raise InputError(
            f"{path}: pandapower does not convert its DC lines. To go on without them, "
            "before to_mpc: net.dcline = net.dcline.iloc[:0]"
        )
    matrices = {name: _matrix(path, name, fields[name]) for name in _MATRICES if name in fields}
    version = np.ravel(fields.get("version", []))
    others = {name: _plain(x) for name, x in fields.items() if name not in ("version", "names")}
    unstated = None if cases else "1"
    return others | matrices, str(version[0]).removesuffix(".0") if version.size else unstated


def _variables(path: str | os.PathLike[str]) -> dict[str, Any]:
    from scipy.io import loadmat

    content = read_bytes(path, MOST_TEXT_BYTES)
    if content.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise InputError(
            f"{path} is in MATLAB's format 7.3 or in one of Octave's own, which cannot be read. "
            f"Convert it there: load('{path}'); save('case.mat', 'mpc', '-v7')"
        )
    if _unpacked_bytes(content) > MOST_TEXT_BYTES:
        raise InputError(f"{path} unpacks to more than {MOST_TEXT_BYTES >> 20} MiB: save mpc alone")
    try:
        with warnings.catch_warnings(action="ignore"):
            return loadmat(io.BytesIO(content))
    except Exception as error:  # SciPy's reader has no one exception for a damaged file.
        raise InputError(f"{path} is damaged, or is not a MATLAB file: {error}") from None


def _unpacked_bytes(content: bytes) -> int:
    """The sizes that a file's compressed variables declare, each in its own first eight bytes."""
    tag = struct.Struct("<II" if content[_HEADER - 2 : _HEADER] == b"IM" else ">II")
    position, total = _HEADER, 0
    while position + tag.size <= len(content):
        kind, size = tag.unpack_from(content, position)
        position += tag.size
        if kind == _COMPRESSED:
            with contextlib.suppress(zlib.error, struct.error):  # SciPy reports the damage
                packed = memoryview(content)[position : position + size]
                total += tag.unpack(zlib.decompressobj().decompress(packed, tag.size))[1]
        elif kind != _MATRIX:
            break
        position += size
    return total


def _fields(value: Any) -> dict[str, Any]:
    is_struct = isinstance(value, np.ndarray) and value.size == 1 and value.dtype.names
    return {name: value[name].item() for name in value.dtype.names} if is_struct else {}


def _plain(value: Any, depth: int = 0) -> Any:
    """A struct as a dict, and one number as itself."""
    if depth < _DEEPEST and (fields := _fields(value)):
        return {name: _plain(field, depth + 1) for name, field in fields.items()}
    is_number = isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "biuf"
    return value.item() if is_number else value


def _matrix(path: str | os.PathLike[str], name: str, value: Any) -> np.ndarray:
    if 8 * math.prod(np.shape(value)) > MOST_TEXT_BYTES:
        raise InputError(f"{path}: {name} has the shape {np.shape(value)}, which no case has")
    value = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
    # pandapower's branch table can be complex, with a shunt's conductance as its imaginary part.
    if value.dtype.kind not in "biufc" or value.ndim != 2:
        raise InputError(f"{path}: {name} must be a matrix of numbers")
    return np.real(value).astype(float)
