"""The nodal market: its keys, its outputs and the steps of its solve."""

from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from diffmarket.engine import inputs
from diffmarket.engine.domain import on_host
from diffmarket.engine.group import Group
from diffmarket.engine.parameters import Slot
from diffmarket.engine.records import Axis, Candidate, Quantity, Request, Rows, Settlement
from diffmarket.engine.status import Code
from diffmarket.grid import Network, program
from diffmarket.markets.nodal import batch, diagnosis
from diffmarket.markets.nodal.accounts import OUTPUTS, Cleared
from diffmarket.markets.nodal.base import GridMarket, bus_id, read_grid, read_loads
from diffmarket.markets.nodal.clearing import Point, clear, differentiable
from diffmarket.solvers import dispatch
from diffmarket.solvers.arrays import chain, namespace

_TWO_REFERENCES = "An island has several reference buses: their fixed angles constrain its flows."
_SCENARIOS_AT_ONCE = 16
_WORTH_COMPILING = 2000
# Points × buses in a chunk of a sweep.
_CHUNK_ENTRIES = 2**23


class Nodal(GridMarket):
    """Every unit offers its cost, and the operator clears one hour by DC optimal power flow.

    `grid` is a MATPOWER file or a PYPOWER-style dict; or give the tables `buses`, `lines` and
    `generators` by column. `scenarios` is a table of loads headed by bus id: its rows clear
    separately and every output is their mean. `load_scale` multiplies the loads afterwards.
    `binding_limit` is the most lines that may bind at once, which sets the size of the solver's
    linear systems.
    """

    study_name = "nodal"
    reasons = diagnosis.REASONS
    file_keys = ("grid", "scenarios")

    load_scale: Float[Array, ""]
    scenarios: Float[Array, "scenarios columns"] | None
    binding_limit: int | None = eqx.field(static=True)
    _scenario_buses: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        grid: Any = None,
        *,
        buses: Any = None,
        lines: Any = None,
        generators: Any = None,
        load_scale: Any = 1.0,
        scenarios: Any = None,
        binding_limit: int | None = None,
    ) -> None:
        self._hold(read_grid(grid, buses, lines, generators))
        self.load_scale = inputs.numbers("load_scale", load_scale, 0)
        self._scenario_buses, self.scenarios = (
            ((), None) if scenarios is None else read_loads("scenarios", scenarios, self._layout)
        )
        self.binding_limit = (
            None if binding_limit is None else inputs.count("binding_limit", binding_limit, 1)
        )

    def keywords(self) -> dict[str, Any]:
        keywords = super().keywords()
        if self.scenarios is not None:
            ids = self.axes()["scenario_bus"].labels
            keywords["scenarios"] = dict(zip(ids, self.scenarios.T, strict=True))
        return keywords

    def address(self, name: str) -> str:
        number = bus_id(name)
        return name if number is None else f"buses.load.{number}"

    def inputs(self) -> Mapping[str, Quantity]:
        own = Quantity("MW", ("own_scenario", "scenario_bus"))
        return {**super().inputs(), "load_scale": Quantity(), "scenarios": own}

    def outputs(self) -> Mapping[str, Quantity]:
        has_dc = len(self._layout.dc_lines)
        return {name: output for name, output in OUTPUTS.items() if has_dc or name != "dc_flow"}

    def axes(self) -> Mapping[str, Axis]:
        layout, axes = self._layout, dict(super().axes())
        axes["dc_line"] = Axis(tuple(range(1, len(layout.dc_lines) + 1)), keyed=True)
        if self.scenarios is not None:
            ids = tuple(layout.bus_ids[list(self._scenario_buses)].tolist())
            axes["own_scenario"] = Axis.of(self.scenarios.shape[-2])
            axes["scenario_bus"] = Axis(ids, keyed=True)
        return axes

    def evidence(self) -> str:
        return "The problem is convex, and its optimality conditions hold on every line and unit."

    def find(self) -> Candidate:
        network = Network.of(self.grid)
        return self.find_from(network, program(self.grid, network, self._load(None)).matrix, None)

    def find_from(
        self, network: Network, matrix: Any, start: dispatch.ActiveSet | None
    ) -> Candidate:
        """`find`, given what depends on the reactances alone, and a neighbour's active set."""
        grid, xp, capacity = self.grid, namespace(self), self.capacity

        def step(start: Any, row: Array | None) -> tuple[dispatch.ActiveSet, PyTree]:
            problem = program(grid, network, self._load(row), dense=False)._replace(matrix=matrix)
            point, told = clear(network, problem, capacity, start)
            return point.active, (point, told)

        if self.scenarios is None:
            point, (code, reason, *detail) = step(start, None)[1]
            return Candidate(point, code, reason, tuple(detail))
        start = start or dispatch.ActiveSet.unusable(matrix.shape[1], capacity)
        point, told = chain(step, start, self.scenarios, xp)
        worst = xp.argmax(2 * (told.code == Code.INFEASIBLE) + (told.code != Code.UNVERIFIED))
        code, reason, *detail = (field[worst] for field in told)
        return Candidate(point, code, reason + len(self.reasons) // 2, (*detail, worst + 1))

    def runs_on_host(self) -> bool:
        return True

    def challenge(self, point: PyTree) -> None:
        return None

    def settle(self, point: Point) -> Settlement:
        grid, network = self.grid, Network.of(self.grid)

        def outputs(row: Array | None, point: Point) -> dict[str, Array]:
            load = self._load(row)
            x, rows, dual = differentiable(grid, network, load, point.active, point.solution)
            accounts = Cleared(grid, load, network.prices(dual), x, rows, dual)
            return {name: getattr(accounts, name) for name in self.outputs()}

        marks = jax.tree.map(namespace(point).any, point.marks)
        free = {name: getattr(marks, name) for name in ("shadow_price", "dispatch", "flow")}
        return Settlement(
            self._mean(outputs, point),
            not_unique=Group(price=marks.price, price_congestion=marks.price, **free),
            notes=Group({_TWO_REFERENCES: True} if len(self._layout.topology.pinned) else {}),
            kink=marks.kink,
        )

    def lanes(self) -> int:
        return 16 if len(self._layout.bus_ids) <= 32 and self.scenarios is None else 1

    def chunk_size(self) -> int:
        if self.scenarios is not None:
            return 64
        return int(np.clip(_CHUNK_ENTRIES // len(self._layout.bus_ids), 256, 32_768))

    def solve_rows(
        self, columns: Mapping[Slot, np.ndarray], size: int, request: Request
    ) -> Rows | None:
        if request.wrt or self.scenarios is not None:
            return None
        if all(slot.leaf in batch.LOADS + batch.LIMITS for slot in columns):
            return batch.clear_batch(on_host(self), columns, size, request)
        return None

    def find_rows(
        self, columns: Mapping[Slot, np.ndarray], size: int
    ) -> tuple[Point, np.ndarray] | None:
        # Small grids are quicker side by side in compiled code, once that repays compiling it.
        if self.lanes() > 1 and size > _WORTH_COMPILING:
            return None
        return batch.find_in_turn(on_host(self), columns, size)

    @property
    def capacity(self) -> int:
        """The slots of an active set."""
        layout = self._layout
        if self.binding_limit is None:
            return layout.capacity
        return layout.first_line + min(self.binding_limit, len(layout.segment_unit) + 1)

    def _load(self, row: Array | None) -> Array:
        load = self.buses.load
        if row is not None:
            column = np.full(len(load), -1)
            column[list(self._scenario_buses)] = np.arange(len(row))
            load = namespace(load, row).where(column < 0, load, row[column])
        return self.load_scale * load

    def _mean(self, function: Callable[[Any, Point], PyTree], point: Point) -> PyTree:
        if self.scenarios is None:
            return function(None, point)
        size = len(self.scenarios)
        if namespace(self, point) is np:
            totals = None
            for i, row in enumerate(self.scenarios):
                values = function(row, jax.tree.map(itemgetter(i), point))
                totals = values if totals is None else jax.tree.map(np.add, totals, values)
            return jax.tree.map(lambda total: total / size, totals)
        # Recomputing each scenario's factors on the way back bounds the memory of a gradient.
        each = jax.checkpoint(lambda pair: function(*pair))
        at_once = next(n for n in range(_SCENARIOS_AT_ONCE, 0, -1) if size % n == 0)
        values = jax.lax.map(each, (self.scenarios, point), batch_size=at_once)
        return jax.tree.map(lambda value: value.mean(axis=0), values)
