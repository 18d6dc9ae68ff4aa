"""One chunk of a sweep, solved into arrays named like the dataset's variables."""

import math
from typing import Any

import numpy as np

from diffmarket.analysis.labels import derivative_name
from diffmarket.analysis.sweeps.plan import Plan, Variant
from diffmarket.analysis.sweeps.rows import solve_rows
from diffmarket.engine.status import Code


def solve_chunk(plan: Plan, chunk: int) -> dict[str, np.ndarray]:
    """`status` codes, the kinks and every variable: its own axes, then the chunk's points in order.

    The answer depends on the plan and the chunk alone, not on what ran before.
    """
    region = plan.region(chunk)
    box = [span.stop - span.start for span in region]
    size, values = math.prod(box), plan.values(region)
    if len(plan.variants) == 1 and plan.variants[0]:
        row = next((length for length in reversed(box) if length > 1), 1)
        return _solve(plan, plan.variants[0], values, size, row)
    arrays = {name: np.full((*plan.own_shape(name), size), np.nan) for name in plan.variables}
    arrays |= {"status": np.full(size, Code.INVALID, np.int8), plan.kink: np.zeros(size, bool)}
    numbers = plan.variant_numbers(region)
    for number in np.unique(numbers):
        if variant := plan.variants[number]:
            chosen = np.flatnonzero(numbers == number)
            parts = _solve(plan, variant, [x[chosen] for x in values], len(chosen), 1)
            for name, part in parts.items():
                place: tuple[Any, ...] = (*map(slice, part.shape[:-1]), chosen)
                arrays[name][place] = part
    return arrays


def _solve(
    plan: Plan, variant: Variant, values: list[np.ndarray], size: int, row: int
) -> dict[str, np.ndarray]:
    columns = dict(zip(variant.slots, values, strict=True))
    request = variant.request
    code, regret, (outputs, jacobians, kink) = solve_rows(
        variant.market, columns, size, request, row
    )
    arrays = {"status": code, "regret": regret, plan.kink: kink}
    for name, output, own in zip(request.outputs, outputs, jacobians, strict=True):
        arrays[name] = output
        arrays |= zip((derivative_name(name, wrt) for wrt in request.wrt), own, strict=True)
    return arrays
