"""The market without renewables: the real-time price is P(D) if demand exceeds x, else zero."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from diffmarket.markets.renewables.model import DayAhead, Expected, Model
from diffmarket.solvers.cubature import gauss
from diffmarket.solvers.elementwise import leading, ratio, within
from diffmarket.solvers.implicit import implicit, with_derivatives_of
from diffmarket.solvers.newton import increasing_root, undamped_newton
from diffmarket.solvers.tangents import directional, moving_leaves, with_slopes

_NODES = 40
_REACH = 7.0


def expected(model: Model, day: DayAhead, load_within_cleared: bool = False) -> Expected:
    """Real time in expectation. In an equilibrium the load buys no more than is cleared."""
    cleared, load, exponent = day.cleared, day.load, model.exponent
    price, spending = _price_moments(model, cleared)
    balance = purchase = spending - load * price
    if not load_within_cleared:
        tail_price, tail_spending = _price_moments(model, jnp.where(load > cleared, load, cleared))
        purchase = tail_spending - load * tail_price

    def cost(output: Array, value: Array) -> Array:
        """The area under the supply curve, from x and x P(x), in which it is linear."""
        return (model.min_price * output + exponent * value) / (1 + exponent)

    demand, zero = model.demand, jnp.zeros_like(cleared)
    tail = demand.above(cleared)
    committed = cost(cleared, cleared * day.threshold(model))
    return Expected(
        price=price,
        purchase=purchase,
        unrefunded=purchase - balance,
        conventional_revenue=spending - cleared * price,
        scheduled_cost=(1 - tail.mass) * committed + cost(tail.product(demand.mean), spending),
        production_cost=cost(*_with_all_demand(model, zero)),
        earnings=zero,
    )


def _with_all_demand(model: Model, zero: Array) -> tuple[Array, Array]:
    """E[D⁺] and E[D⁺ P(D)]: any surplus is curtailed, so what is produced is what is demanded."""
    return model.demand.above(zero).product(model.demand.mean), _price_moments(model, zero)[1]


def find(model: Model) -> Array:
    """The cleared quantity. It is 0 if nobody would pay conventional supply's minimum price."""
    zero = jnp.zeros(())
    trades = _price_moments(model, zero)[0] > model.min_price
    highest = jnp.where(trades, _support(model)[1], 0.0)
    start = model.demand.mean / 2
    return increasing_root(lambda x: _excess_cost(x, model), zero, highest, start, 1e-13, 200)


def refine(model: Model, start: Array) -> tuple[Array, Array]:
    """The cleared quantity by Newton's method, and where it converged."""

    def advance(cleared: Array) -> tuple[Array, Array]:
        value, slope = _excess_cost(cleared, model)
        step = -value / slope
        return cleared + step, abs(step) / cleared

    start = jnp.where(start > 0, start, model.demand.mean / 2)
    cleared, converged = undamped_newton(advance, start, 1e-7)
    return cleared, converged & (cleared > 0)


def follow(model: Model, cleared: Array) -> DayAhead:
    """The equilibrium at the cleared quantity that was found, with its derivatives."""
    trades, traders = cleared > 0, model.traders
    cleared = implicit(
        lambda x, model: _excess_cost(x, model)[0],
        jnp.where(trades, cleared, model.demand.mean),
        model,
        lambda x, model, change: change / _excess_cost(x, model)[1],
    )
    markup = model.markup(cleared)
    price, price_slope = model.min_price + markup, markup / (model.exponent * cleared)
    impact = price * model.demand.density(cleared) / price_slope  # -dm/dp
    share: Array | float = 1.0
    if traders is not None:
        rivalry = model.trader_slope * price_slope
        share = traders * (1 + (traders - 1) * rivalry) / (traders + 1 + traders**2 * rivalry)
    load = cleared * ((impact + (1 - share)) / (1 + impact))
    cleared, load = jnp.where(trades, cleared, 0.0), jnp.where(trades, load, 0.0)
    return DayAhead(jnp.where(trades, price, model.min_price), cleared, cleared, load, 0 * load)


def _excess_cost(cleared: Array, model: Model) -> tuple[Array, Array]:
    """P(x) + x / ((Nv + 1) C' + Nv² β) - m(x), which rises in x, and its slope."""
    markup, traders = model.markup(cleared), model.traders
    price, price_slope = model.min_price + markup, ratio(markup, model.exponent * cleared)
    value = price - _price_moments(model, cleared)[0]
    slope = price_slope + price * model.demand.density(cleared)
    if traders is None:
        return value, slope
    rivalry = traders**2 * model.trader_slope * price_slope
    share = 1 / (traders + 1 + rivalry)
    gap_slope = price_slope * share * share * ((traders + 1) / model.exponent + rivalry)
    return value + cleared * price_slope * share, slope + gap_slope


def _price_moments(model: Model, level: Array) -> tuple[Array, Array]:
    """E[P(D); D > level] and E[D P(D); D > level]."""
    tail, mean = model.demand.above(level), model.demand.mean
    markup, weighted = _markup_moments(model, level)
    return model.min_price * tail.mass + markup, model.min_price * tail.product(mean) + weighted


@jax.custom_jvp
def _markup_moments(model: Model, level: Array) -> tuple[Array, Array]:
    """The same for P(D) - p0. Linear supply has a closed form, but not its derivative in η."""
    shape = jnp.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves((model, level))))
    level = jnp.broadcast_to(level, shape)
    return jax.lax.cond((model.exponent == 1).all(), _closed_form, _integrated, model, level)


@partial(_markup_moments.defjvp, symbolic_zeros=True)
def _markup_moments_jvp(primals: Any, tangents: Any) -> Any:
    value, moving = _markup_moments(*primals), moving_leaves(tangents)
    if not isinstance(tangents[0].exponent, SymbolicZero):
        return value, directional(lambda given: _integrated(*given), primals, tangents)

    def slopes(moments: Callable[..., Any], given: Any) -> tuple[Array, Array]:
        given = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, value[0].shape), given)
        return with_slopes(lambda moved: moments(*moved), given, list(moving))[1]

    # A later derivative of the slopes may still be in η, so it is that of the integral's.
    general, is_linear = partial(slopes, _integrated), (primals[0].exponent == 1).all()
    fixed = jax.lax.stop_gradient(primals)
    found = jax.lax.cond(is_linear, partial(slopes, _closed_form), general, fixed)
    found = with_derivatives_of(lambda given, _: general(given), found, primals, ())
    return value, tuple(sum(map(jnp.multiply, own, moving.values())) for own in found)


def _closed_form(model: Model, level: Array) -> tuple[Array, Array]:
    tail, mean = model.demand.above(level), model.demand.mean
    return tail.product(mean) / model.slope, tail.product(mean, mean) / model.slope


def _integrated(model: Model, level: Array) -> tuple[Array, Array]:
    lowest, highest = _support(model)
    start = within(level, lowest, highest)
    unit, weights = (leading(x, max(start.ndim, model.slope.ndim)) for x in gauss(_NODES))
    demand = start + (highest - start) * unit
    terms = weights * model.markup(demand) * model.demand.density_inside(demand)
    return (highest - start) * terms.sum(axis=0), (highest - start) * (terms * demand).sum(axis=0)


def _support(model: Model) -> tuple[Array, Array]:
    """The demands that matter. A steep P(D) moves the weight of the normal distribution upwards."""
    demand = model.demand
    lowest, highest = demand.support(_REACH)
    if demand.is_normal:
        peak = jnp.sqrt(demand.mean**2 / 4 + demand.std**2 * (1 + 1 / model.exponent))
        highest = highest + peak - demand.mean / 2
    return lowest, highest
