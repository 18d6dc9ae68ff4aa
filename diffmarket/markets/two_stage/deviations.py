"""The deviation search: each player's best reply over its whole range."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.engine.group import Group
from diffmarket.engine.records import PayoffCurve, Replies
from diffmarket.markets.two_stage import accounts
from diffmarket.markets.two_stage.choices import Choice, Position
from diffmarket.markets.two_stage.parameters import Parameters
from diffmarket.solvers.arrays import joined
from diffmarket.solvers.maximize import maximize_on_grid, maximize_quadratic
from diffmarket.solvers.xla.compiling import QUICK_TO_COMPILE, tuned

# Trials on each side of the present choice, as fractions of the way to that end of the range. They
# grow by less than a factor of two, which cannot step over a second peak as high as the first.
AWAY = np.concatenate([np.geomspace(2e-6, 0.1, 18)[:-1], np.linspace(0.1, 1, 15)])
_PEAKS = 8
_MOST_CURVES = 12


class Side(NamedTuple):
    """The players behind one entry of the bids, and each one's choice by its position."""

    entry: str
    players: list[str]
    choice: Callable[[Array], Choice]
    label: str


def sides(position: Position, conjecture: str, traders: int) -> Iterator[Side]:
    market, bids, axes = position.market, position.bids, position.market.axes()
    firms = [f"firm {label}" for label in axes["firm"].labels]
    unit = "intercept (MW)" if market.bidding == "intercept" else "slope (MW per $/MWh)"
    if "day_ahead" in bids:
        choice = partial(position.day_ahead, conjecture=conjecture)
        yield Side("day_ahead", firms, choice, f"day-ahead {unit}")
    if "real_time" in bids:
        names = [f"{firm} in real time" for firm in firms]
        yield Side("real_time", names, position.real_time, f"real-time {unit}")
    (demand, bought), loads = buyers(position, traders), len(market.demand)

    def buyer(index: Array) -> Choice:
        choice = position.purchase(demand[index], bought[index])
        return choice._replace(bid=lambda x: jnp.where(index < loads, 1, -1) * choice.bid(x))

    names = [f"load {label}" for label in axes["load"].labels]
    names += [f"virtual bidder {index}" for index in range(traders)]
    yield Side("load", names, buyer, "day-ahead bid (MW)")


def buyers(position: Position, traders: int) -> tuple[Array, Array]:
    """The demands and the day-ahead purchases of the loads, and of the first virtual bidders."""
    bids, demand = position.bids, position.market.demand
    return joined(demand, jnp.zeros((traders, 1))), joined(bids.load, -bids.virtual[:traders])


def scale(position: Position) -> Array:
    """What gains are measured against: the total payment, or else the greater production cost."""
    cleared = accounts.outputs(position.market, position.trades)
    return jnp.maximum(abs(cleared["payment"]).sum(0), cleared["production_cost"])


def respond(
    market: Parameters, bids: Group, conjecture: str, traders: int, enough: float
) -> Replies:
    """The best replies of all firms and loads, and of the first `traders` virtual bidders.

    A peak is not refined if it is flat to within `enough`, relative to the total payment.
    """
    position = Position.of_one(market, bids)
    size, all_sides = scale(position)[0], list(sides(position, conjecture, traders))
    found = [[x[:, 0] for x in replies(side, size[None], enough)] for side in all_sides]
    best = {side.entry: reply for side, (reply, _, _) in zip(all_sides, found, strict=True)}
    best["load"], best["virtual"] = jnp.split(best["load"], [len(market.demand)])
    reply, payoff, gain = (jnp.concatenate(parts) for parts in zip(*found, strict=True))
    players = tuple(player for side in all_sides for player in side.players)
    return Replies(players, Group(best), reply, payoff, gain, size)


def subgame_perfect_gain(market: Parameters, bids: Group) -> Array:
    """The most that a firm gains day-ahead if its rivals truly best-respond in real time."""
    firms = next(sides(Position.of_one(market, bids), "subgame-perfect", 0))
    return replies(firms, jnp.zeros(1), 0.0)[2].max()


def replies(side: Side, scale: Array, enough: float) -> tuple[Array, Array, Array]:
    """Each player's best bid, present payoff and gain. Only quadratic payoffs take many lanes."""

    def reply(index: Array) -> tuple[Array, Array, Array]:
        choice = side.choice(index)
        now, low, high = choice.now, choice.low, choice.high
        if choice.quadratic:
            # The anchor is off the present bid, which may sit on the rule for an empty auction.
            best, value = maximize_quadratic(choice.payoff, now + choice.span / 8, low, high)
        else:
            centre = jnp.clip(now, low, high)
            below, above = centre - (centre - low) * AWAY[::-1], centre + (high - centre) * AWAY
            grid = jnp.concatenate([below, above])
            best, value = maximize_on_grid(choice.payoff, grid, _PEAKS, flat=enough * scale[0])
        payoff = choice.payoff(now)
        # A player whose gain is rounding keeps its bid, though its payoff may be flat.
        stays = value - payoff <= 1e-15 * scale
        gain = jnp.where(stays, 0.0, value - payoff)
        bid = choice.bid(jnp.where(stays, now, best))
        return jnp.where(jnp.isnan(gain), jnp.nan, bid), payoff, gain

    # One player at a time keeps memory linear in the firms.
    return jax.lax.map(reply, jnp.arange(len(side.players)))


def payoff_curves(market: Parameters, bids: Group, conjecture: str) -> list[PayoffCurve]:
    """The payoffs of each side's first few strategic players, in the first stage they bid in."""
    return [
        PayoffCurve(player, side.label, tried, payoffs, float(chosen[0]))
        for side in _curves(market, bids, conjecture)
        for player, tried, payoffs, chosen in zip(
            side.players, *map(np.asarray, (side.bids, side.payoffs, side.chosen)), strict=False
        )
    ]


@tuned(QUICK_TO_COMPILE, static_argnums=(2,))
def _curves(market: Parameters, bids: Group, conjecture: str) -> list[Group]:
    def curve(side: Side, index: Array) -> Group:
        choice = side.choice(index)
        ends = jnp.clip(choice.now + jnp.array([-1, 1]) * choice.span, choice.low, choice.high)
        trials = jnp.linspace(ends[0], ends[1], 101)
        bids, chosen = choice.bid(trials), choice.bid(choice.now)
        return Group(bids=bids, payoffs=choice.payoff(trials), chosen=chosen)

    firms, *_, loads = sides(
        Position.of_one(market, bids), conjecture, min(market.virtual_bidders, 1)
    )
    return [
        jax.lax.map(partial(curve, side), jnp.arange(min(len(side.players), _MOST_CURVES)))
        | {"players": tuple(side.players), "label": side.label}
        for side in [firms] * market.strategic_firms + [loads] * market.strategic_loads
    ]
