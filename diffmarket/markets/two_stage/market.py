"""`TwoStage`: its study keys, its domain, and which equations apply to each setting."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from diffmarket.engine import inputs
from diffmarket.engine.group import Group
from diffmarket.engine.kinds import Each, Number
from diffmarket.engine.records import (
    Axis,
    Batching,
    Candidate,
    PayoffCurve,
    Quantity,
    Replies,
    Rule,
    Settlement,
)
from diffmarket.engine.status import Code
from diffmarket.errors import InputError
from diffmarket.markets.two_stage import (
    accounts,
    clearing,
    deviations,
    existence,
    intercept,
    one_auction,
    screen,
    slope,
)
from diffmarket.markets.two_stage.parameters import Parameters
from diffmarket.solvers.arrays import filled

_CONCEPTS = {
    "subgame-perfect": "Concept: subgame-perfect.",
    "mirror": (
        "Concept: mirror. Firms conjecture that real-time shares stay put when they deviate, so "
        "this need not be a Nash equilibrium of the two-stage game."
    ),
}


class TwoStage(Parameters):
    """Firms bid supply functions in two auctions, and loads choose how much to buy in the first.

    After You et al., "Mixed Supply Function and Quantity Bidding in Two-Stage Settlement Markets",
    and Bansal et al., "Intercept Function and Quantity Bidding in Two-stage Electricity Market with
    Market Power Mitigation". The equations are in `conditions`, beside this module.

    Args:
        cost: The slope of each firm's marginal cost, in $/MWh per MW: a list, or a map by name.
        demand: Each load's, in MW, likewise.
        bidding: "slope" (the default), "uniform" or "intercept".
        strategic: Who knows how prices follow from a bid: "none", "loads", "generators" or "all"
            (the default).
        concept: What a firm expects of real time when it deviates: "subgame-perfect" (the default),
            or with slope bids the papers' "mirror".
        mitigation: The stage whose bids the operator replaces by its cost estimates: "none" (the
            default), "real-time" or "day-ahead".
        virtual_bidders: How many there are; 0 by default.
        spot_charge: In $/MWh per MW traded in real time; 0 by default. With slope bids and everyone
            strategic there is no subgame-perfect equilibrium without one.
        slope_day_ahead, slope_real_time: The operator's slopes, in MW per $/MWh. Intercept bids
            need both.
        cost_error: The operator's estimate less `cost`, in $/MWh per MW: one number, or one a firm;
            0 by default.

    Returns:
        A market. `solve` gives its two prices, their `spread`, and each player's quantities and
        money. `result.bids` has the firms' `day_ahead` and `real_time` bids, each `load`'s purchase
        and each `virtual` bidder's sale.

    Example:
        >>> import diffmarket as dm
        >>> market = dm.TwoStage([0.1] * 4, [0.2, 25.6, 106.6, 199.6], spot_charge=0.05)
        >>> result = dm.solve(market)
        >>> print(result.status, f"{result.price_day_ahead:.2f} {result.price_real_time:.2f}")
        solved 13.87 14.80
    """

    study_name = "two-stage"
    reasons = existence.MESSAGES
    tolerance = 1e-10
    elsewhere = MappingProxyType(
        dict.fromkeys(
            ("capacity", "max", "cost_linear", "contract", "contracts"),
            "Its firms have no capacity limits, linear costs or contracts. For those use Oligopoly "
            '(market = "oligopoly"), with max and cost_linear in generators, and contracts.',
        )
    )

    def __init__(
        self,
        cost: Each,
        demand: Each,
        *,
        bidding: str = "slope",
        strategic: str = "all",
        concept: str = "subgame-perfect",
        mitigation: str = "none",
        virtual_bidders: int = 0,
        spot_charge: Number = 0.0,
        slope_day_ahead: Number | None = None,
        slope_real_time: Number | None = None,
        cost_error: Number | Each = 0.0,
    ) -> None:
        self.cost, self._firm_names = inputs.participants("cost", cost)
        self.demand, self._load_names = inputs.participants("demand", demand)
        self.bidding = inputs.choice("bidding", bidding, ("slope", "uniform", "intercept"))
        sides = ("none", "loads", "generators", "all")
        self.strategic = inputs.choice("strategic", strategic, sides)
        self.concept = inputs.choice("concept", concept, _CONCEPTS)
        self.mitigation = inputs.choice(
            "mitigation", mitigation, ("none", "real-time", "day-ahead")
        )
        self.virtual_bidders = inputs.count("virtual_bidders", virtual_bidders, most=10**6)
        self.spot_charge = inputs.numbers("spot_charge", spot_charge, 0)
        self.slope_day_ahead = _operator_slope("slope_day_ahead", slope_day_ahead, bidding)
        self.slope_real_time = _operator_slope("slope_real_time", slope_real_time, bidding)
        self.cost_error = inputs.per_participant(
            "cost_error", cost_error, len(self.cost), self._firm_names
        )
        if concept == "mirror" and bidding != "slope":
            raise InputError(f'concept = "mirror" needs slope bids, but bidding is "{bidding}"')
        if mitigation != "none" and bidding != "intercept" and not self._is_slope_game:
            raise InputError('mitigation needs intercept bids, or slope bids and strategic = "all"')

    def rules(self) -> Iterator[Rule]:
        yield Rule("cost", self.cost > 0, "be positive")
        yield Rule("demand", self.demand >= 0, "not be negative")
        yield Rule("demand", self.total_demand > 0, "have a positive total")
        yield Rule("spot_charge", self.spot_charge >= 0, "not be negative")
        if self.bidding != "slope" or self.mitigation != "none":
            demand = "be 0 unless the bids are slopes and there is no mitigation"
            yield Rule("spot_charge", self.spot_charge == 0, demand)
        for key in "slope_day_ahead", "slope_real_time":
            if getattr(self, key) is not None:
                yield Rule(key, getattr(self, key) > 0, "be positive")
        if self.mitigation == "none":
            yield Rule("cost_error", self.cost_error == 0, "be 0 without mitigation")
        else:
            yield Rule("cost_error", self.estimated_cost > 0, "leave every estimated cost positive")

    def inputs(self) -> dict[str, Quantity]:
        return {
            "cost": Quantity("$/MWh per MW", ("firm",)),
            "demand": Quantity("MW", ("load",)),
            "spot_charge": Quantity("$/MWh per MW"),
            "slope_day_ahead": Quantity("MW per $/MWh"),
            "slope_real_time": Quantity("MW per $/MWh"),
            "cost_error": Quantity("$/MWh per MW", ("firm",)),
        }

    def outputs(self) -> dict[str, Quantity]:
        return accounts.describe(self)

    def axes(self) -> dict[str, Axis]:
        return {
            "firm": Axis.of(self.firms, self._firm_names),
            "load": Axis.of(len(self.demand), self._load_names),
        }

    def evidence(self) -> str:
        if not self._is_slope_game:
            return "A proof: each payoff is quadratic in the player's own choice, and at its peak."
        return (
            f"A search: each day-ahead bid was tried at {2 * len(screen.AWAY)} points or more over "
            "its whole range, with real time played again, and any other peak was refined."
        )

    def find(self) -> Candidate:
        if reason := existence.ruled_out(self):
            return Candidate((), Code.NO_EQUILIBRIUM, reason)
        return self._equations.find(self)

    def _refine(self, point: PyTree) -> Candidate:
        if self._is_slope_game and not existence.ruled_out(self):
            return slope.refine(self, point)
        found = self.find()
        return found._replace(point=jax.tree.map(lambda x, old: x + 0 * old, found.point, point))

    def settle(self, point: PyTree) -> Settlement:
        trades = self._trade(point)
        jump: Array | bool = False
        if self._is_slope_game and not existence.ruled_out(self):
            jump = slope.is_entering(self, point)
        notes = {_CONCEPTS[self.concept]: True}
        for key in "slope_day_ahead", "slope_real_time":
            if self.bidding != "intercept" and getattr(self, key) is not None:
                notes[f"{key} has no effect without intercept bids."] = True
        return Settlement(
            outputs=accounts.outputs(self, trades),
            bids=clearing.bids_behind(self, trades),
            not_unique=self._free(),
            notes=Group(notes),
            jump=jump,
        )

    def clear(self, bids: Group) -> Mapping[str, Array]:
        cleared = accounts.outputs(self, clearing.clear(self, bids))
        allowed = jnp.all(jnp.array([(x >= 0).all() for x in self._slopes(bids).values()]))
        return {name: jnp.where(allowed, value, jnp.nan) for name, value in cleared.items()}

    def verify(self, point: PyTree) -> Replies | None:
        if existence.ruled_out(self):
            return None
        bids = self.settle(point).bids
        # Virtual bidders bid alike in an answer, so one stands for all.
        traders = min(self.virtual_bidders, 1)
        replies = deviations.respond(self, bids, self._conjecture, traders, self.tolerance)
        if self._conjecture != "mirror" or self.mitigation != "none":
            return replies
        gain = deviations.subgame_perfect_gain(self, bids)
        return dataclasses.replace(replies, diagnostics=Group(subgame_perfect_gain=gain))

    def _screen(self, point: PyTree) -> Replies:
        bids = clearing.bids_behind(self, self._trade(point))
        traders, walk = min(self.virtual_bidders, 1), self._is_slope_game
        replies = screen.screen(self, bids, self._conjecture, traders, walk)
        if self._conjecture != "mirror" or self.mitigation != "none":
            return replies
        given = filled((self, bids), len(replies.scale), jnp)
        gain = jax.vmap(deviations.subgame_perfect_gain, -1)(*given)
        return dataclasses.replace(replies, diagnostics=Group(subgame_perfect_gain=gain))

    def respond(self, bids: Group) -> Replies:
        reason = existence.ruled_out(self)
        if reason in (existence.Reason.MONOPOLY, existence.Reason.TOO_FEW_FIRMS):
            raise InputError(f"the firms have no best reply. {self.reasons[reason - 1]}")
        concept = self.concept if self._is_slope_game else "subgame-perfect"
        return deviations.respond(self, bids, concept, self.virtual_bidders, 0.0)

    def read_bids(self, bids: Any) -> Group:
        names = clearing.bid_names(self)
        required = [name for name in names if name != "virtual" or self.virtual_bidders]
        given = inputs.table("bids", bids, required, optional=["virtual"])
        firms = self.firms, self._firm_names
        sizes = {
            "load": (len(self.demand), self._load_names),
            "virtual": (self.virtual_bidders, None),
        }
        read = {}
        for name in names:
            size, labels = sizes.get(name, firms)
            value = inputs.per_participant(f"bids.{name}", given.get(name, 0.0), size, labels)
            read[name] = jnp.broadcast_to(value, (size,))
        for name, slopes in self._slopes(read).items():
            if not inputs.is_traced(slopes) and (slopes < 0).any():
                raise InputError(f"bids.{name} are slopes, which must not be negative")
        return Group(read)

    def payoff_curves(self, bids: Group) -> Sequence[PayoffCurve]:
        return deviations.payoff_curves(self, bids, self._conjecture)

    def batching(self, varying: frozenset[str]) -> Batching:
        # About 2,048 numbers an array, which stay in the processor's nearest caches.
        lanes = max(16, min(256, 2 ** (11 - (self.firms - 1).bit_length())))
        return Batching(
            lanes,
            256 * lanes,
            in_lanes=True,
            refine=TwoStage._refine,
            screen=None if existence.ruled_out(self) else TwoStage._screen,
            payback=jnp.inf if self.firms <= 16 else 0,
        )

    @property
    def _is_slope_game(self) -> bool:
        return self.bidding == "slope" and self.strategic == "all"

    @property
    def _equations(self) -> Any:
        if self.bidding == "intercept":
            return intercept
        return slope if self._is_slope_game else one_auction

    @property
    def _conjecture(self) -> str:
        """What a firm expects of real time when it deviates from an answer."""
        if self._is_slope_game:
            return self.concept
        return "idle" if self.bidding == "slope" else "subgame-perfect"

    def _trade(self, point: PyTree) -> clearing.Trades:
        if not existence.ruled_out(self):
            return self._equations.trade(self, point)
        firms, none = 0 * self.cost, 0 * self.total_demand
        return clearing.Trades(none, none, firms, firms, self.demand, none, none, firms, firms)

    def _slopes(self, bids: Mapping[str, Array]) -> dict[str, Array]:
        firms = () if self.bidding == "intercept" else ("day_ahead", "real_time")
        return {name: bids[name] for name in firms if name in bids}

    def _free(self) -> Group:
        """The outputs that the conditions leave open."""
        sales: Any = False
        if not self.strategic_firms and self.bidding != "uniform":
            sales = (self.spot_charge == 0) & (self.mitigation != "day-ahead")
        # Strategic loads fix the total bought day-ahead, unless the firms' slopes are free.
        fixed_total = self.strategic_loads and self.bidding == "intercept"
        total = sales & (not fixed_total)
        sales &= self.firms > 1 or not fixed_total
        loads = not self.strategic_loads and self.buyers > 1
        marks = dict.fromkeys(["output_day_ahead", "output_real_time"], sales)
        marks |= dict.fromkeys(["bid_day_ahead", "bid_real_time"], sales)
        marks |= {"day_ahead_share": total, "load_day_ahead": total | loads}
        marks["virtual_bid"] = loads and self.virtual_bidders > 0
        known, lanes = self.outputs(), self.spot_charge.shape
        sizes = {"firm": self.firms, "load": len(self.demand)}
        return Group(
            {
                name: jnp.broadcast_to(mark, (*map(sizes.get, known[name].dims), *lanes))
                for name, mark in marks.items()
                if name in known and mark is not False
            }
        )


def _operator_slope(key: str, value: Any, bidding: str) -> Array | None:
    if value is None and bidding == "intercept":
        raise InputError(f"intercept bids need {key}, the slope that the operator sets")
    return None if value is None else inputs.numbers(key, value, 0)
