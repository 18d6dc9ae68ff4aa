"""What a solve finds, and from it the outputs with their derivatives, marks and notes.

The benchmark and the screens cost far more than the equilibrium. `Candidates` may leave them out,
and they are then found when an output needs them. Under `jit` they cost nothing unless it is used.
"""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffmarket.engine.group import Lazy
from diffmarket.grid import dispatching
from diffmarket.markets.network import clearing
from diffmarket.markets.network.auction import Auction
from diffmarket.markets.network.market import TWO_REFERENCES
from diffmarket.markets.network.settlement import Prices
from diffmarket.markets.oligopoly import accounts, messages, newton, screens
from diffmarket.markets.oligopoly.accounts import Accounts, Spot, Unilateral
from diffmarket.markets.oligopoly.equilibrium import DayAhead
from diffmarket.markets.oligopoly.replies import Frame, Game
from diffmarket.markets.oligopoly.setting import Setting
from diffmarket.solvers import qp
from diffmarket.solvers.arrays import namespace
from diffmarket.solvers.implicit import with_derivatives_of
from diffmarket.solvers.qp.parametric import Variables

# Another valid answer is sought this share of the quantities and prices away. An output that then
# moves by the second share is not unique; between the two runs, by the third.
_AWAY, _MOVED, _DIFFERS = 1e-3, 1e-10, 1e-7


class Candidates(NamedTuple):
    spot: qp.Solution
    day_ahead: DayAhead | None = None
    benchmark: qp.Solution | None = None
    markups: screens.Markups | None = None
    pivotal: qp.Solution | None = None

    def completed(self, setting: Setting, names: Collection[str]) -> "Candidates":
        """With all that these outputs need."""
        point, wanted = self, self.spot.outcome == qp.Outcome.OPTIMAL
        if point.benchmark is None and needs_benchmark(names):
            point = point._replace(benchmark=setting.benchmark(point.spot))
        if point.markups is None and point.benchmark and accounts.UNILATERAL.keys() & names:
            point = point._replace(markups=screens.best_markups(setting, point.benchmark))
        if point.pivotal is None and "pivotal_supply" in names:
            point = point._replace(pivotal=screens.least_supplies(setting, wanted))
        return point

    def is_whole(self) -> Any:
        """By lane, whether each part beyond the equilibrium was found and proved."""
        whole = namespace(self).ones(len(self.spot.outcome), bool)
        if self.benchmark:
            whole &= self.benchmark.outcome == qp.Outcome.OPTIMAL
        if self.markups:
            whole &= self.markups.whole.all(axis=0)
        if self.pivotal:
            whole &= (self.pivotal.outcome <= qp.Outcome.UNBOUNDED).all(axis=0)
        return whole


def needs_benchmark(names: Collection[str]) -> bool:
    return any(name in accounts.COMPARISONS or name in accounts.UNILATERAL for name in names)


class Answer:
    """Arrays have a last axis for the points. `sales` are given bids, in place of the point's."""

    def __init__(self, setting: Setting, point: Candidates, sales: Any = None) -> None:
        self._setting, self._point, self._xp = setting, point, namespace(setting.auction, point)
        self._drift: tuple[Any, ...] | None = None
        if point.day_ahead is not None:
            self.sales, self._spot = self._at_equilibrium(point.day_ahead)
        else:
            auction = setting.auction if sales is None else setting.with_sales(sales)
            self.sales, self._spot = sales, self._followed(auction, point.spot)
        self._accounts = Accounts(self._spot, self.sales, lambda: self._benchmark)
        self._values: dict[str, Any] = {}

    def value(self, name: str) -> Any:
        if name not in self._values:
            value = self._value(name, self._accounts)
            if needs_benchmark([name]) and self._xp is jnp:
                failed = self._with(name).benchmark.outcome != qp.Outcome.OPTIMAL
                value = jnp.where(self._setting.anywhere(failed), np.nan, value)
            self._values[name] = value
        return self._values[name]

    def is_free(self, name: str, unit: str) -> Any:
        """Which entries of an output differ in another answer that is as valid."""
        free, day_ahead, xp = np.zeros(1, bool), self._point.day_ahead, self._xp
        if name in accounts.STRUCTURE:
            return free
        power, price = map(self._setting.mean, self._sizes)
        size = {"MW": power, "$/MWh": price, "$/h": power * price}.get(
            unit, 1e4 if name == "hhi" else 1
        )
        solutions = [self._point.spot, *[self._with(name).benchmark] * needs_benchmark([name])]
        if xp is jnp or self.drifts.any() or any((x.tied | x.kink).any() for x in solutions):
            free = abs(self._value(name, self._nearby) - self.value(name)) > _MOVED * size
            if name in accounts.UNILATERAL:
                # All of a firm's screen is open if the payoff that it starts from is.
                rise = self._nearby.competitive_payoff - self._accounts.competitive_payoff
                moved = abs(rise) > _MOVED * power * price
                free = free | (moved[:, None] if free.ndim > 2 else moved)
        if day_ahead is not None and (xp is jnp or day_ahead.several.any()):
            differs = abs(self._value(name, self.other_run) - self.value(name)) > _DIFFERS * size
            free = free | (differs & day_ahead.several)
        return free

    def marks(self, names: Collection[str]) -> tuple[Any, Any]:
        """Whether an auction behind these outputs is at a kink, and whether its offers tie."""
        found = self._point.spot
        kink, tied = found.kink, found.tied
        if needs_benchmark(names):
            found = self._with("price_competitive").benchmark
            kink, tied = kink | found.kink, tied | found.tied
        return self._setting.anywhere(kink), self._setting.anywhere(tied)

    @property
    def drifts(self) -> Any:
        """Whether the sales are one of a range of equilibria."""
        return np.zeros(1, bool) if self._drift is None else self._drift[0].any(axis=0)

    def notes(self) -> Mapping[str, Any]:
        setting, day_ahead, layout = (
            self._setting,
            self._point.day_ahead,
            self._setting.network.layout,
        )
        auction, strategic = setting.auction, (setting.firms.steepness > 0).any(axis=0)
        reference = auction.islands.reference[layout.bus_on]

        def priced_out() -> Any:
            side = self._point.spot.active.side[len(layout.segment_unit) : auction.first_firm]
            return auction.curves is not None and strategic & (auction.curves.slope > 0) & (
                side > 0
            )

        def unserved() -> Any:
            outcome = self._with("pivotal_supply").pivotal.outcome
            return (outcome == qp.Outcome.INFEASIBLE).any(axis=0) & (setting.probability > 0)

        notes = {
            TWO_REFERENCES: lambda: dispatching.pinned(layout, auction.islands).any(axis=0),
            messages.PRICED_OUT: priced_out,
            messages.ISLANDS: lambda: strategic & (reference != reference[0]).any(axis=0),
            messages.UNSERVED: unserved,
            messages.NO_MINIMUM: lambda: (
                setting.owned @ self._xp.isinf(dispatching.ranges(auction.grid)[0]) > 0
            ),
            messages.UNFINISHED: lambda: (
                ~self._with("pivotal_supply", "unilateral_gain").is_whole()
            ),
        }
        if day_ahead is not None:
            notes[messages.APPROXIMATE] = lambda: ~day_ahead.exact
            notes[messages.SEVERAL] = lambda: day_ahead.several
            notes[messages.RANGE] = lambda: self.drifts & ~day_ahead.several
            notes[messages.SECOND_RUN] = lambda: day_ahead.exact & ~day_ahead.converged[0]
        return Lazy(notes, lambda note: setting.anywhere(self._xp.atleast_1d(notes[note]())))

    @cached_property
    def other_run(self) -> Accounts:
        day_ahead = self._point.day_ahead
        assert day_ahead is not None
        sales, found = day_ahead.other_sales, day_ahead.other_spot
        auction, active = self._setting.with_sales(sales), found.active
        spot = Spot(self._setting, auction, found.x, active.dual, active.rows)
        return Accounts(spot, sales, lambda: self._benchmark)

    def _value(self, name: str, own: Accounts) -> Any:
        setting = self._setting
        if name == "residual_supply_index":
            return accounts.residual_supply_index(setting)
        if name == "pivotal_supply":
            return setting.mean(screens.pivotal_supply(setting, self._with(name).pivotal))
        if name in accounts.UNILATERAL:
            return own.unilateral(name, self._unilateral)
        return own.value(name)

    def _with(self, *names: str) -> Any:
        self._point = self._point.completed(self._setting, names)
        return self._point

    @cached_property
    def _benchmark(self) -> Spot:
        return self._followed(self._setting.competitive, self._with("price_competitive").benchmark)

    @cached_property
    def _unilateral(self) -> Unilateral:
        found = self._with("unilateral_gain").markups
        markup, auction, x, active = screens.at_markups(self._setting, found)
        markup = self._xp.where(found.whole.reshape(-1), markup, np.nan)
        return Unilateral(markup, Spot(self._setting, auction, x, active.dual, active.rows))

    @cached_property
    def _sizes(self) -> tuple[Any, Any]:
        """A typical quantity and price in each lane."""
        found, auction = self._point.spot, self._setting.auction
        power = abs(auction.demand).sum(axis=0) + abs(found.x).max(axis=0)
        return power, abs(found.active.dual).max(axis=0) + abs(auction.costs[0]).mean(axis=0)

    @cached_property
    def _nearby(self) -> Accounts:
        """The accounts a little way along every direction in which the answer is not unique."""
        power, price = (_AWAY * size for size in self._sizes)

        def moved(spot: Spot, found: qp.Solution, share: float) -> Spot:
            return spot.moved(share * power * found.x_freedom, share * price * found.dual_freedom)

        spot, sales = moved(self._spot, self._point.spot, 1.0), self.sales
        if self._drift is not None:
            change, x, dual = (self._setting.mean(power) * part for part in self._drift)
            spot, sales = spot.moved(x, dual), sales + change
        # The benchmark moves by another amount, which cannot cancel in a comparison.
        return Accounts(spot, sales, lambda: moved(self._benchmark, self._with().benchmark, 0.37))

    def _followed(self, auction: Auction, found: qp.Solution) -> Spot:
        x, dual = found.x, found.active.dual
        if self._xp is jnp:
            few = clearing.few_slots(auction, self._setting.slots)
            x, dual = qp.follow(self._conditions(auction, found), x, few)
        return Spot(self._setting, auction, x, dual, found.active.rows)

    def _conditions(self, auction: Auction, found: qp.Solution) -> qp.Conditions:
        network, active = self._setting.network, found.active
        if auction.curves is not None and self._xp is jnp:
            price = jax.lax.stop_gradient(Prices(auction, network, active.dual, active.rows).by_bus)
            auction = auction._replace(curves=auction.curves._replace(price=price))
        return clearing.conditions_of(auction, network, active)

    def _at_equilibrium(self, day_ahead: DayAhead) -> tuple[Any, Spot]:
        """The sales and the spot market, moving together as the firms' conditions dictate."""
        setting, found, xp, sales = self._setting, self._point.spot, self._xp, day_ahead.sales
        auction, active = setting.with_sales(sales), found.active
        conditions, x, dual = self._conditions(auction, found), found.x, active.dual
        if xp is jnp:
            x, dual = qp.follow(conditions, x, clearing.few_slots(auction, setting.slots))
        at = Variables.at(conditions, x, dual)
        step = newton.step(Frame.of(setting), Game.of(setting), sales[:, None], conditions, at)

        def response(change: Any) -> tuple[Any, Any, Any]:
            value, excess = step.response(change)
            return change[:, 0], value[: len(x)], -active.by_slot(excess[len(x) :])

        self._drift = response(step.drift * day_ahead.exact)
        if xp is jnp:
            # A point that is only near an equilibrium has no derivatives.
            known = jnp.where(day_ahead.exact | ~day_ahead.accepted, 1.0, np.nan)
            change = with_derivatives_of(jnp.multiply, 0 * sales[:, None], step.change, known)
            sales, x, dual = map(jnp.add, (sales, x, dual), response(change))
        return sales, Spot(setting, auction, x, dual, active.rows)
