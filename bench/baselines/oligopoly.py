"""The oligopoly of Murphy, Sherali and Soyster with capacities, for `scipy.optimize.root`."""

from functools import partial

import numpy as np
from scipy.optimize import root

from bench.baselines.continuation import along

COST = np.array([10.0, 8.0, 6.0, 4.0, 2.0])
SUPPLY_ELASTICITY = np.array([1.2, 1.1, 1.0, 0.9, 0.8])
DEMAND_ELASTICITY = 1.1
_POWER, _FLEXIBILITY, _IDENTITY = 1 / SUPPLY_ELASTICITY, 1 / DEMAND_ELASTICITY, np.eye(5)


def conditions(output, cost, capacity):
    """The natural residual of the complementarity system, and its Jacobian."""
    total = output.sum()
    price = (5000 / total) ** _FLEXIBILITY
    slope = -_FLEXIBILITY * price / total
    bend = -(_FLEXIBILITY + 1) * slope / total
    rising = (output / 5) ** _POWER
    target = output - (cost + rising - price - output * slope)
    jacobian = np.diag(rising * _POWER / output - slope) - (slope + output * bend)[:, None]
    free = (target > 0) & (target < capacity)
    residual = output - np.minimum(np.maximum(target, 0), capacity)
    return residual, np.where(free[:, None], jacobian, _IDENTITY)


def solve_in_turn(costs, capacities):
    """Each row's outputs, started from the row before."""
    outputs, last = np.empty_like(costs), np.full(5, 30.0)
    for row, given in enumerate(zip(costs, capacities, strict=True)):
        outputs[row] = last = root(conditions, last, given, jac=True).x
    return outputs


def _residual(cost, capacity, output):
    total = output.sum()
    price = (5000 / total) ** _FLEXIBILITY
    marginal = price * (1 - _FLEXIBILITY * output / total) - cost - (output / 5) ** _POWER
    return output - np.minimum(np.maximum(output + marginal, 0), capacity)


def along_row(costs, capacities, start):
    """The same for evenly spaced rows, with extrapolated starts."""
    return along([partial(_residual, *x) for x in zip(costs, capacities, strict=True)], start)


_EVEN, _GROWING = np.linspace(0, 1, 257), np.geomspace(1e-3, 1, 128)


def stands(output, cost, capacity):
    """`Game`'s two grids for each player, in NumPy: whether no trial beats the candidate."""
    now, top = output[:, None], capacity[:, None]
    own = np.hstack([now, top * _EVEN, now * (1 - _GROWING), now + (top - now) * _GROWING])
    price = (5000 / (output.sum() - now + own)) ** _FLEXIBILITY
    power = 1 + _POWER[:, None]
    profit = (price - cost[:, None]) * own - 5 / power * (own / 5) ** power
    return bool((profit <= profit[:, :1] * (1 + 1e-8)).all())
