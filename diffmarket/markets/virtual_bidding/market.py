"""The virtual-bidding market: the steps of its solve."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.engine import domain, inputs
from diffmarket.engine.parameters import Slot
from diffmarket.engine.records import (
    Candidate,
    PayoffCurve,
    Replies,
    Request,
    Rows,
    Settlement,
)
from diffmarket.engine.status import Code
from diffmarket.errors import InputError
from diffmarket.markets.virtual_bidding import (
    clearing,
    derivatives,
    diagnosis,
    equilibrium,
    price_takers,
    replies,
    scenarios,
)
from diffmarket.markets.virtual_bidding.auctions import Auctions
from diffmarket.markets.virtual_bidding.clearing import Cleared
from diffmarket.markets.virtual_bidding.equilibrium import Rest
from diffmarket.markets.virtual_bidding.instruments import by_bus
from diffmarket.markets.virtual_bidding.study import Model, Study
from diffmarket.solvers import dispatch
from diffmarket.solvers.arrays import either
from diffmarket.solvers.piecewise import seed_count
from diffmarket.solvers.xla.compiling import FAST, SOON, tuned


class VirtualBidding(Study):
    """Financial traders bid day-ahead on a DC network, and close out at real-time prices.

    The grid is given as for `Nodal`. Output above a generator's day-ahead schedule has a marginal
    cost `real_time_slope_factor` times as steep. `scenarios` gives the real-time loads. Traders
    choose positions within `bid_limit` at `bid_buses` and on `bid_paths`, unless `fixed_bid` sets
    them. `search_width` multiplies the number of starting points of their global search, and
    `binding_limit` is the most lines that may bind at once.
    """

    study_name = "virtual-bidding"
    reasons = diagnosis.REASONS
    file_keys = ("grid", "scenarios", "scenarios.file")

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
            rest = equilibrium.fixed(model.auctions, self.fixed_bid)
        elif isinstance(traders, str):
            rest = price_takers.competitive(self._trader(model))
        elif traders == 1:
            rest = equilibrium.monopoly(self._trader(model), self.search_width)
        else:
            trader = self._trader(model)
            rest = equilibrium.cournot(trader, traders, self.search_width, self.tolerance)
        return diagnosis.candidate(model.books.network, model.auctions, rest)

    def challenge(self, point: Rest) -> Replies | None:
        """`find` ends with the global search, so only its verdict is left to report."""
        if point.challenge is None:
            return None
        return replies.as_replies(point.challenge, int(self.virtual_bidders))

    def settle(self, point: Rest) -> Settlement:
        model, position = self._model(), self.fixed_bid
        if point.cost is not None:
            trader = self._trader(model)
            cost = derivatives.competitive_offers(trader, point)
            now = price_takers.with_offers(trader, cost)
            before = price_takers.with_offers(trader, jnp.zeros_like(cost), trading=False)
        else:
            if position is None:
                traders = int(self.virtual_bidders)
                position = derivatives.strategic_position(self._trader(model), point, traders)
            now, before = model.auctions.with_positions(position), model.auctions
        outputs, position = self._outputs(model, now, before, point, position)

        injection = jnp.asarray(self._instruments.injection(self._layout))
        marks = diagnosis.not_unique(
            (now, point.cleared), (before, point.baseline), point, injection
        )
        if "path_bid" in marks:
            marks["path_bid"] = marks["path_bid"][len(self._instruments.buses) :]
        on_kink = point.holding is not None and (point.holding.facet >= 2 * len(position)).any()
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
        rest = equilibrium.fixed(*jax.lax.stop_gradient((model.auctions, bids)))
        now = model.auctions.with_positions(bids)
        outputs = self._outputs(model, now, model.auctions, rest, bids)[0]
        ok = rest.cleared.ok & rest.baseline.ok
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
            if others := {str(bus) for bus in bids} - {str(bus) for bus in buses}:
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

    def solve_rows(
        self, columns: Mapping[Slot, np.ndarray], size: int, request: Request
    ) -> Rows | None:
        """A sweep of the fixed bid alone shares one baseline, and each bid starts from the last."""
        if request.wrt or not columns or any(slot.leaf != "fixed_bid" for slot in columns):
            return None
        bids = np.tile(np.asarray(self.fixed_bid), (max(size, self.chunk_size()), 1))
        for slot, values in columns.items():
            whole = not slot.entry
            place: tuple[Any, ...] = (slice(size), *slot.entry)
            bids[place] = values.reshape(size, -1) if whole else values
        found = _fixed_bids(self, bids, size, request.outputs)
        code, outputs = jax.tree.map(lambda x: np.moveaxis(np.asarray(x)[:size], 0, -1), found)
        solved = code == Code.UNVERIFIED
        return Rows(
            np.where(solved & request.verify, Code.SOLVED, code).astype(np.int8),
            np.where(solved & request.verify, 0.0, np.nan),
            {name: np.where(solved, value, np.nan) for name, value in outputs.items()},
        )

    def lanes(self) -> int:
        """A solve is already a batch over its scenarios, and its branches must stay lazy."""
        return 1

    def chunk_size(self) -> int:
        size = scenarios.count(self.scenarios) * (len(self._layout.segment_unit) + self._capacity)
        return int(np.clip(4 * 10**6 // size, 1, 16 if self.fixed_bid is None else 256))

    def _outputs(
        self, model: Model, now: Auctions, before: Auctions, rest: Rest, position: Array | None
    ) -> tuple[dict[str, Array], Array]:
        """The outputs, and the position: if None, it is what the price takers' offers clear."""

        def settled(auctions: Auctions, cleared: Any) -> Any:
            x, dual = derivatives.solution(auctions, cleared)
            return model.books.accounts(auctions, x, dual), x[-len(rest.position) :, 0]

        pair = jax.tree.map(
            lambda *both: jnp.stack(both), (now, rest.cleared), (before, rest.baseline)
        )
        accounts, taken = jax.vmap(settled)(*pair)
        position = taken[0] if position is None else position
        bid = self._instruments.injection(self._layout) @ position
        both = (jax.tree.map(lambda part, i=i: part[i], accounts) for i in range(2))
        paths = position[len(self._instruments.buses) :]
        return model.books.outputs(bid, *both) | {"path_bid": paths}, position


@tuned(SOON)
def _payoff_curves(market: VirtualBidding, bids: Array, shown: Array) -> tuple[Array, Array]:
    trader = market._trader(market._model())
    return replies.curves(trader, bids, int(market.virtual_bidders), shown)


@tuned(SOON + FAST, static_argnums=3)
def _fixed_bids(
    market: VirtualBidding, bids: Array, size: int, names: tuple[str, ...]
) -> tuple[Array, dict[str, Array]]:
    """The codes and outputs of the first `size` bids. The first step clears without a bid."""
    auctions, books = market._model()

    def settled(bid: Array, cleared: Cleared, baseline: Cleared) -> tuple[Array, dict[str, Array]]:
        now = books.accounts(auctions.with_positions(bid), *cleared.flow[:2])
        outputs = books.outputs(bid, now, books.accounts(auctions, *baseline.flow[:2]))
        outcome = jnp.where(baseline.ok, cleared.failure.outcome, baseline.failure.outcome)
        invalid = domain.first_broken(eqx.tree_at(lambda m: m.fixed_bid, market, bid)) > 0
        code = jnp.select(
            [invalid, outcome == dispatch.OPTIMAL, outcome == dispatch.INFEASIBLE],
            [Code.INVALID, Code.UNVERIFIED, Code.INFEASIBLE],
            Code.NOT_CONVERGED,
        )
        return code, {name: outputs[name] for name in names}

    def step(index: Array, state: tuple) -> tuple:
        last, baseline, rows = state
        bid = jnp.where(index < 0, 0.0, bids[index])
        cleared = clearing.clear(auctions.with_positions(bid), last.regime)[0]
        baseline = either(index < 0, cleared, baseline)
        row, place = settled(bid, cleared, baseline), jnp.maximum(index, 0)
        return cleared, baseline, jax.tree.map(lambda all, one: all.at[place].set(one), rows, row)

    blank = Cleared.blank(auctions)
    layout = jax.eval_shape(settled, bids[0], blank, blank)
    rows = jax.tree.map(lambda x: jnp.zeros((len(bids), *x.shape), x.dtype), layout)
    return jax.lax.fori_loop(-1, size, step, (blank, blank, rows))[2]
