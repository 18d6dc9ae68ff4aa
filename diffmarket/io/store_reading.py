"""A store opened lazily, whose damage is an `InputError` whenever it comes to light."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from diffmarket.errors import InputError, clipped
from diffmarket.io.store_format import DATES, restored


def open_store(path: Path) -> xr.Dataset:
    return restored(xr.open_dataset(path.resolve(), engine=_Backend))


class _Backend(BackendEntrypoint):
    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xr.Dataset:
        stored = xr.open_dataset(
            filename_or_obj, engine="zarr", cache=False, consolidated=None, decode_times=DATES
        )
        for name, variable in stored.variables.items():
            if name not in stored.dims:
                lazy = _Guarded(variable.copy(deep=False), f"{name} in {filename_or_obj}")
                variable.data = indexing.LazilyIndexedArray(lazy)
        return stored


class _Guarded(BackendArray):
    def __init__(self, variable: xr.Variable, where: str) -> None:
        self._variable, self._where = variable, where
        self.shape, self.dtype = variable.shape, variable.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        part = self._variable[key]
        try:
            return part.values
        except MemoryError:
            raise
        except Exception as error:  # each of Zarr's codecs fails in its own way
            raise InputError(
                f"{self._where} is damaged ({clipped(str(error)) or type(error).__name__}). "
                "If a sweep was run into the store, running it again mends it."
            ) from error
