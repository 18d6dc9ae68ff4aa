"""From files, folders and archives to the exports in them, one at a time."""

import io
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePath
from typing import Any

import pandas as pd

from diffmarket.errors import InputError, listed
from diffmarket.formats.tables import MOST_TABLE_BYTES, Table, parse_table
from diffmarket.formats.text import read_bytes, require_size
from diffmarket.formats.workbook import Workbook
from diffmarket.io.operators import caiso, isone, nyiso, pjm, plain
from diffmarket.io.operators.export import Export

_OPERATORS = {"NYISO": nyiso, "PJM": pjm, "CAISO": caiso, "ISO New England": isone}
_ZIP = b"PK\x03\x04", b"PK\x05\x06"
_ZIP_FAULTS = zipfile.BadZipFile, zlib.error, RuntimeError, OSError, EOFError, ValueError


def exports(files: Any, zone: str | None) -> Iterator[Export]:
    """The exports in a path or a DataFrame, or in several. `zone` is that of plain tables."""
    one = isinstance(files, str | bytes | os.PathLike | pd.DataFrame)
    items = [files] if one or not isinstance(files, Iterable) else list(files)
    if not items:
        raise InputError("no files were given")
    for item in items:
        if isinstance(item, pd.DataFrame):
            indexed = any(item.index.names) or isinstance(item.index, pd.DatetimeIndex)
            labels = [name or "time" for name in item.index.names] if indexed else None
            text = item.to_csv(index=indexed, index_label=labels)
            yield _export(text.encode(), "the DataFrame", zone)
        elif isinstance(item, str | os.PathLike):
            for path in _paths(Path(os.path.expanduser(item))):
                for content, source in _unpacked(read_bytes(path, MOST_TABLE_BYTES), str(path)):
                    yield _export(content, source, zone)
        else:
            raise InputError(f"files are paths or DataFrames, not {type(item).__name__}")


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


def _unpacked(content: bytes, source: str) -> Iterator[tuple[bytes, str]]:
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
            if not members:
                raise InputError(f"the archive {source} holds no files")
            for member in members:
                name = f"{source}/{member.filename}"
                require_size(member.file_size, MOST_TABLE_BYTES, f"{name}, unpacked,")
                yield archive.read(member), name
    except InputError:
        raise
    except _ZIP_FAULTS as error:
        raise InputError(
            f"{source} is not a readable zip archive or workbook ({error}). Is it cut short?"
        ) from error


def _export(content: bytes, source: str, zone: str | None) -> Export:
    if content.startswith(_ZIP) and (found := isone.recognise_workbook(Workbook(content, source))):
        return found
    if content[:64].lstrip().lower().startswith((b"<?xml", b"<!doctype", b"<html")):
        raise InputError(f"{source} is XML or a web page, not a table: download the report as CSV")
    table = parse_table(content, source)
    for operator in _OPERATORS.values():
        if found := operator.recognise(table):
            return found
    if found := plain.recognise(table, zone):
        return found
    raise _unrecognised(table)


def _unrecognised(table: Table) -> InputError:
    for name, operator in _OPERATORS.items():
        lacking = [x for x in operator.COLUMNS if not any(map(table.find, x.split(" or ")))]
        if len(lacking) == 1:
            return InputError(
                f"{table.source} looks like an export of {name}, but lacks the column {lacking[0]}"
            )
    columns = listed(map(repr, table.columns))
    return InputError(
        f"{table.source} is not a price export of NYISO, PJM, ISO New England or CAISO: its "
        f"columns are {columns}. A plain table needs time, location, and day_ahead_price and "
        "real_time_price or day_ahead_demand and real_time_demand."
    )
