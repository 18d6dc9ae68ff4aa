"""The oligopoly of Murphy, Sherali and Soyster with capacities, for `scipy.optimize.root`."""

import numpy as np
from scipy.optimize import root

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
