"""Where the two-stage market is known to have no equilibrium, and what to tell the user."""

from enum import IntEnum

import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.markets.two_stage.parameters import Parameters


class Reason(IntEnum):
    NONE = 0
    TOO_FEW_FIRMS = 1
    MONOPOLY = 2
    REAL_TIME_MITIGATION = 3
    CHARGE_ON_PRICE_TAKERS = 4
    SMALL_CHARGE = 5
    SMALL_CHARGE_UNEQUAL = 6
    TOO_MANY_BUYERS = 7
    MITIGATED_UNEQUAL = 8
    CONVEX_PROFIT = 9
    NO_ROOT = 10


_WHY_A_CHARGE = (
    "A firm that sells less day-ahead is paid more in real time, so firms sell day-ahead only "
    "above the real-time price, while strategic loads buy day-ahead only below it plus the "
    "charge."
)
_OTHER_RULES = (
    'concept = "mirror" for the equilibrium that You et al. report, or bidding = "uniform" or '
    '"intercept"'
)
_NOT_PROVED = "No equilibrium was found, which with unequal costs does not prove that none exists."

MESSAGES = (
    "With fewer than three strategic firms, a firm that bids a slope gains from ever higher "
    'prices. Add firms, or try bidding = "intercept" or strategic = "loads".',
    "A lone strategic firm gains from ever higher prices, since demand is inelastic. Add a firm, "
    'or try strategic = "loads".',
    "With slope bids and real-time mitigation, firms sell day-ahead only above the real-time price "
    'and loads buy only below it. Try bidding = "intercept", or another mitigation.',
    "Under a spot charge, price-taking firms sell nothing in real time, where the price is then "
    'zero, and strategic loads exploit that. Try spot_charge = 0 or strategic = "all".',
    "With slope bids there is no subgame-perfect equilibrium unless the spot charge is above "
    f"{{0:.6g}}. {_WHY_A_CHARGE} Try spot_charge = {{1:.2g}}, {_OTHER_RULES}.",
    f"{_NOT_PROVED} The spot charge is probably too small: equal firms with the same total supply "
    f"need one above {{0:.6g}}. {_WHY_A_CHARGE} Try spot_charge = {{1:.2g}}, {_OTHER_RULES}.",
    "With slope bids and day-ahead mitigation, the loads want to buy all their demand or more "
    "day-ahead. Equal firms must outnumber loads and virtual bidders by at least three: add firms, "
    'or try bidding = "intercept".',
    f"{_NOT_PROVED} Under day-ahead mitigation the loads may want to buy all their demand or more "
    'day-ahead. Try more firms, fewer loads, or bidding = "intercept".',
    "The profit of the firm with cost {0:.6g} is convex in its own day-ahead bid, so it has no "
    "best bid. Try a slope_day_ahead below {1:.6g}.",
    f"{_NOT_PROVED} The conditions jump where a firm enters real time, and can step over zero "
    "there. A slightly different spot_charge often solves; a sweep over it shows where.",
)


def ruled_out(market: Parameters) -> Reason:
    """The reason, if the counts and choices alone leave no equilibrium."""
    if market.strategic_firms and market.firms == 1:
        return Reason.MONOPOLY
    if market.bidding != "intercept" and market.strategic_firms and market.firms < 3:
        return Reason.TOO_FEW_FIRMS
    if market.bidding == "slope" and market.mitigation == "real-time":
        return Reason.REAL_TIME_MITIGATION
    return Reason.NONE


def least_charge(market: Parameters) -> Array:
    """The spot charge at which equal slope bidders leave all demand to real time.

    Only above it do they have a subgame-perfect equilibrium. Unequal firms are replaced by equal
    ones with the same total supply.
    """
    firms, buyers = market.firms, market.buyers
    markup = (firms - 1) / (firms - 2)
    # In units of the competitive price and total demand, the real-time price there solves
    # (rise·price − offset)·((firms − 1)² + firms·price) = markup·(firms − 1)·price.
    rise, offset = (markup + 1) / markup, markup + 1 + markup / (buyers + 1)
    middle = rise * (firms - 1) ** 2 - offset * firms - markup * (firms - 1)
    product = offset * (firms - 1) ** 2
    price = 2 * product / (middle + jnp.sqrt(middle**2 + 4 * rise * firms * product))
    return 2 * (price / markup - 1) / market.supply_slope
