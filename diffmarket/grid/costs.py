"""A row of `gencost` as a convex cost curve."""

from typing import NamedTuple

import numpy as np

# $/MWh by which a slope may fall and still count as rounding.
_ROUNDING = 1e-3
# A short segment's slope falls by more if its ends are written to a hundredth of a MW and a dollar.
_LAST_DIGIT = 0.01
_MOST_EXCESS = 0.01


class Curve(NamedTuple):
    """constant + linear · p + quadratic · p², plus slopes that change at breakpoints."""

    constant: float = 0.0
    linear: float = 0.0
    quadratic: float = 0.0
    slopes: tuple[float, ...] = (0.0,)
    breakpoints: tuple[float, ...] = ()
    excess: float = 0.0
    """The most, in $/h, by which the curve lies above points that rounding left not convex."""

    def split_at_zero(self) -> "Curve":
        """The same curve with a breakpoint at 0, where a unit with no reason to move can rest."""
        if 0.0 in self.breakpoints:
            return self
        k = sum(point < 0 for point in self.breakpoints)
        return self._replace(
            slopes=self.slopes[: k + 1] + self.slopes[k:],
            breakpoints=(*self.breakpoints[:k], 0.0, *self.breakpoints[k:]),
        )


class CostError(Exception):
    """A fault in a cost row. The caller says where the row is."""


def read_curve(row: np.ndarray) -> Curve:
    model, count = row[0], row[3]
    if model not in (1, 2):
        raise CostError(f"the cost model must be 1 (points) or 2 (polynomial), not {model:g}")
    least, each = (2, 2) if model == 1 else (0, 1)
    if not (count.is_integer() and count >= least):
        raise CostError(f"n must be a whole number from {least} up, not {count:g}")
    if 4 + count * each > len(row):
        raise CostError(f"n is {count:g}, but only {len(row) - 4} numbers follow it")
    data = row[4 : 4 + int(count) * each]
    if not np.isfinite(data).all():
        raise CostError("a cost must be a finite number")
    return _through(*data.reshape(-1, 2).T) if model == 1 else _polynomial(data[::-1].tolist())


def _polynomial(rising: list[float]) -> Curve:
    if any(rising[3:]):
        degree = np.flatnonzero(rising)[-1]
        raise CostError(f"the cost has degree {degree}, and at most 2 is supported")
    constant, linear, quadratic = [*rising, 0.0, 0.0, 0.0][:3]
    if quadratic < 0:
        raise CostError(f"the cost is not convex: its square term is {quadratic:g}")
    return Curve(constant, linear, quadratic)


def _through(output: np.ndarray, money: np.ndarray) -> Curve:
    """The largest of the lines through neighbouring points."""
    distinct = np.append(True, (np.diff(output) != 0) | (np.diff(money) != 0))
    output, money = output[distinct], money[distinct]
    if len(output) < 2 or (np.diff(output) <= 0).any():
        raise CostError("the MW of a piecewise-linear cost must rise from point to point")
    slopes = np.diff(money) / np.diff(output)
    heights = money[:-1] - slopes * output[:-1]
    excess = 0.0
    for k in np.flatnonzero(np.diff(slopes) < -_ROUNDING):
        excess = excess or float(np.max(heights + slopes * output[:, None] - money[:, None]))
        bump = money[k + 1] - np.interp(output[k + 1], output[[k, k + 2]], money[[k, k + 2]])
        rounding = _LAST_DIGIT * (1 + abs(slopes[k]) * (output[k : k + 3] % 1).any())
        if bump > rounding or excess > _MOST_EXCESS * np.ptp(money):
            raise CostError(
                f"the cost is not convex: its slope falls from {slopes[k]:g} to "
                f"{slopes[k + 1]:g} $/MWh at {output[k + 1]:g} MW"
            )

    def crossing(one: int, other: int) -> float:
        if abs(one - other) == 1:
            return float(output[max(one, other)])
        return float((heights[one] - heights[other]) / (slopes[other] - slopes[one]))

    same = 1e-12 * np.abs(slopes).max()
    top: list[int] = []
    for k in np.argsort(slopes, kind="stable").tolist():
        if top and slopes[k] - slopes[top[-1]] <= same:
            if heights[k] <= heights[top[-1]]:
                continue
            top.pop()
        while len(top) > 1 and crossing(top[-1], k) <= crossing(top[-2], top[-1]):
            top.pop()
        top.append(k)
    breakpoints = tuple(map(crossing, top, top[1:]))
    return Curve(float(heights[top[0]]), 0.0, 0.0, tuple(slopes[top].tolist()), breakpoints, excess)
