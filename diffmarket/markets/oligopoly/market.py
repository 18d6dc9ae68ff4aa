"""The oligopoly market: the steps of its solve."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array

from diffmarket.engine import domain
from diffmarket.engine.group import Group, Lazy
from diffmarket.engine.parameters import Slot
from diffmarket.engine.records import Batching, Candidate, PayoffCurve, Replies, Settlement
from diffmarket.engine.status import Code
from diffmarket.errors import InputError
from diffmarket.markets.network import diagnosis
from diffmarket.markets.network.market import TIE_BREAKERS
from diffmarket.markets.oligopoly import accounts, equilibrium, messages, replies
from diffmarket.markets.oligopoly.answer import Answer, Candidates
from diffmarket.markets.oligopoly.equilibrium import DayAhead
from diffmarket.markets.oligopoly.replies import Frame, Game, Reply
from diffmarket.markets.oligopoly.setting import Setting, solve
from diffmarket.markets.oligopoly.study import Study
from diffmarket.solvers import qp
from diffmarket.solvers.arrays import either, namespace, pick

# Points × variables in a block of derivatives, and in a chunk of a sweep.
_BLOCK_ENTRIES, _CHUNK_ENTRIES = 2**16, 2**21
_CURVE_POINTS = 401


class Oligopoly(Study):
    """Firms own some of a grid's generators and mark up their offers; the rest take prices.

    Args:
        grid, buses, lines, generators, load_scale, shortage_price, surplus_price, binding_limit: As
            for `Nodal`.
        scenarios, line_limit_scale: As for `VirtualBidding`. Outputs are expectations.
        firms: Each firm's generators, by name or by row from 1. By default a column `owner` of
            `generators` says.
        elasticity, reference_price: One number, or one for each bus. A bus takes its load at the
            reference price, in $/MWh, and `elasticity` per cent less for each per cent above it.
        conduct: From 0 for a price taker to 1 for Cournot (the default): one number, or a map by
            firm.
        contracts: MW sold earlier at a fixed price, likewise; 0 by default.
        settlements: 1 (the default), or 2 to let the firms choose day-ahead sales first.
        virtual_bidders: How many trade the spread between the two, or "competitive" (the default).
        regret_limit: The regret within which two settlements accept an approximate equilibrium;
            1e-9 by default.
        markup_limit, markup_buses: The highest mark-up that the unilateral screen tries, in $/MWh
            (1000 by default), and the buses where it applies (all by default).

    Returns:
        A market. `solve` gives prices beside the competitive ones, each firm's output, mark-up and
        profit, and the screens of market power.

    Example:
        >>> import diffmarket as dm
        >>> market = dm.Oligopoly(
        ...     buses={"id": ["Town"], "load": [50]},
        ...     generators={"bus": ["Town", "Town"], "cost_linear": 10, "owner": ["A", "B"]},
        ...     elasticity=1,
        ...     reference_price=50,
        ... )
        >>> round(float(dm.solve(market).price_hub), 6)
        40.0
        >>> round(float(dm.solve(market.replace(settlements=2)).price_hub), 6)
        28.0
    """

    study_name = "oligopoly"
    reasons = messages.REASONS
    file_keys = ("grid", "buses", "lines", "generators", "scenarios", "scenarios.file")

    @property
    def tolerance(self) -> Any:  # type: ignore[override]
        return self.regret_limit

    def evidence(self) -> str:
        proof = "The spot market is a convex program, and its optimality conditions hold."
        if self.settlements == 1:
            return proof
        return f"{proof} Each firm's best day-ahead sale is exact, over its whole range."

    def find(self) -> Candidate:
        found = self._find(namespace(self).ones(1, bool), True)
        alone = jax.tree.map(lambda x: x[..., 0], found._replace(point=None))
        return alone._replace(point=self._stored(found.point))

    def verify(self, point: Candidates) -> Replies | None:
        """`find` ends with every firm's global reply, so only its verdict is left to report."""
        point = self._with_lanes(point)
        if (day_ahead := point.day_ahead) is None:
            return None
        setting, xp = self._setting(day_ahead.sales.shape[-1]), namespace(self, point)
        own, other = (
            setting.mean(
                accounts.Spot(setting, setting.auction, x.x, x.active.dual, x.active.rows).price_hub
            )
            for x in (point.spot, day_ahead.other_spot)
        )
        hubs = xp.where(day_ahead.converged, xp.stack([own, other]), np.nan)
        names = "price_hub_from_no_sales", "price_hub_from_largest_sales"
        return self._replies(day_ahead.replies, Group(dict(zip(names, hubs, strict=True))))

    def settle(self, point: Candidates) -> Settlement:
        point, outputs = self._with_lanes(point), self.outputs()
        setting = self._setting(len(point.spot.outcome) // self._scenario_count)
        answer, leaf = Answer(setting, point), self._as_leaf
        kink, tied = answer.marks(self._asked or outputs)
        notes, day_ahead = answer.notes(), point.day_ahead
        return Settlement(
            Lazy(outputs, lambda name: leaf(answer.value(name))),
            bids=None if day_ahead is None else leaf(answer.sales),
            not_unique=Lazy(outputs, lambda name: leaf(answer.is_free(name, outputs[name].unit))),
            notes=Lazy(notes, lambda note: leaf(notes[note])),
            kink=leaf(kink),
            jump=False if day_ahead is None else leaf(~day_ahead.exact),
            kink_in=dict.fromkeys(TIE_BREAKERS, leaf(tied)),
        )

    def clear(self, bids: Array) -> Mapping[str, Array]:
        if self.settlements == 1:
            return super().clear(bids)
        setting, xp, sales = self._setting(), namespace(self, bids), bids[:, None]
        found = setting.cleared(setting.with_sales(sales), xp.ones(setting.lanes, bool))
        ok = (diagnosis.code_of(setting.network, found.outcome) == Code.UNVERIFIED).all()
        answer = Answer(setting, Candidates(found), sales)
        names = [name for name in self.outputs() if name in accounts.OUTPUTS | accounts.COMPARISONS]
        return {name: xp.where(ok, answer.value(name)[..., 0], np.nan) for name in names}

    def respond(self, bids: Array) -> Replies:
        """Each firm starts from its own sale, or from the nearest that it is allowed."""
        if self.settlements == 1:
            return super().respond(bids)
        frame, game, sales, spot, firm = self._plays(bids)
        xp, firms = namespace(self, bids), len(bids)
        proved = game.everywhere(spot.outcome.reshape(2 * firms, -1) == qp.Outcome.OPTIMAL)
        both = replies.best_reply(frame, game, sales, spot, firm, xp.where(proved, np.inf, np.nan))
        reply, actual = (
            jax.tree.map(lambda x, own=own: x[own], both)
            for own in (slice(firms), slice(firms, None))
        )
        gain = xp.maximum(reply.payoff + reply.gain - actual.payoff, 0.0)
        gain = xp.where(reply.payoff == actual.payoff, reply.gain, gain)
        reply = reply._replace(payoff=actual.payoff, gain=gain, scale=actual.scale)
        return self._replies(Reply._make(xp.where(reply.whole, x, np.nan) for x in reply), Group())

    def read_bids(self, bids: Any) -> Any:
        if self.settlements == 1:
            raise InputError(
                "with one settlement the day-ahead market has no strategic players, so there are "
                "no bids to give: set settlements = 2"
            )
        sales = self._ownership.numbers("bids", bids)
        return sales if sales.ndim else sales.repeat(len(self._ownership.names))

    def payoff_curves(self, bids: Array) -> Sequence[PayoffCurve]:
        if self.settlements == 1:
            return ()
        market, sales = domain.on_host((self, bids))
        with np.errstate(all="ignore"):
            frame, game, plays, spot, firm = market._plays(sales)
            payoff, present, _ = replies.payoff_of(frame, game, plays, spot, firm, np.inf)
        curves = []
        for i, (name, sale) in enumerate(zip(self._ownership.names, sales, strict=True)):
            tried = np.unique([sale, *np.linspace(0, game.most[i, 0], _CURVE_POINTS)])
            way, distance = 1 * (tried < sale), abs(tried - sale)
            piece = np.maximum((payoff.start[:, way, i, 0] < distance).sum(axis=0) - 1, 0)
            own = replies.Payoff._make(x[piece, way, i, 0] for x in payoff)
            payoffs = present[i, 0] + own.at(distance)
            curves.append(PayoffCurve(name, "MW sold day-ahead", tried, payoffs, float(sale)))
        return curves

    def for_sweep(self, swept: Collection[Slot]) -> Self:
        return self._with_switches(swept) if self.scenarios is None else self

    def for_outputs(self, names: Collection[str]) -> Self:
        return self._with_static("_asked", tuple(names))

    def batching(self, varying: frozenset[str]) -> Batching:
        if self.scenarios is not None or self._changes_network(varying):
            # Each point is a batch already, or has a network of its own.
            return Batching(lanes=1, chunk=16, on_host=True)
        each = self._variables * (len(self._ownership.names) if self._is_costly else 1)
        return Batching(
            lanes=int(np.clip(2 ** (_BLOCK_ENTRIES // each).bit_length(), 8, 512)),
            chunk=int(np.clip(_CHUNK_ENTRIES // each // self.settlements**3, 32, 8192)),
            in_lanes=True,
            find=Oligopoly._find,
            on_host=True,
        )

    @property
    def _is_costly(self) -> bool:
        """Whether each point has a copy of its auction for every firm."""
        screens = {"pivotal_supply", *accounts.UNILATERAL}
        return self.settlements == 2 or self._asked is None or not screens.isdisjoint(self._asked)

    def _stored(self, point: Candidates) -> Candidates:
        """A point has no lanes unless its market has, or has scenarios."""
        return point if self.scenarios is not None else jax.tree.map(self._as_leaf, point)

    def _with_lanes(self, point: Candidates) -> Candidates:
        return point if point.spot.x.ndim > 1 else jax.tree.map(lambda x: x[..., None], point)

    def _find(self, wanted: Any, explain: bool) -> Candidate:
        setting, xp = self._setting(len(wanted)), namespace(self, wanted)
        auction, network = setting.auction, setting.network
        wanted = xp.broadcast_to(wanted, (setting.lanes,))
        point = Candidates(solve(auction, network, setting.slots, wanted))
        code, reason, detail = self._diagnosed(setting, point.spot, wanted, explain)
        verdict = Candidate(
            None, code, reason, (*detail, *[xp.zeros(len(code))] * (6 - len(detail)))
        )
        if self.settlements == 2:
            limit = self.regret_limit.reshape(-1)
            point = Candidates(
                *equilibrium.find(Frame.of(setting), Game.of(setting), point.spot, limit)
            )
            verdict = either(code == Code.UNVERIFIED, _verdict_of(point.day_ahead), verdict)
        # Under a user's `jit`, what is not known to be needed is left to `settle`.
        point = point.completed(setting, self._asked or (self.outputs() if xp is np else ()))
        cut_short = (verdict.code == Code.UNVERIFIED) & setting.anywhere(~point.is_whole())
        code = xp.where(cut_short, Code.NOT_CONVERGED, verdict.code)
        reason = xp.where(cut_short, messages.SCREEN_CUT_SHORT, verdict.reason)
        return Candidate(point, code, reason, verdict.detail)

    def _diagnosed(self, setting: Setting, found: qp.Solution, wanted: Any, explain: bool) -> Any:
        """The code, the reason and the details of each point's spot market."""
        auction, network, xp = setting.auction, setting.network, namespace(found)
        if self.scenarios is not None:
            return jax.tree.map(xp.atleast_1d, diagnosis.first_failure(auction, network, found))
        reason, *detail = diagnosis.diagnosed(auction, network, found, wanted & explain)
        return diagnosis.code_of(network, found.outcome), reason, detail

    def _plays(self, bids: Any) -> tuple[Frame, Game, Any, qp.Solution, np.ndarray]:
        """The game; and the sales, spot market and firm of a play for each firm with its own sale
        brought within its range, and of another with it as given."""
        setting, xp, own = self._setting(), namespace(self, bids), np.eye(len(bids))
        frame, game, firm = Frame.of(setting), Game.of(setting), np.hstack([own, own])
        within = xp.where(own > 0, xp.clip(bids[:, None], 0.0, game.most), bids[:, None])
        sales = xp.hstack([within, xp.broadcast_to(bids[:, None], own.shape)])[..., None]
        return frame, game, sales, setting.cleared_in_plays(sales), firm

    def _replies(self, reply: Reply, diagnostics: Group) -> Replies:
        sale, payoff, gain, scale = map(self._as_leaf, reply[:4])
        diagnostics = jax.tree.map(self._as_leaf, diagnostics)
        return Replies(self._ownership.names, sale, sale, payoff, gain, scale[0], diagnostics)


def _verdict_of(day_ahead: DayAhead | None) -> Candidate:
    assert day_ahead is not None
    xp, regret, reply = namespace(day_ahead), day_ahead.regret, day_ahead.replies
    firm, known = reply.gain.argmax(axis=0), regret < np.inf
    # The limit that accepts it is rounded up to the two digits that the message shows.
    digit = 10 ** (xp.floor(xp.log10(regret)) - 1)
    own = (pick(x, firm) for x in (reply.gain, reply.sale, day_ahead.sales))
    code = xp.where(
        known, xp.where(day_ahead.accepted, Code.UNVERIFIED, Code.DEVIATION), Code.NOT_CONVERGED
    )
    reason = xp.where(known, messages.NO_EQUILIBRIUM_FOUND, messages.REPLY_CUT_SHORT)
    return Candidate(None, code, reason, (regret, 1.0 * firm, *own, (regret // digit + 1) * digit))
