"""Two sweeps as one dataset, with their participants matched by name, and the change."""

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from diffmarket.analysis.comparison.sides import SIDES
from diffmarket.engine.status import is_answer, names_of
from diffmarket.errors import InputError, listed
from diffmarket.io.flat import plain, sweep_dims
from diffmarket.io.slabs import status_codes
from diffmarket.markets.network.addresses import ENDS

CASE, CASES = "case", (*SIDES, "change")


def is_comparison(results: xr.Dataset) -> bool:
    return CASE in results.status.dims and tuple(results[CASE].values) == CASES


def side_by_side(sides: list[xr.Dataset], notes: list[str]) -> xr.Dataset:
    if any(CASE in side.variables for side in sides):
        raise InputError(f"a comparison has the dimension {CASE!r}: rename the parameter so called")
    dims, notes = sweep_dims(sides[0]), _own_notes(sides) + notes
    names = _comparable(sides, notes)
    coords: dict[Hashable, Any] = {CASE: (CASE, np.array(CASES, object))}
    for side in sides:
        swept = {k: x for k, x in side.coords.variables.items() if set(x.dims) <= set(dims)}
        coords |= {name: own for name, own in swept.items() if name not in coords}
    places: list[dict[Hashable, np.ndarray]] = [{}, {}]
    # Bare variables, since a DataArray copies a coordinate for each column of the table.
    bare = [side.variables for side in sides]
    used = (dim for name in names for side in bare if name in side for dim in side[name].dims)
    for dim in dict.fromkeys(dim for dim in used if dim not in dims):
        coords[dim], places[0][dim], places[1][dim] = _joined(dim, sides, notes)

    codes = [status_codes(side.status.values) for side in sides]
    worse = np.where(is_answer(codes[0]), np.maximum(*codes), codes[0])
    variables = {"status": xr.Variable([CASE, *dims], names_of(np.stack([*codes, worse])))}
    for name in names:
        like = next(side[name] for side in bare if name in side)
        inner = like.dims[len(dims) :]
        # With the points last, as a sweep holds them, so that copying need not transpose.
        values = np.empty(
            (len(CASES), *(coords[dim].size for dim in inner), worse.size), like.dtype
        )
        for held, own, into in zip(bare, places, values, strict=False):
            given = held[name].values if name in held else None
            given = given if dims or given is None else given[None]
            _place(given, [own[dim] for dim in inner], into)
        with np.errstate(invalid="ignore"):
            is_mark = name == "regret" or like.dtype == bool
            (np.maximum if is_mark else np.subtract)(values[1], values[0], out=values[2])
        if name == "regret":
            values[2, ~is_answer(worse).ravel()] = np.nan
        values = np.moveaxis(values, -1, 1).reshape(len(CASES), *worse.shape, *values.shape[1:-1])
        variables[name] = xr.Variable([CASE, *like.dims], values, like.attrs)

    markets = dict.fromkeys(side.attrs["market"] for side in sides)
    attrs = sides[0].attrs | {"market": ", ".join(markets), "sweep_dims": json.dumps([CASE, *dims])}
    attrs |= {"unanswered": int((~is_answer(worse)).sum()), "notes": "\n".join(notes)}
    return xr.Dataset(variables, coords, {key: x for key, x in attrs.items() if x != ""})


def _place(given: np.ndarray | None, places: list[np.ndarray], into: np.ndarray) -> None:
    """Put a side's (points, entries) among both sides' (entries, points). The rest is NaN."""
    pairs = zip(places, into.shape, strict=False)
    if given is not None and all(np.array_equal(own, np.arange(size)) for own, size in pairs):
        into[...] = np.moveaxis(given, 0, -1)
        return
    into[...] = np.nan
    if given is not None:
        into[np.ix_(*places)] = np.moveaxis(given, 0, -1)


def _own_notes(sides: list[xr.Dataset]) -> list[str]:
    each = [side.attrs.get("notes", "").splitlines() for side in sides]
    return [note for note in each[0] if note in each[1]] + [
        f"{name.title()}: {note}"
        for name, own, other in zip(SIDES, each, each[::-1], strict=True)
        for note in own
        if note not in other
    ]


def _comparable(sides: list[xr.Dataset], notes: list[str]) -> list[str]:
    """The variables but the status, with the kinks last, less those that differ in kind."""
    before, after = both = [side.data_vars.variables for side in sides]
    names = [str(name) for name in {**before, **after} if name != "status"]
    kinds = [{k: (x.dims, x.attrs.get("units")) for k, x in side.items()} for side in both]
    if unlike := [x for x in names if x in before and x in after and kinds[0][x] != kinds[1][x]]:
        notes.append(f"Left out, since their dimensions or units differ: {listed(unlike)}.")
    for side, other in zip(SIDES, sides[::-1], strict=True):
        if alone := [name for name in names if name not in other]:
            notes.append(f"Outputs that exist only {side}: {listed(alone)}.")
    names = [name for name in names if name not in unlike]
    return sorted(names, key=lambda name: name in before and before[name].dtype == bool)


def _joined(
    dim: Hashable, sides: list[xr.Dataset], notes: list[str]
) -> tuple[xr.Variable, np.ndarray, np.ndarray]:
    """A dimension's labels, those of `before` first, and where each side's lie among them."""
    given = [side[dim] for side in sides if dim in side.dims]
    keyed = max(own.attrs["keyed"] for own in given)
    as_text = len({own.dtype.kind for own in given}) > 1
    each = [(plain(x.values.astype(object)) if as_text else x.values).tolist() for x in given]
    place = {label: i for i, label in enumerate(dict.fromkeys([*each[0], *each[-1]]))}
    for side, own, other in zip(SIDES, (each[0], each[-1]), (each[-1], each[0]), strict=True):
        if alone := sorted({*own} - {*other}, key=place.__getitem__):
            notes.append(f"Only {side}: {dim} {listed(map(str, alone))}.")
    is_counted = dim != "bus" and all(own.dtype.kind == "i" for own in given)
    if is_counted and len(each[0]) != len(each[-1]):
        notes.append(f"Each {dim} is matched by its position. Give names to match them otherwise.")
    attrs: dict[str, Any] = {"keyed": keyed}
    if ends := [json.loads(own.attrs[ENDS]) for own in given if ENDS in own.attrs]:
        attrs[ENDS] = json.dumps(ends[0] | ends[-1])
    labels = xr.Variable(dim, np.array(list(place), object if as_text else given[0].dtype), attrs)
    first, last = (np.array([place[x] for x in own], int) for own in (each[0], each[-1]))
    return labels, first, last
