"""The two-stage market with slope bids and everyone strategic, by `scipy.optimize.root`.

The conditions are derived by hand and reduced as far as they go: the real-time shares are explicit
and the day-ahead price is eliminated. For a few firms plain Python floats beat NumPy twice over.
"""

from contextlib import suppress
from math import sqrt

import numpy as np
from scipy.optimize import root

from bench.baselines.continuation import along, is_lone_peak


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


def along_row(start, costs, demand, buyers, charge):
    """The unknowns at each list of costs, which are evenly spaced."""
    market = {"demand": demand, "buyers": buyers, "charge": charge}
    return along([lambda x, c=c: evaluate(x.tolist(), c, **market)[0] for c in costs], start)


_AWAY = np.r_[1e-4, 7e-4, np.geomspace(2e-6, 0.1, 18)[11:-1], np.linspace(0.1, 1, 15)]
_ENDS = np.array([[1e-9], [1 - 1e-9]])


def stands(unknowns, price, cost, loads, charge):
    """The search of diffmarket's first pass, in NumPy: whether every payoff falls at every trial.

    Arrays run over the firms, those who deviate, the two directions and the trials.
    """
    c, sold, demand = np.array(cost)[:, None, None], unknowns[:-1, None, None], sum(loads)
    bought, firms = sold.sum(), len(cost)
    away = np.append(0.0, _AWAY)
    own = sold + (_ENDS * bought - sold) * away
    total = bought + (_ENDS * demand - bought) * away
    shrink = np.vstack([(bought - own) / (bought - sold), [total / bought]])
    left = np.vstack([np.full(own.shape, demand - bought), [demand - total]])
    positions = sold[:, None] * shrink
    positions[np.arange(firms), np.arange(firms)] = own
    entry, steep = charge * left / 2 + c[:, None] * positions, c[:, None] * left
    later = ((entry + steep / firms) / c[:, None]).sum(0)
    later *= unknowns[-1] / later[0, 0, 0]
    lowest = entry.min(0) * (1 + 1e-9) + 1e-9
    for _ in range(20):
        later = np.maximum(later, lowest)
        margin = np.maximum(later - entry, 0.0)
        middle = steep + later + margin
        radical = np.sqrt(middle * middle - 4 * steep * margin)
        share = 2 * margin / (middle + radical)
        step = (share.sum(0) - 1) / ((margin > 0) * (1 - 2 * share) / radical).sum(0) / later
        if (abs(step) <= 1e-2 * away**2 + 1e-13).all():
            break
        later /= np.maximum(1 + step, 0.5)
    else:
        return False
    added, fee = share[np.arange(firms), np.arange(firms)] * left[:-1], charge * left / 2
    profit = price * shrink[:-1] * own + (later - fee)[:-1] * added - c * (own + added) ** 2 / 2
    gross, needs = later[-1] + fee[-1], np.array(loads)[:, None, None]
    relief = (len(loads) * (gross[0, 0] - price) - price) / (demand - bought)
    now = (gross[0, 0] - price - relief * needs) / (price / bought - relief)
    payment = gross * needs + (price * shrink[-1] - gross) * (now + total - bought)
    payoffs = np.vstack([profit, -payment])
    return is_lone_peak(payoffs[..., :1] - payoffs[..., 1:])
