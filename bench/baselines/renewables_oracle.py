"""Payoffs of the renewables market by brute force in NumPy, sharing no method with diffmarket.

The real-time curve is cut into chords, whose expectations are exact, and the error of the chords
is extrapolated away. Every capacity is integrated numerically. A study is a dict of study keys.
"""

import functools
import math

import numpy as np
from scipy.special import ndtr


def tail_moments(demand, level):
    """E[(D - mean)ⁿ; D > level] for n = 0, 1, 2."""
    z = (level - demand["mean"]) / demand["std"]
    if demand["distribution"] == "uniform":
        end = math.sqrt(3)
        z = np.clip(z, -end, end)
        found = [(end**n - z**n) / (2 * end * n) for n in (1, 2, 3)]
    else:
        z = np.clip(z, -38, 38)
        tail, density = ndtr(-z), np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        found = [tail, density, tail + z * density]
    return np.array([x * demand["std"] ** n for n, x in enumerate(found)])


def _curve(rooms, slope, threshold, chords):
    """Vertices (z, S) from the top down, for sorted rooms of shape (suppliers, outcomes)."""
    count, unit = len(rooms), np.linspace(0, 1, chords + 1)[1:, None]
    rivalry, largest, supply = rooms[-2] > 0, rooms[-1], rooms[-2]
    price = np.maximum(threshold, supply / slope)
    last = np.where(rivalry, np.maximum(threshold, largest / slope), threshold)
    step_end = np.where(rivalry, np.clip(slope * threshold, supply, largest), largest)
    prices = [np.stack([last, price, rivalry * price, rivalry * price])]
    supplies = [np.stack([largest, step_end, step_end, supply])]
    for rivals in range(1, count):
        bottom = rooms[count - rivals - 2] if rivals < count - 1 else 0 * supply

        def arc(t, n=rivals, start=supply, reach=slope * price):
            if n == 1:
                return t * (start - reach * np.log(t))
            return (start + reach / (n - 1)) * t ** (1 / n) - reach * t / (n - 1)

        low = np.divide(threshold, price, where=price > threshold, out=np.ones_like(price))
        high = np.ones_like(low)
        for _ in range(50 if bottom.any() else 0):
            middle = (low + high) / 2
            short = arc(middle) < bottom
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        prices.append(price * low**unit)
        supplies.append(arc(low**unit))
        price, supply = prices[-1][-1], supplies[-1][-1]
        supplies.append(
            supply + (np.minimum(bottom, supply) - supply) * unit[-1 if count == 2 else 0 :]
        )
        prices.append(price * (supplies[-1] / np.maximum(supply, 1e-300)) ** rivals)
        price, supply = prices[-1][-1], bottom
    prices, supplies = np.concatenate(prices), np.concatenate(supplies)
    prices[3:] *= rivalry
    return prices[::-1], supplies[::-1]


def _on_chords(study, threshold, cleared, load, surplus, chords):
    slope, demand = study["conventional_slope"], study["demand"]
    rooms = np.maximum(surplus, 0.0)
    price, supply = _curve(np.sort(rooms, axis=0), slope, threshold, chords)
    sold = np.minimum(supply, rooms[:, None])
    shortfall = rooms - surplus
    level = cleared - shortfall.sum(axis=0) + sold.sum(axis=0)
    level += slope * np.maximum(price - threshold, 0.0)
    length = np.diff(level, axis=0)
    length = np.where(length > 1e-9 * demand["std"], length, np.inf)

    def line(values, last):
        """Each chord's value at mean demand and its slope; the last runs to infinity."""
        rise = np.diff(values, axis=-2) / length
        rise = np.concatenate([rise, np.full_like(rise[..., :1, :], last)], axis=-2)
        return values + rise * (demand["mean"] - level), rise

    def product(level, first, second):
        moments = -np.diff(tail_moments(demand, level), axis=1, append=0.0)
        (a, b), (c, d) = first, second
        return (a * c * moments[0] + (a * d + b * c) * moments[1] + b * d * moments[2]).sum(axis=-2)

    z = line(price, 1 / slope)
    purchase = product(np.maximum(level, load), z, (demand["mean"] - load, 1.0))
    sales, rise = line(sold, 0.0)
    factors = np.concatenate([sales - shortfall[:, None], np.ones_like(sales[:1])])
    *earnings, real_time = product(level, z, (factors, np.concatenate([rise, 0 * rise[:1]])))
    return np.array([real_time, purchase, *earnings])


def _outcomes(capacity, commitment, reach, nodes):
    """Surpluses and weights: nested Gauss panels, cut at zero, at k p and at every tie."""
    unit, weights = _gauss(nodes)
    least, most = capacity["low"] - commitment, capacity["high"] - commitment
    chosen, weight = np.zeros((0, 1)), np.ones(1)
    for i in range(len(commitment)):
        fixed = np.array([0.0, reach, *least[i:], *most[i:]])
        cuts = np.vstack([np.repeat(fixed[:, None], len(weight), 1), np.maximum(chosen, 0.0)])
        edges = np.sort(np.clip(cuts, least[i], most[i]), axis=0)
        panel, outer = np.nonzero(np.diff(edges, axis=0))
        start, length = edges[panel, outer], np.diff(edges, axis=0)[panel, outer]
        own = (start[:, None] + length[:, None] * unit).ravel()
        weight = np.outer(weight[outer] * length / (most[i] - least[i]), weights).ravel()
        chosen = np.vstack([np.repeat(chosen[:, outer], nodes, axis=1), own])
    return chosen, weight


def payoffs(study, price, commitment, load, nodes=12, chords=8, capacities=None):
    """m, the load's payment and each supplier's profit, at a day-ahead outcome.

    `capacities`, of shape (suppliers, outcomes), replaces the uniform law by equally likely ones.
    """
    slope, least_price = study["conventional_slope"], study.get("conventional_min_price", 0.0)
    commitment, threshold = np.asarray(commitment, float), max(price, least_price)
    cleared = slope * (threshold - least_price) + commitment.sum()
    if capacities is None:
        surplus, weight = _outcomes(study["capacity"], commitment, slope * threshold, nodes)
    else:
        surplus = capacities - commitment[:, None]
        weight = np.full(surplus.shape[1], 1 / surplus.shape[1])
    blocks = [slice(start, start + 2048) for start in range(0, len(weight), 2048)]  # for memory
    coarse, fine = (
        sum(
            _on_chords(study, threshold, cleared, load, surplus[:, i], n) @ weight[i]
            for i in blocks
        )
        for n in (chords, 2 * chords)
    )
    real_time, purchase, *earnings = (4 * fine - coarse) / 3
    return real_time, price * load + purchase, price * commitment + earnings


def moved(study, price, commitment, new_price):
    """Each supplier's sale at another price under the old bids, and the excess supply there."""
    count, least_price = study["renewable_suppliers"], study.get("conventional_min_price", 0.0)
    sales = np.full(count, commitment * (new_price / price) ** study.get("bid_exponent", 1.0))
    excess = study["conventional_slope"] * (max(new_price, least_price) - max(price, least_price))
    excess += trader_count(study) * study.get("virtual_slope", 0.0) * (new_price - price)
    return sales, excess + sales.sum() - count * commitment


def deviation(study, price, commitment, load, player, new_price, **rule):
    """The payoff of "load", "trader" or "supplier" if it alone moves the clearing price.

    Suppliers and traders start alike. It is minus infinity where the move is not allowed.
    """
    sales, excess = moved(study, price, commitment, new_price)
    if player == "trader":
        markup = max(price - study.get("conventional_min_price", 0.0), 0.0)
        virtual = study["conventional_slope"] * markup + len(sales) * commitment - load
        position = virtual / trader_count(study) + excess
        position -= study.get("virtual_slope", 0.0) * (new_price - price)
        return (payoffs(study, new_price, sales, load, **rule)[0] - new_price) * position
    if player == "load":
        load += excess
    else:
        sales[0] -= excess
    if min(load, sales[0]) < -1e-12 * study["demand"]["mean"]:
        return -np.inf
    _, payment, profit = payoffs(study, new_price, sales, load, **rule)
    return -payment if player == "load" else profit[0]


def trader_count(study):
    """How many traders are strategic."""
    traders = study.get("virtual_bidders", 0)
    return 0 if traders == "competitive" else traders


def conventional_price(study, output):
    """P(x)."""
    power = 1 / study.get("conventional_exponent", 1.0)
    return study.get("conventional_min_price", 0) + (output / study["conventional_slope"]) ** power


def conventional_payoffs(study, price, cleared, load):
    """m and the load's payment without renewables, for arrays of day-ahead outcomes."""
    demand, (unit, weights) = study["demand"], _gauss(96)
    is_normal = demand["distribution"] == "normal"
    low, high = (-9, 13) if is_normal else (-math.sqrt(3), math.sqrt(3))

    def terms(level):
        start = np.clip((np.asarray(level)[..., None] - demand["mean"]) / demand["std"], low, high)
        z = start + (high - start) * unit
        density = np.exp(-z * z / 2) / math.sqrt(2 * math.pi) if is_normal else 1 / (high - low)
        output = np.maximum(demand["mean"] + demand["std"] * z, 0.0)
        return output, (high - start) * weights * density * conventional_price(study, output)

    output, paid = terms(np.maximum(cleared, load))
    purchase = (paid * (output - np.asarray(load)[..., None])).sum(axis=-1)
    return terms(cleared)[1].sum(axis=-1), price * load + purchase


@functools.cache
def _gauss(nodes):
    unit, weights = np.polynomial.legendre.leggauss(nodes)
    return (unit + 1) / 2, weights / 2
