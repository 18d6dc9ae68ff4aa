"""A sweep's results as an xarray Dataset."""

import json
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from diffmarket.analysis.labels import coordinate
from diffmarket.analysis.scenarios import SCENARIO
from diffmarket.analysis.sweeps.plan import Plan
from diffmarket.engine.sentences import input_notes
from diffmarket.io.results import FORMAT_VERSION

# Reading it from disk would take a twentieth of a small sweep.
version = cache(metadata.version)
_KINK = "an output is not unique here, or has one-sided derivatives"


def as_dataset(plan: Plan, arrays: Mapping[str, Any]) -> xr.Dataset:
    """Label `status` (as names), the plan's variables and the kinks, the sweep's axes first."""
    dims = list(plan.dims)
    variables = {"status": xr.Variable(dims, arrays["status"], fastpath=True)}
    for name, quantity in plan.variables.items():
        attrs = {"units": quantity.unit, "description": quantity.meaning}
        variables[name] = xr.Variable([*dims, *quantity.dims], arrays[name], attrs)
    variables[plan.kink] = xr.Variable(dims, arrays[plan.kink], {"description": _KINK})
    coords: dict[str, Any] = {dim: (dim, _uniform(values)) for dim, values in plan.dims.items()}
    coords |= {name: (SCENARIO, times.values, times.attrs) for name, times in plan.times.items()}
    for column in plan.columns:
        if column.values.ndim == 1:
            values, attrs = _uniform(column.values), {"units": column.unit}
            coords[column.name] = xr.Variable(dims[column.along], values, attrs, fastpath=True)
    for dim, axis in plan.axes.items():
        coords[dim] = coordinate(dim, axis)
        coords[dim][2].update(plan.market.about_axis(dim))
    about = {
        "market": plan.market.study_name,
        "sweep_dims": json.dumps(dims),
        "diffmarket_version": version("diffmarket"),
        "format_version": FORMAT_VERSION,
    }
    if notes := _notes(plan):
        about["notes"] = "\n".join(notes)
    return xr.Dataset(variables, coords, about)


def template(plan: Plan) -> xr.Dataset:
    """The sweep's dataset with blank variables, which take no memory."""
    blank = {v: np.broadcast_to(np.nan, plan.shape + plan.own_shape(v)) for v in plan.variables}
    blank["status"] = np.broadcast_to(np.array("", object), plan.shape)
    blank[plan.kink] = np.broadcast_to(False, plan.shape)
    return as_dataset(plan, blank)


def _notes(plan: Plan) -> list[str]:
    """What the market has to say about its input and the swept addresses."""
    notes = (input_notes(market, slots) for market, slots, _ in filter(None, plan.variants))
    return list(dict.fromkeys(note for own in notes for note in own))


def _uniform(values: np.ndarray) -> np.ndarray:
    """Counts as numbers; a mixture such as 1, 2, "competitive" stays as it was given."""
    if values.dtype == object and not any(isinstance(value, str) for value in values):
        return np.array(values.tolist())
    return values
