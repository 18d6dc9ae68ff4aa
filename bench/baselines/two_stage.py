"""The two-stage market with slope bids and everyone strategic, by `scipy.optimize.root`.

The conditions are derived by hand and reduced as far as they go: the real-time shares are explicit
and the day-ahead price is eliminated. For a few firms plain Python floats beat NumPy twice over.
"""

from contextlib import suppress
from math import sqrt

import numpy as np
from scipy.optimize import root


def evaluate(unknowns, cost, demand, buyers, charge, mirror=False):
    """The residuals and the day-ahead price, at day-ahead sales followed by a real-time price."""
    *sold, later = unknowns
    bought = sum(sold)
    left = demand - bought
    fee = charge * left / 2
    firms, shares, response, shrink, relief = [], 0.0, 0.0, 0.0, 0.0
    for c, q in zip(cost, sold, strict=True):
        margin = later - fee - c * q
        share = give = 0.0
        if margin > 0:
            middle = c * left + later + margin
            radical = sqrt(abs(middle * middle - 4 * c * left * margin))
            share = 2 * margin / (middle + radical)
            give = (1 - share) / radical
        discount = (1 - 2 * share) / (1 - share)
        shares += share
        response += discount * give
        shrink += c * give * q
        relief += give * (c * share + charge / 2)
        firms.append((c, q, left * share, give, discount))
    response = response or 1e-300
    relief = (shrink / bought - relief) / response - charge / 2
    price = (buyers * (later + fee) - relief * left) / (buyers + 1)
    residuals = []
    for c, q, added, give, discount in firms:
        marginal = c * (q + added)
        if mirror:
            spillover = c * added / discount
        else:
            effect = (c * give * bought - shrink) / ((bought - q) * response)
            spillover = added * effect
            spillover += (later - fee - marginal) * left * give * (discount * effect - c)
        residuals.append(price * (bought - 2 * q) / (bought - q) - marginal + spillover)
    residuals.append((shares - 1) * later)
    return residuals, price


def _residuals(unknowns, *market):
    return evaluate(unknowns.tolist(), *market)[0]


def guess(cost, demand, early=0.8):
    """A start with the share `early` of the competitive outputs sold day-ahead."""
    supply = 1 / np.asarray(cost)
    markup = (len(supply) - 1) / (len(supply) - 2)
    return np.append(early * demand * supply / supply.sum(), markup * demand / supply.sum())


def solve(start, cost, demand, buyers, charge, mirror=False):
    """The unknowns, and the day-ahead and real-time prices. All are NaN if the solver fails."""
    market = (cost, demand, buyers, charge, mirror)
    with suppress(ZeroDivisionError):
        found = root(_residuals, start, args=market, method="hybr")
        if found.success:
            return found.x, evaluate(found.x.tolist(), *market)[1], found.x[-1]
    return np.full(len(start), np.nan), np.nan, np.nan
