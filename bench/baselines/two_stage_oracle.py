"""A brute-force check of two-stage bids, in NumPy, written from the rules of the game alone."""

from types import SimpleNamespace

import numpy as np

_DEFAULTS = {
    "bidding": "slope",
    "strategic": "all",
    "concept": "subgame-perfect",
    "mitigation": "none",
    "virtual_bidders": 0,
    "spot_charge": 0.0,
    "cost_error": 0.0,
}


class Oracle(SimpleNamespace):
    """Takes the study keys. Arrays of bids have the firms first and trials last."""

    def __init__(self, **study):
        super().__init__(**_DEFAULTS | study)
        self.c = np.array(self.cost, float)[:, None]
        self.estimate = self.c + np.reshape(self.cost_error, (-1, 1))
        self.needs = np.append(self.demand, np.zeros(self.virtual_bidders))
        self.total, self.firms = self.needs.sum(), len(self.c)
        self.strategic_firms = self.strategic in ("generators", "all")

    def auction(self, bids, quantity, slope):
        if self.bidding == "intercept":
            price = (quantity + bids.sum(0)) / (self.firms * getattr(self, slope))
            return price, getattr(self, slope) * price - bids
        price = quantity / np.where(bids.any(0), bids.sum(0), np.inf)
        return price, bids * price

    def day_ahead(self, bids, bought):
        if self.mitigation == "day-ahead":
            price = bought / (1 / self.estimate).sum()
            return price, price / self.estimate
        return self.auction(bids, bought, "slope_day_ahead")

    def real_time(self, first, second, sold, left, play_again):
        """At the bids `second`, or at the equilibrium of the real-time game."""
        if self.mitigation == "real-time" or self.bidding == "uniform":
            slopes = first if self.bidding == "uniform" else 1 / self.estimate
            price = self.total / slopes.sum(0)
            return price, slopes * price - sold
        if not play_again or (self.bidding == "slope" and np.all(abs(left) < 1e-13 * self.total)):
            return self.auction(second, left, "slope_real_time")
        if self.bidding == "intercept":
            system = np.zeros((self.firms + 1, self.firms + 1))
            own = self.c[:, 0] + 1 / (self.slope_real_time * (self.firms - 1))
            system[:-1, :-1], system[:-1, -1], system[-1, :-1] = np.diag(own), -1, 1
            found = np.linalg.solve(system, np.vstack([-self.c * sold, left + 0 * sold[:1]]))
            return found[-1], found[:-1]
        entry = self.spot_charge * left / 2 + self.c * sold

        def shares(price):
            margin = np.maximum(price - entry, 0)
            middle = self.c * left + price + margin
            return 2 * margin / (middle + np.sqrt(middle**2 - 4 * self.c * left * margin))

        high = 2 * (entry + self.c * left).max(0)
        low = 1e-30 * high
        for _ in range(62):
            price = np.sqrt(low * high)
            short = shares(price).sum(0) < 1
            low, high = np.where(short, price, low), np.where(short, high, price)
        return price, left * shares(price)

    def profit(self, firm, first, second, bought, stage):
        left = self.total - bought
        price, sold = self.day_ahead(first, bought)
        mirror = self.concept == "mirror" and self.strategic == "all"
        later, added = self.real_time(first, second, sold, left, stage == 0 and not mirror)
        charge, output = self.spot_charge * left / 2, sold[firm] + added[firm]
        if stage == 0 and mirror:
            share = added[firm] / left
            later = (charge + self.c[firm] * output) * (1 - share) / (1 - 2 * share)
        return price * sold[firm] + (later - charge) * added[firm] - self.c[firm] * output**2 / 2

    def payment(self, need, own, first, second, bought):
        left = self.total - bought
        price, sold = self.day_ahead(first, bought)
        later, _ = self.real_time(first, second, sold, left, self.strategic_firms)
        return price * own + (later + self.spot_charge * left / 2) * (need - own)

    def gains(self, first, second, purchases):
        """What each strategic player gains at most: firms day-ahead, in real time, then buyers."""
        bids = [np.ones_like(self.c) if x is None else np.c_[x] for x in (first, second)]
        bought, found = np.sum(purchases), []
        skipped = {"day-ahead": 0, "real-time": 1}.get(self.mitigation, 2)
        stages = [s for s in (0, 1) if s != skipped and (s, self.bidding) != (1, "uniform")]
        for stage in stages * self.strategic_firms:
            for firm in range(self.firms):
                now = bids[stage][firm, 0]
                rivals = bids[stage].sum() - now

                def payoff(x, stage=stage, firm=firm, rivals=rivals):
                    moved = [np.repeat(b, len(x), 1) for b in bids]
                    moved[stage][firm] = x if self.bidding == "intercept" else rivals * x / (1 - x)
                    return self.profit(firm, *moved, bought, stage)

                if self.bidding == "intercept":
                    found.append(_parabola_gain(payoff, now, self.total))
                else:
                    found.append(_scan_gain(payoff, now / (now + rivals)) if rivals else 0.0)
        if self.strategic in ("loads", "all"):
            for need, now in zip(self.needs, purchases, strict=True):

                def saving(x, need=need, now=now):
                    total = x * self.total
                    return -self.payment(need, now + total - bought, *bids, total)

                if (self.bidding, self.strategic) == ("slope", "all"):
                    found.append(_scan_gain(saving, bought / self.total))
                else:
                    found.append(_parabola_gain(saving, bought / self.total, 1.0))
        return np.array(found)


def _parabola_gain(payoff, now, step):
    left, middle, right = payoff(now + step * np.array([-1.0, 0.0, 1.0]))
    bend = left + right - 2 * middle
    return np.inf if bend >= 0 else -((right - left) ** 2) / (8 * bend)


def _scan_gain(payoff, now):
    """A grid of 400 shares, then finer grids around the best."""
    near = np.geomspace(1e-6, 1, 100)
    grid = np.concatenate([now * (1 - near), now + (1 - now) * near, np.linspace(0, 1, 200)])
    grid, best = np.unique(np.clip(grid, 1e-9, 1 - 1e-9)), -np.inf
    for _ in range(3):
        *values, present = payoff(np.append(grid, now))
        top, best = int(np.argmax(values)), max(best, *values)
        grid = np.linspace(grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)], 41)
    return max(best - present, 0.0)
