"""The bytes of a sweep's store: Zarr version 3, with a file for each variable and chunk.

Chunks are encoded here and not by `zarr`, whose writer takes longer than solving a chunk does.
"""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from diffmarket.io import flat
from diffmarket.io.stored_names import renamed, store_names, with_own_names

ROOT = "zarr.json"
#: What `status` reads as where a store has lost a file. It is no status of a solve.
MISSING = "missing"
#: Reads dates back in seconds, or finer where they are, and so in any year.
DATES = xr.coders.CFDatetimeCoder(time_unit="s")

_BLOSC = {"cname": "lz4", "clevel": 5, "blocksize": 0}
# By NumPy's kind of array: Zarr's data type, and its value where nothing is written.
_KINDS = {"O": ("string", MISSING), "b": ("bool", False), "f": ("float64", "NaN")}


def storable(results: xr.Dataset) -> xr.Dataset:
    """The dataset with names and labels that a store can hold."""
    return renamed(_with_plain_labels(results), store_names(results)).drop_encoding()


def restored(stored: xr.Dataset) -> xr.Dataset:
    """The dataset with its own names, and its variables in their own order."""
    results = with_own_names(_with_plain_labels(stored))
    order = [name for name in json.loads(results.attrs.pop("variables", "[]")) if name in results]
    return results[[*dict.fromkeys([*order, *results.data_vars, *results.coords])]]


def _with_plain_labels(results: xr.Dataset) -> xr.Dataset:
    words = {
        name: xr.Variable(labels.dims, flat.plain(labels.values), labels.attrs, fastpath=True)
        for name, labels in results.coords.variables.items()
        if labels.dtype.kind in "OUT"
    }
    return results.assign_coords(words)


class Format:
    """The files of one sweep. `template` is its dataset, of which no data variable is read."""

    def __init__(self, template: xr.Dataset, chunk_shape: tuple[int, ...]) -> None:
        self.chunk_shape = chunk_shape
        self._names = store_names(template)
        stored = renamed(template, self._names)
        #: The Zarr metadata of each data variable, by its name in the store.
        self.arrays = {str(k): _array(stored.variables[k], chunk_shape) for k in stored.data_vars}

    def metadata(self, template: xr.Dataset) -> tuple[bytes, dict[str, bytes]]:
        """The root's metadata, and every other file that is not a chunk of results."""
        from zarr.storage import MemoryStore

        buffers: dict[str, Any] = {}
        labels = storable(template).drop_vars(list(self.arrays))
        # A table may have thousands of columns, and xarray takes 10 ms to write each.
        columns = {
            str(name): column
            for name, column in labels.variables.items()
            if name not in labels.dims and column.dtype == float
        }
        labels = labels.drop_vars(list(columns)).assign_attrs(
            variables=json.dumps(list(template.data_vars))
        )
        labels.to_zarr(MemoryStore(buffers), zarr_format=3, consolidated=False)
        files = {key: buffer.to_bytes() for key, buffer in buffers.items()}
        root = json.loads(files.pop(ROOT))
        files |= {f"{name}/{ROOT}": _json(array) for name, array in self.arrays.items()}
        for name, column in columns.items():
            files[f"{name}/{ROOT}"] = _json(_array(column, column.shape))
            files[f"{name}/c.0"] = _encoded(column.values)
        if names := [*root["attributes"].get("coordinates", "").split(), *columns]:
            root["attributes"]["coordinates"] = " ".join(names)
        members = {
            key.removesuffix(f"/{ROOT}"): json.loads(content)
            for key, content in files.items()
            if key.endswith(f"/{ROOT}")
        }
        root["consolidated_metadata"] = {
            "kind": "inline",
            "must_understand": False,
            "metadata": members,
        }
        return _json(root), files

    def describes(self, root: Mapping[str, Any]) -> bool:
        """Whether a store with this root metadata has its results in these very files."""
        try:
            return all(
                root["consolidated_metadata"]["metadata"][name][key] == array[key]
                for name, array in self.arrays.items()
                for key in ("shape", "chunk_grid", "chunk_key_encoding", "codecs")
            )
        except (KeyError, TypeError):
            return False

    def keys(self, region: tuple[slice, ...]) -> dict[str, str]:
        """The file of each variable for one chunk. A variable with no entries has none."""
        corner = [span.start // n for span, n in zip(region, self.chunk_shape, strict=True)]
        return {
            name: ".".join(map(str, [f"{name}/c", *corner, *[0] * (len(shape) - len(corner))]))
            for name, array in self.arrays.items()
            if all(shape := array["shape"])
        }

    def chunk(
        self, region: tuple[slice, ...], arrays: Mapping[str, np.ndarray]
    ) -> Iterator[tuple[str, bytes]]:
        """The files of one chunk, from arrays that have its points on their last axis."""
        box = tuple(span.stop - span.start for span in region)
        arrays = {self._names[name]: values for name, values in arrays.items()}
        for name, key in self.keys(region).items():
            own = arrays[name].shape[:-1]
            values = np.moveaxis(arrays[name], -1, 0).reshape(box + own)
            if box != self.chunk_shape:
                whole = np.full(self.chunk_shape + own, _KINDS[values.dtype.kind][1], values.dtype)
                whole[tuple(map(slice, box))] = values
                values = whole
            yield key, _encoded(values)


def is_intact(content: bytes) -> bool:
    """Whether a chunk's file matches the checksum that it ends with."""
    return len(content) > 4 and _checksum(content[:-4]) == content[-4:]


def _array(variable: xr.Variable, chunk_shape: tuple[int, ...]) -> dict[str, Any]:
    text, numbers = variable.dtype == object, variable.dtype == float
    data_type, fill_value = _KINDS[variable.dtype.kind]
    box = [*chunk_shape, *(max(1, n) for n in variable.shape[len(chunk_shape) :])]
    serializer = ("vlen-utf8", {}) if text else ("bytes", {"endian": "little"})
    packing = {"shuffle": "shuffle" if numbers else "noshuffle", "typesize": 8 if numbers else 1}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(variable.shape),
        "dimension_names": list(variable.dims),
        "data_type": data_type,
        "fill_value": fill_value,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": box}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "codecs": [
            {"name": serializer[0], "configuration": serializer[1]},
            {"name": "blosc", "configuration": _BLOSC | packing},
            {"name": "crc32c"},
        ],
        "attributes": dict(variable.attrs),
    }


def _encoded(values: np.ndarray) -> bytes:
    from numcodecs import Blosc, VLenUTF8

    if values.dtype.kind in "Ob":
        raw = VLenUTF8().encode(values.ravel()) if values.dtype == object else values.tobytes()
        raw = np.frombuffer(raw, np.uint8)
        packed = Blosc(**_BLOSC, shuffle=Blosc.NOSHUFFLE).encode(raw)
    else:
        packed = Blosc(**_BLOSC, shuffle=Blosc.SHUFFLE).encode(np.ascontiguousarray(values, "<f8"))
    return packed + _checksum(packed)


def _checksum(content: bytes) -> bytes:
    import google_crc32c

    return google_crc32c.value(content).to_bytes(4, "little")


def _json(content: Any) -> bytes:
    return json.dumps(content, indent=1).encode()
