"""The virtual-bidding market: the steps of its solve."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.engine import inputs
from diffmarket.engine.records import (
    Batching,
    Candidate,
    PayoffCurve,
    Replies,
    Settlement,
)
from diffmarket.errors import InputError
from diffmarket.markets.network import scenarios
from diffmarket.markets.network.names import bus_list, by_bus
from diffmarket.markets.virtual_bidding import (
    clearing,
    derivatives,
    diagnosis,
    equilibrium,
    price_takers,
    replies,
)
from diffmarket.markets.virtual_bidding.auctions import Auctions
from diffmarket.markets.virtual_bidding.clearing import Cleared
from diffmarket.markets.virtual_bidding.equilibrium import Equilibrium
from diffmarket.markets.virtual_bidding.study import Model, Study
from diffmarket.solvers.piecewise import seed_count
from diffmarket.solvers.xla.compiling import QUICK_TO_COMPILE, tuned


class VirtualBidding(Study):
    """Financial traders bid day-ahead on a DC network, and close out at real-time prices.

    After Kim, "Welfare Impacts of Optimal Virtual Bidding in a Multi-Settlement Electricity Market
    with Transmission Line Congestion". The equations are in `conditions`, beside this module.

    Args:
        grid, buses, lines, generators, shortage_price, surplus_price: As for `Nodal`.
        scenarios: The real-time loads, in MW: `{"load": ..., "weight": ...}`, uniform deviations
            `{"half_width": ..., "points": ...}`, or a table, which may also change any other number
            of the grid, such as a wind farm's `max` or a line's `status`.
        line_limit_scale: Multiplies every line's limit; 1 by default.
        real_time_slope_factor: How many times as steep marginal cost is above a generator's
            day-ahead schedule: one number, or one a generator; 1 by default.
        day_ahead_load: "grid" (the default) or "scenario-mean".
        bid_buses: Where traders may bid. By default all buses, or none if there are `bid_paths`.
        bid_paths: Pairs of source and sink, for up-to-congestion bids; none by default.
        bid_limit: The most MW in each bus or path, for all traders together.
        fixed_bid: In place of that, MW of virtual supply by bus, to evaluate and not optimise.
        virtual_bidders: How many traders there are (1 by default), or "competitive".
        risk: `{"weight": ..., "level": ...}` of a lone trader's CVaR. By default it is neutral.
        reservation_price: The value of load, in $/MWh; 1000 by default.
        search_width: Multiplies the starting points of the traders' global search; 1 by default.
        binding_limit: The most lines that may bind at once; by default 8, and 1 for every 12 lines.

    Returns:
        A market. `solve` gives the `bid`, prices and `spread` by bus, the `trader_profit`, and what
        the bids change for consumers and producers. `result.bids` is the position by instrument.

    Example:
        >>> import diffmarket as dm
        >>> market = dm.VirtualBidding(
        ...     buses={"id": [1, 2], "load": [200, 200]},
        ...     lines={"from": [1], "to": [2], "reactance": [0.1], "limit": [88]},
        ...     generators={"bus": [1, 2], "cost_quadratic": [0.5, 1.25]},
        ...     real_time_slope_factor=2,
        ...     scenarios={"half_width": [10, 10], "points": 5},
        ...     bid_limit=15,
        ... )
        >>> print(f"{dm.solve(market).trader_profit:.2f}")
        14.26
    """

    study_name = "virtual-bidding"
    reasons = diagnosis.REASONS
    file_keys = ("grid", "buses", "lines", "generators", "scenarios", "scenarios.file")

    def evidence(self) -> str:
        proof = "Every auction meets its optimality conditions"
        if self.fixed_bid is not None:
            return f"{proof} at the fixed bid."
        if self.virtual_bidders == "competitive":
            return f"{proof}, and no instrument has a spread that its limits leave open."
        starts = seed_count(len(self._instruments.labels), self.search_width)
        return (
            f"{proof}. No trader gains in a search over its whole range of bids: climbs from "
            f"{starts} starting points, each finished exactly on its piece, kink or jump."
        )

    def find(self) -> Candidate:
        model, traders = self._model(), self.virtual_bidders
        if self.fixed_bid is not None:
            solution = equilibrium.fixed(model.auctions, self.fixed_bid)
        elif isinstance(traders, str):
            solution = price_takers.competitive(self._trader(model))
        elif traders == 1:
            solution = equilibrium.monopoly(self._trader(model), self.search_width)
        else:
            trader = self._trader(model)
            solution = equilibrium.cournot(trader, traders, self.search_width, self.tolerance)
        return diagnosis.candidate(model.settlement, model.auctions, solution, self._injection)

    def verify(self, point: Equilibrium) -> Replies | None:
        """`find` ends with the global search, so only its verdict is left to report."""
        if point.response is None:
            return None
        return replies.as_replies(point.response, int(self.virtual_bidders))

    def settle(self, point: Equilibrium) -> Settlement:
        model, position = self._model(), self.fixed_bid
        before = model.auctions
        if point.cost is not None:
            trader = self._trader(model)
            before = price_takers.with_offers(trader, jnp.zeros_like(point.cost), trading=False)
        # Bids move offers and loads, but not the slopes of the costs that the systems hold.
        systems, idle = (
            clearing.factorised(before, x.region) for x in (point.cleared, point.baseline)
        )
        if point.cost is not None:
            now = price_takers.with_offers(
                trader, derivatives.competitive_offers(trader, point, systems)
            )
        else:
            if position is None:
                trader, traders = self._trader(model), int(self.virtual_bidders)
                position = derivatives.strategic_position(trader, point, systems, traders)
            now = before.with_positions(position)
        outputs, position = self._outputs(model, point, [(now, systems), (before, idle)], position)

        marks = diagnosis.not_unique(
            model.settlement, (now, point.cleared), (before, point.baseline), point, self._injection
        )
        if "path_bid" in marks:
            marks["path_bid"] = marks["path_bid"][len(self._instruments.buses) :]
        on_kink = (
            point.constraints is not None and (point.constraints.facet >= 2 * len(position)).any()
        )
        jump = point.jump | marks["price_day_ahead"]
        return Settlement(
            outputs,
            bids=position,
            not_unique={name: mark for name, mark in marks.items() if name in self.outputs()},
            notes={
                diagnosis.ON_A_JUMP: point.jump,
                diagnosis.ON_A_KINK: on_kink & ~jump,
                diagnosis.SKIPPED: point.skipped > 0,
            },
            kink=diagnosis.is_degenerate(now, point.cleared) & ~jnp.asarray(on_kink),
            jump=jump,
        )

    def clear(self, bids: Array) -> Mapping[str, Array]:
        model = self._model()
        solution = equilibrium.fixed(*jax.lax.stop_gradient((model.auctions, bids)))
        both = [
            (auctions, clearing.factorised(auctions, cleared.region))
            for auctions, cleared in (
                (model.auctions.with_positions(bids), solution.cleared),
                (model.auctions, solution.baseline),
            )
        ]
        outputs = self._outputs(model, solution, both, bids)[0]
        ok = solution.cleared.ok & solution.baseline.ok
        return {name: jnp.where(ok, value, jnp.nan) for name, value in outputs.items()}

    def respond(self, bids: Array) -> Replies:
        if self.fixed_bid is not None:
            raise InputError("with fixed_bid nobody optimises: leave it out to get a best response")
        trader, traders = self._trader(self._model()), self.virtual_bidders
        if isinstance(traders, str):
            return replies.of_price_takers(trader, bids)
        return replies.as_replies(replies.search(trader, bids, traders, self.search_width), traders)

    def read_bids(self, bids: Any) -> Array:
        labels, buses = self._instruments.labels, self._instruments.buses
        if isinstance(bids, Mapping) and not self._instruments.paths:
            by_id = by_bus("bids", bids, self._layout)
            if others := {*bus_list("bids", list(bids), self._layout)} - {*buses}:
                raise InputError(f"bids: bus {min(others)} is not in bid_buses")
            bids = by_id[np.array([self._layout.position[bus] for bus in buses])]
        positions = inputs.numbers("bids", bids, 1)
        if len(positions) != len(labels):
            wanted = f"one for each of the {len(labels)} instruments, buses first and then paths"
            raise InputError(f"bids has {len(positions)} entries; give {wanted}")
        return positions

    def payoff_curves(self, bids: Array) -> Sequence[PayoffCurve]:
        if self.fixed_bid is not None or isinstance(self.virtual_bidders, str):
            return ()
        shown = np.argsort(-abs(np.asarray(bids)), kind="stable")[:4]
        curves = _payoff_curves(self, jnp.asarray(bids), shown)
        labels, player = self._instruments.labels, replies.player(self.virtual_bidders)
        return [
            PayoffCurve(player, f"MW at {labels[i]}", tried, payoffs, chosen)
            for i, tried, payoffs in zip(shown, *map(np.asarray, curves), strict=True)
            for chosen in [float(bids[i]) / self.virtual_bidders]
        ]

    def payoff_outcomes(self, point: Equilibrium, bids: Array) -> tuple[np.ndarray, np.ndarray]:
        profits, probability = _payoff_outcomes(self, point.cleared.dual, bids)
        return np.asarray(profits), np.asarray(probability)

    def batching(self, varying: frozenset[str]) -> Batching:
        """A solve is already a batch over its scenarios, and its branches must stay lazy."""
        size = scenarios.count(self.scenarios) * (self._segments + self._slots)
        chunk = int(np.clip(4 * 10**6 // size, 1, 16 if self.fixed_bid is None else 256))
        refine = VirtualBidding._refine if varying == {"fixed_bid"} else None
        # A search outlasts the cost of a call, but a fixed bid's clearing does not.
        few = 256 if self.fixed_bid is None else Batching().few
        return Batching(1, chunk, refine=refine, few=few, payback=3 * 10**4 / size, anchored=False)

    def _refine(self, near: Equilibrium) -> Candidate:
        """Markets that differ in the fixed bid alone share their clearing without one."""
        assert self.fixed_bid is not None
        auctions, settlement = self._model()
        solution = equilibrium.fixed(auctions, self.fixed_bid, near)
        return diagnosis.candidate(settlement, auctions, solution, self._injection)

    def _outputs(
        self,
        model: Model,
        solution: Equilibrium,
        both: Sequence[tuple[Auctions, Any]],
        position: Array | None,
    ) -> tuple[dict[str, Array], Array]:
        """The outputs, and the position: if None, it is what the price takers' offers clear.

        `both` has the auctions and their factorised conditions, with the bids and without.
        """
        injection = self._injection

        def settled(auctions: Auctions, systems: Any, cleared: Cleared, position: Any) -> Any:
            x, dual = clearing.follow(auctions, cleared, systems)
            position = x[-len(solution.position) :, 0] if position is None else position
            return model.settlement.accounts(auctions, injection @ position, x, dual), position

        now, position = settled(*both[0], solution.cleared, position)
        before, _ = settled(*both[1], solution.baseline, jnp.zeros_like(position))
        paths = position[len(self._instruments.buses) :]
        return model.settlement.outputs(injection @ position, now, before) | {
            "path_bid": paths
        }, position


@tuned(QUICK_TO_COMPILE)
def _payoff_curves(market: VirtualBidding, bids: Array, shown: Array) -> tuple[Array, Array]:
    trader = market._trader(market._model())
    return replies.curves(trader, bids, int(market.virtual_bidders), shown)


@tuned(QUICK_TO_COMPILE)
def _payoff_outcomes(market: VirtualBidding, dual: Array, bids: Array) -> tuple[Array, Array]:
    auctions, settlement = market._model()
    return bids @ auctions.payoffs(dual), settlement.preferences.probability
