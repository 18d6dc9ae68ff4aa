"""An independent judge of the flexible market, for normal laws and samples: NumPy and SciPy only.

It clears the market afresh at every slope that it tries, on a far denser grid than diffmarket's.
"""

import numpy as np
from scipy.optimize import root
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr

FRACTIONS = np.concatenate([np.geomspace(1e-6, 0.02, 40), np.linspace(0.02, 1, 150)[1:]])
NEARBY = 1 + np.outer([-1, 1], np.geomspace(1e-5, 0.1, 25)).ravel()


def random_study(random, family, extreme):
    """`family` is the numbers of inflexible firms, flexible firms and samples, and the policy."""
    inflexible, flexible, samples, policy = family

    def spread(low, high, size=None):
        return np.exp(random.uniform(np.log(low), np.log(high), size))

    load = spread(1e-3, 1e7) if extreme else spread(500, 50_000)
    price = spread(1e-3, 1e6) if extreme else spread(20, 200)
    unit, width = price / load, 100 if extreme else 2
    load_std = load * (spread(1e-4, 1) if extreme else spread(0.03, 0.25))
    wind = load * random.uniform(0, 1.2 if extreme else 0.6)
    study = {
        "policy": policy,
        "inflexible_cost": 4 * unit * spread(1 / width, width, inflexible),
        "flexible_cost": 10 * unit * spread(1 / width, width, flexible),
        "oversupply_penalty": 5 * unit * spread(1 / width**1.5, width**1.5),
        "oversupply_penalty_linear": price
        * spread(0.01, 10 if extreme else 0.5)
        * random.integers(2),
        "subsidy": price * spread(0.01, 10 if extreme else 0.5) * random.integers(2),
    }
    if not samples:
        wind_std = wind * (spread(1e-4, 0.5) if extreme else spread(0.1, 0.35))
        return study | {
            "demand": {"distribution": "normal", "mean": load, "std": load_std},
            "wind": {"distribution": "normal", "mean": wind, "std": wind_std},
            "correlation": random.uniform(-1, 1) * (0.999 if extreme else 0.6),
        }
    smoothing = load_std * spread(1e-3 if extreme else 0.1, 1) * random.integers(2)
    return study | {
        "demand": {"distribution": "sample", "values": random.normal(load, load_std, samples)},
        "wind": {"distribution": "sample", "values": wind * 2 * random.beta(2, 2, samples)},
        "weights": random.uniform(0.2, 1, samples),
        "smoothing": smoothing,
        "oversupply_penalty_linear": study["oversupply_penalty_linear"] * (smoothing > 0),
    }


def moments(mean, std):
    """The density at 0 and E[(Y⁺)^k] for k = 0, 1, 2, for a normal or certain Y."""
    if std == 0:
        positive = np.maximum(mean, 0)
        return 0 * mean, 1.0 * (mean > 0), positive, positive**2
    density, mass = np.exp(-0.5 * (mean / std) ** 2) / np.sqrt(2 * np.pi), ndtr(mean / std)
    first = mean * mass + std * density
    return density / std, mass, first, mean * first + std**2 * mass


class Oracle:
    """Takes the keywords of `dm.Flexible`, with lists for costs and samples."""

    def __init__(self, study):
        self.cost = np.concatenate([study["inflexible_cost"], study["flexible_cost"]])
        self.is_flexible = np.arange(len(self.cost)) >= len(study["inflexible_cost"])
        self.penalty = study["oversupply_penalty"]
        self.linear = study.get("oversupply_penalty_linear", 0.0)
        self.subsidy = study.get("subsidy", 0.0)
        self.curtails = study.get("policy") == "economic-curtailment"
        load, wind = study["demand"], study["wind"]
        if load["distribution"] == "normal":
            self.load, self.wind = np.array([load["mean"]]), np.array([wind["mean"]])
            joint = 2 * study.get("correlation", 0.0) * load["std"] * wind["std"]
            self.load_std = load["std"]
            self.net_std = np.sqrt(load["std"] ** 2 + wind["std"] ** 2 - joint)
        else:
            self.load, self.wind = np.array(load["values"]), np.array(wind["values"])
            self.load_std = self.net_std = study.get("smoothing", 0.0)
        weights = np.array(study.get("weights", np.ones(len(self.load))), float)
        self.weights = weights / weights.sum()
        self.size = abs(self.load).max() + self.net_std

    def prices(self, commitment, flexible):
        """E[P], its fall for each MW committed, and the first two moments of flexible output."""
        q, net = np.asarray(commitment)[..., None], self.load - self.wind
        short = [x @ self.weights for x in moments(net - q, self.net_std)]
        surplus = [x @ self.weights for x in moments(q - net, self.net_std)]
        cut = [0.0] * 4
        if self.curtails:
            floor = q - max(self.subsidy - self.linear, 0) / self.penalty
            pairs = moments(floor - net, self.net_std), moments(floor - self.load, self.load_std)
            cut = [(a - b) @ self.weights for a, b in zip(*pairs, strict=True)]
        relief = max(self.linear - self.subsidy, 0)
        fall, discount = (
            self.linear * surplus[k]
            + self.penalty * (surplus[k + 1] - cut[k + 1])
            - relief * cut[k]
            for k in (0, 1)
        )
        return short[2] / flexible - discount, short[1] / flexible + fall, short[2], short[3]

    def commitment(self, inflexible, flexible):
        def excess(share, inflexible, flexible):
            return share - inflexible * self.prices(share * self.size, flexible)[0] / self.size

        found = find_root(excess, (0.0, 40.0), args=(inflexible, flexible))
        return np.where(excess(0.0, inflexible, flexible) >= 0, 0.0, found.x * self.size)

    def profits(self, slopes, tried):
        """Each firm's profit at each slope in its column of `tried`, the others' being held."""
        others = (1 - np.eye(len(slopes))) * slopes
        inflexible = others @ ~self.is_flexible + tried * ~self.is_flexible
        flexible = others @ self.is_flexible + tried * self.is_flexible
        q = self.commitment(inflexible, flexible)
        squared_output = np.where(self.is_flexible, self.prices(q, flexible)[3], q**2)
        squared_price = squared_output / np.where(self.is_flexible, flexible, inflexible) ** 2
        return tried * (1 - self.cost * tried / 2) * squared_price

    def regret(self, slopes):
        """The largest gain of any firm, relative to its profit."""
        near = np.clip(NEARBY[:, None] * slopes, 1e-6 / self.cost, 1 / self.cost)
        tried = np.sort(np.vstack([FRACTIONS[:, None] / self.cost, near]), axis=0)
        profits = self.profits(slopes, np.vstack([slopes, tried]))
        present, profits, firms = profits[0], profits[1:], np.arange(len(slopes))
        best = profits.max(axis=0)
        for _ in range(2):
            top = profits.argmax(axis=0)
            ends = (tried[np.clip(top + side, 0, len(tried) - 1), firms] for side in (-1, 1))
            tried = np.linspace(*ends, 21)
            profits = self.profits(slopes, tried)
            best = np.maximum(best, profits.max(axis=0))
        return np.max((best - present) / present)

    def slopes(self, x):
        response = np.exp(np.where(self.is_flexible, x[2], x[1]))
        scaled = self.cost * response
        return 2 * response / (2 + scaled + np.sqrt(4 + scaled**2))

    def residuals(self, x):
        slopes, q = self.slopes(x), x[0] * self.size
        inflexible, flexible = slopes @ ~self.is_flexible, slopes @ self.is_flexible
        price, fall, first, second = self.prices(q, flexible)
        kappa = inflexible * first**2 / (flexible * second * (1 + inflexible * fall))
        return [
            (q - inflexible * price) / self.size,
            (inflexible + 1 / fall) / np.exp(x[1]) - 1,
            flexible / np.exp(x[2]) + kappa - 1,
        ]

    def equilibrium(self, random, starts=12):
        """The slopes at a root that no firm leaves, from any of several starts, or None."""
        seen = []
        for _ in range(starts):
            x = np.array([0.0, *np.log(np.sum(1 / self.cost)) + random.uniform(-5, 0.5, 2)])
            slopes = self.slopes(x)
            totals = slopes @ ~self.is_flexible, slopes @ self.is_flexible
            x[0] = self.commitment(*totals) / self.size
            x = root(self.residuals, x, tol=1e-12, options={"maxfev": 100}).x
            slopes = self.slopes(x)
            is_root = np.abs(self.residuals(x)).max() < 1e-9 and x[0] > 0
            if is_root and not any(np.allclose(slopes, old, 1e-6, 0) for old in seen):
                if (slopes * self.cost).min() > 1e-6 and self.regret(slopes) < 1e-8:
                    return slopes
                seen.append(slopes)
        return None
