"""A sweep as a flat table with a row a point, and back again.

The columns are the swept parameters, then `status`, then each entry of each variable. A `layout`,
which is plain JSON, says how they fold into dimensions.
"""

import json
import math
import re
from collections.abc import Collection, Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from diffmarket.errors import InputError
from diffmarket.formats.stamps import Times

Layout = dict[str, Any]

#: The last variable of a sweep, of truth values. Sweeps saved by release 0.1 lack it.
KINK = "kink"

_DERIVATIVE = re.compile(r"(d_.+?)(_d_.+)", re.DOTALL)
_ENTRY = re.compile(r"(?!d_)(\w+)(?:\[(\d+)\]|\.(.+))", re.DOTALL)
_CELLS_AT_ONCE = 2**22


def sweep_dims(results: xr.Dataset) -> list[str]:
    """The dimensions that the sweep's own axes and table add."""
    if not isinstance(results, xr.Dataset) or "status" not in results:
        raise InputError("expected the dataset that sweep returns, with its status")
    return [str(dim) for dim in results.status.dims]


def layout_of(results: xr.Dataset) -> Layout:
    dims = sweep_dims(results)

    def described(name: Any) -> dict[str, Any]:
        return {"dims": list(results[name].dims), "attrs": dict(results[name].attrs)}

    swept = [name for name in results.coords if set(results[name].dims) <= set(dims)]
    # Each dimension's own labels first, then the table's columns that run along it.
    swept.sort(
        key=lambda name: ([dims.index(str(d)) for d in results[name].dims], name not in dims)
    )
    variables = sorted(results.data_vars, key=lambda name: name != "status")
    return {
        "attrs": dict(results.attrs) | {"sweep_dims": json.dumps(dims)},
        "sizes": {dim: results.sizes[dim] for dim in dims},
        "swept": {name: described(name) for name in swept},
        "axes": {
            name: described(name) | {"labels": results[name].values.tolist()}
            for name in results.coords
            if name not in swept and name in results.dims
        },
        "variables": {
            name: described(name) | {"columns": _column_names(results[name], dims)}
            for name in variables
        },
    }


def _column_names(variable: xr.DataArray, dims: list[str]) -> list[str]:
    """`spread`, `profit[0]`, `payment.CT`, `d_profit[0]_d_cost[1]`."""
    own = [str(dim) for dim in variable.dims if dim not in dims]
    suffixes = [
        [f".{x}" if variable[dim].attrs.get("keyed") else f"[{x}]" for x in variable[dim].values]
        for dim in own
    ]
    match = _DERIVATIVE.fullmatch(str(variable.name))
    head, tail = match.groups() if match else (str(variable.name), "")
    split = sum(not dim.startswith("wrt_") for dim in own)
    return ["".join([head, *entry[:split], tail, *entry[split:]]) for entry in product(*suffixes)]


def row_blocks(results: xr.Dataset, layout: Layout) -> Iterator[dict[str, np.ndarray]]:
    """The table's columns, a bounded number of rows at a time."""
    dims, shape = list(layout["sizes"]), tuple(layout["sizes"].values())
    width = sum(len(about["columns"]) for about in layout["variables"].values())
    size, step = math.prod(shape), max(1024, _CELLS_AT_ONCE // width)
    swept = {name: plain(results[name].values) for name in layout["swept"]}
    values = {
        name: results[name].transpose(*dims, ...).values.reshape(size, len(about["columns"]))
        for name, about in layout["variables"].items()
    }
    for start in range(0, size, step):
        rows = np.arange(start, min(start + step, size))
        place = dict(zip(dims, np.unravel_index(rows, shape) if dims else (), strict=True))
        block = {
            name: np.broadcast_to(swept[name][tuple(place[d] for d in about["dims"])], rows.shape)
            for name, about in layout["swept"].items()
        }
        for name, about in layout["variables"].items():
            if clash := swept.keys() & about["columns"]:
                raise InputError(f"{clash.pop()} names a parameter and an output: write a .nc file")
            block |= zip(about["columns"], values[name][start : start + step].T, strict=True)
        yield block


def plain(values: np.ndarray) -> np.ndarray:
    """Labels of one type, as files need: a mixture such as 1, 2, "competitive" becomes text."""
    if values.dtype.kind not in "OUT":
        return values
    return np.array([str(value) for value in values.flat], object).reshape(values.shape)


def fold(columns: Mapping[str, np.ndarray], layout: Layout) -> xr.Dataset:
    """The dataset that a table was made from."""
    dims, shape = list(layout["sizes"]), tuple(layout["sizes"].values())
    coords = {}
    for name, about in layout["swept"].items():
        first = tuple(slice(None) if dim in about["dims"] else 0 for dim in dims)
        coords[name] = about["dims"], columns[name].reshape(shape)[first], about["attrs"]
    for name, about in layout["axes"].items():
        coords[name] = about["dims"], plain(np.array(about["labels"])), about["attrs"]
    variables = {}
    for name, about in layout["variables"].items():
        own = [dim for dim in about["dims"] if dim not in dims]
        values = np.array([columns[column] for column in about["columns"]]).T
        lengths = tuple(len(layout["axes"][dim]["labels"]) for dim in own)
        variables[name] = [*dims, *own], values.reshape(shape + lengths), about["attrs"]
    return xr.Dataset(variables, coords, layout["attrs"])


def infer_layout(columns: Mapping[str, np.ndarray], in_utc: Collection[str] = ()) -> Layout:
    """The layout that a table's names and values show. Units and dimension names are not there."""
    names = list(columns)
    swept, size = names[: names.index("status")], len(columns["status"])
    dims = swept[: swept.index("scenario") + 1] if "scenario" in swept else swept
    sizes = _grid({name: columns[name] for name in swept}, dims, size) or {"scenario": size}

    entries: dict[str, dict[Any, str]] = {}
    for name in names[len(swept) :]:
        match = _ENTRY.fullmatch(name)
        label = match and (match[3] or int(match[2]))
        entries.setdefault(match[1] if match else name, {})[label] = name
    axes: dict[str, Any] = {}
    variables = {}
    for name, own in entries.items():
        labels, inner = list(own), []
        if labels != [None]:
            same = (dim for dim, axis in axes.items() if axis["labels"] == labels)
            inner = [next(same, f"{name}_entry")]
            keyed = int(isinstance(labels[0], str))
            axes[inner[0]] = {"dims": inner, "attrs": {"keyed": keyed}, "labels": labels}
        attrs = {} if columns[own[labels[0]]].dtype.kind in "bO" else {"units": ""}
        variables[name] = {"dims": [*sizes, *inner], "attrs": attrs, "columns": list(own.values())}
    return {
        "attrs": {"sweep_dims": json.dumps(list(sizes))},
        "sizes": sizes,
        "swept": {
            name: {
                "dims": [name if name in sizes else "scenario"],
                "attrs": Times(columns[name], name in in_utc).attrs,
            }
            for name in swept
        },
        "axes": axes,
        "variables": variables,
    }


def _grid(swept: Mapping[str, np.ndarray], dims: list[str], size: int) -> dict[str, int]:
    """The lengths of `dims` if the rows run through their product. Scenarios' labels may repeat."""
    codes = {name: pd.factorize(x, use_na_sentinel=False)[0] for name, x in swept.items()}
    sizes = {dim: int(codes[dim].max()) + 1 for dim in dims if dim != "scenario"}
    if "scenario" in dims:
        sizes["scenario"] = size // math.prod(sizes.values())
    if math.prod(sizes.values()) != size:
        return {}
    for name, own in codes.items():
        cube = own.reshape(tuple(sizes.values()))
        along = name if name in sizes else "scenario"
        if (cube != cube[tuple(slice(None if dim == along else 1) for dim in sizes)]).any():
            return {}
    return sizes
