"""The market's parameters, and the steps that solve it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.engine import inputs, parameters
from diffmarket.engine.group import Group
from diffmarket.engine.kinds import Keys, Number, Numbers
from diffmarket.engine.market import Market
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
from diffmarket.markets.renewables import (
    accounts,
    bidding,
    conventional_only,
    deviations,
    equilibrium,
    reading,
    replies,
    settling,
)
from diffmarket.markets.renewables.bidding import Bids
from diffmarket.markets.renewables.demand import Demand
from diffmarket.markets.renewables.model import Model
from diffmarket.solvers.cubature import Cubature

# By default there are about this many Sobol points in all strata, and at most so many in one.
_POINTS, _MOST_SAMPLES = 2560, 512
# Suppliers times sampled points, from which a verified solve takes several seconds.
_LONG = 20_000


class Renewables(Market):
    """A strategic load, renewable suppliers with random capacities, and virtual traders.

    After Capponi, Iyengar, Yang and Bienstock, "Virtual Trading in Multi-Settlement Electricity
    Markets". The equations are in `conditions`, beside this module.

    Args:
        conventional_slope: k in the conventional supply k (p - p0)^η, in MW per $/MWh if η is 1.
        demand: In MW: `{"distribution": "normal" or "uniform", "mean": ..., "std": ...}`.
        conventional_min_price: p0, in $/MWh; 0 by default.
        conventional_exponent: η; 1 by default, and with renewable suppliers.
        virtual_bidders: How many traders there are (0 by default), or "competitive".
        virtual_slope: β in a trader's bid to buy a - β p, in MW per $/MWh; 0 by default.
        renewable_suppliers: 0 (the default, unless `capacity` lists values), or from 2 to 40. Time
            grows in proportion: a verified solve of 40 takes about 15 s.
        capacity: Each supplier's, in MW: `{"distribution": "uniform", "low": ..., "high": ...}`, or
            with `day_ahead` also `{"distribution": "fixed", "values": [...]}`.
        bid_exponent: α in a supplier's day-ahead bid c p^α; 1 by default.
        day_ahead: `{"price": ..., "commitment": [...], "load": ...}` in $/MWh and MW, to solve real
            time only.
        net_demand: The MW at which to report the real-time curve; needs fixed capacities.
        capacity_nodes: Gauss nodes a panel, for up to three uniform capacities. By default there
            are 12, or more if demand is narrow beside the range of capacities.
        capacity_samples: Sobol points a stratum, for more suppliers; if given, they serve for any
            number. The default falls from 512 for four suppliers to 64 for over twenty.

    Returns:
        A market. `solve` gives the prices, their `spread`, the day-ahead quantities and the
        expected payoffs. `result.bids` has `load_day_ahead`, `virtual_intercept` and
        `bid_coefficient`.

    Example:
        >>> import diffmarket as dm
        >>> market = dm.Renewables(
        ...     conventional_slope=2,
        ...     conventional_min_price=10,
        ...     demand={"distribution": "normal", "mean": 100, "std": 30},
        ...     virtual_bidders=3,
        ...     virtual_slope=1,
        ... )
        >>> print(f"{dm.solve(market).spread:.2f}")
        -4.42
    """

    study_name = "renewables"
    reasons = (
        "No start led to a point where the first-order conditions of symmetric players hold.",
        "The range of capacities is {0:.0f} standard deviations of demand, more than twice "
        "capacity_nodes, so the expectations would be too rough to trust. Raise capacity_nodes, or "
        "give capacity_samples.",
    )
    tolerance = 1e-6

    conventional_slope: Array
    conventional_min_price: Array
    conventional_exponent: Array
    demand: Group
    virtual_bidders: int | str = eqx.field(static=True)
    virtual_slope: Array
    renewable_suppliers: int = eqx.field(static=True)
    capacity: Any  # a Group or None, as is `day_ahead`
    bid_exponent: Array
    day_ahead: Any
    net_demand: Array | None
    capacity_nodes: int = eqx.field(static=True)
    capacity_samples: int | None = eqx.field(static=True)
    _names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        conventional_slope: Number,
        demand: Keys,
        conventional_min_price: Number = 0.0,
        conventional_exponent: Number = 1.0,
        virtual_bidders: int | str = 0,
        virtual_slope: Number = 0.0,
        renewable_suppliers: int | None = None,
        capacity: Keys | None = None,
        bid_exponent: Number = 1.0,
        day_ahead: Keys | None = None,
        net_demand: Numbers | None = None,
        capacity_nodes: int | None = None,
        capacity_samples: int | None = None,
    ) -> None:
        self.conventional_slope = inputs.numbers("conventional_slope", conventional_slope, 0)
        self.conventional_min_price = inputs.numbers(
            "conventional_min_price", conventional_min_price, 0
        )
        self.conventional_exponent = inputs.numbers(
            "conventional_exponent", conventional_exponent, 0
        )
        self.demand = reading.read_demand(demand)
        self.virtual_bidders = reading.read_traders(virtual_bidders)
        self.virtual_slope = inputs.numbers("virtual_slope", virtual_slope, 0)
        self.bid_exponent = inputs.numbers("bid_exponent", bid_exponent, 0)
        self.renewable_suppliers = count = reading.read_suppliers(renewable_suppliers, capacity)
        self.capacity_samples = (
            None if capacity_samples is None else reading.read_samples(capacity_samples)
        )

        names = None
        if capacity is not None:
            capacity, names = reading.read_capacity(capacity, count)
        if day_ahead is not None:
            day_ahead, names = reading.read_day_ahead(day_ahead, count, names)
        self.capacity, self.day_ahead, self._names = capacity, day_ahead, names
        self.capacity_nodes = reading.read_nodes(capacity_nodes, count, self.demand, capacity)
        if self._is_fixed and day_ahead is None:
            raise InputError(
                "fixed capacities need day_ahead: the day-ahead game takes uniform ones, because "
                "ties in residual capacity put a kink in each supplier's profit"
            )
        if net_demand is not None and not self._is_fixed:
            raise InputError("net_demand needs day_ahead and fixed capacities")
        self.net_demand = (
            None if net_demand is None else inputs.numbers("net_demand", net_demand, 1)
        )

    # Description.

    def inputs(self) -> Mapping[str, Quantity]:
        quantities = (
            "demand.mean",
            "demand.std",
            "capacity.low",
            "capacity.high",
            "day_ahead.load",
        )
        return {
            **dict.fromkeys(quantities, Quantity("MW")),
            **dict.fromkeys(("conventional_min_price", "day_ahead.price"), Quantity("$/MWh")),
            **dict.fromkeys(("conventional_slope", "virtual_slope"), Quantity("MW per $/MWh")),
            **dict.fromkeys(("conventional_exponent", "bid_exponent"), Quantity()),
            **dict.fromkeys(
                ("capacity.values", "day_ahead.commitment"), Quantity("MW", ("supplier",))
            ),
            "net_demand": Quantity("MW", ("curve_point",)),
        }

    def outputs(self) -> Mapping[str, Quantity]:
        curve = {} if self.net_demand is None else accounts.CURVE_OUTPUTS
        errors = accounts.ERROR_OUTPUTS if self._cubature and self._cubature.sampled else {}
        return accounts.OUTPUTS | curve | errors

    def axes(self) -> Mapping[str, Axis]:
        points = {} if self.net_demand is None else {"curve_point": Axis.of(len(self.net_demand))}
        return {"supplier": Axis.of(self.renewable_suppliers, self._names), **points}

    def evidence(self) -> str:
        if self.day_ahead is not None:
            return (
                "A proof, for real time only: at every net demand, each supplier's point on the "
                "curve is its best response. The day-ahead outcome is taken as given."
            )
        if self._is_convex:
            return "A proof: the load is the only strategic player, and its payment is convex."
        return (
            f"A search: each kind of player tried {deviations.effort(self._model).points} "
            "day-ahead prices, from zero to beyond that of the largest demand, and the highest "
            "peaks of its payoff were refined."
        )

    def forewarning(self) -> str:
        count, rule = self.renewable_suppliers, self._cubature
        if (
            self.day_ahead is not None
            or not rule
            or not rule.sampled
            or count**2 * rule.size < _LONG
        ):
            return ""
        return (
            f"{count} suppliers with {rule.size} capacity_samples are slow to solve: expect a "
            f"minute of compiling, and about {count**2 * rule.size / 7000:.0f} s for each verified "
            "answer. That is in proportion to capacity_samples, and verify=False saves most of it."
        )

    def rules(self) -> Iterator[Rule]:
        exponent = self.conventional_exponent
        yield Rule("conventional_slope", self.conventional_slope > 0, "be positive")
        yield Rule("conventional_min_price", self.conventional_min_price >= 0, "be at least 0")
        yield Rule(
            "conventional_exponent", (exponent > 0) & (exponent <= 1), "be above 0 and at most 1"
        )
        yield Rule("demand.mean", self.demand.mean > 0, "be positive")
        yield Rule("demand.std", self.demand.std > 0, "be positive")
        yield Rule("virtual_slope", self.virtual_slope >= 0, "be at least 0")
        yield Rule("bid_exponent", self.bid_exponent > 0, "be positive")
        if self.renewable_suppliers:
            yield Rule("conventional_exponent", exponent == 1, "be 1 with renewable suppliers")
        if self.renewable_suppliers and self.virtual_bidders == "competitive":
            yield Rule(
                "virtual_slope",
                self.virtual_slope == 0,
                "be 0 for competitive traders with renewable suppliers, who would gain without "
                "bound at a pinned price",
            )
        if self._is_fixed:
            yield Rule("capacity.values", self.capacity["values"] >= 0, "be at least 0")
        elif self.capacity is not None:
            yield Rule("capacity.low", self.capacity.low >= 0, "be at least 0")
            yield Rule(
                "capacity.high", self.capacity.high > self.capacity.low, "be above capacity.low"
            )
        for key, value in (self.day_ahead or {}).items():
            if value is not None:
                yield Rule(f"day_ahead.{key}", value >= 0, "be at least 0")

    def keywords(self) -> dict[str, Any]:
        keywords = super().keywords()
        for key, entry in ("capacity", "values"), ("day_ahead", "commitment"):
            if entry in set(table := keywords[key] or {}):
                named = parameters.with_names(self, f"{key}.{entry}", table[entry])
                keywords[key] = {**table, entry: named}
        return keywords

    # Solving.

    def find(self) -> Candidate:
        if self.day_ahead is not None:
            return Candidate(jnp.zeros(()), Code.UNVERIFIED)
        if self.renewable_suppliers:
            point, found = equilibrium.find(self._model)
            resolved, span = self._is_resolved, self._model.width / self.demand.std
            reason = jnp.where(resolved, jnp.where(found, 0, 1), 2)
            return Candidate(point, _code(found & resolved), reason, (span,))
        return Candidate(*_with_code(conventional_only.find(self._model)))

    def settle(self, point: Any) -> Settlement:
        if self.day_ahead is not None:
            return settling.at_day_ahead(self._model, self.day_ahead, self.net_demand)
        return settling.at_equilibrium(self._model, point)

    def verify(self, point: Any) -> Replies | None:
        if self.day_ahead is not None or self._is_convex:
            return None
        bids, level = settling.bids_at(self._model, point)
        return self._replies(bids, level, everyone=False)

    def clear(self, bids: Group) -> Mapping[str, Array]:
        return settling.at_bids(self._model, settling.from_group(bids))

    def respond(self, bids: Group) -> Replies:
        model, given = self._model, settling.from_group(bids)
        found = self._replies(given, settling.level_at(model, given), everyone=True)
        return jax.tree.map(
            lambda x: jnp.where(settling.can_clear(model, given), x, jnp.nan), found
        )

    def read_bids(self, bids: Any) -> Group:
        if self.day_ahead is not None:
            raise InputError("day_ahead is given, so this market takes no bids")
        load, *keys = settling.BID_KEYS
        counts = bidding.trader_count(self._model), self.renewable_suppliers
        sizes = {key: count for key, count in zip(keys, counts, strict=True) if count}
        given = inputs.table("bids", bids, required=[load, *sizes])
        read = {load: inputs.numbers(load, given[load], 0)}
        read |= {key: inputs.per_participant(key, given[key], size) for key, size in sizes.items()}
        for key, value in read.items():
            if key != keys[0] and not inputs.is_traced(value) and np.any(np.asarray(value) < 0):
                raise InputError(f"{key} must be at least 0; it is {np.asarray(value).tolist()}")
        return Group(read | {key: jnp.broadcast_to(read[key], (n,)) for key, n in sizes.items()})

    def payoff_curves(self, bids: Group) -> Sequence[PayoffCurve]:
        if self.day_ahead is not None or settling.is_pinned(self._model):
            return ()
        return replies.payoff_curves(self._model, settling.from_group(bids))

    def batching(self, varying: frozenset[str]) -> Batching:
        count, rule = self.renewable_suppliers, self._cubature
        warm = rule is None or (self.day_ahead is None and not rule.sampled)
        lanes = settling.quadrature_lanes(count) if warm else 1
        if rule is None:
            lanes = 256 if count <= 8 else 32 if count <= 64 else 1
        chunk = 256 * lanes if lanes > 1 else 16
        refine = Renewables._refine if warm else None
        return Batching(lanes, chunk, warm, refine, payback=0 if count else np.inf)

    def _refine(self, point: Any) -> Candidate:
        if self.day_ahead is not None:
            return Candidate(point, Code.UNVERIFIED)
        solver = equilibrium if self.renewable_suppliers else conventional_only
        point, converged = solver.refine(self._model, point)
        return Candidate(point, _code(converged & self._is_resolved))

    # The parts that the steps above share.

    @property
    def _is_fixed(self) -> bool:
        return self.capacity is not None and self.capacity.distribution == "fixed"

    @property
    def _is_resolved(self) -> Array | bool:
        """Demand smooths the integrand over one standard deviation, which the nodes must see."""
        if self._cubature is None or self._cubature.sampled:
            return True
        return self._model.width <= 2 * self.capacity_nodes * self.demand.std

    @property
    def _is_convex(self) -> bool:
        return not self.renewable_suppliers and self.virtual_bidders == 0

    @property
    def _cubature(self) -> Cubature | None:
        count = self.renewable_suppliers
        if not count or self._is_fixed:
            return None
        if self.capacity_samples or count > reading.MOST_BY_QUADRATURE:
            usual = 1 << (_POINTS // count).bit_length() - 1
            return Cubature(self.capacity_samples or min(usual, _MOST_SAMPLES), sampled=True)
        return Cubature(self.capacity_nodes)

    @property
    def _model(self) -> Model:
        capacity = None
        if self.renewable_suppliers:
            distribution = self.capacity
            capacity = (
                distribution["values"] if self._is_fixed else (distribution.low, distribution.high)
            )
        return Model(
            slope=self.conventional_slope,
            min_price=self.conventional_min_price,
            exponent=self.conventional_exponent,
            demand=Demand(self.demand.mean, self.demand.std, self.demand.distribution == "normal"),
            trader_slope=self.virtual_slope,
            bid_exponent=self.bid_exponent,
            capacity=capacity,
            suppliers=self.renewable_suppliers,
            traders=self.virtual_bidders if isinstance(self.virtual_bidders, int) else None,
            cubature=self._cubature,
        )

    def _replies(self, bids: Bids, level: Array, everyone: bool) -> Replies:
        model = self._model
        reply, payoff, gain, payment = settling.best_replies(model, bids, level, everyone)
        split = len(reply) - (model.suppliers if everyone else min(model.suppliers, 1))
        intercept = bids.intercept if model.traders is None else reply[1:split]
        best = settling.as_group(Bids(reply[0], intercept, reply[split:]))
        return Replies(replies.names(model, everyone), best, reply, payoff, gain, payment)


def _code(converged: Array) -> Array:
    return jnp.where(converged, Code.UNVERIFIED, Code.NOT_CONVERGED)


def _with_code(cleared: Array) -> tuple[Array, Array]:
    return cleared, _code(jnp.isfinite(cleared))
