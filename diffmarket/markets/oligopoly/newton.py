"""The day-ahead equilibrium on the piece that the sales lie on.

There each firm is held by one linear condition: the top of its parabola, a knot, or a bound. So
one Newton step solves them all, and its derivatives are those of the equilibrium.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from diffmarket.markets.oligopoly.replies import LEVEL, Frame, Game
from diffmarket.markets.oligopoly.setting import ratio
from diffmarket.markets.oligopoly.stake import Stake
from diffmarket.solvers import qp
from diffmarket.solvers.arrays import each, namespace, side_by_side, stacked, tiled
from diffmarket.solvers.qp import parametric
from diffmarket.solvers.qp.parametric import Bounds, Variables
from diffmarket.solvers.qp.program import generic

# Conditions are the same within this, once their largest coefficient is 1.
_DEPENDENT = 1e-8


class Step(NamedTuple):
    """The `change` in the sales that meets the conditions, and a way in which they may `drift`
    and still meet them: firms on one knot, or one whose payoff is level. `rates` are those of the
    solution, in each firm's sale."""

    change: Any
    drift: Any
    rates: Variables

    def response(self, change: Any) -> Variables:
        """How the solution of a single play moves with a change in its sales."""
        return Variables._make((change * rate).sum(axis=0) for rate in self.rates)


def step(frame: Frame, game: Game, sales: Any, conditions: qp.Conditions, at: Variables) -> Step:
    """From `sales`, at which the spot market has these `conditions` and the solution `at`."""
    xp, (firms, plays, _), segments = namespace(sales, at), sales.shape, len(conditions.active.side)
    steepness = side_by_side(game.steepness[:, None], plays, game.lanes(sales))
    outputs = np.eye(firms, segments, frame.first_firm)[..., None]
    rates = Variables.moving(conditions, -outputs * steepness[:, None], frame.few)
    slope, bends = _payoff_slopes(frame, game, sales, at, rates, segments)
    bend, own = xp.moveaxis(xp.diagonal(bends), -1, 0), np.eye(firms)[..., None, None]
    gap, closing, distance = _knots(frame, game, conditions, at, rates, slope, steepness)

    # What stops each firm first, the way that its payoff rises.
    to_bound = xp.where(slope > 0, game.most[:, None], 0.0) - sales
    curved = bend < -LEVEL * game.mean(game.steepness)[:, None]
    to_vertex = xp.where(curved, abs(ratio(slope, bend)), np.inf)
    level = ~curved & (abs(slope) <= 10 * LEVEL * game.prices(frame, conditions.active, plays))
    level &= game.most[:, None] > 0
    on_bound = ~level & (abs(to_bound) <= xp.minimum(to_vertex, distance))
    cases = [level, on_bound, distance < to_vertex]
    residual = xp.select(cases, [0.0, -to_bound, gap], slope)
    jacobian = xp.select([x[:, None] for x in cases], [0.0, own, closing], bends)

    change, drift = _shortest(jacobian, -residual)
    return Step(change, _constant(xp.where(abs(drift) > 1e-6, drift, 0.0)), rates)


def _shortest(rows: Any, wanted: Any) -> tuple[Any, Any]:
    """The shortest solution of linear equations, and a generic direction that keeps them.

    Gram-Schmidt passes over an equation that follows from the earlier ones.
    """
    xp, size = namespace(rows), _constant(abs(rows).max(axis=1))
    rows, wanted = ratio(rows, size[:, None]), ratio(wanted, size)
    solution, free = 0.0, generic(len(rows))[..., None]
    for i in range(len(rows)):
        row, square = rows[i], (rows[i] ** 2).sum(axis=0)
        scaled = ratio(row, xp.where(square > _DEPENDENT**2, square, 0.0))
        solution, free = solution + wanted[i] * scaled, free - (free * row).sum(axis=0) * scaled
        shares = (rows * scaled).sum(axis=1)
        rows, wanted = rows - shares[:, None] * row, wanted - shares * wanted[i]
    return solution, free


def _payoff_slopes(
    frame: Frame, game: Game, sales: Any, at: Variables, rates: Variables, segments: int
) -> tuple[Any, Any]:
    """Each firm's slope in its own sale, and the derivatives of that in every firm's."""
    firms, plays, _ = sales.shape
    contracts = side_by_side(game.contracts[:, None], plays, game.lanes(sales))
    stake, own = (
        Stake(tiled(game.terms, plays), frame.owned[..., None], contracts),
        np.arange(firms),
    )
    markups = rates.excess[:, frame.markups]
    now = stake.standing(at, at.excess[frame.markups][:, None], segments)
    change = stake.change(rates, markups[own, own][:, None], segments)

    def mean(values: Any) -> Any:
        return game.mean(stacked(values, plays))

    def bend(mover: tuple[Variables, Any]) -> Any:
        return mean(change.bend(stake.change(mover[0], mover[1][:, None], segments)))

    positions, share = (game.contracts[:, None] + sales).sum(axis=0), game.spread_per_megawatt
    spread = share * (mean(at.value[frame.outputs].sum(axis=0)) - positions)
    widens = share * (mean(rates.value[:, frame.outputs].sum(axis=1)) - 1)
    slope = mean(now.slope(change)) + spread + sales * widens
    bends = each(bend, (rates, markups)).swapaxes(0, 1)
    return slope, bends + widens * (1 + np.eye(firms)[..., None, None])


def _knots(
    frame: Frame,
    game: Game,
    conditions: qp.Conditions,
    at: Variables,
    rates: Variables,
    slope: Any,
    steepness: Any,
) -> tuple[Any, Any, Any]:
    """The nearest knot uphill of each firm: its gap, that gap's derivative in every firm's sale,
    and its distance."""
    xp, plays, scenarios = namespace(at, slope), slope.shape[1], len(game.probability)
    bounds = Bounds.of(conditions.program, frame.balances)
    side = parametric.sides(conditions.active, len(frame.matrix))
    uphill = side_by_side(xp.where(slope > 0, 1.0, -1.0), plays, game.lanes(slope))[:, None]
    fixed, here, ahead, price_shift = _constant(
        (bounds, at, Variables(*(uphill * x for x in rates)), steepness)
    )
    variable, distance = each(lambda own: fixed.next_knot(side, here, *own), (ahead, price_shift))
    distance = xp.where(game.probability > 0, stacked(distance, plays), np.inf)
    first = (
        distance.argmin(axis=-1, keepdims=True) == np.arange(scenarios) if scenarios > 1 else True
    )

    def nearest(values: Any) -> Any:
        values = xp.where(first, values, 0.0)
        return values.sum(axis=-1, keepdims=True) if scenarios > 1 else values

    def of_knot(by_variable: Any) -> Any:
        return nearest(stacked(xp.take_along_axis(by_variable, variable, axis=0), plays))

    closing = each(of_knot, xp.where(side == 0, rates.value, rates.excess)).swapaxes(0, 1)
    return of_knot(bounds.gaps(side, at)), closing, nearest(distance)


def _constant(tree: Any) -> Any:
    return tree if namespace(tree) is np else jax.lax.stop_gradient(tree)
