"""`scipy.optimize.root` along a row of neighbouring problems, with the head start that a sweep has.

Each start is the parabola through the last three roots. The Jacobian is that of an earlier root,
which costs less than an analytic one would, and MINPACK corrects it as it goes.
"""

import numpy as np
from scipy.optimize import approx_fprime, root

_FRESH_EVERY = 64


def along(equations, start):
    """The root of each function in turn."""
    roots, jacobian = [], None
    for number, function in enumerate(equations):
        if number > 2:
            start = 3 * (roots[-1] - roots[-2]) + roots[-3]
        found = root(function, start, jac=lambda _, own=jacobian: own) if number else None
        failed = found is None or not found.success
        if failed:
            found = root(function, roots[-1] if roots else start)
        if failed or number % _FRESH_EVERY == 0:
            jacobian = approx_fprime(found.x, function)
        roots.append(start := found.x)
    return np.array(roots)


def is_lone_peak(drops):
    """Whether payoffs fall at every trial away from each candidate. Trials are on the last axis."""
    return bool((np.diff(drops) >= -1e-9).all() and (drops[..., 0] >= -1e-9).all())
