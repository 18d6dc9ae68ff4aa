"""The market's parameters, and its four models."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.engine import inputs
from diffmarket.engine.group import Group
from diffmarket.engine.kinds import Each, Keys, Number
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
from diffmarket.markets.flexible import deviations, equilibrium, reading, screen
from diffmarket.markets.flexible.accounts import OUTPUTS, accounts
from diffmarket.markets.flexible.dispatch import Operator, find_commitment, follow_commitment
from diffmarket.markets.flexible.distribution import Distribution
from diffmarket.markets.flexible.linearized import Unknowns, follow_equilibrium
from diffmarket.markets.flexible.offers import (
    ByClass,
    chosen_slopes,
    find_klemperer_meyer,
    follow_klemperer_meyer,
    total,
)
from diffmarket.solvers.implicit import mask_gradient

MODELS = ("strategic", "klemperer-meyer", "klemperer-meyer-committed", "competitive")
POLICIES = ("priority-dispatch", "economic-curtailment")
_CLASSES = ByClass._fields
_NO_WIND = {"distribution": "normal", "mean": 0.0, "std": 0.0}
_CERTAIN_PRICE = "The price is certain, so price_std has no derivative; it is given as 0."


class Flexible(Market):
    """Inflexible and flexible firms offer linear supply functions; load and wind are uncertain.

    After Al-Gwaiz, Chao and Wu, "Supply Function Competition in Electricity Markets with Flexible,
    Inflexible, and Variable Generation". The equations are in `conditions`, beside this module.

    Args:
        inflexible_cost, flexible_cost: Each firm's c in the cost ½ c x², in $/MWh per MW: a list,
            or a map by name.
        oversupply_penalty: c in the cost a e + ½ c e² of oversupply e, in $/MWh per MW.
        demand: In MW: `{"distribution": "normal", "mean": ..., "std": ...}`, or `{"distribution":
            "sample", "values": [...]}`, or a sample with `file` and `column`.
        wind: In MW, with the same distribution; none by default.
        model: "strategic" (the default), "klemperer-meyer", "klemperer-meyer-committed" or
            "competitive".
        policy: "priority-dispatch" (the default) or "economic-curtailment".
        oversupply_penalty_linear: That a, in $/MWh; 0 by default.
        subsidy: In $/MWh of wind delivered; 0 by default.
        correlation: Of normal load and wind; 0 by default.
        weights: Of the samples, as a list or a table with `file` and `column`; equal by default.
        smoothing: The standard deviation of normal noise added to each sample's load, in MW; 0 by
            default.
        inflexible_emission_rate, flexible_emission_rate: Tonnes of CO₂ per $ of production cost:
            one number, or one a firm; 0 by default.

    Returns:
        A market. `solve` gives the offers, the `commitment`, and expected prices, costs and
        profits. `result.bids` has `inflexible_offer` and `flexible_offer`.

    Example:
        >>> import diffmarket as dm
        >>> market = dm.Flexible(
        ...     inflexible_cost=[0.3, 0.3],
        ...     flexible_cost=[0.3, 0.3],
        ...     oversupply_penalty=0.5,
        ...     demand={"distribution": "normal", "mean": 1000, "std": 1},
        ... )
        >>> print(dm.solve(market).flexible_offer.round(3))  # near c (n - 1)/(n - 2)
        [0.45 0.45]
    """

    study_name = "flexible"
    reasons = equilibrium.REASONS
    file_keys = ("demand.file", "wind.file", "weights.file")

    model: str = eqx.field(static=True)
    inflexible_cost: Array
    flexible_cost: Array
    oversupply_penalty: Array
    oversupply_penalty_linear: Array
    policy: str = eqx.field(static=True)
    subsidy: Array
    demand: Group
    wind: Any  # a Group; None for a sample without wind
    correlation: Any  # None for a sample
    weights: Any  # None for equal weights, or a normal distribution
    smoothing: Any  # None for a normal distribution
    inflexible_emission_rate: Array
    flexible_emission_rate: Array
    _names: tuple[tuple[str, ...] | None, ...] = eqx.field(static=True)

    def __init__(
        self,
        *,
        inflexible_cost: Each,
        flexible_cost: Each,
        oversupply_penalty: Number,
        demand: Keys,
        wind: Keys | None = None,
        model: str = "strategic",
        policy: str = "priority-dispatch",
        oversupply_penalty_linear: Number = 0.0,
        subsidy: Number = 0.0,
        correlation: Number | None = None,
        weights: Each | Keys | None = None,
        smoothing: Number | None = None,
        inflexible_emission_rate: Number | Each = 0.0,
        flexible_emission_rate: Number | Each = 0.0,
    ) -> None:
        self.model = inputs.choice("model", model, MODELS)
        self.policy = inputs.choice("policy", policy, POLICIES)
        self.inflexible_cost, first = inputs.participants("inflexible_cost", inflexible_cost)
        self.flexible_cost, second = inputs.participants("flexible_cost", flexible_cost)
        self._names = first, second
        if shared := set(self._labels("inflexible")) & set(self._labels("flexible")):
            raise InputError(f"{min(shared)!r} names both an inflexible and a flexible firm")
        self.inflexible_emission_rate = inputs.per_participant(
            "inflexible_emission_rate", inflexible_emission_rate, len(self.inflexible_cost), first
        )
        self.flexible_emission_rate = inputs.per_participant(
            "flexible_emission_rate", flexible_emission_rate, len(self.flexible_cost), second
        )
        self.oversupply_penalty = inputs.numbers("oversupply_penalty", oversupply_penalty, 0)
        self.oversupply_penalty_linear = inputs.numbers(
            "oversupply_penalty_linear", oversupply_penalty_linear, 0
        )
        self.subsidy = inputs.numbers("subsidy", subsidy, 0)

        kind = reading.distribution("demand", demand)
        if wind is not None and reading.distribution("wind", wind) != kind:
            raise InputError(f"wind.distribution must be {kind!r}, as demand.distribution is")
        if kind == "normal":
            _refuse("a sample", weights=weights, smoothing=smoothing)
            self.demand = reading.read_normal("demand", demand)
            self.wind = reading.read_normal("wind", _NO_WIND if wind is None else wind)
            self.correlation = _number_or_zero("correlation", correlation)
            self.weights = self.smoothing = None
        else:
            _refuse("normal demand", correlation=correlation)
            self.demand, self.wind, self.weights = reading.read_samples(demand, wind, weights)
            self.smoothing = _number_or_zero("smoothing", smoothing)
            self.correlation = None

    # Description.

    def inputs(self) -> Mapping[str, Quantity]:
        described = {
            "oversupply_penalty": Quantity("$/MWh per MW"),
            "oversupply_penalty_linear": Quantity("$/MWh"),
            "subsidy": Quantity("$/MWh"),
        }
        for name, rate in zip(_CLASSES, self._emission_rate, strict=True):
            by_firm = (f"{name}_firm",)
            described[f"{name}_cost"] = Quantity("$/MWh per MW", by_firm)
            described[f"{name}_emission_rate"] = Quantity("t/$", by_firm if rate.ndim else ())
        if self._is_normal:
            moments = "demand.mean", "demand.std", "wind.mean", "wind.std"
            return described | dict.fromkeys(moments, Quantity("MW")) | {"correlation": Quantity()}
        described |= {"demand.values": Quantity("MW", ("sample",)), "smoothing": Quantity("MW")}
        if self.wind is not None:
            described["wind.values"] = Quantity("MW", ("sample",))
        if self.weights is not None:
            described["weights"] = Quantity("", ("sample",))
        return described

    def outputs(self) -> Mapping[str, Quantity]:
        return OUTPUTS

    def axes(self) -> Mapping[str, Axis]:
        axes = {
            f"{name}_firm": Axis.of(len(cost), names)
            for name, cost, names in zip(_CLASSES, self._cost, self._names, strict=True)
        }
        axes["firm"] = Axis.of(len(self._players), self._players if any(self._names) else None)
        return axes if self._is_normal else axes | {"sample": Axis.of(self._sample_size)}

    def evidence(self) -> str:
        if self.model == "competitive":
            return "A proof: firms offer their true costs, and the least-cost commitment is unique."
        if self.model != "strategic":
            return (
                "A proof: these offers are the one equilibrium of the game in which every firm is "
                "flexible, where each firm's profit has a single peak."
            )
        return (
            "A search: each firm's offer was tried from its cost up to where its profit provably "
            "falls, or a million times its cost, with the commitment chosen again, and any other "
            "peak was refined."
        )

    def rules(self) -> Iterator[Rule]:
        for name, cost, rate in zip(_CLASSES, self._cost, self._emission_rate, strict=True):
            yield Rule(f"{name}_cost", cost > 0, "be positive")
            yield Rule(f"{name}_emission_rate", rate >= 0, "be at least 0")
        linear = self.oversupply_penalty_linear
        yield Rule("oversupply_penalty", self.oversupply_penalty > 0, "be positive")
        yield Rule("oversupply_penalty_linear", linear >= 0, "be at least 0")
        yield Rule("subsidy", self.subsidy >= 0, "be at least 0")
        if self._is_normal:
            yield Rule("demand.std", self.demand.std > 0, "be positive")
            yield Rule("wind.mean", self.wind.mean >= 0, "be at least 0")
            yield Rule("wind.std", self.wind.std >= 0, "be at least 0")
            yield Rule("correlation", abs(self.correlation) < 1, "be above -1 and below 1")
            return
        yield Rule("smoothing", self.smoothing >= 0, "be at least 0")
        yield Rule(
            "smoothing",
            (self.smoothing > 0) | (linear == 0),
            "be positive if oversupply_penalty_linear is, or else the expected price jumps",
        )
        if self.wind is not None:
            yield Rule("wind.values", self.wind["values"] >= 0, "be at least 0")
        if self.weights is not None:
            yield Rule("weights", self.weights >= 0, "be at least 0")
            yield Rule("weights", self.weights.sum(axis=0) > 0, "not all be 0")

    # Solving.

    def find(self) -> Candidate:
        if self.model != "competitive" and len(self._players) < 3:
            nowhere = Unknowns(*jnp.ones(3))
            return Candidate(nowhere, Code.NO_EQUILIBRIUM, equilibrium.Reason.TWO_FIRMS)
        if self.model == "strategic":
            return equilibrium.find_equilibrium(self._operator, self._cost, self.tolerance)
        response = find_klemperer_meyer(self._cost.joined())
        commitment = self._find_commitment(self._benchmark_slopes(response))
        found = jnp.where(jnp.isfinite(commitment), Code.UNVERIFIED, Code.NOT_CONVERGED)
        return Candidate(Unknowns(commitment, response, response), found)

    def settle(self, point: Unknowns) -> Settlement:
        if self.model == "strategic":
            point = follow_equilibrium(self._operator, self._cost, point)
            outputs = self._accounts(point.slopes(self._cost), point.commitment)
        else:
            response = follow_klemperer_meyer(self._cost.joined(), point.flexible_response)
            outputs = self._dispatch(self._benchmark_slopes(response), point.commitment)
        bids = Group({f"{name}_offer": outputs[f"{name}_offer"] for name in _CLASSES})
        notes = Group({_CERTAIN_PRICE: outputs["price_std"] == 0})
        at_threshold = (self.subsidy == self.oversupply_penalty_linear) & self._operator.curtails
        return Settlement(outputs, bids, notes=notes, kink=at_threshold)

    def verify(self, point: Unknowns) -> Replies | None:
        if self.model != "strategic" or len(self._players) < 3:
            return None
        return self._replies(point.slopes(self._cost), point.commitment)

    def clear(self, bids: Group) -> Mapping[str, Array]:
        valid = _are_offers(bids)
        market, slopes = mask_gradient(self, valid), _slopes(mask_gradient(bids, valid))
        frozen_market, frozen_slopes = jax.lax.stop_gradient((market, slopes))
        outputs = market._dispatch(slopes, frozen_market._find_commitment(frozen_slopes))
        return {name: jnp.where(valid, value, jnp.nan) for name, value in outputs.items()}

    def respond(self, bids: Group) -> Replies:
        replies = self._replies(_slopes(bids), jnp.zeros(()))
        return jax.tree.map(lambda leaf: jnp.where(_are_offers(bids), leaf, jnp.nan), replies)

    def read_bids(self, bids: Any) -> Group:
        keys = [f"{name}_offer" for name in _CLASSES]
        given, offers = inputs.table("bids", bids, required=keys), {}
        for key, cost, names in zip(keys, self._cost, self._names, strict=True):
            offer = inputs.per_participant(key, given[key], len(cost), names)
            if not inputs.is_traced(offer) and np.any(np.asarray(offer) <= 0):
                raise InputError(f"{key} must be positive; it is {np.asarray(offer).tolist()}")
            offers[key] = jnp.broadcast_to(offer, cost.shape)
        return Group(offers)

    def payoff_curves(self, bids: Group) -> Sequence[PayoffCurve]:
        chosen = np.concatenate([bids.inflexible_offer, bids.flexible_offer])
        cost = np.concatenate(self._cost)
        offers = np.linspace(np.minimum(cost, chosen), 2 * np.maximum(cost, chosen), 121, axis=1)
        profits = np.asarray(_profits(self, bids, offers))
        return [
            PayoffCurve(player, "offer ($/MWh per MW)", offers[i], profits[i], float(chosen[i]))
            for i, player in enumerate(self._players)
        ]

    def batching(self, varying: frozenset[str]) -> Batching:
        work = self._sample_size * 8 + len(self._players)
        lanes = int(np.clip(2 ** np.floor(np.log2(2**14 / work)), 1, 512))
        # A lone flexible firm often has two roots, and only `find` chooses between them.
        warm = self.model == "strategic" and len(self.flexible_cost) > 1
        # A firm alone in its class has no least slope, and a sample's kinks need a finer search.
        screened = warm and len(self.inflexible_cost) > 1 and self._is_normal
        return Batching(
            lanes,
            256 * lanes,
            in_lanes=warm,
            refine=Flexible._refine if warm else None,
            screen=Flexible._screen if screened else None,
            payback=np.inf if work <= 64 else 0,
        )

    def _screen(self, point: Unknowns) -> Replies:
        slopes = point.slopes(self._cost)
        found = screen.screen(self._operator, self._cost, slopes, point.commitment)
        return Replies(self._players, None, 1 / found.slope, found.profit, found.gain, found.scale)

    def _refine(self, point: Unknowns) -> Candidate:
        return equilibrium.refine_equilibrium(self._operator, self._cost, point)

    # The parts that the steps above share.

    @property
    def _is_normal(self) -> bool:
        return self.demand.distribution == "normal"

    @property
    def _all_flexible(self) -> bool:
        return self.model == "klemperer-meyer"

    @property
    def _sample_size(self) -> int:
        return 1 if self._is_normal else len(self.demand["values"])

    @property
    def _cost(self) -> ByClass:
        return ByClass(self.inflexible_cost, self.flexible_cost)

    @property
    def _emission_rate(self) -> ByClass:
        return ByClass(self.inflexible_emission_rate, self.flexible_emission_rate)

    @property
    def _players(self) -> tuple[str, ...]:
        return self._labels("inflexible") + self._labels("flexible")

    @property
    def _operator(self) -> Operator:
        if self._is_normal:
            distribution = Distribution.normal(self.demand, self.wind, self.correlation)
        else:
            distribution = Distribution.sample(self.demand, self.wind, self.weights, self.smoothing)
        penalties = self.oversupply_penalty, self.oversupply_penalty_linear
        return Operator(
            distribution, *penalties, self.subsidy, self.policy == "economic-curtailment"
        )

    def _labels(self, name: str) -> tuple[str, ...]:
        index = _CLASSES.index(name)
        counted = (f"{name} firm {i}" for i in range(len(self._cost[index])))
        return self._names[index] or tuple(counted)

    def _benchmark_slopes(self, response: Array) -> ByClass:
        if self.model == "competitive":
            return ByClass(*(1 / cost for cost in self._cost))
        return ByClass(*(chosen_slopes(cost, response) for cost in self._cost))

    def _find_commitment(self, slopes: ByClass) -> Array:
        if self._all_flexible:
            return jnp.zeros(())
        return find_commitment(self._operator, *map(total, slopes))

    def _dispatch(self, slopes: ByClass, commitment: Array) -> dict[str, Array]:
        """The outputs at slopes that are given, and the commitment that was found for them."""
        if not self._all_flexible:
            inflexible, flexible = map(total, slopes)
            commitment = follow_commitment(self._operator, inflexible, flexible, commitment)
        return self._accounts(slopes, commitment)

    def _accounts(self, slopes: ByClass, commitment: Array) -> dict[str, Array]:
        return accounts(
            self._operator, self._cost, self._emission_rate, slopes, commitment, self._all_flexible
        )

    def _as_dispatched(self, values: ByClass) -> ByClass:
        return ByClass(jnp.zeros(0), values.joined()) if self._all_flexible else values

    def _replies(self, slopes: ByClass, guess: Array) -> Replies:
        cost, dispatched = self._as_dispatched(self._cost), self._as_dispatched(slopes)
        slope, profit, gain, scale = deviations.best_slopes(self._operator, cost, dispatched, guess)
        offers = slopes.like(1 / slope)
        bids = Group(inflexible_offer=offers.inflexible, flexible_offer=offers.flexible)
        return Replies(self._players, bids, 1 / slope, profit, gain, scale)


@jax.jit
def _profits(market: Flexible, bids: Group, offers: Array) -> Array:
    """Each firm's profit at each offer in its row, the others keeping their bids."""
    firms = deviations.firms(*map(market._as_dispatched, (market._cost, _slopes(bids))))
    return deviations.cleared_profits(market._operator, firms, 1 / offers.T)[1].T


def _slopes(bids: Group) -> ByClass:
    return ByClass(1 / bids.inflexible_offer, 1 / bids.flexible_offer)


def _are_offers(bids: Group) -> Array:
    offers = jnp.concatenate([bids.inflexible_offer, bids.flexible_offer])
    return jnp.all((offers > 0) & (offers < jnp.inf))


def _number_or_zero(key: str, value: Any) -> Array:
    return inputs.numbers(key, 0.0 if value is None else value, 0)


def _refuse(needed: str, **given: Any) -> None:
    """Keys of the other distribution may only be left out or 0."""
    for key, value in given.items():
        if value is not None and (inputs.is_traced(value) or not np.array_equal(value, 0)):
            raise InputError(f"{key} applies only to {needed}")
