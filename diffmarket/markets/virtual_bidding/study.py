"""The keys of a virtual-bidding study: reading them, their domain, and the auctions they set."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffmarket.engine import inputs
from diffmarket.engine.group import Group
from diffmarket.engine.records import Axis, Quantity, Rule
from diffmarket.errors import InputError
from diffmarket.grid import Network
from diffmarket.markets.network import scenarios
from diffmarket.markets.network.market import NetworkMarket
from diffmarket.markets.network.scenarios import read_scenarios
from diffmarket.markets.network.tables import by_bus
from diffmarket.markets.virtual_bidding.auctions import Auctions
from diffmarket.markets.virtual_bidding.instruments import Instruments
from diffmarket.markets.virtual_bidding.risk import Preferences
from diffmarket.markets.virtual_bidding.settlement import OUTPUTS, Books
from diffmarket.markets.virtual_bidding.trader import Trader

#: The most numbers in the arrays that grow with the scenarios. A solve needs some 100 bytes each.
MOST_NUMBERS = 10**8
# By default this many lines may bind at once, and one more for every few in the grid.
_SLOTS, _LINES_A_SLOT = 8, 12


class Model(NamedTuple):
    auctions: Auctions
    books: Books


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
    bid_buses: tuple[int, ...] = eqx.field(static=True)
    bid_paths: tuple[tuple[int, int], ...] = eqx.field(static=True)
    virtual_bidders: int | str = eqx.field(static=True)
    search_width: int = eqx.field(static=True)

    def __init__(
        self,
        grid: Any = None,
        *,
        scenarios: Any,
        buses: Any = None,
        lines: Any = None,
        generators: Any = None,
        line_limit_scale: Any = 1.0,
        real_time_slope_factor: Any = 1.0,
        day_ahead_load: str = "grid",
        bid_buses: Any = None,
        bid_paths: Any = None,
        bid_limit: Any = None,
        fixed_bid: Any = None,
        virtual_bidders: int | str = 1,
        risk: Any = None,
        reservation_price: Any = 1000.0,
        search_width: int = 1,
        binding_limit: int | None = None,
    ) -> None:
        self._read(binding_limit, grid, buses, lines, generators)
        layout = self._layout
        self.line_limit_scale = inputs.numbers("line_limit_scale", line_limit_scale, 0)
        self.real_time_slope_factor = inputs.per_participant(
            "real_time_slope_factor", real_time_slope_factor, layout.generators
        )
        self.scenarios = read_scenarios(scenarios, layout)
        forecasts = "grid", "scenario-mean"
        self.day_ahead_load = inputs.choice("day_ahead_load", day_ahead_load, forecasts)
        self.bid_buses, self.bid_paths = Instruments.read(bid_buses, bid_paths, layout)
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
        each = choices * (len(layout.segment_unit) + len(layout.tap) + 1 + choices)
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
            "scenarios.load": Quantity("MW", ("own_scenario", "scenario_bus")),
            "scenarios.weight": Quantity("", ("own_scenario",)),
            "scenarios.half_width": Quantity("MW", ("bus",)),
            "scenarios.mean": Quantity("MW", ("bus",)),
            "bid_limit": Quantity("MW"),
            "fixed_bid": Quantity("MW", ("bus",)),
            "reservation_price": Quantity("$/MWh"),
        }

    def outputs(self) -> Mapping[str, Quantity]:
        absent = [] if self.risk is not None else ["trader_cvar", "trader_objective"]
        absent += [] if self._instruments.paths else ["path_bid"]
        return {name: output for name, output in OUTPUTS.items() if name not in absent}

    def axes(self) -> Mapping[str, Axis]:
        axes = dict(super().axes())
        axes |= {
            name: axes[name]._replace(keyed=False, numbered=True) for name in ("line", "generator")
        }
        axes["path"] = Axis.of(len(self._instruments.paths))
        if "load" in self.scenarios:
            axes["own_scenario"] = Axis.of(scenarios.count(self.scenarios))
            axes["scenario_bus"] = Axis(self.scenarios.buses, keyed=True)
        return axes

    def rules(self) -> Iterable[Rule]:
        yield from super().rules()
        yield from scenarios.rules(self.scenarios, self._layout)
        yield Rule("line_limit_scale", self.line_limit_scale >= 0, "be at least 0")
        yield Rule("real_time_slope_factor", self.real_time_slope_factor >= 1, "be at least 1")
        if self.bid_limit is not None:
            yield Rule("bid_limit", self.bid_limit >= 0, "be at least 0")
        if self.fixed_bid is not None:
            holds = (self.fixed_bid == 0) | self._layout.topology.priced
            yield Rule("fixed_bid", holds, "be 0 at a bus that no generator reaches")
        if self.risk is not None:
            weight, level = self.risk.weight, self.risk.level
            yield Rule("risk.weight", (weight >= 0) & (weight <= 1), "be from 0 to 1")
            yield Rule("risk.level", (level >= 0) & (level < 1), "be at least 0 and below 1")

    @property
    def _instruments(self) -> Instruments:
        if self.fixed_bid is not None:
            return Instruments(tuple(self._layout.position))
        return Instruments(self.bid_buses, self.bid_paths)

    @property
    def _slots(self) -> int:
        """How many rows may bind at once. Independent rows are never more than the buses."""
        layout = self._layout
        lines = self.binding_limit or _SLOTS + len(layout.tap) // _LINES_A_SLOT
        most = min(layout.first_line + min(lines, int(layout.line_on.sum())), len(layout.bus_ids))
        if self.virtual_bidders != "competitive":
            most = min(most, len(layout.segment_unit))
        # One more, for the row that takes another's place or is one too many.
        return min(max(most, layout.balances) + 1, layout.rows)

    def _model(self) -> Model:
        layout, limit = self._layout, self.lines.limit
        limited = jnp.isfinite(limit)
        limit = jnp.where(limited, jnp.where(limited, limit, 0.0) * self.line_limit_scale, jnp.inf)
        grid = eqx.tree_at(lambda grid: grid.lines.limit, self._grid_in_lanes, limit[:, None])
        network, load = Network.of(grid), jnp.asarray(self.buses.load)
        loads, probability = scenarios.loads(self.scenarios, load, layout)
        forecast = load if self.day_ahead_load == "grid" else loads @ probability
        loads = jnp.hstack([forecast[:, None], loads])
        injection = jnp.asarray(self._instruments.injection(layout))
        factor = self.real_time_slope_factor
        return Model(
            Auctions.of(grid, network, loads, factor, injection, self._slots),
            Books(
                grid, network, loads, Preferences(probability, self.risk), self.reservation_price
            ),
        )

    def _trader(self, model: Model) -> Trader:
        assert self.bid_limit is not None
        bounds = self._instruments.bounds(self.bid_limit)
        return Trader(model.auctions, model.books.preferences, *bounds)


def _read_risk(value: Any) -> Group:
    table = inputs.table("risk", value, ["weight", "level"])
    return Group({key: inputs.numbers(f"risk.{key}", table[key], 0) for key in ("weight", "level")})
