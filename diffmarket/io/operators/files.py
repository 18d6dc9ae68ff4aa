"""From files, folders and archives to the exports in them, one at a time."""

import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pandas as pd

from diffmarket.errors import InputError, listed
from diffmarket.formats.cells import MOST_TABLE_BYTES
from diffmarket.formats.parquet import frame_cells
from diffmarket.formats.paths import as_path
from diffmarket.formats.tables import Table, parse_table
from diffmarket.formats.text import read_bytes, require_size
from diffmarket.formats.workbook import Workbook
from diffmarket.io.operators import caiso, ercot, isone, miso, nyiso, pjm, plain, spp
from diffmarket.io.operators.export import Export, has_columns

_OPERATORS = {
    "NYISO": nyiso,
    "PJM": pjm,
    "CAISO": caiso,
    "ISO New England": isone,
    "ERCOT": ercot,
    "MISO": miso,
    "SPP": spp,
}
_MOST_NESTED = 3
_ZIP = b"PK\x03\x04", b"PK\x05\x06"
_ZIP_FAULTS = zipfile.BadZipFile, zlib.error, RuntimeError, OSError, EOFError, ValueError


def exports(files: Any, zone: str | None) -> Iterator[Export]:
    """The exports in a path or a DataFrame, or in several. `zone` is that of plain tables."""
    one = isinstance(files, str | bytes | os.PathLike | pd.DataFrame)
    items = [files] if one or not np.iterable(files) else files
    count = 0
    for item in items:
        count += 1
        if isinstance(item, pd.DataFrame):
            yield _export(Table(frame_cells(item), "the DataFrame"), zone)
        elif isinstance(item, str | os.PathLike):
            for path in _paths(as_path(os.path.expanduser(as_path(item)))):
                for content, source in _unpacked(read_bytes(path, MOST_TABLE_BYTES), str(path)):
                    yield from _exports(content, source, zone)
        else:
            raise InputError(f"files are paths or DataFrames, not {type(item).__name__}")
    if not count:
        raise InputError("no files were given")


def _paths(path: Path) -> list[Path]:
    if not os.path.isdir(path):
        return [path]
    found = [x for x in path.rglob("*") if x.is_file() and not _hidden(x.relative_to(path))]
    if not found:
        raise InputError(f"the folder {path} holds no files")
    return sorted(found)


def _hidden(path: PurePath) -> bool:
    """Whether a file is one that macOS or Excel leaves beside the user's."""
    return any(part.startswith((".", "__MACOSX", "~$")) for part in path.parts)


def _unpacked(content: bytes, source: str, depth: int = 0) -> Iterator[tuple[bytes, str]]:
    """The members of a zip archive, read in memory, or else the file itself."""
    if not content.startswith(_ZIP):
        yield content, source
        return
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if "xl/workbook.xml" in archive.namelist():
                yield content, source
                return
            members = [
                m for m in archive.infolist() if not (m.is_dir() or _hidden(PurePath(m.filename)))
            ]
            if depth == _MOST_NESTED:
                raise InputError(f"{source} lies inside {depth} other archives: unpack it first")
            if not members:
                raise InputError(f"the archive {source} holds no files")
            for member in members:
                name = f"{source}/{member.filename}"
                require_size(member.file_size, MOST_TABLE_BYTES, f"{name}, unpacked,")
                yield from _unpacked(archive.read(member), name, depth + 1)
    except InputError:
        raise
    except _ZIP_FAULTS as error:
        raise InputError(
            f"{source} is not a readable zip archive or workbook ({error}). Is it cut short?"
        ) from error


def _exports(content: bytes, source: str, zone: str | None) -> list[Export]:
    if content.startswith(_ZIP):
        book = Workbook(content, source)
        if sheets := list(isone.recognise_workbook(book)) or list(ercot.recognise_workbook(book)):
            return sheets
    if content[:64].lstrip().lower().startswith((b"<?xml", b"<!doctype", b"<html")):
        raise InputError(f"{source} is XML or a web page, not a table: download the report as CSV")
    return [_export(parse_table(content, source), zone)]


def _export(table: Table, zone: str | None) -> Export:
    for operator in _OPERATORS.values():
        if found := operator.recognise(table):
            return found
    if found := plain.recognise(table, zone):
        return found
    raise _unrecognised(table)


def _unrecognised(table: Table) -> InputError:
    for name, operator in _OPERATORS.items():
        lacking = [x for x in operator.COLUMNS if not has_columns(table, x)]
        if len(lacking) == 1:
            return InputError(
                f"{table.source} looks like an export of {name}, but lacks the column {lacking[0]}"
            )
    columns = listed(map(repr, table.columns))
    return InputError(
        f"{table.source} is not a price export of {', '.join(_OPERATORS)} or gridstatus: its "
        f"columns are {columns}. A plain table needs time, location, and day_ahead_price and "
        "real_time_price or day_ahead_demand and real_time_demand."
    )
