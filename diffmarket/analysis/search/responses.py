"""A market's outputs and their Jacobians at a point of the search, in each scenario."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from jaxtyping import PyTree

from diffmarket.analysis.jacobians import output_shape, settled
from diffmarket.analysis.scenarios import Scenarios
from diffmarket.analysis.search.space import Space
from diffmarket.analysis.sweeps.local import run_locally
from diffmarket.analysis.sweeps.plan import Plan
from diffmarket.analysis.sweeps.rows import solve_rows
from diffmarket.analysis.sweeps.targets import into_memory
from diffmarket.engine import domain
from diffmarket.engine.display import largest
from diffmarket.engine.market import Market
from diffmarket.engine.parameters import Resolver, Slot
from diffmarket.engine.result import Result
from diffmarket.engine.solve import solve, solve_and_verify
from diffmarket.engine.status import is_answer
from diffmarket.errors import InputError

_MOST_BYTES = 2**31


class Response(NamedTuple):
    """By output: values (scenarios, ...), and their slopes in the cube (scenarios, ..., free)."""

    values: dict[str, np.ndarray]
    slopes: dict[str, np.ndarray]


class Responses:
    """Solves the market, or each scenario of it, at points of `space`.

    Without a table there is one scenario. A slope that does not exist, as on a jump, is zero.
    """

    def __init__(
        self, market: Market, space: Space, outputs: Sequence[str], table: Scenarios | None
    ) -> None:
        self.market, self.space, self.outputs, self.table = market, space, tuple(outputs), table
        self.size, self.verify, self.evaluations = 1, False, 0
        #: Outputs that had no derivative somewhere at the latest point.
        self.rough: list[str] = []
        #: The points that had no answer.
        self.failures: list[np.ndarray] = []
        if table is None:
            return
        resolver = Resolver(market)
        for name in table.columns:
            if slot := resolver.find(name):
                space.refuse_overlap(name, slot, "the table")
        self._plan = plan = _fitted(Plan(market, None, table, self.outputs, tuple(space.slots)))
        self.size, whole = plan.size, (slice(0, plan.size),)
        if plan.size * plan.bytes_per_point > _MOST_BYTES:
            raise InputError(
                f"the derivatives of {plan.size:,} rows in {len(space.entries):,} parameters need "
                f"more than {_MOST_BYTES / 1e9:.0f} GB: use fewer rows, outputs or parameters"
            )
        self._columns, self._variant = plan.values(whole), plan.variant_numbers(whole)
        for number, variant in enumerate(plan.variants):
            if variant is None or not all(_same_shape(market, variant.market, k) for k in outputs):
                raise InputError(
                    f"row {np.argmax(self._variant == number) + 1} of the table has counts or "
                    "choices that are not valid, or that change the shape of an output"
                )

    def at(self, x: np.ndarray, rows: np.ndarray | None = None) -> Response | None:
        """The response in the given rows, or in all. None unless each has an answer."""
        self.evaluations += 1
        rows = np.arange(self.size) if rows is None else rows
        found = self._alone(x) if self.table is None else self._in_table(x, rows)
        if found is None:
            self.failures.append(x.copy())
            return None
        values, slopes, stretch = {}, {}, self.space.stretch(x)
        for name, value, blocks in zip(self.outputs, *found, strict=True):
            values[name] = np.moveaxis(value, -1, 0)
            flat = [block.reshape(*value.shape[:-1], -1, len(rows)) for block in blocks]
            slopes[name] = np.moveaxis(np.concatenate(flat, axis=-2), -1, 0) * stretch
        self.rough = [name for name, slope in slopes.items() if not np.isfinite(slope).all()]
        for name in self.rough:
            slopes[name][~np.isfinite(slopes[name])] = 0.0
        return Response(values, slopes)

    def verified(self, x: np.ndarray) -> Result | xr.Dataset:
        """What `solve`, or with a table `sweep`, gives at a point."""
        market = self.space.put(self.market, x)
        if self.table is None:
            return solve(market)
        plan = _fitted(Plan(market, None, self.table))
        return into_memory(plan, run_locally, lambda done, total: None)

    def agrees(self, x: np.ndarray, result: Result | xr.Dataset) -> bool:
        """Whether `result` is the equilibrium that was searched on, and not one from a restart."""
        if self.verify or not self.market.restarts:
            return True
        found = self._alone(x) if self.table is None else self._in_table(x, np.arange(self.size))
        for name, value in zip(self.outputs, found[0], strict=True):
            shown = np.asarray(result.outputs[name] if self.table is None else result[name])  # type: ignore[index]
            noise = 1e-6 * largest(shown)
            if not np.allclose(np.moveaxis(value, -1, 0), shown, 0, noise, equal_nan=True):
                return False
        return True

    def explain(self, x: np.ndarray) -> tuple[str, str]:
        """The status at a point without an answer, and why."""
        result = self.verified(x)
        if isinstance(result, xr.Dataset) and self.table:
            row = int(np.argmax(result.status.values != "solved"))
            changes = {name: cells[row] for name, cells in self.table.columns.items()}
            with domain.unchecked():
                result = solve(self.space.put(self.market, x).replace(changes))
            where = f"row {row + 1} of the table"
        else:
            where = "the market"
        if result.status.answered:
            return "not-converged", "an output that is needed is not a number."
        return str(result.status), f"{where} is {result.status}. {result.message}"

    def _alone(self, x: np.ndarray) -> PyTree:
        market = self.space.put(self.market, x).for_outputs(self.outputs)
        point, code, _, _ = solve_and_verify(market, self.verify).candidate
        if not is_answer(np.asarray(code)):
            return None
        found = _jacobians(market, point, self.outputs, tuple(self.space.slots.values()))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[..., None], found)

    def _in_table(self, x: np.ndarray, rows: np.ndarray) -> PyTree:
        parts = []
        for number, variant in enumerate(self._plan.variants):
            if variant is None or not len(own := rows[self._variant[rows] == number]):
                continue
            columns = {s: cells[own] for s, cells in zip(variant.slots, self._columns, strict=True)}
            request = replace(variant.request, verify=self.verify)
            solved = solve_rows(self.space.put(variant.market, x), columns, len(own), request, 1)
            if not is_answer(solved.code).all():
                return None
            parts.append(solved.settled[:2])
        if len(parts) == 1:
            return parts[0]
        order = np.argsort(np.argsort(self._variant[rows], kind="stable"))
        return jax.tree.map(lambda *each: np.concatenate(each, axis=-1)[..., order], *parts)


def _fitted(plan: Plan) -> Plan:
    """The plan with buffers no longer than its table needs, since every step fills them anew.

    They are powers of two, so that tables of similar length share their compilations.
    """
    most = max(16, 1 << (plan.size - 1).bit_length())
    plan.variants = [
        variant
        and variant._replace(request=replace(variant.request, most_points=most, one_by_one=False))
        for variant in plan.variants
    ]
    return plan


def _same_shape(market: Market, other: Market, name: str) -> bool:
    return name in other.outputs() and output_shape(market, name) == output_shape(other, name)


@partial(jax.jit, static_argnums=(2, 3))
def _jacobians(
    market: Market, point: PyTree, names: tuple[str, ...], slots: tuple[Slot, ...]
) -> PyTree:
    return settled(market, point, names, slots)[:2]
