"""Names, units and coordinates of labelled results."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from diffmarket.engine.records import Axis


def derivative_name(output: str, parameter: str) -> str:
    return f"d_{output}_d_{parameter}"


def derivative_unit(output: str, parameter: str) -> str:
    if not parameter:
        return output
    wrapped = [f"({unit})" if " " in unit or "/" in unit else unit for unit in (output, parameter)]
    return f"{wrapped[0] or 1} / {wrapped[1]}"


def with_respect_to(axes: Mapping[str, Axis]) -> dict[str, Axis]:
    """A parameter's dimensions, renamed so that they never meet an output's."""
    return {f"wrt_{dim}": axis for dim, axis in axes.items()}


def coordinate(dim: str, axis: Axis) -> tuple[str, np.ndarray, dict[str, Any]]:
    """An axis as an xarray coordinate. `keyed` says that its labels are names, not positions."""
    words = any(isinstance(label, str) for label in axis.labels)
    return dim, np.array(axis.labels, object if words else int), {"keyed": int(axis.keyed)}
