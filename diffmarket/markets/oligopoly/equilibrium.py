"""The day-ahead equilibrium, by replies in turn from no sales and from the largest.

The two runs are the two plays of one loop over rounds. As sales close in, a firm looks only near
its own, for as long as its last whole walk leaves distant ones well behind. A round of whole walks
in which no firm moves is the proof that none gains by moving.

If neither run comes to one, both go on from the mean of their cycle, with all firms moving together
by ever shorter steps, and the point of least regret is kept.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffmarket.markets.oligopoly import newton
from diffmarket.markets.oligopoly.replies import EQUAL, Frame, Game, Reply, best_reply
from diffmarket.solvers import qp
from diffmarket.solvers.arrays import (
    branch,
    either,
    filled,
    joined,
    namespace,
    repeat,
    side_by_side,
    stacked,
    until_done,
    with_rows,
)
from diffmarket.solvers.qp.parametric import Variables
from diffmarket.solvers.xla import device
from diffmarket.solvers.xla.mapping import in_blocks

#: The rounds in which sales must settle, and the rounds of short steps that follow if they do not.
ROUNDS, SHORT_STEPS = 50, 14
# Shares of the largest sale: a round that moves less has settled, and a firm does not move less.
_CONVERGED, _STILL = 1e-6, 1e-9
# The two runs differ if their sales do by this share.
_APART = 1e-4
# A near reply is sought within so many times the last round's move, and this share of the range.
_NEAR, _NEAREST = 4.0, 0.003
# Once both runs move by less than this share, they try a Newton step without waiting to settle.
# It is also the longest step from sales that have settled.
_CLOSE = 3e-4
_LONGEST_CYCLE, _NEWTON_STEPS, _RUNS = 12, 4, 2
# The points in a block of compiled code, on a CPU.
_POINTS = 8


class Play(NamedTuple):
    """Sales, the spot market after them, and each firm's reply. `regret` is infinite if unknown."""

    sales: Any
    spot: qp.Solution
    replies: Reply
    regret: Any
    exact: Any


class DayAhead(NamedTuple):
    """The play to report, and whether its regret is `accepted`. If the second run found another
    equilibrium, there are `several`; the other sales and spot market are else the same."""

    sales: Any
    replies: Reply
    regret: Any
    exact: Any
    accepted: Any
    #: By run: whether it settled.
    converged: Any
    several: Any
    other_sales: Any
    other_spot: qp.Solution


class _Search(NamedTuple):
    """Arrays have an axis for the runs before the points, or before the lanes of a solution."""

    sales: Any
    spot: qp.Solution
    best: Play
    #: The sales after each of the latest rounds, and the mean of their cycle.
    history: Any
    centre: Any
    live: Any
    #: How far the next round's replies look, and each firm's `Reply.leeway` that is left.
    radius: Any
    leeway: Any
    newton_steps: Any
    rounds: Any
    #: 0 for as long as the firms take turns.
    short_steps: Any


def find(frame: Frame, game: Game, spot: qp.Solution, limit: Any) -> tuple[qp.Solution, DayAhead]:
    """The spot market at the equilibrium, and how that was found, given the one without sales."""
    if len(game.probability) > 1 or namespace(game, spot) is np:
        return _find(frame, game, spot, limit)
    odds, game = game.probability, game._replace(probability=None)

    def block(given: tuple[Game, qp.Solution, Any]) -> tuple[qp.Solution, DayAhead]:
        return _find(frame, given[0]._replace(probability=odds), *given[1:])

    return in_blocks(block, (game, spot, limit), device.block_width(_POINTS))


def cleared(frame: Frame, game: Game, sales: Any, near: qp.Solution, wanted: Any) -> qp.Solution:
    """The spot market after the sales of the `wanted` plays, from solutions `near` them."""
    wanted = side_by_side(wanted, sales.shape[1], game.lanes(sales))
    program = game.program_at(frame, sales)
    found = qp.solve(program, frame.balances, frame.slots, near.active, wanted)
    return either(wanted, found.packed().with_slots(frame.slots), near)


def _find(frame: Frame, game: Game, spot: qp.Solution, limit: Any) -> tuple[qp.Solution, DayAhead]:
    xp, feasible = namespace(game, spot), game.everywhere(spot.outcome == qp.Outcome.OPTIMAL)
    sales = game.most[:, None] * np.arange(_RUNS)[:, None] + xp.zeros(len(feasible))
    spot = jax.tree.map(lambda x: xp.stack([x] * _RUNS, axis=-2), spot)
    by_run, count = xp.zeros(sales.shape[1:]), xp.zeros(len(feasible), int)
    unknown = Play(sales, spot, _no_replies(sales), by_run + np.inf, by_run > 0)
    history, live = xp.stack([sales] * _LONGEST_CYCLE), feasible & (by_run == 0)
    search = _Search(
        sales,
        spot,
        unknown,
        history,
        sales,
        live,
        by_run + np.inf,
        0 * sales,
        by_run.astype(int),
        count,
        count,
    )
    search = jax.tree.map(xp.array, search)
    best = until_done(lambda x: x.live.any(axis=0), partial(_round, frame), game, search).best

    first = best.exact[0] | (~best.exact[1] & (best.regret[0] <= best.regret[1]))
    runs = [jax.tree.map(lambda x, run=run: x[..., run, :], best) for run in range(_RUNS)]
    play, (low, high) = either(first, *runs), (run.sales for run in runs)
    size = xp.maximum(xp.maximum(low, high).max(axis=0), _CONVERGED * game.most.max(axis=0))
    several = best.exact.all(axis=0) & (abs(high - low).max(axis=0) > _APART * size)
    other = either(several, runs[1][:2], play[:2])
    sales, spot, replies, regret, exact = play
    return spot, DayAhead(
        sales, replies, regret, exact, regret <= limit, best.exact, several, *other
    )


def _round(frame: Frame, game: Game, search: _Search) -> _Search:
    xp, live, in_turn = namespace(search), search.live, search.short_steps == 0
    size = game.most.max(axis=0)
    near = (search.leeway > search.radius / _NEAR) & (search.radius < game.most[:, None])
    radius = xp.where(near, search.radius, np.inf)
    sales, cleared_at, spot, replies = _replies(frame, game, search, radius)
    change, whole = abs(sales - search.sales).max(axis=0), replies.whole.all(axis=0)
    still = live & whole & (change == 0) & ~near.any(axis=0)
    regret = (replies.gain / replies.scale).max(axis=0)
    play = Play(
        sales, jax.tree.map(lambda x: stacked(x, _RUNS), spot), replies, regret, still & in_turn
    )
    best = either(still & (regret < search.best.regret), play, search.best)

    rounds, converged = search.rounds + 1, change <= _CONVERGED * size
    history = joined(sales[None], search.history[:-1])
    cycles, centre = _cycle(search.history, history, 1e-3 * _CONVERGED * size, converged)
    centre = xp.where(live & (rounds <= ROUNDS), centre, search.centre)
    # Sales that are still closing in at the last round get a Newton step too, and time to show it.
    in_time = rounds < xp.where(converged, 2 * ROUNDS, ROUNDS + _NEWTON_STEPS)
    goes_on = xp.where(in_turn, ~still & ~cycles & in_time, search.short_steps <= SHORT_STEPS)
    live = live & whole & goes_on
    late, close = rounds >= ROUNDS, (~live | (change <= _CLOSE * size)).all(axis=0)
    leaps = live & in_turn & (change > 0) & (search.newton_steps < _NEWTON_STEPS)
    leaps &= converged | late | (close & (search.newton_steps == 0))
    leapt, alone = branch(
        leaps.any(), lambda: _leapt(frame, game, cleared_at, spot), lambda: (sales, leaps)
    )
    # A long step has left the piece. One that is taken early must end where the replies would.
    length = abs(leapt - sales).max(axis=0)
    leaps &= xp.where(converged, length <= _CLOSE * size, late | (alone & (length <= change)))
    shortened = sales + (replies.sale - sales) / (search.short_steps + 1)
    sales = xp.where(in_turn, xp.where(leaps, leapt, sales), xp.where(live, shortened, sales))

    ended = search.live.any(axis=0) & ~live.any(axis=0)
    starts_over = in_turn & ended & ~best.exact.any(axis=0)
    short_steps = search.short_steps + (starts_over | ~in_turn)
    sales, live = xp.where(starts_over, centre, sales), live | starts_over
    # A whole walk has seen the moves of the firms before it.
    moved = abs(sales - search.sales)
    later = moved.sum(axis=0) - moved.cumsum(axis=0)
    leeway = xp.where(near, search.leeway - (moved.sum(axis=0) - moved), replies.leeway - later)
    proves = leaps | (change == 0) | (short_steps > 0)
    radius = xp.where(proves, np.inf, xp.maximum(_NEAR * change, _NEAREST * size))
    counts = search.newton_steps + leaps, rounds, short_steps
    return _Search(sales, play.spot, best, history, centre, live, radius, leeway, *counts)


def _replies(
    frame: Frame, game: Game, search: _Search, radius: Any
) -> tuple[Any, Any, qp.Solution, Reply]:
    """The sales after each firm's reply, those before the last reply with their spot market, and
    the replies. Firms move only while they take turns."""
    xp, (firms, _, points), live = namespace(search), search.sales.shape, search.live

    def turn(state: tuple[Any, ...]) -> tuple[Any, ...]:
        firm, sales, _, spot, stale, replies = state
        spot = branch(stale.any(), lambda: cleared(frame, game, sales, spot, stale), lambda: spot)
        proved = game.everywhere(stacked(spot.outcome == qp.Outcome.OPTIMAL, _RUNS))
        own = (np.arange(firms) == firm)[:, None]
        reply = best_reply(
            frame, game, sales, spot, 1.0 * own, xp.where(live & proved, radius[firm], np.nan)
        )
        far = abs(reply.sale - sales[firm]) > _STILL * game.most.max(axis=0)
        moves = (far | (reply.gain > EQUAL * reply.scale)) & reply.whole & (search.short_steps == 0)
        replies = jax.tree.map(lambda x, new: with_rows(x, firm, new), replies, reply)
        moved = xp.where(own[..., None] & moves, reply.sale, sales)
        return firm + 1, moved, sales, spot, moves, replies

    lanes = len(game.probability) * points
    spot = jax.tree.map(lambda x: side_by_side(x, _RUNS, lanes), search.spot)
    state = 0, search.sales, search.sales, spot, live, _no_replies(search.sales)
    _, sales, cleared_at, spot, _, replies = repeat(lambda s: s[0] < firms, turn, state, xp is jnp)
    return sales, cleared_at, spot, replies


def _cycle(before: Any, history: Any, near: Any, converged: Any) -> tuple[Any, Any]:
    """Whether the latest sales have come before, and their mean since then or over `history`."""
    xp, ages = namespace(history), np.arange(_LONGEST_CYCLE)[:, None, None]
    repeats = (abs(before - history[0]).max(axis=1) <= near) & ~converged
    length = xp.where(repeats, ages + 1, _LONGEST_CYCLE).min(axis=0)
    return repeats.any(axis=0), (history * (ages < length)[:, None]).sum(axis=0) / length


def _leapt(frame: Frame, game: Game, sales: Any, spot: qp.Solution) -> tuple[Any, Any]:
    """The sales after a Newton step, and whether they are the only ones on their piece."""
    xp = namespace(sales, spot)
    program = game.program_at(frame, sales)
    conditions = qp.Conditions(program, qp.DenseMatrix(frame.matrix), spot.active)
    at = Variables.at(conditions, spot.x, spot.active.dual)
    change, drift, _ = newton.step(frame, game, sales, conditions, at)
    return xp.clip(sales + xp.nan_to_num(change), 0.0, game.most[:, None]), ~drift.any(axis=0)


def _no_replies(sales: Any) -> Reply:
    xp = namespace(sales)
    return filled(
        Reply._make([*[xp.zeros(sales.shape)] * 5, xp.zeros(sales.shape, bool)]),
        sales.shape[-1],
        xp,
    )
