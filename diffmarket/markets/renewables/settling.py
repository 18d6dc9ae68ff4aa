"""From a solved point, a given day-ahead outcome or any bids to the market's outputs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.engine.group import Group
from diffmarket.engine.records import Settlement
from diffmarket.markets.renewables import (
    bidding,
    conventional_only,
    equilibrium,
    marginal,
    real_time,
    replies,
)
from diffmarket.markets.renewables.accounts import accounts, curve_accounts
from diffmarket.markets.renewables.bidding import Bids
from diffmarket.markets.renewables.model import DayAhead, Expected, Model
from diffmarket.markets.renewables.sampling_error import standard_errors
from diffmarket.solvers.implicit import mask_gradient
from diffmarket.solvers.xla import device
from diffmarket.solvers.xla.mapping import blockwise

_IDLE = (
    "Nothing is traded day-ahead, so the bids leave the price open: it is given as "
    "conventional_min_price, or with traders as the expected real-time price."
)
_SAMPLED = "Capacities are sampled. Outputs named *_error are standard errors, without derivatives."
_COARSE = (
    "Demand is narrow beside the range of capacities, so quadrature may keep only two or three "
    "digits and miss a small gain: raise capacity_nodes to check."
)
_NO_COMMITMENT = "The renewable suppliers sell nothing day-ahead: real time pays them more."


def at_equilibrium(model: Model, point: Any) -> Settlement:
    notes = {}
    if model.suppliers:
        idle = point.corners.idle
        stages: Callable[..., tuple[DayAhead, Expected]] = _both_stages
        if point.unknowns.ndim == 1 and not is_sampled(model):
            stages = blockwise(stages, device.block_width(quadrature_lanes(model.suppliers)))
        day, expected = stages(model, point)
        notes[_NO_COMMITMENT] = point.corners.commitment & ~idle
    else:
        idle = point == 0
        day = conventional_only.follow(model, point)
        expected = conventional_only.expected(model, day, load_within_cleared=True)
    if model.traders != 0:
        day = day._replace(price=jnp.where(idle, expected.price, day.price))
    outputs = accounts(model, day, expected)
    if is_sampled(model):
        outputs |= standard_errors(model, point)
    notes |= _accuracy_notes(model)

    open_price = idle & ((model.traders == 0) | (model.trader_slope == 0))
    not_unique = dict.fromkeys(("price_day_ahead", "spread"), open_price)
    bids = as_group(bidding.bids_behind(model, day))
    return Settlement(outputs, bids, Group(not_unique), Group(notes | {_IDLE: open_price}))


def quadrature_lanes(suppliers: int) -> int:
    """How many markets to integrate side by side. More suppliers have enough nodes alone."""
    return 32 if suppliers == 2 else 1


def _both_stages(model: Model, point: equilibrium.Root) -> tuple[DayAhead, Expected]:
    day = marginal.day_ahead(model, equilibrium.follow(model, point))
    return day, real_time.expected(model, day)


def bids_at(model: Model, point: Any) -> tuple[Bids, Array]:
    """The bids at a solved point, and the level of `Model.at_level` at which they clear."""
    if model.suppliers:
        day = marginal.day_ahead(model, point.unknowns)
        return bidding.bids_behind(model, day), point.unknowns[0]
    settlement = at_equilibrium(model, point)
    idle_level = model.demand.size * (settlement.outputs["price_day_ahead"] / model.min_price - 1)
    return from_group(settlement.bids), jnp.where(point > 0, point, idle_level)


def at_day_ahead(model: Model, given: Group, net_demand: Array | None) -> Settlement:
    """Real time alone. Scalars are widened to the lanes of a sweep, if there are any."""
    scalars = (model.slope, model.min_price, model.exponent, model.demand, given.price, given.load)
    shapes = [x.shape for x in jax.tree.leaves(scalars)]
    if model.suppliers:
        shapes += [given.commitment.shape[1:], model.capacity[0].shape, model.capacity[1].shape]
    price = jnp.broadcast_to(given.price, jnp.broadcast_shapes(*shapes))
    commitment = given.commitment if model.suppliers else 0.0
    commitment = jnp.broadcast_to(commitment, (model.suppliers, *price.shape))
    conventional = model.supply(price)
    cleared = conventional + commitment.sum(axis=0)
    load = cleared if given.load is None else jnp.broadcast_to(given.load, price.shape)
    day = DayAhead(price, conventional, cleared, load, commitment)

    outputs = accounts(model, day, real_time.expected(model, day))
    kink, jump = price == model.min_price, False
    if net_demand is not None:
        outputs |= curve_accounts(model, day, net_demand)
    if is_sampled(model):
        outputs |= standard_errors(model, day)
    if model.suppliers and model.cubature is None:
        surplus = model.capacity - commitment
        exhausted, residual_capacities = (surplus == 0).sum(axis=0), (surplus > 0).sum(axis=0)
        tied = ((surplus == surplus[:, None]) & (surplus > 0)).sum(
            axis=(0, 1)
        ) > residual_capacities
        kink, jump = kink | tied | (exhausted > 0), (residual_capacities == 1) & (exhausted > 0)
    return Settlement(outputs, notes=Group(_accuracy_notes(model)), kink=kink, jump=jump)


def _accuracy_notes(model: Model) -> dict[str, Any]:
    if model.cubature is None:
        return {}
    if model.cubature.sampled:
        return {_SAMPLED: True}
    return {_COARSE: model.width > model.cubature.size * model.demand.std}


def at_bids(model: Model, bids: Bids) -> dict[str, Array]:
    """The outputs where any bids clear, or NaN if they do not."""
    valid = can_clear(model, bids)
    model, bids = mask_gradient((model, bids), valid)
    day = bidding.outcome(model, bids, level_at(model, bids))
    expected = real_time.expected(model, day)
    if model.suppliers:
        # Alike bids get the values of the rule that `solve` uses, which has no derivative in a
        # single supplier's bid.
        shared = jax.lax.stop_gradient((model, day._replace(commitment=day.commitment[0])))
        same = replies.are_equal(bids.coefficient)
        expected = jax.tree.map(
            lambda own, exact: own + jax.lax.stop_gradient(jnp.where(same, exact - own, 0.0)),
            expected,
            real_time.expected(*shared),
        )
    return {
        name: jnp.where(valid, x, jnp.nan) for name, x in accounts(model, day, expected).items()
    }


def level_at(model: Model, bids: Bids) -> Array:
    level = bidding.clearing_level(model, bids.totals(model))
    if model.traders is not None or model.suppliers:
        return level
    pinned = conventional_only.follow(model, conventional_only.find(jax.lax.stop_gradient(model)))
    return jnp.where(is_pinned(model), pinned.cleared, level)


def best_replies(
    model: Model, bids: Bids, level: Array, everyone: bool
) -> tuple[Array, Array, Array, Array]:
    """Each player's best bid, its payoff at the old one, its gain, and the load's payment."""
    reply, best, now = replies.search(model, bids, level, everyone)
    if model.traders is None and not model.suppliers:
        # At a pinned price, every purchase up to the cleared quantity costs the same, and least.
        day = bidding.outcome(model, bids, level)
        reply_there = jnp.minimum(bids.load, day.cleared)
        paid = [
            -(day.price * load + real_time.expected(model, day._replace(load=load)).purchase)
            for load in (reply_there, bids.load)
        ]
        pinned = zip((reply_there, *paid), (reply, best, now), strict=True)
        reply, best, now = (jnp.where(is_pinned(model), new, old) for new, old in pinned)
    return reply, now, jnp.maximum(best - now, 0.0), -now[0]


def can_clear(model: Model, bids: Bids) -> Array:
    """Whether the bids are allowed, and leave demand at price zero."""
    finite = jnp.isfinite(bids.load + bids.intercept.sum() + bids.coefficient.sum())
    demanded = (bids.totals(model).intercept >= 0) | is_pinned(model)
    return finite & demanded & (bids.load >= 0) & (bids.coefficient >= 0).all()


def is_pinned(model: Model) -> Array:
    """Competitive traders with sloped bids hold the price whatever the load does."""
    return (model.traders is None) & (model.trader_slope > 0)


def is_sampled(model: Model) -> bool:
    return model.cubature is not None and model.cubature.sampled


#: The keys of `result.bids`, in the order of `Bids`. Roles without players have none.
BID_KEYS = ("load_day_ahead", "virtual_intercept", "bid_coefficient")


def as_group(bids: Bids) -> Group:
    return Group({key: x for key, x in zip(BID_KEYS, bids, strict=True) if x.size})


def from_group(bids: Group) -> Bids:
    return Bids(*(bids[key] if key in set(bids) else jnp.zeros(0) for key in BID_KEYS))
