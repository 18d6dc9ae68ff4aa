"""Reading `demand`, `wind` and `weights`: parameters, lists, or columns of table files."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Array

from diffmarket.engine.group import Group
from diffmarket.engine.inputs import choice, is_traced, numbers, table
from diffmarket.errors import InputError, unknown
from diffmarket.formats.headers import megawatts

if TYPE_CHECKING:
    from diffmarket.formats.tables import Table

DISTRIBUTIONS = ("normal", "sample")


class _Series(NamedTuple):
    """One number for each sample, and the file's column that they came from, if any."""

    key: str
    values: Array
    source: "Table | None" = None
    column: str = ""

    def place(self, index: int) -> str:
        if self.source is None:
            return f"{self.key}[{index}]"
        return f"{self.source.path}, row {self.source.row_number(index)}, column {self.column!r}"


def distribution(key: str, value: Any) -> str:
    if not isinstance(value, Mapping) or "distribution" not in value:
        raise InputError(
            f'{key} must be a table with distribution = "normal", mean and std, or with '
            'distribution = "sample" and either values, or file and column'
        )
    return choice(f"{key}.distribution", value["distribution"], DISTRIBUTIONS)


def read_normal(key: str, value: Any) -> Group:
    value = table(key, value, required=("distribution", "mean", "std"))
    moments = {name: numbers(f"{key}.{name}", value[name], 0) for name in ("mean", "std")}
    return Group(distribution="normal", **moments)


def read_samples(demand: Any, wind: Any, weights: Any) -> tuple[Group, Group | None, Array | None]:
    """The three, paired by position. A file that they share is read once."""
    files: dict[str, Table] = {}
    load = _read_sample("demand", demand, files)
    if not len(load.values):
        raise InputError("demand has no values")
    if wind is not None:
        wind = Group(distribution="sample", values=_paired(load, _read_sample("wind", wind, files)))
    if isinstance(weights, Mapping):
        weights = table("weights", weights, required=["file"], optional=["column"])
        weights = _paired(load, _read_column("weights", weights, files))
    elif weights is not None:
        weights = _paired(load, _Series("weights", numbers("weights", weights, 1)))
    return Group(distribution="sample", values=load.values), wind, weights


def _read_sample(key: str, value: Any, files: dict[str, "Table"]) -> _Series:
    value = table(key, value, required=["distribution"], optional=["values", "file", "column"])
    if "file" in value and "values" not in value:
        return _read_column(key, value, files)
    if set(value) != {"distribution", "values"}:
        raise InputError(f"{key} is a sample: give either values, or file and column")
    return _Series(f"{key}.values", numbers(f"{key}.values", value["values"], 1))


def _read_column(key: str, value: Mapping[str, Any], files: dict[str, "Table"]) -> _Series:
    if not isinstance(value["file"], str | os.PathLike):
        raise InputError(f"{key}.file must be a path; it is {value['file']!r}")
    path = os.fspath(value["file"])
    if path not in files:
        from diffmarket.formats.tables import read_table

        files[path] = read_table(path)
    source = files[path]
    if "column" not in value and len(source.columns) > 1:
        raise InputError(f"{key} needs the key 'column': {path} has {', '.join(source.columns)}")
    if "column" not in value and source.columns[0].isdigit():
        raise InputError(
            f"{path} begins with the number {source.columns[0]}: put a header above it, or give "
            f"{key}.column if that is one"
        )
    name = str(value.get("column", source.columns[0]))
    column = source.find(name)
    if column is None:
        raise unknown(f"column of {path}", name, source.columns)
    size = 1.0 if key == "weights" else megawatts(column)
    return _Series(key, numbers(key, size * source.numbers(column), 1), source, column)


def _paired(load: _Series, other: _Series) -> Array:
    """The values of wind or weights, once they match the load's in number and none is negative."""
    shorter, longer = sorted((load, other), key=lambda series: len(series.values))
    if (size := len(shorter.values)) < len(longer.values):
        raise InputError(
            f"{longer.place(size)} has no partner: {longer.key} has {len(longer.values):,} "
            f"entries and {shorter.key} has {size:,}"
        )
    if other.source is not None and not is_traced(other.values):
        values = np.asarray(other.values)
        if (values < 0).any():
            index = int(np.argmax(values < 0))
            raise InputError(
                f"{other.place(index)}: {other.key} must be at least 0; it is {values[index]:g}"
            )
    return other.values
