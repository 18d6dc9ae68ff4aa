"""Variables' names as a file can hold them. `urllib.parse.unquote` gives each back."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from urllib.parse import unquote

import xarray as xr

# A slash nests, a space separates, and Zarr reserves the rest.
_IN_ANY_FILE = r"[%/\\\s\x00-\x1f]|^_(?=_)|^\.(?=\.*$)|(?<=^zarr)\.(?=json$)"
_IN_NETCDF = re.compile(_IN_ANY_FILE)
# In a store a name is a folder's, and Windows has no folder with these marks or a device's name.
_DEVICE = r"con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]"
_IN_STORE = re.compile(rf'{_IN_ANY_FILE}|[<>:"|?*]|\.$|^(?=({_DEVICE})(\.|$)).', re.IGNORECASE)
_MAY_FOLD = re.compile(rf"(?i:{_IN_STORE.pattern})|[A-Z]|[^\x00-\x7f]")


def netcdf_names(results: xr.Dataset) -> dict[str, str]:
    return {name: _escaped(name, _IN_NETCDF) for name in _names(results)}


def store_names(results: xr.Dataset) -> dict[str, str]:
    """Names that differ on macOS and Windows too, which take `K` and `k` for one folder."""
    names = _names(results)
    alike = Counter(map(_folded, names))
    return {x: _escaped(x, _MAY_FOLD if alike[_folded(x)] > 1 else _IN_STORE) for x in names}


def renamed(results: xr.Dataset, names: Mapping[str, str]) -> xr.Dataset:
    return results.rename({old: new for old, new in names.items() if old != new})


def with_own_names(stored: xr.Dataset) -> xr.Dataset:
    return renamed(stored, {name: unquote(name) for name in _names(stored)})


def _names(results: xr.Dataset) -> set[str]:
    return set(map(str, {*results.variables, *results.dims}))


def _folded(name: str) -> str:
    return unicodedata.normalize("NFD", name).upper().casefold()


def _escaped(name: str, marks: re.Pattern[str]) -> str:
    return marks.sub(lambda match: "".join(f"%{byte:02X}" for byte in match[0].encode()), name)
