"""The program, its active sets, and the tolerances that its solvers share."""

from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from diffmarket.solvers.arrays import namespace

#: A bound is violated beyond this share of the largest quantity.
FEASIBLE = 1e-10
#: Optimality conditions are accepted within this share of the largest quantity or price.
ACCEPTED = 1e-8
#: A rate of change below this share of the largest is rounding, and is never pivoted on.
PIVOT = 1e-9
#: Ratios that differ by less than this share of the prices tie, and the largest pivot wins.
TIE = 1e-13
#: A multiplier has the wrong sign beyond this share of the prices.
SIGN = 1e-10
# A marginal cost that rises by less than this share of the prices is flat during the search.
_FLAT = 1e-9
_NUDGE = 1e-11
# Where a flat segment has no bound, the search gives it one this many times the largest quantity.
_FAR = 1e6


class Program(NamedTuple):
    """Minimise Σ (linear · x + quadratic · x²) over segments x within `lower` and `upper`,
    with every row of `matrix @ x + offset` within `row_lower` and `row_upper`.

    Bounds may be infinite or equal. The largest entries of `matrix` should be near 1.
    """

    linear: Any
    quadratic: Any
    lower: Any
    upper: Any
    matrix: Any
    offset: Any
    row_lower: Any
    row_upper: Any

    def with_rows(self, rows: np.ndarray) -> "Program":
        """The program with only some of its rows."""
        bounds = (part[..., rows] for part in self[5:])
        return Program(*self[:4], self.matrix[rows], *bounds)

    def taken(self, which: np.ndarray | int) -> "Program":
        """Part of a batch: of programs whose bounds or offsets have a first axis, a row each."""
        return self._replace(**{name: part[which] for name, part in self._varying().items()})

    def mean(self) -> "Program":
        """The middle of a batch."""
        return self._replace(**{name: part.mean(axis=0) for name, part in self._varying().items()})

    def _varying(self) -> dict[str, Any]:
        return {k: part for k, part in self._asdict().items() if part.ndim > 1 and k != "matrix"}


class ActiveSet(NamedTuple):
    """The constraints that hold with equality. They always determine one solution.

    A side is -1 at the lower bound, +1 at the upper, and 0 for a free segment or an empty slot.
    Every field but `side` has one entry a slot.
    """

    side: Any
    #: The free segments that have a flat marginal cost; -1 in an empty slot.
    marginal: Any
    rows: Any
    row_side: Any
    #: The rows' multipliers, from which a warm start sets out.
    dual: Any

    @classmethod
    def unusable(cls, segments: int, capacity: int) -> "ActiveSet":
        """A start that fits no program, for the first of a chain of warm starts."""
        slots = np.zeros(capacity, np.int32)
        side = np.zeros(segments, np.int32)
        return cls(side, slots - 1, slots, slots - 1, np.full(capacity, np.nan))

    def packed(self) -> "ActiveSet":
        """The same set of NumPy arrays without its empty slots, or with one if all are."""
        rows = np.argsort(self.row_side == 0, kind="stable")[: max((self.row_side != 0).sum(), 1)]
        marginal = np.sort(self.marginal)[::-1][: len(rows)]
        return ActiveSet(self.side, marginal, *(slots[rows] for slots in self[2:]))

    def widened(self, capacity: int) -> "ActiveSet":
        """The same set with more slots."""
        xp, more = namespace(self), np.zeros(capacity - len(self.rows), np.int32)
        marginal = xp.concatenate([self.marginal, more - 1])
        return ActiveSet(self.side, marginal, *(xp.concatenate([old, more]) for old in self[2:]))


class Outcome(IntEnum):
    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    #: More rows bind than there are slots.
    CROWDED = 3
    STALLED = 4
    RUNNING = 5


class Found(NamedTuple):
    """Where a search ended. `x` and `dual` are those of costs nudged by 1e-11 to break ties.

    If the program is infeasible, no x brings `ray @ (matrix @ x + offset)` within `gap` of what
    the rows' bounds demand.
    """

    outcome: Any
    active: ActiveSet
    x: Any
    dual: Any
    steps: Any
    ray: Any
    gap: Any


def regularised(program: Program) -> Program:
    """The program that is searched: no ties between flat segments, and none of them unbounded.

    Without ties every step raises the dual objective, so no active set comes twice, and every
    route ends at the same dispatch.
    """
    xp = namespace(program)
    linear, quadratic, lower, upper = program[:4]
    bounds = xp.abs(xp.concatenate([lower, upper, program.row_lower, program.row_upper]))
    size = xp.abs(program.offset).max(initial=0.0)
    far = _FAR * _or(xp, xp.where(bounds < np.inf, bounds, 0.0).max(initial=0.0) + size, 1.0)
    reach = xp.minimum(xp.maximum(xp.abs(lower), xp.abs(upper)), _or(xp, size, far / _FAR))
    flat = 2 * quadratic * reach < _FLAT * xp.abs(linear).mean()
    flat = (flat & (reach > 0)) | (quadratic == 0)
    usual = xp.where(flat, xp.abs(linear), 0.0).sum() / xp.maximum(flat.sum(), 1)
    usual = _or(xp, usual, _or(xp, xp.abs(linear).mean(), _or(xp, quadratic.mean(), 1.0)))
    # A segment that could rest anywhere rests at its bound nearer to zero.
    towards = xp.where(xp.abs(upper) < xp.abs(lower), -_NUDGE, _NUDGE)
    nudge = towards * _spread(len(linear))
    return program._replace(
        linear=xp.where(flat, linear + nudge * (xp.abs(linear) + usual), linear),
        quadratic=xp.where(flat, 0.0, quadratic),
        lower=xp.maximum(lower, -far),
        upper=xp.minimum(upper, far),
    )


def precedence(count: int) -> np.ndarray:
    """Weights on violations, so that of two equal lines the first binds, whatever the rounding."""
    return 1 - 1e-4 / count * np.arange(count)


def _or(xp: Any, value: Any, otherwise: Any) -> Any:
    return xp.where(value > 0, value, otherwise)


@cache
def _spread(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.1, 1, count)
