"""A firm's global best day-ahead sale, by walking every scenario over its whole range.

Several *plays* of the game are taken at once. Sales are firms × plays × points, and the lanes of a
solution are those of the setting, once for each play.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffmarket.markets.network.clearing import constant_matrix, few_slots
from diffmarket.markets.oligopoly.setting import Setting, expectation
from diffmarket.markets.oligopoly.stake import Stake, Terms
from diffmarket.solvers import qp
from diffmarket.solvers.arrays import (
    joined,
    namespace,
    side_by_side,
    stacked,
    tiled,
)
from diffmarket.solvers.qp import parametric
from diffmarket.solvers.qp.parametric import Piece, Variables

#: A slope below this share of the prices is level.
LEVEL = 1e-11
#: Payoffs within this share of the profits are equal.
EQUAL = 1e-12
# The profits count as at least this share of the value of the load.
_LEAST_PROFIT = 1e-5
# A sale is distant beyond this share of the range. A rival's MW moves the slope of a firm's payoff
# by up to about so many times its steepness.
_DISTANT, _PULL = 0.15, 2.0
# A walk may take so many steps, and so many more for each segment.
_STEPS, _STEPS_A_SEGMENT = 48, 2


class Frame(NamedTuple):
    """What all the points of a game share."""

    matrix: Any
    owned: np.ndarray
    first_firm: int
    balances: int
    slots: int
    few: int

    @classmethod
    def of(cls, setting: Setting) -> "Frame":
        auction, network = setting.auction, setting.network
        matrix, few = constant_matrix(auction, network), few_slots(auction, setting.slots)
        return cls(
            matrix, setting.owned, auction.first_firm, network.layout.balances, setting.slots, few
        )

    @property
    def outputs(self) -> slice:
        """The firms' outputs among the variables."""
        return slice(self.first_firm, self.first_firm + len(self.owned))

    @property
    def markups(self) -> slice:
        """The firms' rows, whose excess is their mark-up."""
        return slice(-len(self.owned), None)


class Game(NamedTuple):
    """The numbers of the day-ahead game. `program` has no matrix, and no sales."""

    program: qp.Program
    terms: Terms
    steepness: Any
    contracts: Any
    most: Any
    spread_per_megawatt: Any
    probability: Any

    @classmethod
    def of(cls, setting: Setting) -> "Game":
        auction, network, firms = setting.auction, setting.network, setting.firms
        return cls(
            auction.program(network, None),
            Terms.of(auction, network),
            firms.steepness,
            firms.position,
            setting.most_sales,
            setting.spread_per_megawatt,
            setting.probability,
        )

    def mean(self, values: Any) -> Any:
        return expectation(values, self.probability)

    def everywhere(self, flags: Any) -> Any:
        return flags.all(axis=-1, keepdims=True) if len(self.probability) > 1 else flags

    def lanes(self, sales: Any) -> int:
        return len(self.probability) * sales.shape[-1]

    def program_at(self, frame: Frame, sales: Any) -> qp.Program:
        plays, firms, program = sales.shape[1], frame.outputs, tiled(self.program, sales.shape[1])
        own = -self.steepness[:, None] * (self.contracts[:, None] + sales)
        own = side_by_side(own, plays, self.lanes(sales))
        linear = joined(program.linear[: firms.start], own, program.linear[firms.stop :])
        return program._replace(linear=linear, matrix=frame.matrix)

    def prices(self, frame: Frame, active: qp.ActiveSet, plays: int) -> Any:
        """A typical price in each play."""
        costs = abs(self.program.linear[: frame.first_firm]).mean(axis=0)
        return self.mean(stacked(abs(active.dual).max(axis=0), plays) + costs)


class Payoff(NamedTuple):
    """A firm's gain as its sale moves up, and down, by t from where it is.

    Between `start` and `end` it is `a + b t + c t² / 2`. Each is pieces × 2 × plays × points, and
    a piece is void unless it has a length.
    """

    start: Any
    end: Any
    a: Any
    b: Any
    c: Any

    def at(self, t: Any) -> Any:
        return self.a + t * (self.b + self.c * t / 2)


class Reply(NamedTuple):
    """By play: the best sale, the present payoff, the gain, and the sum of all firms' profits.

    `leeway` is about how far the other sales may move before a distant sale could be better.
    """

    sale: Any
    payoff: Any
    gain: Any
    scale: Any
    leeway: Any
    whole: Any


class _Record(NamedTuple):
    """The first payoff; the latest `a`, `b` and `c`; and by step, a start and their changes.

    NumPy keeps those in a list instead, beside the lanes that were still walking.
    """

    base: Any
    latest: Any
    steps: Any


class _Mover(NamedTuple):
    """By lane: the firm that moves, the way its sale goes, and the positions it starts from."""

    lane: Any
    stake: Stake
    firm: Any
    way: Any
    sale: Any
    positions: Any
    spread_per_megawatt: Any


def best_reply(
    frame: Frame, game: Game, sales: Any, found: qp.Solution, firm: Any, radius: Any
) -> Reply:
    """In each play, the best reply of its `firm`, which is 1 among firms × plays.

    Of equally good replies it is the nearest. It is sought within `radius` of the present sale,
    which may be infinite, and is NaN for a play to leave out.
    """
    xp, plays = namespace(sales, found), sales.shape[1]
    payoff, present, whole = payoff_of(frame, game, sales, found, firm, radius)
    price, program = game.prices(frame, found.active, plays), game.program_at(frame, sales)
    at = Variables.at(
        qp.Conditions(program, qp.DenseMatrix(frame.matrix), found.active),
        found.x,
        found.active.dual,
    )
    stake = Stake(tiled(game.terms, plays), frame.owned[..., None], 0.0)
    profits = stake.standing(at, at.excess[frame.markups][:, None], len(found.x)).profit
    money = price * game.mean(game.program.size(frame.balances))
    scale = xp.maximum(abs(game.mean(stacked(profits, plays))).sum(axis=0), _LEAST_PROFIT * money)

    equal = EQUAL * scale + 1e-15 * money
    places, heights = _peaks(payoff, LEVEL * price)
    nearest = xp.where(heights >= heights.max(axis=0) - equal, places, np.inf).argmin(axis=0)[None]
    (up, down), gains = (xp.take_along_axis(x, nearest, axis=0)[0] for x in (places, heights))
    better = (gains[0] > gains[1] + equal) | ((gains[0] >= gains[1] - equal) & (up <= down))
    rises = (down == 0) | ((up > 0) & better)
    move, gain = xp.where(rises, up, -down), xp.maximum(xp.where(rises, *gains), 0.0)

    sale, most, steepness = (
        (firm[..., None] * x).sum(axis=0)
        for x in (sales, game.most[:, None], game.mean(game.steepness)[:, None])
    )
    apart = abs(places * np.array([1, -1])[:, None, None] - move)
    fall = xp.where(apart > _DISTANT * most, (gain - heights) / apart, np.inf).min(axis=(0, 1))
    leeway = fall / (_PULL * steepness)
    return Reply(xp.clip(sale + move, 0.0, most), present, gain, scale, leeway, whole)


def payoff_of(
    frame: Frame, game: Game, sales: Any, found: qp.Solution, firm: Any, radius: Any
) -> tuple[Payoff, Any, Any]:
    """The firm's gain within `radius`, its present payoff, and whether every piece was walked."""
    xp, plays, lanes = namespace(sales, found), sales.shape[1], game.lanes(sales)
    segments, firm, way = len(found.x), firm[..., None], np.repeat([1.0, -1.0], plays * lanes)

    def by_lane(values: Any) -> Any:
        return xp.tile(side_by_side(values, plays, lanes), 2)

    def own(values: Any) -> Any:
        return (firm * values).sum(axis=0)

    sale, chosen = own(sales), by_lane(firm)
    reach = xp.stack(xp.broadcast_arrays(own(game.most[:, None]) - sale, sale))
    reach = xp.minimum(xp.maximum(reach, 0.0), radius)
    stake = Stake(
        tiled(game.terms, 2 * plays), frame.owned.T @ chosen, by_lane(own(game.contracts[:, None]))
    )
    positions = (game.contracts[:, None] + sales).sum(axis=0)
    numbers = map(by_lane, (sale, positions, game.spread_per_megawatt[None]))
    price_shift = -way * chosen * by_lane(game.steepness[:, None])
    direction = joined(
        np.zeros(frame.first_firm), price_shift, np.zeros(segments - frame.outputs.stop)
    )
    program = game.program_at(frame, xp.concatenate([sales, sales], axis=1))
    x, active = jax.tree.map(lambda part: xp.tile(part, 2), (found.x, found.active))

    most = _STEPS + _STEPS_A_SEGMENT * segments
    log: list[tuple[Any, Any]] = []
    void = np.array([np.inf, 0, 0, 0])[:, None]
    record, whole = parametric.walk(
        (qp.Conditions(program, qp.DenseMatrix(frame.matrix), active), x),
        frame.balances,
        (direction, side_by_side(reach.reshape(2 * plays, -1), 2 * plays, lanes)),
        partial(_recorded, frame, segments, log),
        _Mover(np.arange(len(way)), stake, chosen, way, *numbers),
        _Record(xp.zeros(1), xp.zeros((3, 1)), None if xp is np else jnp.tile(void, (most, 1, 1))),
        most,
    )
    whole = game.everywhere(whole.reshape(2, plays, lanes).all(axis=0))
    present = game.mean(record.base.reshape(2, plays, lanes)[0])
    if (steps := record.steps) is None:
        steps = np.tile(void, (len(log) or 1, 1, len(way)))
        for row, (which, step) in zip(steps, log, strict=False):
            row[:, which] = step
    return _summed(steps, game.probability, reach), present, whole


def _recorded(
    frame: Frame, segments: int, log: list[Any], mover: _Mover, record: _Record, piece: Piece
) -> _Record:
    """Each scenario's part of the payoff includes its part of the spread."""
    xp, at, rate, t, way = namespace(record), piece.place.at, piece.rate, piece.start, mover.way
    markup, rise = ((mover.firm * x.excess[frame.markups]).sum(axis=0) for x in (at, rate))
    now, change = (
        mover.stake.standing(at, markup, segments),
        mover.stake.change(rate, rise, segments),
    )
    sale, share = mover.sale + way * t, mover.spread_per_megawatt
    spread = share * (at.value[frame.outputs].sum(axis=0) - mover.positions - way * t)
    widens = share * (rate.value[frame.outputs].sum(axis=0) - way)
    value, slope = now.payoff + sale * spread, now.slope(change) + way * spread + sale * widens
    bend = change.bend(change) + 2 * way * widens

    base = xp.where(piece.count == 0, value, record.base)
    new = xp.stack([value - base - t * (slope - bend * t / 2), slope - bend * t, bend])
    new = xp.where(piece.real & (piece.length > 0), new, record.latest)
    step = xp.vstack([xp.where(piece.real, t, np.inf), new - record.latest])
    if xp is jnp:
        return _Record(base, new, record.steps.at[piece.count[0]].set(step))
    log.append((mover.lane, step))
    return _Record(base, new, None)


def _summed(steps: Any, probability: Any, reach: Any) -> Payoff:
    """The scenarios' parabolas added up, between the knots of all of them."""
    xp, scenarios = namespace(steps), len(probability)
    steps = steps.reshape(len(steps), 4, *reach.shape[:2], scenarios, -1)
    start, *changes = xp.moveaxis(steps, (1, 4), (0, 2))
    changes = [(x * probability[:, None, None, None]).reshape(-1, *reach.shape) for x in changes]
    start = start.reshape(-1, *reach.shape)
    if xp is jnp:
        start, *changes = jax.lax.sort([start, *changes], 0, is_stable=False)
    else:
        order = start.argsort(axis=0)
        start, *changes = (np.take_along_axis(x, order, axis=0) for x in (start, *changes))
    start = xp.minimum(start, reach)
    return Payoff(start, joined(start[1:], reach[None]), *(x.cumsum(axis=0) for x in changes))


def _peaks(payoff: Payoff, level: Any) -> tuple[Any, Any]:
    """The candidate of each piece and the far end, with their gains.

    A point from which the payoff still rises is no candidate, however little is left to gain.
    """
    xp, (start, end, _, b, c) = namespace(payoff), payoff
    slope = b + c * start
    rises = slope > level
    inside = rises & (slope < -c * (end - start))
    t = xp.where(inside, start + slope / -c, start)
    gain = xp.where((end > start) & (inside | ~rises), payoff.at(t), -np.inf)
    return joined(t, end[-1:]), joined(gain, payoff.at(end)[-1:])
