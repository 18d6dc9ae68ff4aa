"""`conditions` with renewables, as each player's loss on one more MW.

At symmetric bids one supplier's own commitment enters through `symmetric.earnings_slope`, so no
expectation is taken over unequal commitments.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffmarket.markets.renewables import symmetric
from diffmarket.markets.renewables.model import DayAhead, Model
from diffmarket.solvers.elementwise import ratio, stack

#: The level of `Model.at_level`, each supplier's commitment, and the load's purchase.
Unknowns = Float[Array, "3 ..."]


class Corners(NamedTuple):
    """Which choices rest at zero. In an `idle` market nothing at all is traded day-ahead."""

    commitment: Array
    load: Array
    idle: Array


def day_ahead(model: Model, unknowns: Unknowns) -> DayAhead:
    level, commitment, load = unknowns
    price, conventional = model.at_level(level)
    cleared = conventional + model.suppliers * commitment
    return DayAhead(price, conventional, cleared, load, commitment)


def marginal_losses(model: Model, unknowns: Unknowns) -> Float[Array, "3 ..."]:
    """What a trader, a supplier and the load lose on one more MW, as shares of p + m.

    Without traders the first is virtual demand instead, as a share of the market's size.
    """
    day = day_ahead(model, unknowns)
    price, _, cleared, load, commitment = day
    count, traders, virtual_slope = model.suppliers, model.traders, model.virtual_slope

    conventional_slope = jnp.where(unknowns[0] >= 0, model.slope, 0.0)
    bid_slope = model.bid_exponent * commitment / price
    supply_slope = conventional_slope + count * bid_slope
    load_slope = supply_slope + virtual_slope

    def along(cleared_slope: Array) -> tuple[Array, Array, Array, Array]:
        path = DayAhead(
            jnp.ones_like(price), conventional_slope, cleared_slope, load_slope, bid_slope
        )
        at, change = jax.jvp(lambda day: symmetric.expected(model, day), (day,), (path,))
        return at.price, change.price, change.purchase, change.earnings

    # A buyer moves the cleared quantity along supply, and a supplier moves it along demand.
    paths = stack(supply_slope, -virtual_slope)
    real_time, price_change, purchase_change, earnings_change = jax.vmap(
        along, out_axes=(None, 0, 0, 0)
    )(paths)

    load_loss = price + ratio(load + purchase_change[0], load_slope, -real_time)

    # `earnings_change` has this supplier's commitment follow its old bid, as its rivals' do.
    own_slope = symmetric.earnings_slope(model, day)
    lost_sales = load_slope - bid_slope
    price_effect = commitment + earnings_change[1] - own_slope * bid_slope
    supplier_loss = ratio(price_effect, lost_sales) - price - own_slope

    scale = price + real_time
    trader_loss = (price - real_time) / scale
    if traders == 0:
        trader_loss = (cleared - load) / model.demand.size
    elif traders is not None:
        price_effect = (cleared - load) / traders * (1 - price_change[0])
        trader_loss += ratio(price_effect, load_slope - model.trader_slope) / scale
    return stack(trader_loss, supplier_loss / scale, load_loss / scale)


def residuals(unknowns: Unknowns, given: tuple[Model, Corners]) -> Float[Array, "3 ..."]:
    """The equations that hold at an equilibrium with these corners."""
    model, corners = given
    held = stack(corners.idle, corners.commitment, corners.load)
    return jnp.where(held, unknowns, marginal_losses(model, unknowns))
