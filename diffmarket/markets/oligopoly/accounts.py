"""The outputs, from cleared auctions. Each is computed when it is first asked for."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from diffmarket.engine.records import Quantity
from diffmarket.grid import dispatching
from diffmarket.markets.network.auction import Auction
from diffmarket.markets.network.settlement import Prices, Quantities
from diffmarket.markets.oligopoly.setting import Setting, hub_weights, ratio
from diffmarket.solvers.arrays import namespace, stacked

_BUS, _FIRM = ("bus",), ("firm",)
_SURPLUSES = {
    "consumer_surplus": "what loads would pay, less what they do",
    "producer_surplus": "the profit of all generators",
    "congestion_rent": "what loads pay less what generators receive",
    "welfare": "the value of elastic demand, less all costs",
}
#: Outputs of the equilibrium alone.
OUTPUTS = {
    "price_hub": Quantity("$/MWh", (), "mean price, weighted by load"),
    "spread": Quantity("$/MWh", (), "day-ahead less expected real-time price"),
    "virtual_bid": Quantity("MW", (), "what virtual bidders sell day-ahead"),
    "trader_profit": Quantity("$/h", (), "profit of the virtual bidders"),
    "production_cost": Quantity("$/h", (), "cost of generation, above that of none"),
    "hhi": Quantity("", (), "Herfindahl-Hirschman index of the firms' output"),
    **{name: Quantity("$/h", (), meaning) for name, meaning in _SURPLUSES.items()},
    "shed": Quantity("MW", (), "fixed load that is not served"),
    "spill": Quantity("MW", (), "supply that is not used"),
    "output": Quantity("MW", _FIRM, "output of the firm's units"),
    "output_day_ahead": Quantity("MW", _FIRM, "day-ahead sale, beyond the contracts"),
    "markup": Quantity("$/MWh", _FIRM, "offers less marginal cost"),
    "lerner": Quantity("", _FIRM, "mark-up as a share of the hub price"),
    "profit": Quantity("$/h", _FIRM, "revenue less cost, in both settlements"),
    "price": Quantity("$/MWh", _BUS, "spot price"),
    "price_real_time": Quantity("$/MWh", _BUS, "spot price"),
    "price_day_ahead": Quantity("$/MWh", _BUS, "expected spot price plus the spread"),
    "consumption": Quantity("MW", _BUS, "load that is served, with shunts"),
    "dispatch": Quantity("MW", ("generator",), "output"),
    "flow": Quantity("MW", ("line",), "flow from the first bus to the second"),
    "shadow_price": Quantity("$/MWh", ("line",), "saving per MW of limit, signed like the flow"),
    "dc_flow": Quantity("MW", ("dc_line",), "power taken from a DC line's first bus"),
}
#: Outputs that take the competitive benchmark too.
COMPARISONS = {
    "price_hub_competitive": Quantity("$/MWh", (), "hub price if every unit offers its cost"),
    "price_competitive": Quantity("$/MWh", _BUS, "price if every unit offers its cost"),
    "firm_market_power": Quantity("$/h", _FIRM, "profit less that under competition"),
    **{f"{name}_change": Quantity("$/h", (), "change from competition") for name in _SURPLUSES},
}
STRUCTURE = {
    "residual_supply_index": Quantity("", _FIRM, "all others' capacity, over the load"),
    "pivotal_supply": Quantity("MW", _FIRM, "output without which the load cannot be served"),
}
UNILATERAL = {
    "unilateral_gain": Quantity(
        "$/h", _FIRM, "gain from the best mark-up, if no other firm adds one"
    ),
    "unilateral_markup": Quantity("$/MWh", _FIRM, "that mark-up"),
    "unilateral_withholding": Quantity("MW", _FIRM, "the fall in the firm's output with it"),
    "unilateral_price_change": Quantity("$/MWh", (*_FIRM, *_BUS), "the rise in prices with it"),
}


class Spot:
    """A cleared auction in the firms' terms, lane by lane. `dual` is by slot, for these `rows`."""

    def __init__(self, setting: Setting, auction: Auction, x: Any, dual: Any, rows: Any) -> None:
        self.setting, self.auction, self.layout = setting, auction, setting.network.layout
        self.x, self.dual, self.rows = x, dual, rows
        self.prices = Prices(auction, setting.network, dual, rows)
        self.quantities = Quantities(auction, setting.network, x)

    def moved(self, x: Any, dual: Any) -> "Spot":
        return Spot(self.setting, self.auction, self.x + x, self.dual + dual, self.rows)

    @cached_property
    def price_hub(self) -> Any:
        return (hub_weights(self.auction) * self.prices.by_bus).sum(axis=0)

    @cached_property
    def output(self) -> Any:
        return self.setting.generators @ self.quantities.dispatch

    @cached_property
    def costs(self) -> Any:
        grid = self.auction.grid
        return dispatching.unit_costs(
            grid, self.quantities.segments.units, dispatching.at_no_output(grid)
        )

    @cached_property
    def margins(self) -> Any:
        """Revenue less cost, by generator."""
        price = self.prices.by_bus[self.layout.unit_bus[: self.layout.generators]]
        return price * self.quantities.dispatch - self.costs[: self.layout.generators]

    @cached_property
    def profit(self) -> Any:
        return self.setting.generators @ self.margins

    @cached_property
    def value(self) -> Any:
        """What elastic demand is worth, less the cost of shedding and spilling."""
        segments = self.quantities.segments
        value = -segments.relief_cost.sum(axis=0)
        if (curves := self.auction.curves) is None:
            return value
        load, slope = self.auction.demand, curves.slope
        taken = (load - segments.given_up) * (slope > 0)
        return value + (taken * (curves.reference_price + ratio(load - taken / 2, slope))).sum(
            axis=0
        )

    @property
    def payment(self) -> Any:
        quantities = self.quantities
        return (self.prices.by_bus * (quantities.served + quantities.spill_by_bus)).sum(axis=0)

    @property
    def congestion_rent(self) -> Any:
        rent = (self.prices.by_bus * self.quantities.withdrawal).sum(axis=0)
        return rent - self.costs[self.layout.generators :].sum(axis=0)


class Unilateral(NamedTuple):
    """Each firm's best mark-up, which is NaN where its walk was cut short, and the market there."""

    markup: Any
    spot: Spot


class Accounts:
    """The expected outputs of a spot market after day-ahead `sales`, which may be None."""

    def __init__(self, spot: Spot, sales: Any, benchmark: Callable[[], Spot]) -> None:
        self._spot, self._sales, self._benchmark = spot, sales, benchmark
        self._setting, self._mean, self._xp = spot.setting, spot.setting.mean, namespace(spot.x)

    def value(self, name: str) -> Any:
        """Any of `OUTPUTS` and `COMPARISONS`."""
        spot = self._spot
        if name.endswith("_change"):
            return self.value(whole := name.removesuffix("_change")) - self._competitive.value(
                whole
            )
        if name in ("dispatch", "flow", "dc_flow", "shed", "spill"):
            return self._mean(getattr(spot.quantities, name))
        if name in ("price_hub", "output", "congestion_rent"):
            return self._mean(getattr(spot, name))
        return getattr(self, name)

    def unilateral(self, name: str, best: Unilateral) -> Any:
        """Any of `UNILATERAL`."""
        before, after, firms = self._competitive._spot, best.spot, self._setting.auction.firm_count
        own, xp = np.arange(firms), namespace(best.markup, before.x)
        markup = change = stacked(best.markup, firms)
        if name == "unilateral_price_change":
            change = stacked(after.prices.price, firms).swapaxes(0, 1) - before.prices.price
            markup = markup[:, None]
        elif name == "unilateral_withholding":
            change = before.output - stacked(after.output, firms)[own, own]
        elif name == "unilateral_gain":
            rise = stacked(after.price_hub, firms) - before.price_hub
            change = (
                stacked(after.profit, firms)[own, own]
                - before.profit
                - self._setting.contracts * rise
            )
        change = xp.where(markup > 0, change, 0.0)
        return self._mean(xp.where(xp.isnan(markup), np.nan, change))

    @property
    def competitive_payoff(self) -> Any:
        """What a unilateral gain is measured from."""
        before = self._competitive._spot
        return self._mean(before.profit - self._setting.contracts * before.price_hub)

    @cached_property
    def _competitive(self) -> "Accounts":
        return Accounts(self._benchmark(), None, self._benchmark)

    @cached_property
    def _held_back(self) -> Any:
        """W: what the firms expect to sell in real time."""
        if self._sales is None:
            return np.zeros(1)
        return (self.value("output") - self._setting.contracts - self._sales).sum(axis=0)

    @cached_property
    def price(self) -> Any:
        prices = self._spot.prices
        unpriced = self._setting.anywhere(~prices.priced)
        return self._xp.where(unpriced, np.nan, self._mean(prices.by_bus))

    @property
    def price_real_time(self) -> Any:
        return self.price

    @property
    def price_day_ahead(self) -> Any:
        return self.price + self.spread

    @property
    def price_competitive(self) -> Any:
        return self._competitive.price

    @property
    def price_hub_competitive(self) -> Any:
        return self._competitive.value("price_hub")

    @property
    def shadow_price(self) -> Any:
        return self._mean(self._spot.prices.shadow_price)

    @property
    def consumption(self) -> Any:
        return self._mean(self._spot.quantities.served)

    @property
    def output_day_ahead(self) -> Any:
        return (
            np.zeros((self._setting.auction.firm_count, 1)) if self._sales is None else self._sales
        )

    @cached_property
    def markup(self) -> Any:
        firms = self._setting.firms
        return self._mean(
            firms.steepness * (self._spot.output - firms.position - self.output_day_ahead)
        )

    @property
    def lerner(self) -> Any:
        return ratio(self.markup, self.value("price_hub"), np.nan)

    @property
    def hhi(self) -> Any:
        total = self._xp.maximum(self._spot.quantities.dispatch, 0.0).sum(axis=0)
        return self._mean(((100 * ratio(self._spot.output, total)) ** 2).sum(axis=0))

    @cached_property
    def spread(self) -> Any:
        return self._held_back * self._setting.spread_per_megawatt + 0.0

    @property
    def virtual_bid(self) -> Any:
        return self._held_back * (1 - self._setting.friction) + 0.0

    @property
    def trader_profit(self) -> Any:
        return self.virtual_bid * self.spread

    @property
    def profit(self) -> Any:
        return self._mean(self._spot.profit) + self.output_day_ahead * self.spread

    @property
    def firm_market_power(self) -> Any:
        return self.profit - self._competitive.profit

    @property
    def production_cost(self) -> Any:
        return self._mean(self._spot.costs.sum(axis=0))

    @cached_property
    def _premium(self) -> Any:
        """Y · spread: the firms sell what they chose day-ahead, and the fringe all it expects."""
        fringe = self.value("dispatch").sum(axis=0) - self.value("output").sum(axis=0)
        return (self.output_day_ahead.sum(axis=0) + fringe) * self.spread

    @property
    def producer_surplus(self) -> Any:
        return self._mean(self._spot.margins.sum(axis=0)) + self._premium

    @property
    def consumer_surplus(self) -> Any:
        spot = self._spot
        return self._mean(spot.value - spot.payment) - self._premium - self.trader_profit

    @property
    def welfare(self) -> Any:
        return self._mean(self._spot.value) - self.production_cost


def residual_supply_index(setting: Setting) -> Any:
    auction, layout = setting.auction, setting.network.layout
    capacity, endless = setting.capacity(1 - setting.generators)
    load = ((auction.demand + layout.shunt[:, None]) * layout.bus_on[:, None]).sum(axis=0)
    endless = setting.mean(1.0 * (endless | (load <= 0))) > 0
    return namespace(auction).where(endless, np.inf, setting.mean(ratio(capacity, load)))
