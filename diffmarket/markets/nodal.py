"""Competitive dispatch on a network, with locational prices."""

from collections.abc import Collection, Mapping
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from diffmarket.engine import domain, inputs
from diffmarket.engine.group import Group, Lazy
from diffmarket.engine.kinds import GridSource, Number, Table
from diffmarket.engine.parameters import Slot
from diffmarket.engine.records import Axis, Batching, Candidate, Quantity, Settlement
from diffmarket.grid import Network, dispatching
from diffmarket.markets.network import clearing, diagnosis, scenario_table
from diffmarket.markets.network.accounts import Accounts
from diffmarket.markets.network.auction import Auction
from diffmarket.markets.network.market import TIE_BREAKERS, TWO_REFERENCES, NetworkMarket
from diffmarket.markets.network.recourse import with_relief
from diffmarket.solvers.arrays import namespace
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
    "welfare": Quantity("$/h", (), "minus the cost of production, shedding and spilling"),
    "dc_flow": Quantity("MW", ("dc_line",), "power taken from a DC line's first bus"),
    "shed": Quantity("MW", (), "load that is not served"),
    "spill": Quantity("MW", (), "supply that is not used"),
    "shed_by_bus": Quantity("MW", ("bus",), "load that is not served"),
    "spill_by_bus": Quantity("MW", ("bus",), "supply that is not used"),
    "generator_profit": Quantity("$/h", ("generator",), "price times output, less cost"),
    "payment": Quantity("$/h", ("bus",), "price times the load that is served"),
}
# Points × buses in a block of derivatives, and in a chunk of a sweep.
_BLOCK_ENTRIES, _CHUNK_ENTRIES = 2**17, 2**23


class Nodal(NetworkMarket):
    """Every unit offers its cost, and the operator clears one hour by DC optimal power flow.

    Args:
        grid: A MATPOWER file, a PYPOWER-style dict, or a PyPSA network or its file.
        buses, lines, generators: In place of `grid`, three tables in MW and $/MWh: each a path, a
            DataFrame or a map of columns. Buses, lines and generators may have names.
        load_scale: Multiplies the loads, after `scenarios`; 1 by default.
        scenarios: A table headed by bus ids or other addresses, with an optional `weight`. Its rows
            clear separately, and every output is their mean. By default there is one hour.
        shortage_price, surplus_price: $/MWh at which a bus may shed its load, or spill supply. By
            default it may not.
        binding_limit: The most lines that may bind at once, which sizes the linear systems; by
            default 96, and 1 for every 16 buses.

    Returns:
        A market. `solve` gives the `price` by bus, the `dispatch`, each line's `flow` and
        `shadow_price`, and the `production_cost`.

    Example:
        >>> import diffmarket as dm
        >>> market = dm.Nodal(
        ...     buses={"id": ["Town"], "load": [120]},
        ...     generators={"bus": ["Town"], "cost_linear": [30], "max": [100]},
        ...     shortage_price=1000,
        ... )
        >>> float(dm.solve(market).shed)
        20.0
    """

    study_name = "nodal"
    reasons = diagnosis.REASONS
    file_keys = ("grid", "buses", "lines", "generators", "scenarios")

    load_scale: Float[Array, ""]
    #: The loads of the market's own scenarios, and the rest of their table.
    scenarios: Float[Array, "scenarios buses"] | None
    _scenarios: Group | None

    def __init__(
        self,
        grid: GridSource | None = None,
        *,
        buses: Table | None = None,
        lines: Table | None = None,
        generators: Table | None = None,
        load_scale: Number = 1.0,
        scenarios: Table | None = None,
        shortage_price: Number | None = None,
        surplus_price: Number | None = None,
        binding_limit: int | None = None,
    ) -> None:
        self._read((grid, buses, lines, generators), (shortage_price, surplus_price), binding_limit)
        self.load_scale = inputs.numbers("load_scale", load_scale, 0)
        self.scenarios = self._scenarios = None
        if scenarios is not None:
            table = scenario_table.read("scenarios", scenarios, self.grid)
            self.scenarios, self._scenarios = table.load, table | {"load": None}

    def keywords(self) -> dict[str, Any]:
        keywords = super().keywords()
        if (table := domain.on_host(self._table)) is not None:
            names = *(f"buses.load.{bus}" for bus in table.buses), *table.get("columns", ())
            columns = *table.load.T, *(table.data.T if "data" in table else ())
            keywords["scenarios"] = dict(zip(names, columns, strict=True), weight=table.weight)
        return keywords

    def inputs(self) -> Mapping[str, Quantity]:
        own = Quantity("MW", ("own_scenario", "scenario_bus"))
        return {**super().inputs(), "load_scale": Quantity(), "scenarios": own}

    def outputs(self) -> Mapping[str, Quantity]:
        absent = {"dc_flow"} if self.dc_lines is None else set()
        if not self._relief_segments:
            absent |= {"shed", "spill", "shed_by_bus", "spill_by_bus"}
        return {name: output for name, output in OUTPUTS.items() if name not in absent}

    def axes(self) -> Mapping[str, Axis]:
        axes = dict(super().axes())
        if (table := self._table) is not None:
            axes["own_scenario"] = Axis.of(len(table.weight))
            axes["scenario_bus"] = Axis(table.buses, keyed=True)
        return axes

    def evidence(self) -> str:
        return "The problem is convex, and its optimality conditions hold on every line and unit."

    def find(self) -> Candidate:
        if self.scenarios is None:
            return self._refine(None)
        auction, network = self._auction()
        wanted = namespace(self).ones(len(self.scenarios), bool)
        found = clearing.clear_batch(auction, network, self._slots, wanted)
        found = self._complete(found)
        return Candidate(found, *diagnosis.first_failure(auction, network, found))

    def verify(self, point: PyTree) -> None:
        return None

    def settle(self, point: Solution) -> Settlement:
        alone = point.x.ndim == 1
        point = jax.tree.map(lambda x: x[..., None], point) if alone else point
        auction, network = self._auction()
        accounts, table = Accounts(auction, network, point), self._table

        # The lanes of a sweep stay apart, and those of the market's own scenarios are pooled.
        def pooled(values: Any) -> Any:
            if table is None:
                return values[..., 0] if alone else values
            return (values * (table.weight / table.weight.sum())).sum(axis=-1)

        def anywhere(flags: Any) -> Any:
            return flags.any(axis=-1) if alone or table is not None else flags

        names, pinned = list(self.outputs()), dispatching.pinned(network.layout, auction.islands)
        return Settlement(
            Lazy(names, lambda name: pooled(accounts.value(name))),
            not_unique=Lazy(names, lambda name: anywhere(accounts.is_free(name))),
            notes={TWO_REFERENCES: pinned.any()},
            kink=anywhere(point.kink),
            kink_in=dict.fromkeys(TIE_BREAKERS, anywhere(point.tied)),
        )

    def for_sweep(self, swept: Collection[Slot]) -> Self:
        return self._with_switches(swept) if self.scenarios is None else self

    def batching(self, varying: frozenset[str]) -> Batching:
        if self.scenarios is not None:
            # Each point is a batch already.
            return Batching(lanes=1, chunk=64, on_host=not varying)
        if self._changes_network(varying):
            return Batching(lanes=1, chunk=256, refine=Nodal._refine)
        buses = len(self._layout.bus_ids)
        return Batching(
            lanes=int(np.clip(2 ** (_BLOCK_ENTRIES // buses).bit_length(), 64, 1024)),
            chunk=int(np.clip(_CHUNK_ENTRIES // buses, 256, 32_768)),
            in_lanes=True,
            find=Nodal._find_in_lanes,
            on_host=True,
            for_device=lambda market, points: market._complete(points.packed()),
        )

    @property
    def _table(self) -> Group | None:
        return None if self._scenarios is None else self._scenarios | {"load": self.scenarios}

    @property
    def _slots(self) -> int:
        return self._slots_for(self._binding_lines, len(self._layout.segment_unit))

    def _auction(self) -> tuple[Auction, Network]:
        grid = self._grid_in_lanes
        if (table := self._table) is None:
            return self._auction_on(grid, grid.buses.load, self.load_scale)
        load = scenario_table.loads(self.buses.load, self._layout, table)
        return self._auction_on(scenario_table.in_scenarios(grid, table), load, self.load_scale)

    def _refine(self, near: Solution | None) -> Candidate:
        auction, network = self._auction()
        start = near and jax.tree.map(lambda x: x[..., None], near.active)
        found = clearing.clear(auction, network, self._slots, start)
        found = self._complete(found)
        reason, *detail = diagnosis.diagnosed(auction, network, found)
        code = diagnosis.code_of(network, found.outcome)
        return jax.tree.map(lambda x: x[..., 0], Candidate(found, code, reason, tuple(detail)))

    def _find_in_lanes(self, wanted: Any, explain: bool) -> Candidate:
        auction, network = self._auction()
        found = clearing.clear_batch(auction, network, self._slots, wanted)
        code = diagnosis.code_of(network, found.outcome)
        if not explain:
            return Candidate(found, code)
        reason, *detail = diagnosis.diagnosed(auction, network, found, wanted)
        return Candidate(found, code, reason, tuple(detail))

    def _complete(self, found: Solution) -> Solution:
        """NumPy's solution in the shapes that compiled code gives."""
        layout, prices = self._layout, (self.shortage_price, self.surplus_price)
        if self._relief_segments and len(found.x) == len(layout.segment_unit) + len(self._switched):
            found = with_relief(found, prices, len(layout.bus_ids))
        return found.with_slots(self._slots)
