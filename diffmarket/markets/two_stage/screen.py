"""The first pass of the deviation search, for a market with lanes.

A payoff that is not quadratic is followed from the player's bid to each end of its range. Real time
is played again at each trial, but only until the payoff is known well enough to see it fall.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffmarket.engine.group import Group
from diffmarket.engine.records import Replies
from diffmarket.markets.two_stage import deviations, real_time
from diffmarket.markets.two_stage.accounts import payment, profit
from diffmarket.markets.two_stage.choices import MARGIN, Position
from diffmarket.markets.two_stage.parameters import Parameters
from diffmarket.solvers.arrays import filled, joined
from diffmarket.solvers.lone_peak import NEAREST, Step, gain_at_lone_peak
from diffmarket.solvers.loops import iterate

#: The trials of the full search, but that a parabola stands for most of its nearest.
AWAY = np.concatenate([[1e-4, 7e-4], deviations.AWAY[deviations.AWAY > 2e-3]])
# A payoff's error, as a share of its fall since the last trial. The parabola needs more digits.
_PRECISION = np.where(np.arange(len(AWAY)) < NEAREST - 1, 1e-3, 0.2)
_MOST_STEPS = 8
_ENDS = np.array([0.0, 1 - MARGIN])[:, None, None]


class _DayAhead(NamedTuple):
    """The day-ahead result after each deviation: downwards, then upwards, on the first axis."""

    price: Float[Array, "2 deviations lanes"]
    #: Of the firm that deviates.
    output: Float[Array, "2 deviations lanes"]
    shortfall: Float[Array, "2 deviations lanes"]


def screen(market: Parameters, bids: Group, conjecture: str, traders: int, walk: bool) -> Replies:
    """Each player's gain. With `walk`, that of a day-ahead bid is NaN unless it is a lone peak."""
    position = Position(market, bids)
    scale, sides = deviations.scale(position), list(deviations.sides(position, conjecture, traders))
    walked = _lone_peaks(position, conjecture, traders, scale) if walk else {}
    found = [walked.get(side.entry) or deviations.replies(side, scale, 0.0) for side in sides]
    reply, payoff, gain = (joined(*parts) for parts in zip(*found, strict=True))
    players = tuple(player for side in sides for player in side.players)
    return Replies(players, None, reply, payoff, gain, scale)


def _lone_peaks(
    position: Position, conjecture: str, traders: int, scale: Array
) -> dict[str, tuple[Array, Array, Array]]:
    """The bids, payoffs and gains of the firms day-ahead, and of the buyers."""
    market, trades, bids = position.market, position.trades, position.bids
    firms = market.firms * ("day_ahead" in bids)
    # Real time is played for each firm that foresees it, and once for all buyers.
    foreseeing = firms * (conjecture == "subgame-perfect")
    demand, purchase = deviations.buyers(position, traders)
    cost, lanes = market.cost[:, None, None], len(scale)
    is_own = np.arange(market.firms)[:, None] == np.append(np.arange(foreseeing), -1)
    mirrored = position.day_ahead(slice(firms), "mirror") if firms > foreseeing else None

    def payoffs(away: Array, first: _DayAhead, price: Array) -> tuple[Array, Array]:
        """Each player's payoff at these real-time prices, and a bound on its slope in them."""
        own = _DayAhead(*(x[:, :-1] for x in first))
        entry = position.charge + market.cost[:foreseeing] * own.output
        share = real_time.shares(market.cost[:foreseeing], entry, own.shortfall, price[:, :-1])[0]
        sale, net_price = own.shortfall * share, price[:, :-1] - position.charge
        profits = profit(market.cost[:foreseeing], own.output, own.price, sale, net_price)
        if mirrored:
            profits = mirrored.payoff(mirrored.now + (_ENDS - mirrored.now) * away)
            sale = jnp.zeros_like(profits)
        shortfall = first.shortfall[:, -1:]
        bought = purchase + (trades.shortfall - shortfall)
        gross_price = price[:, -1:] + market.charge(shortfall)
        payments = payment(demand, bought, first.price[:, -1:], gross_price)
        return jnp.hstack([profits, -payments]), jnp.hstack([2 * sale, abs(demand - bought)])

    net_price, gross_price = (
        trades.price_real_time + x for x in (-position.charge, position.charge)
    )
    outputs = trades.output_day_ahead, trades.price_day_ahead, trades.output_real_time
    now = joined(
        profit(market.cost, *outputs, net_price)[:firms],
        -payment(demand, purchase, trades.price_day_ahead, gross_price),
    )

    def by_player(values: Array) -> Array:
        """From one entry for each time that real time is played."""
        others = jnp.broadcast_to(values[:, -1:], (2, len(now) - foreseeing, lanes))
        return jnp.hstack([values[:, :-1], others])

    def trial(number: Array, earlier: tuple[Array, ...], before: Step) -> tuple[tuple, Step]:
        away, precision, *weights = jnp.asarray(_TABLE)[number]
        first = _deviated(position, foreseeing, away)
        rivals = position.first.bids[:, None, None] * first.price
        outputs = jnp.where(is_own[:, None, :, None], first.output, rivals)
        entry = market.charge(first.shortfall) + cost * outputs

        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            price = real_time.newton_price(cost, entry, first.shortfall, state[0])
            payoff, slope = payoffs(away, first, price)
            return price, now - payoff, slope * by_player(abs(price - state[0]))

        def is_rough(state: tuple[Array, Array, Array]) -> Array:
            return state[2] > precision * abs(state[1] - before.drop) + 1e-15 * scale

        guess = sum(weight * price for weight, price in zip(weights, earlier, strict=True))
        start = jnp.maximum(guess, earlier[0] / 2), before.drop, before.drop + jnp.inf
        price, drop, error = iterate(improve, is_rough, start, _MOST_STEPS)
        return (price, *earlier[:-1]), Step(away, drop, error, number == len(AWAY) - 1)

    prices = (jnp.broadcast_to(trades.price_real_time, (2, foreseeing + 1, lanes)),) * 3
    size = jnp.broadcast_to(scale, (2, *now.shape))
    gain = gain_at_lone_peak(trial, prices, size, len(AWAY)).max(axis=0)
    buyers = joined(bids.load, bids.virtual[:traders]), now[firms:], gain[firms:]
    return {"day_ahead": (position.first.bids, now[:firms], gain[:firms]), "load": buyers}


def _deviated(position: Position, firms: int, away: Array) -> _DayAhead:
    """With each of the first `firms`, and then a buyer, that far towards the ends of its range."""
    own, total = position.first.bids[:firms], position.totals[0]
    share = own / total + (_ENDS - own / total) * away
    bought = (
        position.bought + (np.maximum(_ENDS, MARGIN) * position.demand - position.bought) * away
    )
    by_firm = (1 - share) * (position.bought / (total - own)), share * position.bought
    by_firm += (jnp.broadcast_to(position.trades.shortfall, share.shape),)
    by_buyer = bought / total, 0 * bought, position.trades.shortfall - (bought - position.bought)
    parts = filled(list(zip(by_firm, by_buyer, strict=True)), total.shape[-1], jnp)
    return _DayAhead(*map(jnp.hstack, parts))


def _extrapolation(number: int) -> np.ndarray:
    """The weights of the last three prices in the parabola through them, at the next trial."""
    known = np.append(0.0, AWAY[:number])[::-1][:3]
    powers = np.vander(np.append(known, AWAY[number]), len(known))
    return np.pad(np.linalg.solve(powers[:-1].T, powers[-1]), (0, 3 - len(known)))


_TABLE = np.column_stack([AWAY, _PRECISION, [_extrapolation(n) for n in range(len(AWAY))]])
