"""The renewables market in NumPy and SciPy, as fast as they allow. Demand is normal."""

import math

import numpy as np
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, root
from scipy.special import ndtr

ROOT_TWO_PI = math.sqrt(2 * math.pi)


def without_renewables(slope, min_price, exponent, mean, std, traders, trader_slope, near):
    """The day-ahead price, m, the load's purchase and x; bracketed tightly around `near`."""
    inverse, scale = 1 / exponent, 1 / (std * ROOT_TWO_PI)

    def weighted_price(demand):
        price = min_price + (demand / slope) ** inverse
        return price * scale * math.exp(-0.5 * ((demand - mean) / std) ** 2)

    def state(cleared):
        markup = (cleared / slope) ** inverse
        supply_slope = exponent * cleared / markup
        gap = cleared / ((traders + 1) * supply_slope + traders**2 * trader_slope)
        return min_price + markup, supply_slope, gap

    def condition(cleared):
        price, _, gap = state(cleared)
        return quad(weighted_price, cleared, mean + 8 * std, epsrel=1e-9)[0] - price - gap

    try:
        cleared = brentq(condition, 0.99 * near, 1.01 * near, rtol=1e-10)
    except ValueError:
        cleared = brentq(condition, 1e-6 * mean, mean + 8 * std, rtol=1e-10)
    price, supply_slope, gap = state(cleared)
    impact = weighted_price(cleared) * supply_slope
    virtual = traders * gap * (supply_slope + (traders - 1) * trader_slope) / (1 + impact)
    return price, price + gap, cleared - virtual, cleared


def real_time(rooms, slope, threshold, net_demands, rtol=1e-8):
    """The price at each net demand and where each supplier runs out, by integrating the ODE.

    Two rooms at least must be positive. The variable is the logarithm of the price.
    """
    ordered = np.sort(rooms)
    *lower, second, largest = [0.0, *ordered[ordered > 0]]
    last, top = max(threshold, largest / slope), max(threshold, second / slope)
    run_out, pieces = {0.0: 0.0, largest: last, second: top}, []
    at, supply = math.log(top), second
    floor = at - 60
    for rivals, bottom in enumerate(reversed(lower), 1):

        def reached(_, supply, bottom=bottom):
            return supply[0] - max(bottom, min(d for d in net_demands if d > 0) / len(rooms))

        def ran_out(_, supply, bottom=bottom):
            return supply[0] - bottom

        event = ran_out if bottom else reached
        event.terminal = True
        for rival_slope, end in (slope, math.log(threshold)), (0.0, floor * rivals):
            if at <= end or event(at, [supply]) <= 0:
                continue
            found = solve_ivp(
                lambda u, s, k=rival_slope, n=rivals: (s - k * math.exp(u)) / n,
                (at, end),
                [supply],
                "DOP853",
                dense_output=True,
                events=event,
                rtol=rtol,
                atol=0.0,
            )
            pieces.append((found.t[-1], at, found.sol))
            at, supply = found.t[-1], found.y[0, -1]
            if found.status:
                break
        if bottom:
            run_out[bottom] = math.exp(at)

    def excess(u, solution, net_demand):
        extra = slope * max(math.exp(u) - threshold, 0.0)
        return np.minimum(solution(u)[0], ordered).sum() + extra - net_demand

    def price(net_demand):
        left = net_demand - ordered[:-1].sum()
        if net_demand <= 0:
            return 0.0
        if left > second + slope * (top - threshold):
            stretch = min(max((left + slope * threshold) / (2 * slope), top), last)
            return max(stretch, threshold + (left - largest) / slope)
        for low, high, solution in pieces:
            if excess(low, solution, net_demand) <= 0:
                return math.exp(brentq(excess, low, high, (solution, net_demand), xtol=rtol))
        return math.exp(pieces[-1][0])

    return [price(d) for d in net_demands], [run_out[room] for room in rooms]


class TwoSuppliers:
    """Two suppliers and competitive traders, with the same reductions that diffmarket makes.

    Demand and the larger room are integrated in closed form wherever the curve is straight. The
    four shifted payoffs behind the conditions share one vectorised call.
    """

    def __init__(self, nodes):
        self.unit, self.weights = self._gauss(nodes)
        self.arc_unit, self.arc_weights = self._gauss(16)
        self.four = np.array([-2.0, -1.0, 1.0, 2.0])
        self.lagrange = np.linalg.inv(np.vander(self.four, increasing=True))

    def solve(self, slope, min_price, mean, std, high, start):
        """The price, each commitment and the load's purchase, with capacities on [0, high]."""
        self.slope, self.min_price, self.high = slope, min_price, high
        self.mean, self.std = mean, std
        found = root(self._conditions, start, method="hybr", tol=1e-7)
        assert np.abs(found.fun).max() < 1e-5, found.message
        return found.x

    @staticmethod
    def _gauss(count):
        nodes, weights = np.polynomial.legendre.leggauss(count)
        return (nodes + 1) / 2, weights / 2

    def _conditions(self, unknowns):
        price, commitment, load = unknowns
        step, bid_slope = 1e-4 * price, commitment / price
        supply_slope = self.slope + 2 * bid_slope
        moved = step * np.array([1.0, -1.0, 1.0, -1.0])
        bought = moved * supply_slope * np.array([1, 1, 0, 0])
        cleared = self.slope * (price - self.min_price) + 2 * commitment
        real_time, purchase, earnings = self._expected(
            *(x[:, None] for x in (price + moved, commitment + bid_slope * moved)),
            *(x[:, None] for x in (cleared + bought, load + bought)),
        )
        own_slope = self._own_slope(price, commitment, cleared)
        price_effect = commitment + (earnings[2] - earnings[3]) / (2 * step) - own_slope * bid_slope
        return [
            price - real_time.mean(),
            price_effect / (supply_slope - bid_slope) - price - own_slope,
            price + (load + (purchase[0] - purchase[1]) / (2 * step)) / supply_slope,
        ]

    def _smaller(self, price, commitment):
        """Nodes for the smaller surplus: short, and below and above k p; and their weights."""
        most = self.high - commitment
        bend = np.minimum(self.slope * price, most)
        bands = (-commitment, 0 * most), (0 * most, bend), (bend, most)
        nodes = [a + (b - a) * self.unit for a, b in bands]
        return nodes, [(b - a) * self.weights / self.high**2 for a, b in bands], most

    def _expected(self, price, commitment, cleared, load):
        (short, low, high), weights, most = self._smaller(price, commitment)
        zero = 0 * short
        smaller = np.hstack([short, short, low, high])
        start = np.hstack([zero - commitment, zero, low, high])
        end = np.hstack([zero, zero + most, zero + most, zero + most])
        weight = np.hstack([weights[0], *(2 * w for w in weights)])
        given = price, cleared, load, smaller, start, end, end - start
        real_time, purchase, larger, forgone = self._over_demand(*given)
        earnings = larger - forgone / 2 + np.minimum(smaller, 0) * real_time / 2
        return [(weight * x).sum(axis=-1) for x in (real_time, purchase, earnings)]

    def _own_slope(self, price, commitment, cleared):
        nodes, weights, most = self._smaller(price, commitment)
        smaller = np.hstack([-commitment, *nodes])
        start, end, mass = (np.full_like(smaller, x) for x in (most, most, 1.0))
        start[0], mass[0] = -commitment, self.high
        real_time, _, larger, _ = self._over_demand(price, cleared, 0.0, smaller, start, end, mass)
        return -commitment * real_time[0] / self.high**2 - np.hstack(weights) @ larger[1:]

    def _over_demand(self, price, cleared, load, smaller, low, high, mass):
        slope, room = self.slope, np.maximum(smaller, 0.0)
        reach, rivalry = slope * price, smaller > 0
        origin, top = cleared + smaller - room, np.maximum(room, reach)
        depth, bend = np.log(reach / top), np.where(rivalry, top, np.inf)
        knee, zero = np.where(room > reach, reach * (1 - depth), room), 0 * room
        # Pieces: shared, the arc, two before the larger room can run out, two after, the tail.
        sale = np.stack(
            [
                zero,
                zero,
                np.minimum(room, low),
                np.minimum(low, bend),
                low,
                np.clip(bend, low, high),
                high,
            ]
        )
        edges = room + top - reach + sale + np.maximum(sale - bend, 0.0)
        edges[0], edges[1] = 0.0, 2 * knee
        edges += origin
        both = np.stack([edges, np.maximum(edges, load)])
        z = (both - self.mean) / self.std
        tail, density = ndtr(-z), np.exp(-z * z / 2) / ROOT_TWO_PI
        moments = np.stack([tail, density, tail + z * density, (z * z + 2) * density])
        moments[:, :, :-1] -= moments[:, :, 1:].copy()
        weight = np.tensordot(self.lagrange, moments, (0, 0))

        shape = (-1,) + (1,) * room.ndim
        demand = (self.mean + self.std * self.four).reshape(-1, 1, *shape[1:])
        sale = sale + np.reshape([0.5, 0, 1, 0.5, 1, 0.5, 0], shape) * (demand - edges)
        free_price = sale / slope
        free_price[:, 0] = sale[:, 0] * rivalry * price / np.maximum(knee, 1e-9)
        free_price[:, 2] = free_price[:, 4] = rivalry * price
        spent = sale - low
        full = spent.copy()
        full[:, :4], full[:, 6] = 0.0, mass
        mean = low + spent / 2
        full_price = price + (demand - origin - room - mean) / slope
        free = (mass - full) * free_price
        paid = free + full * full_price
        sales = weight[:, 0] * (free * sale + full * (mean * full_price - spent**2 / (12 * slope)))
        real_time = (weight[:, 0] * paid).sum(axis=0)
        purchase = (weight[:, 1] * paid * (demand - load)).sum(axis=(0, 1))
        upper = real_time[2:].sum(axis=0)
        forgone = sales[:, 2:].sum(axis=(0, 1)) - room * upper
        totals = [real_time[0] + upper, purchase, sales.sum(axis=(0, 1)), forgone]

        # Arcs, for the last band only. Demand is wide here, and exceeds the load's purchase.
        arc = (..., slice(-len(self.unit), None), None)
        level = depth[arc] * self.arc_unit
        sold = top[arc] * np.exp(level)
        supply = sold * (1 - level)
        demand = (origin - reach)[arc] + 2 * supply + sold
        density = np.exp(-0.5 * ((demand - self.mean) / self.std) ** 2)
        scale = -depth[arc] * mass[arc] / (slope * self.std * ROOT_TWO_PI)
        paid = scale * self.arc_weights * (2 * supply - sold) * density * sold
        terms = paid, paid * (demand - np.asarray(load)[..., None]), paid * supply
        for total, term in zip(totals, terms, strict=False):
            total[arc[:2]] += term.sum(axis=-1)
        return totals
