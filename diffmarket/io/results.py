"""Saving a sweep as CSV, Parquet, NetCDF or Zarr, and opening it again."""

import io
import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from numbers import Real
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from diffmarket.errors import InputError
from diffmarket.formats.atomic import replacing, require_writable
from diffmarket.formats.parquet import read_parquet
from diffmarket.formats.paths import as_path
from diffmarket.formats.stamps import TIME_ZONE
from diffmarket.formats.tables import Table, read_table
from diffmarket.io import flat, store
from diffmarket.io.store_format import DATES
from diffmarket.io.stored_names import netcdf_names, renamed, with_own_names

#: Written into every saved sweep. Raise it, and migrate in `read_results`, if the layout changes.
FORMAT_VERSION = 1

_LAYOUT_KEY = b"diffmarket"
# What a spreadsheet would run. An apostrophe keeps it text, and the table reader takes that off.
_FORMULA = r"^('*[=+\-@\t\r])"
# What some spreadsheet splits a cell at, unless it is quoted.
_SEPARATES = r'[",;|\r\n\t]'
# How dates are written to CSV. Labels in any other form were text, and stay so.
_DATE = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(\.\d+)?(Z?)")


def write_results(results: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Save a sweep in the format that the suffix names. A failure leaves `path` as it was.

    Args:
        results: What `sweep` or `compare` returned.
        path: A `.csv`, `.parquet` or `.nc` file, or a `.zarr` store.

    Returns:
        Nothing. `read_results` opens it again.

    Example:
        >>> import diffmarket as dm
        >>> market = dm.TwoStage([0.1] * 4, [332], strategic="generators")
        >>> dm.write_results(dm.sweep(market, {"demand[0]": [200, 400]}), "sweep.parquet")
        >>> dict(dm.read_results("sweep.parquet").status.sizes)
        {'demand[0]': 2}
    """
    flat.sweep_dims(results)
    path = require_results_path(path)
    if store.is_store_path(path):
        return store.write_store(results, path)
    # A store's status is of NumPy's string type, which Arrow and HDF5 do not take.
    results = results.assign(status=results.status.astype(object, copy=False))
    with replacing(path) as draft:
        _FORMATS[path.suffix.lower()][0](results, draft)


def read_results(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a saved sweep.

    Args:
        path: A `.csv`, `.parquet` or `.nc` file, or a `.zarr` store.

    Returns:
        The dataset. CSV holds no units or dimension names; the other formats hold all. A store is
        opened lazily: a variable is read when its values are asked for.

    Example:
        >>> import diffmarket as dm
        >>> market = dm.TwoStage([0.1] * 4, [332], strategic="generators")
        >>> _ = dm.sweep(market, {"demand[0]": [200, 400]}, out="sweep.nc")
        >>> print(dm.read_results("sweep.nc").price_day_ahead.values.round(2))
        [ 7.5 15. ]
    """
    path = _with_known_suffix(path)
    if not path.exists():
        raise InputError(f"there is no file {path}")
    try:
        results = _FORMATS[path.suffix.lower()][1](path)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Zarr, HDF5 and Arrow have no one exception for a damaged file
        raise InputError(f"{path} is damaged, or is not a saved sweep: {error}") from error
    if "status" not in results:
        raise InputError(f"{path} is not a saved sweep: it has no status")
    found = results.attrs.get("format_version", FORMAT_VERSION)
    if not isinstance(found, Real):
        raise InputError(f"{path} is damaged: its format version is {found!r}")
    if float(found) > FORMAT_VERSION:
        raise InputError(f"{path} has format version {found}: open it with a newer diffmarket")
    return results


def require_results_path(path: str | os.PathLike[str]) -> Path:
    """Fail before a sweep runs if its results could not be written."""
    path = _with_known_suffix(path)
    return path if store.is_store_path(path) and path.is_dir() else require_writable(path)


def require_new_results_path(path: str | os.PathLike[str]) -> Path:
    """The same for results that are written whole, which never replace a store."""
    if store.is_store_path(path := require_results_path(path)):
        store.require_absent(path)
    return path


def is_results_path(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() in _FORMATS


def _with_known_suffix(path: str | os.PathLike[str]) -> Path:
    path = as_path(path)
    if not is_results_path(path):
        raise InputError(f"{path}: a sweep's file must end in {', '.join(_FORMATS)}")
    return path


def _blocks(results: xr.Dataset, layout: flat.Layout, *, nulls: bool) -> Iterator[pa.Table]:
    """The flat table, some rows at a time. With `nulls`, NaN is an empty cell."""
    zones = {name: about["attrs"].get(TIME_ZONE) for name, about in layout["swept"].items()}
    for block in flat.row_blocks(results, layout):
        columns = {name: pa.array(values, from_pandas=nulls) for name, values in block.items()}
        for name, zone in zones.items():
            if zone and pa.types.is_timestamp(kind := columns[name].type):
                columns[name] = columns[name].cast(pa.timestamp(kind.unit, zone))
        yield pa.table(columns)


def _write_csv(results: xr.Dataset, path: Path) -> None:
    import pyarrow.csv

    with path.open("wb") as file:
        for block in _blocks(results, flat.layout_of(results), nulls=True):
            if not file.tell():
                file.write((",".join(map(_heading, block.column_names)) + "\n").encode())
            columns, quoting = block.columns, "none"
            for i, column in enumerate(columns):
                if pa.types.is_timestamp(column.type):
                    columns[i] = _whole_seconds(column)
                elif pa.types.is_string(column.type):
                    columns[i] = pc.replace_substring_regex(column, _FORMULA, r"'\1")
                    if pc.any(pc.match_substring_regex(column, _SEPARATES)).as_py():
                        quoting = "needed"
            options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
            pyarrow.csv.write_csv(pa.table(columns, block.column_names), file, options)


def _heading(name: str) -> str:
    name = re.sub(_FORMULA, r"'\1", name)
    return '"' + name.replace('"', '""') + '"' if re.search(_SEPARATES, name) else name


def _whole_seconds(times: pa.ChunkedArray) -> pa.ChunkedArray:
    """Times without the fractions of a second that they do not have."""
    try:
        return times.cast(pa.timestamp("s", times.type.tz))
    except pa.ArrowInvalid:
        return times


def _read_csv(path: Path) -> xr.Dataset:
    table = read_table(path)
    if "status" not in table.columns:
        raise InputError(f"{path} is not a saved sweep: it has no column 'status'")
    columns: dict[str, np.ndarray] = {}
    in_utc = []
    for name in table.columns:
        if "status" in columns and name.rstrip("_") == flat.KINK:
            columns[name] = table.truth_values(name)
            continue
        try:
            if name != "scenario" or _written_as_numbers(table, name):
                columns[name] = table.numbers(name, finite=False)
                continue
        except InputError:
            if "status" in columns:
                raise
        columns[name], is_utc = _labels(table, name)
        in_utc += [name] * is_utc
    return flat.fold(columns, flat.infer_layout(columns, in_utc))


def _written_as_numbers(table: Table, name: str) -> bool:
    """Whether labels are spelled as numbers are written here, which 007, 1.10 and $5 are not."""
    texts = pa.array(filter(None, table.categories(name, allow_empty=True)[1]), pa.string())
    with suppress(pa.ArrowInvalid):
        if texts.cast(pa.float64()).cast(pa.string()) == texts:
            return True
        whole = texts.cast(pa.int64())
        return whole.cast(pa.string()) == texts and pc.max(pc.abs(whole)).as_py() <= 2**53
    return False


def _labels(table: Table, name: str) -> tuple[np.ndarray, bool]:
    """A column of words or of dates, and whether it is of dates in UTC."""
    codes, texts = table.categories(name)
    zones = {match[2] if (match := _DATE.fullmatch(text)) else None for text in texts}
    if zones in ({""}, {"Z"}):
        with suppress(ValueError):
            return np.array([x.removesuffix("Z") for x in texts], "M8")[codes], "Z" in zones
    return np.array(texts, object)[codes], False


def _write_parquet(results: xr.Dataset, path: Path) -> None:
    import pyarrow.parquet

    layout = flat.layout_of(results)
    tables = _blocks(results, layout, nulls=False)
    first = next(tables)
    described = json.dumps(layout, default=lambda value: np.asarray(value).tolist())
    schema = first.schema.with_metadata({_LAYOUT_KEY: described})
    with pyarrow.parquet.ParquetWriter(path, schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table)


def _read_parquet(path: Path) -> xr.Dataset:
    table = read_parquet(path.read_bytes(), str(path))
    columns = {name: table[name].to_numpy() for name in table.column_names}
    described = (table.schema.metadata or {}).get(_LAYOUT_KEY)
    in_utc = [field.name for field in table.schema if getattr(field.type, "tz", None)]
    layout = json.loads(described) if described else flat.infer_layout(columns, in_utc)
    return flat.fold(columns, layout)


def _write_netcdf(results: xr.Dataset, path: Path) -> None:
    labels = {k: v.variable.copy(data=flat.plain(v.values)) for k, v in results.coords.items()}
    results = renamed(results.assign_coords(labels), netcdf_names(results))
    # Made in memory, because HDF5 crashes the process when it cannot write.
    content = io.BytesIO()
    results.drop_encoding().to_netcdf(content, engine="h5netcdf")
    path.write_bytes(content.getbuffer())


def _read_netcdf(path: Path) -> xr.Dataset:
    return with_own_names(xr.load_dataset(path, engine="h5netcdf", decode_times=DATES))


_FORMATS = {
    ".csv": (_write_csv, _read_csv),
    ".parquet": (_write_parquet, _read_parquet),
    ".nc": (_write_netcdf, _read_netcdf),
    ".zarr": (store.write_store, store.read_store),
}
