"""The keys of a virtual-bidding study: reading them, their domain, and the auctions they set."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffmarket.engine import domain, inputs
from diffmarket.engine.group import Group
from diffmarket.engine.kinds import BusId, Each, GridSource, Number, Table
from diffmarket.engine.parameters import Slot
from diffmarket.engine.records import Axis, Quantity, Rule
from diffmarket.errors import InputError
from diffmarket.grid import Grid, Islands
from diffmarket.grid.layout import Label
from diffmarket.markets.network import scenario_table, scenarios
from diffmarket.markets.network.auction import Auction
from diffmarket.markets.network.market import NetworkMarket, with_scaled_limits
from diffmarket.markets.network.names import by_bus
from diffmarket.markets.network.scenarios import read_scenarios
from diffmarket.markets.virtual_bidding.auctions import Auctions
from diffmarket.markets.virtual_bidding.instruments import Instruments
from diffmarket.markets.virtual_bidding.risk import Preferences
from diffmarket.markets.virtual_bidding.settlement import OUTPUTS, TwoSettlement
from diffmarket.markets.virtual_bidding.trader import Trader
from diffmarket.solvers.arrays import namespace

#: The most numbers in the arrays that grow with the scenarios. A solve needs some 100 bytes each.
MOST_NUMBERS = 10**8
# By default this many lines may bind at once, and one more for every few in the grid.
_SLOTS, _LINES_A_SLOT = 8, 12
# Day-ahead loads are far from the mean if, bus by bus, they miss it by this share in all.
_FAR = 0.05
_FAR_FROM_MEAN = (
    "Day-ahead load is more than 5% from the scenarios' mean, so bids and spreads mostly reflect "
    'that gap. Set day_ahead_load = "scenario-mean" to close it.'
)
_NO_SLOPE = (
    "real_time_slope_factor has no effect: it multiplies cost_quadratic, and that is 0 for every "
    "generator in service that it applies to."
)


class Model(NamedTuple):
    auctions: Auctions
    settlement: TwoSettlement


class Study(NetworkMarket):
    """All of `VirtualBidding` but the steps of its solve."""

    line_limit_scale: Float[Array, ""]
    real_time_slope_factor: Float[Array, "..."]
    scenarios: Group
    bid_limit: Float[Array, ""] | None
    fixed_bid: Float[Array, " buses"] | None
    risk: Group | None
    reservation_price: Float[Array, ""]
    day_ahead_load: str = eqx.field(static=True)
    bid_buses: tuple[Label, ...] = eqx.field(static=True)
    bid_paths: tuple[tuple[Label, Label], ...] = eqx.field(static=True)
    virtual_bidders: int | str = eqx.field(static=True)
    search_width: int = eqx.field(static=True)

    def __init__(
        self,
        grid: GridSource | None = None,
        *,
        scenarios: Table,
        buses: Table | None = None,
        lines: Table | None = None,
        generators: Table | None = None,
        line_limit_scale: Number = 1.0,
        real_time_slope_factor: Number | Each = 1.0,
        day_ahead_load: str = "grid",
        bid_buses: Sequence[BusId] | None = None,
        bid_paths: Sequence[Sequence[BusId]] | None = None,
        bid_limit: Number | None = None,
        fixed_bid: Each | None = None,
        virtual_bidders: int | str = 1,
        risk: Mapping[str, Number] | None = None,
        reservation_price: Number = 1000.0,
        search_width: int = 1,
        binding_limit: int | None = None,
        shortage_price: Number | None = None,
        surplus_price: Number | None = None,
    ) -> None:
        self._read((grid, buses, lines, generators), (shortage_price, surplus_price), binding_limit)
        layout = self._layout
        self.line_limit_scale = inputs.numbers("line_limit_scale", line_limit_scale, 0)
        self.real_time_slope_factor = inputs.per_participant(
            "real_time_slope_factor", real_time_slope_factor, layout.generators
        )
        self.scenarios = read_scenarios(scenarios, self.grid)
        forecasts = "grid", "scenario-mean"
        self.day_ahead_load = inputs.choice("day_ahead_load", day_ahead_load, forecasts)
        given = self.grid, self.scenarios, self.shortage_price, self.surplus_price
        with jax.ensure_compile_time_eval():
            priced = _priced(*domain.on_host(given))
        priced = layout.bus_on if inputs.is_traced(priced) else np.asarray(priced)
        self.bid_buses, self.bid_paths = Instruments.read(bid_buses, bid_paths, layout, priced)
        self.bid_limit = None if bid_limit is None else inputs.numbers("bid_limit", bid_limit, 0)
        self.fixed_bid = None if fixed_bid is None else by_bus("fixed_bid", fixed_bid, layout)
        self.virtual_bidders = (
            inputs.choice("virtual_bidders", virtual_bidders, ["competitive"])
            if isinstance(virtual_bidders, str)
            else inputs.count("virtual_bidders", virtual_bidders, 1, 10**6)
        )
        self.risk = None if risk is None else _read_risk(risk)
        self.reservation_price = inputs.numbers("reservation_price", reservation_price, 0)
        self.search_width = inputs.count("search_width", search_width, 1, 1000)
        self._require_consistent()

    def _require_consistent(self) -> None:
        if self.fixed_bid is None and self.bid_limit is None:
            raise InputError("give bid_limit, or fixed_bid to evaluate one bid without optimising")
        if self.fixed_bid is None and not self._instruments.labels:
            raise InputError("there is nothing to bid on: for no bids, give fixed_bid = {}")
        if self.risk is not None and self.virtual_bidders != 1:
            raise InputError("risk is defined for one trader only: set virtual_bidders = 1")
        layout, count = self._layout, scenarios.count(self.scenarios)
        choices = 1 if self.fixed_bid is not None else len(self._instruments.labels) + 1
        each = choices * (self._segments + len(layout.tap) + 1 + choices)
        most = MOST_NUMBERS // (each + len(layout.bus_ids) + self._slots**2)
        if count > most:
            size = f"{count:,}" if count < 10**15 else "over 10^15"
            if "points" in self.scenarios:
                size += f" ({self.scenarios.points} points at {len(self.scenarios.buses)} buses)"
            raise InputError(
                f"scenarios: there are {size}, but at most {most:,} fit with this grid and these "
                "instruments. Use fewer points or instruments, or a table of sampled loads"
            )

    def inputs(self) -> Mapping[str, Quantity]:
        by_generator = ("generator",) if np.ndim(self.real_time_slope_factor) else ()
        return {
            **super().inputs(),
            "real_time_slope_factor": Quantity("", by_generator),
            **scenarios.INPUTS,
            "bid_limit": Quantity("MW"),
            "fixed_bid": Quantity("MW", ("bus",)),
            "reservation_price": Quantity("$/MWh"),
        }

    def outputs(self) -> Mapping[str, Quantity]:
        absent = [] if self.risk is not None else ["trader_cvar", "trader_objective"]
        absent += [] if self._instruments.paths else ["path_bid"]
        absent += [] if self._relief_segments else ["shed", "spill"]
        return {name: output for name, output in OUTPUTS.items() if name not in absent}

    def axes(self) -> Mapping[str, Axis]:
        axes = dict(super().axes())
        names = {"line": self._layout.line_names, "generator": self._layout.generator_names}
        axes |= {dim: axes[dim]._replace(keyed=bool(len(own))) for dim, own in names.items()}
        axes["path"] = Axis.of(len(self._instruments.paths))
        return axes | scenarios.axes(self.scenarios)

    def rules(self) -> Iterable[Rule]:
        yield from super().rules()
        if self._table is None:
            yield from scenarios.uniform_rules(self.scenarios, self._layout)
        yield Rule("line_limit_scale", self.line_limit_scale >= 0, "be at least 0")
        yield Rule("real_time_slope_factor", self.real_time_slope_factor >= 1, "be at least 1")
        if self.bid_limit is not None:
            yield Rule("bid_limit", self.bid_limit >= 0, "be at least 0")
        priced = _priced(self.grid, self.scenarios, self.shortage_price, self.surplus_price)
        if self.fixed_bid is not None:
            holds = (self.fixed_bid == 0) | priced
            yield Rule("fixed_bid", holds, "be 0 at a bus that no generator reaches")
        else:
            holds = priced | ~self._instruments.injection(self._layout).any(axis=1)
            yield Rule("every bus with bids", holds.all(), "be reached by a generator in service")
        if self.risk is not None:
            weight, level = self.risk.weight, self.risk.level
            yield Rule("risk.weight", (weight >= 0) & (weight <= 1), "be from 0 to 1")
            yield Rule("risk.level", (level >= 0) & (level < 1), "be at least 0 and below 1")

    def remarks(self, swept: Collection[Slot] = ()) -> Mapping[str, Any]:
        notes, xp, leaves = dict(super().remarks(swept)), namespace(self), {x.leaf for x in swept}
        moves_loads = any(leaf.startswith(("buses.", "scenarios.")) for leaf in leaves)
        if self.day_ahead_load == "grid" and not moves_loads:
            loads, probability = scenarios.loads(self.scenarios, self.buses.load, self._layout)
            mean = loads @ probability
            notes[_FAR_FROM_MEAN] = abs(mean - self.buses.load).sum() > _FAR * abs(mean).sum()
        columns = {f"{table}.{name}" for table, name, _ in self._table_entries}
        if "generators.cost_quadratic" not in leaves | columns:
            steeper = (self.real_time_slope_factor > 1) | ("real_time_slope_factor" in leaves)
            bites = steeper & (self.generators.cost_quadratic > 0)
            if "generators.status" not in leaves | columns:
                bites &= self.generators.status != 0
            notes[_NO_SLOPE] = xp.any(steeper) & ~bites.any()
        return notes

    @property
    def _table(self) -> Group | None:
        return self.scenarios if "load" in self.scenarios else None

    @property
    def _segments(self) -> int:
        return len(self._layout.segment_unit) + len(self._switched) + self._relief_segments

    @property
    def _injection(self) -> Array:
        return jnp.asarray(self._instruments.injection(self._layout))

    @property
    def _instruments(self) -> Instruments:
        if self.fixed_bid is not None:
            return Instruments(tuple(self._layout.position))
        return Instruments(self.bid_buses, self.bid_paths)

    @property
    def _slots(self) -> int:
        """Independent rows are never more than the buses, nor than the segments."""
        layout, buses = self._layout, len(self._layout.bus_ids)
        lines = self.binding_limit or _SLOTS + len(layout.tap) // _LINES_A_SLOT
        segments = buses if self.virtual_bidders == "competitive" else len(layout.segment_unit)
        return self._slots_for(min(lines, buses - layout.balances), segments)

    def _model(self) -> Model:
        layout, grid = self._layout, _by_auction(self.grid, self.scenarios)
        grid = with_scaled_limits(grid, jnp.asarray(self.line_limit_scale))
        load = jnp.asarray(self.buses.load)
        loads, probability = scenarios.loads(self.scenarios, load, layout)
        forecast = load if self.day_ahead_load == "grid" else loads @ probability
        auction, network = self._auction_on(grid, jnp.hstack([forecast[:, None], loads]))
        factor = self.real_time_slope_factor
        return Model(
            Auctions.of(auction, network, factor, self._injection, self._slots),
            TwoSettlement(
                auction, network, Preferences(probability, self.risk), self.reservation_price
            ),
        )

    def _trader(self, model: Model) -> Trader:
        assert self.bid_limit is not None
        bounds = self._instruments.bounds(self.bid_limit)
        return Trader(model.auctions, model.settlement.preferences, *bounds)


def _by_auction(grid: Grid, own: Group) -> Grid:
    """The grid with a lane for the day-ahead auction and one for each scenario, or one for all."""
    grid = jax.tree.map(lambda column: column[:, None], grid)
    return scenario_table.in_scenarios(grid, own, day_ahead=True) if "load" in own else grid


def _priced(grid: Grid, own: Group, *prices: Any) -> Any:
    """The buses that have a price in every auction."""
    load, lanes = grid.buses.load[:, None], _by_auction(grid, own)
    if "load" in own:
        loads = scenario_table.loads(grid.buses.load, grid.layout, own)
        load = namespace(load, loads).hstack([load, loads])
    islands = Islands.of(lanes.layout, lanes.lines.status)
    return Auction(lanes, islands, load, 1.0, *prices).priced().all(axis=1)


def _read_risk(value: Any) -> Group:
    table = inputs.table("risk", value, ["weight", "level"])
    return Group({key: inputs.numbers(f"risk.{key}", table[key], 0) for key in ("weight", "level")})
