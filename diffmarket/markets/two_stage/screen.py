"""The first pass of the deviation search, for a market with lanes.

A payoff that is not quadratic is followed from the player's bid to each end of its range. Real time
is played again at each trial, but only until the payoff is known well enough to see it fall.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffmarket.engine.group import Group
from diffmarket.engine.records import Replies
from diffmarket.markets.two_stage import deviations, real_time
from diffmarket.markets.two_stage.accounts import profit
from diffmarket.markets.two_stage.choices import MARGIN, Position
from diffmarket.markets.two_stage.conditions import discount
from diffmarket.markets.two_stage.parameters import Parameters
from diffmarket.solvers.arrays import joined
from diffmarket.solvers.elementwise import leading
from diffmarket.solvers.lone_peak import NEAREST, Step, gain_at_lone_peak
from diffmarket.solvers.loops import iterate
from diffmarket.solvers.xla.fusion import materialise

#: The trials of the full search, but that a parabola stands for most of its nearest.
AWAY = np.concatenate([[1e-4, 7e-4], deviations.AWAY[deviations.AWAY > 2e-3]])
# A payoff's error, as a share of its fall since the last trial. The parabola needs more digits.
_PRECISION = np.where(np.arange(len(AWAY)) < NEAREST - 1, 1e-3, 0.2)
_MOST_STEPS = 8
_ENDS = np.array([0.0, 1 - MARGIN])[:, None]


class _DayAhead(NamedTuple):
    """The day-ahead result for each player that deviates: downwards, then upwards."""

    price: Float[Array, "players 2 lanes"]
    #: The player's own. A purchase is negative.
    sale: Float[Array, "players 2 lanes"]
    shortfall: Float[Array, "players 2 lanes"]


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
    demand, purchase = deviations.buyers(position, traders)
    is_firm = leading(np.arange(firms + len(demand)) < firms, 2)
    cost = joined(market.cost[:firms], 0 * demand)[:, None]
    sale = joined(trades.output_day_ahead[:firms], -purchase)[:, None]
    late_sale = joined(trades.output_real_time[:firms], purchase - demand)[:, None]
    present = _DayAhead(trades.price_day_ahead, sale, trades.shortfall)
    changes = _changes(position, firms, len(demand))

    # Real time is played for each firm that foresees it, and once for all buyers.
    foreseeing = firms * (conjecture == "subgame-perfect")
    played = slice(firms - foreseeing, firms + 1)
    by_player = np.minimum(np.arange(len(sale)), foreseeing)
    deviator = leading(np.append(np.arange(foreseeing), -1), 2)

    def payoffs(first: _DayAhead, price: Array) -> tuple[Array, Array]:
        """Each player's payoff at a real-time price, and a bound on its slope in that price."""
        charge = market.charge(first.shortfall)
        entry, own = charge + cost * first.sale, late_sale
        if foreseeing:
            own = first.shortfall * real_time.shares(cost, entry, first.shortfall, price)[0]
        else:
            kappa = discount(own / trades.shortfall)
            mirrored = jnp.where(kappa > 0, (entry + cost * own) / kappa, jnp.nan)
            price = jnp.where(is_firm, mirrored, price)
        own = jnp.where(is_firm, own, late_sale + (sale - first.sale))
        net_price = price + jnp.where(is_firm, -charge, charge)
        slope = abs(own) * np.where(is_firm, 2.0 * bool(foreseeing), 1.0)
        return profit(cost, first.sale, first.price, own, net_price), slope

    now = payoffs(present, trades.price_real_time)[0]

    def trial(number: Array, earlier: tuple[Array, ...], before: Step) -> tuple[tuple, Step]:
        away, precision, *weights = jnp.asarray(_TABLE)[number]

        first = jax.tree.map(lambda x, change: x + away * change, present, changes)
        own = _DayAhead(*(x[played] for x in first))

        def entry(firm: Array) -> Array:
            output = jnp.where(firm == deviator, own.sale, position.first.bids[firm] * own.price)
            return market.charge(own.shortfall) + market.cost[firm] * output

        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            price = real_time.newton_price(market.cost, entry, own.shortfall, state[0])
            found, step = materialise((price[by_player], (price - state[0])[by_player]))
            payoff, slope = payoffs(first, found)
            return price, now - payoff, slope * abs(step)

        def is_rough(state: tuple[Array, Array, Array]) -> Array:
            return state[2] > precision * abs(state[1] - before.drop) + 1e-15 * scale

        guess = sum(weight * price for weight, price in zip(weights, earlier, strict=True))
        start = jnp.maximum(guess, earlier[0] / 2), before.drop, before.drop + jnp.inf
        price, drop, error = iterate(improve, is_rough, start, _MOST_STEPS)
        return (price, *earlier[:-1]), Step(away, drop, error, number == len(AWAY) - 1)

    size = jnp.broadcast_to(scale, changes.price.shape)
    prices = (jnp.broadcast_to(trades.price_real_time, size[played].shape),) * 3
    gain, payoff = gain_at_lone_peak(trial, prices, size, len(AWAY)).max(axis=1), now[:, 0]
    buyers = joined(bids.load, bids.virtual[:traders]), payoff[firms:], gain[firms:]
    return {"day_ahead": (position.first.bids, payoff[:firms], gain[:firms]), "load": buyers}


def _changes(position: Position, firms: int, buyers: int) -> _DayAhead:
    """From now to the ends of each player's range. On the way the result is linear in its share."""
    own, total = position.first.bids[:firms, None], position.totals[0]
    more_sold = (_ENDS - own / total) * position.bought
    more_bought = np.maximum(_ENDS, MARGIN) * position.demand - position.bought
    more_bought = jnp.broadcast_to(more_bought, (buyers, *more_bought.shape))
    by_firm = -more_sold / (total - own), more_sold, jnp.zeros_like(more_sold)
    by_buyer = more_bought / total, -more_bought, -more_bought
    return _DayAhead(*map(joined, by_firm, by_buyer))


def _extrapolation(number: int) -> np.ndarray:
    """The weights of the last three prices in the parabola through them, at the next trial."""
    known = np.append(0.0, AWAY[:number])[::-1][:3]
    powers = np.vander(np.append(known, AWAY[number]), len(known))
    return np.pad(np.linalg.solve(powers[:-1].T, powers[-1]), (0, 3 - len(known)))


_TABLE = np.column_stack([AWAY, _PRECISION, [_extrapolation(n) for n in range(len(AWAY))]])
