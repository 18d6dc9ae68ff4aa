"""`diffmarket sensitivity`."""

from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

import diffmarket as dm
from diffmarket.cli.common import AsJson, Settings, StudyName, Verify, load_study, print_json
from diffmarket.engine.display import Table, aligned, number, without_rounding
from diffmarket.engine.records import Axis
from diffmarket.engine.result import labelled

if TYPE_CHECKING:
    import xarray as xr


def sensitivity(
    study: StudyName,
    of: Annotated[str, typer.Option(metavar="NAME", help="An output, such as spread.")],
    wrt: Annotated[str, typer.Option(metavar="NAME", help="A parameter, such as cost[0].")],
    settings: Settings = None,
    verify: Verify = True,
    as_json: AsJson = False,
) -> None:
    """Differentiate an output in a parameter, through the equilibrium."""
    derivative = dm.sensitivity(load_study(study, settings).market, of=of, wrt=wrt, verify=verify)
    answered = not derivative.size or bool(derivative.notnull().any())
    if as_json:
        print_json({"of": of, "wrt": wrt, **_as_dict(derivative)})
    else:
        unit = f" in {derivative.units}" if derivative.units else ""
        print(f"d {of} / d {wrt}{unit}: {derivative.status}")
        if derivative.message:
            print(derivative.message)
        if answered:
            print(f"\n{aligned(_as_table(derivative))}")
    raise typer.Exit(0 if answered else 1)


def _as_dict(derivative: "xr.DataArray") -> dict[str, Any]:
    coordinates = [derivative[dim] for dim in derivative.dims]
    axes = [Axis(tuple(labels.values.tolist()), labels.keyed) for labels in coordinates]
    return {
        **derivative.attrs,
        "dims": derivative.dims,
        "value": labelled(derivative.values.tolist(), axes),
        "kink": labelled(derivative.kink.values.tolist(), axes),
    }


def _as_table(derivative: "xr.DataArray") -> Table:
    labels, kinks = [derivative[dim].values for dim in derivative.dims], derivative.kink.values
    rows = [
        [
            *(str(along[i]) for along, i in zip(labels, index, strict=True)),
            ("one-sided  " if kinks[index] else "") + number(value),
        ]
        for index, value in np.ndenumerate(without_rounding(derivative.values))
    ]
    return Table([*map(str, derivative.dims), "derivative"], rows)
