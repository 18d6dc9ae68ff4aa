"""One chunk of a sweep, solved into arrays named like the dataset's variables."""

import math
from typing import Any

import numpy as np

from diffmarket.analysis.labels import derivative_name
from diffmarket.analysis.sweeps.batches import solve_rows
from diffmarket.analysis.sweeps.plan import Plan, Variant
from diffmarket.engine.status import Code


def solve_chunk(plan: Plan, chunk: int) -> dict[str, np.ndarray]:
    """`status` codes and every variable: its own axes, then the chunk's points in order.

    The answer depends on the plan and the chunk alone, not on what ran before.
    """
    region = plan.region(chunk)
    box = [span.stop - span.start for span in region]
    size, values = math.prod(box), plan.values(region)
    if len(plan.variants) == 1 and plan.variants[0]:
        row = next((length for length in reversed(box) if length > 1), 1)
        return _solve(plan.variants[0], values, size, row)
    arrays = {name: np.full((*plan.own_shape(name), size), np.nan) for name in plan.variables}
    arrays["status"] = np.full(size, Code.INVALID, np.int8)
    numbers = plan.variant_numbers(region)
    for number in np.unique(numbers):
        if variant := plan.variants[number]:
            chosen = np.flatnonzero(numbers == number)
            for name, part in _solve(variant, [x[chosen] for x in values], len(chosen), 1).items():
                place: tuple[Any, ...] = (*map(slice, part.shape[:-1]), chosen)
                arrays[name][place] = part
    return arrays


def _solve(
    variant: Variant, values: list[np.ndarray], size: int, row: int
) -> dict[str, np.ndarray]:
    columns = dict(zip(variant.slots, values, strict=True))
    rows = solve_rows(variant.market, columns, size, variant.request, row)
    derivatives = {derivative_name(*key): part for key, part in rows.derivatives.items()}
    return {"status": rows.code, "regret": rows.regret, **rows.outputs, **derivatives}
