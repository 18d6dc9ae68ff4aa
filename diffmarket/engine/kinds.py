"""The kinds of value that markets take as arguments."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np


class Labelled(Protocol):
    """A pandas Series or DataFrame."""

    def to_numpy(self) -> np.ndarray: ...


class NetworkObject(Protocol):
    """A `pypsa.Network`."""

    @property
    def buses(self) -> Any: ...


#: One number, which may be traced.
Number: TypeAlias = float | np.number | np.ndarray | jax.Array
Numbers: TypeAlias = Sequence[Number] | Sequence[Sequence[Number]] | np.ndarray | jax.Array
#: A bus, by its number or its name.
BusId: TypeAlias = int | str
#: A number for each participant or bus, in order or by name.
Each: TypeAlias = Numbers | Mapping[str, Number] | Mapping[int, Number] | Labelled
FilePath: TypeAlias = str | os.PathLike[str]
#: A table of a study file, such as `{"distribution": "normal", "mean": 100, "std": 30}`.
Keys: TypeAlias = Mapping[str, object]
#: Rows and columns: a file, a DataFrame, or a map of columns.
Table: TypeAlias = FilePath | Labelled | Keys
#: A MATPOWER file, a PYPOWER-style dict, or a PyPSA network or its file.
GridSource: TypeAlias = FilePath | Keys | NetworkObject
