"""Competitive dispatch on a network, with locational prices."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from diffmarket.engine import inputs
from diffmarket.engine.group import Group, Lazy
from diffmarket.engine.records import Axis, Batching, Candidate, Quantity, Settlement
from diffmarket.engine.status import Code
from diffmarket.grid import Network, dispatching
from diffmarket.markets.network import clearing, diagnosis
from diffmarket.markets.network.clearing import Auction
from diffmarket.markets.network.market import NetworkMarket
from diffmarket.markets.network.scenarios import read_loads, with_columns
from diffmarket.markets.network.settlement import Prices, Quantities, moves
from diffmarket.solvers.arrays import branch, in_lanes, namespace
from diffmarket.solvers.qp import Solution

OUTPUTS = {
    "production_cost": Quantity("$/h", (), "least cost of serving the load"),
    "price": Quantity("$/MWh", ("bus",), "cost of one more MW of load"),
    "dispatch": Quantity("MW", ("generator",), "output"),
    "flow": Quantity("MW", ("line",), "flow from the first bus to the second"),
    "congestion_rent": Quantity("$/h", (), "what loads pay less what generators receive"),
    "price_energy": Quantity("$/MWh", ("bus",), "price at the island's reference bus"),
    "price_congestion": Quantity("$/MWh", ("bus",), "price less its energy part"),
    "shadow_price": Quantity("$/MWh", ("line",), "saving per MW of limit, signed like the flow"),
    "welfare": Quantity("$/h", (), "minus the production cost"),
    "dc_flow": Quantity("MW", ("dc_line",), "power taken from a DC line's first bus"),
}
_QUANTITIES = "dispatch", "flow", "dc_flow"
# What can break a tie between offers, and so has one-sided effects at one.
_TIE_BREAKERS = "generators.cost_linear", "generators.cost_quadratic", "lines.reactance"
_TWO_REFERENCES = "An island has several reference buses: their fixed angles constrain its flows."
# Points × buses in a block of derivatives, and in a chunk of a sweep.
_BLOCK_ENTRIES, _CHUNK_ENTRIES = 2**17, 2**23


class Nodal(NetworkMarket):
    """Every unit offers its cost, and the operator clears one hour by DC optimal power flow.

    `grid` is a MATPOWER file or a PYPOWER-style dict; or give the tables `buses`, `lines` and
    `generators` by column. `scenarios` is a table of loads headed by bus id: its rows clear
    separately and every output is their mean. `load_scale` multiplies the loads afterwards.
    `binding_limit` is the most lines that may bind at once, which sets the size of the solver's
    linear systems.
    """

    study_name = "nodal"
    reasons = (*diagnosis.CAUSES, *(f"Scenario {{2:.0f}}: {cause}" for cause in diagnosis.CAUSES))
    file_keys = ("grid", "scenarios")

    load_scale: Float[Array, ""]
    scenarios: Float[Array, "scenarios columns"] | None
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
        self._read(binding_limit, grid, buses, lines, generators)
        self.load_scale = inputs.numbers("load_scale", load_scale, 0)
        self._scenario_buses, self.scenarios = (
            ((), None) if scenarios is None else read_loads("scenarios", scenarios, self._layout)
        )

    def keywords(self) -> dict[str, Any]:
        keywords = super().keywords()
        if self.scenarios is not None:
            ids = self.axes()["scenario_bus"].labels
            keywords["scenarios"] = dict(zip(ids, self.scenarios.T, strict=True))
        return keywords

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
        if self.scenarios is None:
            return self._refine(None)
        found = self._find_in_lanes(namespace(self).ones(len(self.scenarios), bool), explain=False)
        worst = (2 * (found.code == Code.INFEASIBLE) + (found.code != Code.UNVERIFIED)).argmax()
        auction, solution = in_lanes((self._auction, found.point), worst[None])
        reason, *detail = (x[0] for x in _diagnosed(auction, Network.of(self.grid), solution))
        reason += len(diagnosis.CAUSES)
        point = found.point.widened(self._slots)
        return Candidate(point, found.code[worst], reason, (*detail, worst + 1))

    def challenge(self, point: PyTree) -> None:
        return None

    def settle(self, point: Solution) -> Settlement:
        alone = point.x.ndim == 1
        point = jax.tree.map(lambda x: x[..., None], point) if alone else point
        auction, network, xp = self._auction, Network.of(self.grid), namespace(self, point)
        x, dual, cost = clearing.follow(auction, network, point)
        prices, quantities = (
            Prices(network, dual, point.active.rows),
            Quantities(network, x, auction),
        )
        other_prices = Prices(network, point.dual_freedom, point.active.rows)
        other_quantities = Quantities(network, point.x_freedom)

        def value(name: str) -> Any:
            if name in ("production_cost", "welfare"):
                return -cost if name == "welfare" else cost
            if name == "congestion_rent":
                return (prices.by_bus * quantities.withdrawal).sum(axis=0)
            return getattr(quantities if name in _QUANTITIES else prices, name)

        def is_free(name: str) -> Any:
            if xp is np and not (point.tied if name in _QUANTITIES else point.kink).any():
                return np.zeros(1, bool)
            if name == "congestion_rent":
                withdrawal = quantities.withdrawal
                rent = (other_prices.by_bus * withdrawal).sum(axis=0)
                return moves(rent / (abs(withdrawal).max(axis=0) + 1e-300))
            return moves(getattr(other_quantities if name in _QUANTITIES else other_prices, name))

        # The lanes of a sweep stay apart. A market's own scenarios are equally likely.
        pooled = alone or self.scenarios is not None

        def anywhere(flags: Any) -> Any:
            return flags.any(axis=-1) if pooled else flags

        names = list(self.outputs())
        may_be_free = [name for name in names if name not in ("production_cost", "welfare")]
        return Settlement(
            Lazy(names, lambda name: value(name).mean(axis=-1) if pooled else value(name)),
            not_unique=Lazy(may_be_free, lambda name: anywhere(is_free(name))),
            notes=Group({_TWO_REFERENCES: True} if len(self._layout.topology.pinned) else {}),
            kink=anywhere(point.kink),
            kink_in=dict.fromkeys(_TIE_BREAKERS, anywhere(point.tied)),
        )

    def batching(self, varying: frozenset[str]) -> Batching:
        if self.scenarios is not None:
            # Each point is a batch already.
            return Batching(lanes=1, chunk=64, on_host=not varying)
        if "lines.reactance" in varying:
            return Batching(lanes=1, chunk=256, refine=Nodal._refine)
        buses = len(self._layout.bus_ids)
        return Batching(
            lanes=int(np.clip(2 ** (_BLOCK_ENTRIES // buses).bit_length(), 64, 1024)),
            chunk=int(np.clip(_CHUNK_ENTRIES // buses, 256, 32_768)),
            in_lanes=True,
            find=Nodal._find_in_lanes,
            on_host=True,
            for_device=lambda market, points: points.packed().widened(market._slots),
        )

    @property
    def _slots(self) -> int:
        """The most rows that may bind at once, and one for the row that would be one too many."""
        layout = self._layout
        if self.binding_limit is None:
            return layout.capacity
        lines = min(self.binding_limit, len(layout.segment_unit)) + 1
        return layout.first_line + min(lines, len(layout.tap))

    @property
    def _auction(self) -> Auction:
        grid = self._grid_in_lanes
        load = grid.buses.load
        if self.scenarios is not None:
            load = with_columns(self.buses.load, self._scenario_buses, self.scenarios)
        return Auction(grid, load, self.load_scale.reshape(-1))

    def _refine(self, near: Solution | None) -> Candidate:
        auction, network = self._auction, Network.of(self.grid)
        start = near and jax.tree.map(lambda x: x[..., None], near.active)
        found = clearing.clear(auction, network, self._slots, start).widened(self._slots)
        reason, *detail = _diagnosed(auction, network, found)
        code = diagnosis.code_of(network, found.outcome)
        return jax.tree.map(lambda x: x[..., 0], Candidate(found, code, reason, tuple(detail)))

    def _find_in_lanes(self, wanted: Any, explain: bool) -> Candidate:
        auction, network = self._auction, Network.of(self.grid)
        found = clearing.clear_batch(auction, network, self._slots, wanted)
        code = diagnosis.code_of(network, found.outcome)
        if not explain:
            return Candidate(found, code)
        xp = namespace(code)
        reason, *detail = branch(
            (wanted & (code != Code.UNVERIFIED)).any(),
            lambda: _diagnosed(auction, network, found),
            lambda: diagnosis.Diagnosis(*(xp.zeros(len(code), x) for x in (int, float, float))),
        )
        return Candidate(found, code, reason, tuple(detail))


def _diagnosed(auction: Auction, network: Network, found: Solution) -> diagnosis.Diagnosis:
    shift_factors = network.shift_factors(network.layout.topology.injection)
    program = dispatching.program(auction.grid, network, auction.demand, shift_factors)
    ray = found.active.by_row(found.dual_freedom, len(shift_factors))
    return diagnosis.diagnose(network, program, found.outcome, ray)
