"""The monitor's screens that take a solver: unilateral mark-ups, and pivotal supply.

Both have a copy of every lane for each firm. What they find has the firms on the axis before the
lanes.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from diffmarket.grid import Network, dispatching
from diffmarket.markets.network import clearing
from diffmarket.markets.network.auction import Auction, Matrix
from diffmarket.markets.oligopoly.setting import Setting, ratio
from diffmarket.markets.oligopoly.stake import Stake, Terms
from diffmarket.solvers import qp
from diffmarket.solvers.arrays import (
    either,
    filled,
    joined,
    namespace,
    pick,
    side_by_side,
    stacked,
    tiled,
)
from diffmarket.solvers.qp import parametric
from diffmarket.solvers.qp.parametric import END, Bounds, Piece, Place, Variables
from diffmarket.solvers.qp.program import FEASIBLE
from diffmarket.solvers.xla import device
from diffmarket.solvers.xla.mapping import in_blocks

# Gains within this share of the loads' payment are equal.
_EQUAL = 1e-9
# In place of a knot: the top of a parabola, and no mark-up at all.
_VERTEX, _NONE = -2, -3
# Variables × lanes in a block of walks: for NumPy, and for XLA on a CPU.
_HOST_ENTRIES, _ENTRIES = 2**17, 2**12
# A walk may take so many steps, and so many more for each variable.
_STEPS, _STEPS_A_VARIABLE = 100, 10


class Markups(NamedTuple):
    """Each firm's best mark-up, the solution there, and whether the walk was `whole`."""

    markup: Any
    #: What holds it: the variable of a knot, the limit's `END`, `_VERTEX` or `_NONE`.
    knot: Any
    x: Any
    active: qp.ActiveSet
    whole: Any


class _Best(NamedTuple):
    base: Any
    gain: Any
    markup: Any
    knot: Any
    place: Place


class _Walks(NamedTuple):
    program: qp.Program
    x: Any
    active: qp.ActiveSet
    stake: Stake
    #: The units' segments that are marked up, and how far.
    marked: Any
    limit: Any
    #: The shift factors of the loads, whose payment sets the tolerance.
    loads: Any


def best_markups(setting: Setting, benchmark: qp.Solution) -> Markups:
    """Walk each firm's mark-up from 0 to the limit, and keep the first of its highest gains."""
    firms, lanes, xp = setting.auction.firm_count, setting.lanes, namespace(benchmark)
    limit = xp.where(benchmark.outcome == qp.Outcome.OPTIMAL, setting.markup_limit, np.nan)
    own, contracts = _by_lane(setting)
    given = (
        *tiled((setting.competitive, benchmark.x, benchmark.active, limit), firms),
        own,
        contracts,
    )
    found = setting.per_lane(partial(_walked, setting.marked), given, firms * lanes)
    return jax.tree.map(lambda x: stacked(x, firms), found)


def at_markups(setting: Setting, found: Markups) -> tuple[Any, Auction, Any, qp.ActiveSet]:
    """The mark-ups; and the auctions, segments and active sets at them, with their derivatives.

    On its piece the solution is linear in the mark-up, and so is the condition that holds that. So
    one Newton step, which is 0 here, is exact at any parameters nearby.
    """
    firms, network = setting.auction.firm_count, setting.network
    markup, knot, x, active, _ = _side_by_side(setting, found)
    auction, xp = tiled(setting.competitive, firms), namespace(setting.auction, found)
    if xp is np:
        return markup, auction, x, active
    (own, contracts), segments = _by_lane(setting), len(x)
    marked, few = own * setting.marked[:, None], clearing.few_slots(auction, setting.slots)
    direction = joined(marked, np.zeros(segments - len(marked)))
    conditions = clearing.conditions_of(auction, network, active)
    program = conditions.program
    conditions = conditions._replace(
        program=program._replace(linear=program.linear + markup * direction)
    )
    at = Variables.at(conditions, *qp.follow(conditions, x, few))
    rate = Variables._make(x[0] for x in Variables.moving(conditions, direction[None], few))

    stake = Stake(Terms.of(auction, network), own, contracts)
    change = stake.change(rate, marked, segments)
    side = parametric.sides(active, len(program.matrix))
    gaps = Bounds.of(program, network.layout.balances).gaps(side, at)
    closing = xp.where(side == 0, rate.value, rate.excess)
    step = xp.select(
        [knot >= 0, knot == _VERTEX, knot == END],
        [
            -ratio(pick(gaps, knot), pick(closing, knot)),
            -ratio(
                stake.standing(at, markup * marked, segments).slope(change), change.bend(change)
            ),
            tiled(setting.markup_limit, firms) - markup,
        ],
    )
    step = step - jax.lax.stop_gradient(step)
    value, excess = at.after(rate, step)
    dual = -active.by_slot(excess[segments:])
    return markup + step, auction, value[:segments], active._replace(dual=dual)


def least_supplies(setting: Setting, wanted: Any) -> qp.Solution:
    """The dispatch that needs least of each firm."""
    firms = setting.auction.firm_count
    found = setting.cleared(_sparing(setting), namespace(wanted).tile(wanted, firms))
    return jax.tree.map(lambda x: stacked(x, firms), found)


def pivotal_supply(setting: Setting, found: qp.Solution) -> Any:
    """Firms × lanes: the MW above its units' minimum in that dispatch. NaN if there is none."""
    auction, found = _sparing(setting), _side_by_side(setting, found)
    xp, own, lower = (
        namespace(auction, found),
        auction.costs[0],
        dispatching.ranges(auction.grid)[0],
    )
    least = clearing.follow(auction, setting.network, found)[2]
    supply = least - (own * xp.where(xp.isinf(lower), 0.0, lower)).sum(axis=0)
    supply = xp.where(supply > FEASIBLE * abs(auction.demand).sum(axis=0), supply, 0.0)
    known = (found.outcome == qp.Outcome.OPTIMAL) & ~((own > 0) & xp.isinf(lower)).any(axis=0)
    return stacked(xp.where(known, supply, np.nan), setting.auction.firm_count)


def _sparing(setting: Setting) -> Auction:
    """The loads are fixed, and only the firm's own output has a cost."""
    own = _by_lane(setting)[0]
    auction = setting.competitive.without_relief._replace(curves=None)
    return tiled(auction, setting.auction.firm_count)._replace(
        offers=(own, np.zeros((len(own), 1)))
    )


def _by_lane(setting: Setting) -> tuple[np.ndarray, Any]:
    """The segments and the contracts of each lane's firm."""
    firms, lanes = setting.auction.firm_count, setting.lanes
    return setting.owned.T.repeat(lanes, axis=1), side_by_side(setting.contracts, firms, lanes)


def _side_by_side(setting: Setting, found: Any) -> Any:
    firms = setting.auction.firm_count
    return jax.tree.map(lambda x: side_by_side(x, firms, setting.lanes), found)


def _walked(marked: np.ndarray, network: Network, given: tuple[Any, ...]) -> Markups:
    auction, x, active, limit, own, contracts = given
    xp, lanes, factors = namespace(given), own.shape[-1], Matrix.of(auction, network).dense()
    program = auction.program(network, None)
    stake = Stake(Terms.of(auction, network), own, contracts)
    loads = network.power_flow(xp.maximum(auction.demand, 0.0))
    x, active, limit = filled((x, active, limit), lanes, xp, copy=False)
    walks = _Walks(program, x, active, stake, own * marked[:, None], limit, loads)
    if xp is np:
        width = max(_HOST_ENTRIES // sum(factors.shape), 64)
    else:
        width = device.block_width(max(_ENTRIES // sum(factors.shape), 2))
    return in_blocks(partial(_walk_block, factors, network.layout.balances), walks, width)


def _walk_block(factors: Any, balances: int, walks: _Walks) -> Markups:
    program, x, active = walks.program._replace(matrix=factors), walks.x, walks.active
    xp, (rows, segments), zero = namespace(walks), factors.shape, np.zeros(1)
    direction = joined(walks.marked, np.zeros(segments - len(walks.marked)))
    payment = abs((pick(walks.loads, active.rows) * active.dual).sum(axis=0))
    # Where prices are 0, so is the payment, and rounding must still not pass for a gain.
    least = 1e-4 * abs(x).max(axis=0) * abs(program.linear).mean(axis=0)
    conditions = qp.Conditions(program, qp.DenseMatrix(factors), active)
    at = Variables.at(conditions, x, active.dual)
    start = Place(at, parametric.sides(active, rows), active.marginal)
    base = walks.stake.standing(at, 0.0, segments).payoff
    best, whole = parametric.walk(
        (conditions, x),
        balances,
        (direction, walks.limit),
        partial(_higher, segments),
        (walks.stake, walks.marked, _EQUAL * xp.maximum(payment, least)),
        _Best(base, zero, zero, np.full(1, _NONE), start),
        _STEPS + _STEPS_A_VARIABLE * (rows + segments),
    )
    whole &= best.place.is_optimal(
        program._replace(linear=program.linear + best.markup * direction)
    )
    return Markups(best.markup, best.knot, *best.place.solution(program), whole)


def _higher(segments: int, given: tuple[Any, ...], best: _Best, piece: Piece) -> _Best:
    """A jump never raises the payoff, so a piece offers only its vertex and its end."""
    (stake, marked, equal), xp, at = given, namespace(best), piece.place.at
    now = stake.standing(at, piece.start * marked, segments)
    change = stake.change(piece.rate, marked, segments)
    slope, bend = now.slope(change), change.bend(change)
    inside = (slope > 0) & (slope < -bend * piece.length)
    step = xp.where(inside, slope / -bend, piece.length)
    gain = now.payoff - best.base + step * (slope + bend * step / 2)
    higher = piece.real & (gain > best.gain + equal)
    if xp is np and not higher.any():
        return best
    place = piece.place._replace(at=at.after(piece.rate, step))
    knot = xp.where(inside, _VERTEX, piece.knot)
    return either(higher, _Best(best.base, gain, piece.start + step, knot, place), best)
