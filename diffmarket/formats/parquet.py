"""Parquet files, and DataFrames as if they had been saved as one."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from diffmarket.errors import InputError
from diffmarket.formats.cells import MOST_TABLE_BYTES, Cells, arrow_reader, require_shape
from diffmarket.formats.text import MEBIBYTE, require_size

_MOST_MEAN_CELL_BYTES = 1000
_ALWAYS_ALLOWED_BYTES = 64 * MEBIBYTE


def read_parquet(content: bytes, source: str) -> pa.Table:
    """A flat table. A few bytes can stand for gigabytes, so it is measured before it expands."""
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(arrow_reader(content))
    about, schema = file.metadata, file.schema_arrow
    require_shape(about.num_rows, about.num_columns, source)
    for field in schema:
        if pa.types.is_nested(field.type):
            raise InputError(f"{source}: column {field.name!r} holds lists or records")
    groups = [about.row_group(index) for index in range(about.num_row_groups)]
    columns = [about.schema.column(index) for index in range(about.num_columns)]
    size = about.num_rows * sum(max(column.length, 8) for column in columns)
    _require_plausible(size, about.num_rows * about.num_columns, source)
    require_size(sum(g.total_byte_size for g in groups), MOST_TABLE_BYTES, f"{source}, unpacked,")

    # Text is read as a dictionary, or in small batches if its encoding has none.
    texts = [i for i, column in enumerate(columns) if column.physical_type == "BYTE_ARRAY"]
    deltas = {i for i in texts for g in groups if "DELTA" in "".join(g.column(i).encodings)}
    coded = [columns[i].path for i in texts if i not in deltas]
    file = ParquetFile(arrow_reader(content), metadata=about, read_dictionary=coded)
    batches = []
    for batch in file.iter_batches(256 if deltas else 2**20):
        size += sum(_text_bytes(batch.column(i)) for i in texts)
        _require_plausible(size, about.num_rows * about.num_columns, source)
        batches.append(batch)
    return pa.Table.from_batches(batches, file.schema_arrow).cast(schema)


def parquet_cells(content: bytes, source: str) -> tuple[Cells, pd.Index | None]:
    """A file's columns, and the dates of a DataFrame's index that was saved without a name."""
    try:
        table = read_parquet(content, source)
        levels = [name for name in table.column_names if name.startswith("__index_level_")]
        dated = len(levels) == 1 and pa.types.is_timestamp(table[levels[0]].type)
        index = pd.Index(table[levels[0]].to_pandas()) if dated else None
        table = table.drop_columns(levels)
        return _cells(table.column_names, table.columns, blank_rows=False), index
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        raise InputError(f"{source} is not a readable Parquet table: {error}") from error


def frame_cells(frame: pd.DataFrame) -> Cells:
    """A DataFrame's columns, after its index if that has names or dates."""
    pairs: list[tuple[Any, Any]] = list(frame.items())
    if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        levels = [
            (x or "time", frame.index.get_level_values(i)) for i, x in enumerate(frame.index.names)
        ]
        pairs = [level for level in levels if level[0] not in frame.columns] + pairs
    columns = [_from_pandas(pd.Series(column)) for _, column in pairs]
    return _cells([str(name) for name, _ in pairs], columns, blank_rows=True)


def _from_pandas(column: pd.Series) -> pa.ChunkedArray:
    if column.dtype.kind in "iuf":
        return pa.chunked_array([pa.array(column)])
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:  # lists, say, in a column that nothing may ask for
        codes, distinct = pd.factorize(column.map(str))
    return pa.chunked_array([pa.array([*map(str, distinct), ""]).take(codes % (len(distinct) + 1))])


def _cells(names: list[str], columns: list[pa.ChunkedArray], blank_rows: bool) -> Cells:
    rows = np.arange(len(columns[0]) if columns else 0) + 1
    return Cells(names, list(map(_stored, columns)), rows, ",", commas=False, blank_rows=blank_rows)


def _stored(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Numbers as they are, and all else as text."""
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return column
    if pa.types.is_timestamp(column.type):  # slow to spell, and repeated for each location
        distinct = pc.unique(column)
        return pc.take(pc.cast(distinct, pa.string()), pc.index_in(column, distinct))
    return pc.cast(column, pa.string())


def _text_bytes(column: pa.Array) -> int:
    if not pa.types.is_dictionary(column.type):
        return column.nbytes
    return pc.sum(pc.binary_length(column.dictionary).take(column.indices)).as_py() or 0


def _require_plausible(size: int, cells: int, source: str) -> None:
    require_size(size, MOST_TABLE_BYTES, f"{source}, unpacked,")
    if size > max(_ALWAYS_ALLOWED_BYTES, cells * _MOST_MEAN_CELL_BYTES):
        raise InputError(
            f"{source} is too large: it unpacks to {size // MEBIBYTE:,} MiB or more, and the limit "
            f"is {_MOST_MEAN_CELL_BYTES:,} bytes a cell on average"
        )
