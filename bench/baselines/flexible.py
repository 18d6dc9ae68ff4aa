"""The flexible market's three equations in plain scalar Python, for `scipy.optimize.root`.

Load and wind are jointly normal. Nothing here uses diffmarket or JAX.
"""

from math import erfc, exp, log, pi, sqrt
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, root
from scipy.special import ndtr

from bench.baselines.continuation import is_lone_peak

ROOT_HALF, DENSITY = sqrt(0.5), 1 / sqrt(2 * pi)


class Study(NamedTuple):
    """Plain floats, named as the study keys are."""

    inflexible_cost: tuple
    flexible_cost: tuple
    oversupply_penalty: float
    demand_mean: float
    demand_std: float
    wind_mean: float = 0.0
    wind_std: float = 0.0
    correlation: float = 0.0
    curtails: bool = False
    subsidy: float = 0.0
    oversupply_penalty_linear: float = 0.0

    @property
    def net_std(self):
        load, wind = self.demand_std, self.wind_std
        return sqrt(load * load + wind * wind - 2 * self.correlation * load * wind)

    def keywords(self):
        """The same market, as arguments for `dm.Flexible`."""
        return {
            "inflexible_cost": list(self.inflexible_cost),
            "flexible_cost": list(self.flexible_cost),
            "oversupply_penalty": self.oversupply_penalty,
            "oversupply_penalty_linear": self.oversupply_penalty_linear,
            "demand": {"distribution": "normal", "mean": self.demand_mean, "std": self.demand_std},
            "wind": {"distribution": "normal", "mean": self.wind_mean, "std": self.wind_std},
            "correlation": self.correlation,
            "policy": "economic-curtailment" if self.curtails else "priority-dispatch",
            "subsidy": self.subsidy,
        }


def moments(mean, std):
    """The density at 0 and E[(Y⁺)^k] for k = 0, 1, 2, for a normal Y."""
    z = mean / std
    density, mass = DENSITY * exp(-0.5 * z * z), 0.5 * erfc(-z * ROOT_HALF)
    first = mean * mass + std * density
    return density / std, mass, first, mean * first + std * std * mass


def slope(cost, response):
    scaled = cost * response
    return 2 * response / (2 + scaled + sqrt(4 + scaled * scaled))


def equations(study):
    """The residuals as a function of (q / mean load, log R_I, log R_F)."""
    first, second, penalty, load, load_std, wind, _, _, curtails, subsidy, linear = study
    net, net_std = load - wind, study.net_std
    tolerated, relief = max(subsidy - linear, 0.0) / penalty, max(linear - subsidy, 0.0)

    def residuals(x):
        share, r_i, r_f = x.tolist()
        q, r_i, r_f = share * load, exp(r_i), exp(r_f)
        b_i = b_f = 0.0
        for cost in first:
            scaled = cost * r_i
            b_i += 2 * r_i / (2 + scaled + sqrt(4 + scaled * scaled))
        for cost in second:
            scaled = cost * r_f
            b_f += 2 * r_f / (2 + scaled + sqrt(4 + scaled * scaled))
        density, m0, m1, m2 = moments(net - q, net_std)
        t0, t1 = 1 - m0, m1 + q - net
        price = m1 / b_f - linear * t0 - penalty * t1
        steepness = m0 / b_f + linear * density + penalty * t0
        if curtails:
            a = moments(q - tolerated - net, net_std)
            b = moments(q - tolerated - load, load_std)
            price += penalty * (a[2] - b[2]) + relief * (a[1] - b[1])
            steepness -= penalty * (a[1] - b[1]) + relief * (a[0] - b[0])
        kappa = b_i * m1 * m1 / (b_f * m2 * (1 + b_i * steepness))
        return (q - b_i * price) / load, (b_i + 1 / steepness) / r_i - 1, b_f / r_f + kappa - 1

    return residuals


def cold_start(study):
    """The Klemperer-Meyer response for both classes, and the commitment if load were certain."""
    costs = [*study.inflexible_cost, *study.flexible_cost]
    most = sum(1 / cost for cost in costs)
    response = brentq(lambda r: sum(slope(c, r) for c in costs) / r - 1, 1e-9 * most, most)
    share = sum(slope(c, response) for c in study.inflexible_cost) / response
    return [share * (1 - study.wind_mean / study.demand_mean), log(response), log(response)]


def solve(study, start=None):
    """A root of the three equations, from a neighbour's root if there is one."""
    found = root(equations(study), cold_start(study) if start is None else start)
    if not found.success and abs(found.fun).max() > 1e-10:
        raise RuntimeError(found.message)
    return found.x


def outputs(study, x):
    """The commitment, offers, mean price, system cost, welfare and wind's profit at a root."""
    first, second, penalty, load, load_std, wind, wind_std, rho, curtails, subsidy, linear = study
    q, net, net_std = x[0] * load, load - wind, study.net_std
    inflexible = [slope(cost, exp(x[1])) for cost in first]
    flexible = [slope(cost, exp(x[2])) for cost in second]
    price, b_f = q / sum(inflexible), sum(flexible)
    tolerated, relief = max(subsidy - linear, 0.0) / penalty, max(linear - subsidy, 0.0)
    short, surplus = moments(net - q, net_std), moments(q - net, net_std)
    a = moments(q - tolerated - net, net_std) if curtails else (0.0,) * 4
    b = moments(q - tolerated - load, load_std) if curtails else (0.0,) * 4
    cut = a[2] - b[2]
    cost = (
        sum(c * s * s for c, s in zip(first, inflexible, strict=True)) * price**2 / 2
        + sum(c * s * s for c, s in zip(second, flexible, strict=True)) * short[3] / b_f**2 / 2
        + linear * (surplus[2] - cut)
        + penalty / 2 * (surplus[3] - (a[3] - b[3]) - 2 * tolerated * cut)
    )
    level = short[2] / b_f - linear * surplus[1] - penalty * (surplus[2] - a[2]) + relief * a[1]
    steepness = short[1] / b_f + linear * surplus[0] + penalty * (surplus[1] - a[1]) - relief * a[0]
    covariance = rho * load_std * wind_std - wind_std**2
    return {
        "commitment": q,
        "inflexible_offer": [1 / s for s in inflexible],
        "flexible_offer": [1 / s for s in flexible],
        "price_real_time": price,
        "system_cost": cost,
        "welfare": -cost,
        "wind_profit": wind * (level + subsidy) + covariance * steepness,
    }


_STEPS = np.array([[-1.0], [1.0]]) * np.r_[0.0, np.cumsum([0.005, 0.04, 0.15, 0.4, *[1.0] * 15])]


def stands(study, x):
    """The search of diffmarket's first pass, in NumPy: whether every profit falls at every trial.

    Arrays run over the firms, the two directions and the trials, which are commitments.
    """
    first, second, penalty, load, load_std, wind, _, _, curtails, subsidy, linear = study
    q, net, net_std = x[0] * load, load - wind, study.net_std
    tolerated, relief = max(subsidy - linear, 0.0) / penalty, max(linear - subsidy, 0.0)
    now = [slope(c, exp(x[1])) for c in first] + [slope(c, exp(x[2])) for c in second]
    count = len(first)
    b_i, b_f = sum(now[:count]), sum(now[count:])
    damping, short = 1 + b_i / (exp(x[1]) - b_i), moments(net - q, net_std)[2]
    rates = [q / b_i / damping] * count + [-b_i * short / b_f**2 / damping] * len(second)
    c, now, rate = np.array([first + second, now, rates])[..., None, None]
    q = q + (0.018 * rate / c) * _STEPS

    def tails(mean, std):
        z = mean / std
        mass = ndtr(z)
        return mass, mean * mass + std * DENSITY * np.exp(-0.5 * z * z)

    m0, m1 = tails(net - q, net_std)
    discount = linear * (1 - m0) + penalty * (m1 + q - net)
    if curtails:
        a, b = tails(q - tolerated - net, net_std), tails(q - tolerated - load, load_std)
        discount -= penalty * (a[1] - b[1]) + relief * (a[0] - b[0])
    price = m1[:count] / b_f - discount[:count]
    total = m1[count:] / (q[count:] / b_i + discount[count:])
    own = now + np.vstack([q[:count] / price - b_i, total - b_f])
    square = np.vstack([price**2, ((net - q) * m1 + net_std**2 * m0)[count:] / total**2])
    profit = own * (1 - c * own / 2) * square
    return is_lone_peak(profit[..., :1] - profit[..., 1:])
