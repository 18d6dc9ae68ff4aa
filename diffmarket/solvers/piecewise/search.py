"""Climbs from many seeds, each from piece to piece.

A visit describes the piece around a probe and finds that piece's local optimum exactly. From an
optimum that beats its climb's best, the next probes are

- a trust-region step to the top of the same quadratic with only the jumps in the way, which passes
  over many small pieces at once and is shortened when it fails;
- the adjacent piece across each facet that is active at the optimum.

A climb ends when none of these is higher, or on joining an earlier climb. A last climb from the
best point also tries the pieces adjacent to those that tie with it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from diffmarket.solvers.arrays import either
from diffmarket.solvers.piecewise.active_set import (
    Facets,
    LocalOptimum,
    Quadratic,
    Resolution,
    climb,
)
from diffmarket.solvers.piecewise.seeds import design

_SEED, _TRUST_STEP, _JUMP, _KINK = range(4)
_REMEMBERED = 2048
_SHORTENINGS = 2


class Piece(NamedTuple):
    """The function around a probe, exact inside normalised `facets`. NaN outside its domain.

    The domain is convex. `key` tells pieces apart; `label` is the caller's own.
    """

    height: Quadratic
    facets: Facets
    key: UInt32[Array, ""]
    label: PyTree


class Peak(NamedTuple):
    """The optimum of the best piece. Its facets count the box's `2 n` first, then the piece's."""

    point: Float[Array, " n"]
    value: Float[Array, ""]
    optimum: LocalOptimum
    label: PyTree


class Found(NamedTuple):
    """The best peak, and the labels of the pieces at the start and just beyond the peak's jumps."""

    peak: Peak
    first: PyTree
    beyond: PyTree
    memory: PyTree
    visits: Int[Array, ""]


class _Route(NamedTuple):
    """One climb: its best value, its next probe, and the adjacent pieces it has yet to try."""

    best: Float[Array, ""]
    probe: Float[Array, " n"]
    kind: Int[Array, ""]
    base: Float[Array, " n"]  # where a probe that fails is drawn back to
    retries: Int[Array, ""]
    radius: Float[Array, ""]
    adjacent: Float[Array, "capacity n"]
    adjacent_kinds: Int[Array, " capacity"]
    tried: Int[Array, ""]
    queued: Int[Array, ""]
    visits: Int[Array, ""]


class _Search(NamedTuple):
    seed: Int[Array, ""]
    route: _Route
    peak: Peak
    keys: UInt32[Array, " remembered"]
    values: Float[Array, " remembered"]
    visits: Int[Array, ""]
    memory: PyTree
    first: PyTree
    latest: PyTree
    finished: Bool[Array, ""]


def fingerprint(*codes: Array) -> Array:
    """A hash of arrays of integers from 0 to 7."""
    flat = jnp.concatenate([code.ravel().astype(jnp.uint32) for code in codes])
    mixed = (jnp.arange(len(flat), dtype=jnp.uint32) * 8 + flat + 1) * jnp.uint32(0x9E3779B1)
    mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(0x85EBCA6B)
    return (mixed ^ (mixed >> 13)).sum(dtype=jnp.uint32)


def maximize(
    piece_at: Callable[[Array, PyTree], tuple[Piece, PyTree]],
    memory: PyTree,
    label: PyTree,
    *,
    jumps: int,
    origin: Array,
    start: Array,
    bounds: tuple[Array, Array],
    reach: Array,
    resolution: Resolution,
    width: int = 1,
    wide: Array | bool = True,
) -> Found:
    """The highest peak found within `bounds`.

    `piece_at(probe, memory)` gives the piece at a probe and a new memory, to start its next call
    from; `label` has the form of a piece's. The function may jump only at a piece's first `jumps`
    facets. `origin` is in the domain, and seeds lie within `reach` of it. The first climb is from
    `start`, and is the only one unless `wide`. `peak.optimum.reached` says if the search finished.
    """
    low, high = bounds
    size = len(origin)
    offsets, hops = map(jnp.asarray, design(size, width))
    last = len(offsets)

    def begin(seed: Array, peak: Peak) -> _Route:
        near, far = jnp.maximum(low, origin - reach), jnp.minimum(high, origin + reach)
        offset, hop = offsets[seed % last], hops[seed % last]
        # Where the origin is a bound, offsets towards it fold into the other side.
        fresh = jnp.where(
            near == origin,
            (far - origin) * jnp.where(offset < 0, -offset - 1 / last, offset),
            offset * jnp.where(offset < 0, origin - near, far - origin),
        )
        best = _inside(peak.point, peak.optimum, resolution)
        probe = jnp.where(hop, best + offset * (far - near) / 2, origin + fresh)
        probe = jnp.clip(jnp.where(seed == last, best, probe), low, high)
        beyond = best - 2 * resolution.length * peak.optimum.inverse @ on_jumps(peak.optimum, jumps)
        return _new_route(jnp.where(seed > last, beyond, probe), jnp.where(hop, best, origin))

    def visit(search: _Search) -> _Search:
        seed, route, peak = search.seed, search.route, search.peak
        probe = route.probe
        piece, memory = piece_at(probe, search.memory)
        known = jnp.where(search.keys == piece.key, search.values, -jnp.inf).max()
        exists = jnp.isfinite(piece.height.value)
        radius = jnp.where(route.kind == _JUMP, jnp.inf, route.radius)
        box = low - route.probe, high - route.probe
        new = exists & (known == -jnp.inf) & (seed <= last)
        optimum, trust_step = jax.lax.cond(
            new,
            lambda: _explore(piece, box, jumps, radius, resolution),
            lambda: (peak.optimum, peak.optimum),
        )
        point = jnp.clip(route.probe + optimum.step, low, high)
        value = jnp.where(new, piece.height.at(optimum.step), -jnp.inf)
        noise = 1e-11 * abs(value) + 0.01 * resolution.slope * abs(point - origin).sum()
        noise = jnp.where(new, noise, 0.0)

        repairs = optimum.reached & ~peak.optimum.reached & (value >= peak.value - 100 * noise)
        record = (value > peak.value + noise) | (new & repairs)
        peak = either(record, Peak(point, value, optimum, piece.label), peak)
        slot = search.visits % _REMEMBERED
        keys = search.keys.at[slot].set(piece.key)
        values = search.values.at[slot].set(value)

        rises = value > route.best + noise
        ties = new & (seed == last) & (value >= route.best - noise)
        route = _with_adjacent(route, point, optimum, rises, ties, jumps, resolution)
        best = jnp.where(rises, value, route.best)
        promising = piece.height.at(trust_step.step) > jnp.maximum(best, value) + 10 * noise
        advances = new & promising & (rises | (route.kind == _JUMP))
        target = _inside(route.probe + trust_step.step, trust_step, resolution)
        route, more = _onward(
            route._replace(best=best, radius=jnp.where(rises, 2 * radius, route.radius)),
            retreats=jnp.where(route.kind == _SEED, ~exists, (route.kind == _TRUST_STEP) & ~rises),
            advances=advances,
            trust_step=(target, point, jnp.where(rises, _SHORTENINGS, 0)),
        )
        route = route._replace(probe=jnp.clip(route.probe, low, high))

        joins = exists & (known > best + 1e-9 * abs(known))
        tired = route.visits > jnp.where(seed == last, 10, 1) * (40 + 15 * size)
        # If even the origin is outside the domain, there is nothing to search.
        empty = ~exists & (search.visits == 0) & (route.base == probe).all()
        ends = ~more | joins | tired | empty | (seed > last)
        following = jnp.where(peak.value == -jnp.inf, last + 2, seed + 1)
        return _Search(
            seed=jnp.where(ends, following, seed),
            route=either(ends, begin(following, peak), route),
            peak=peak,
            keys=keys,
            values=jnp.where(ends & (following == last), -jnp.inf, values),
            visits=search.visits + 1,
            memory=memory,
            first=either(search.visits == 0, piece.label, search.first),
            latest=piece.label,
            finished=jnp.where(seed == last, ~tired, search.finished),
        )

    search = _Search(
        seed=jnp.where(wide, 0, last),
        route=_new_route(start, origin),
        peak=Peak(
            start, jnp.array(-jnp.inf, float), LocalOptimum.unreached(jnp.zeros(size)), label
        ),
        keys=jnp.zeros(_REMEMBERED, jnp.uint32),
        values=jnp.full(_REMEMBERED, -jnp.inf, float),
        visits=jnp.array(0, int),
        memory=memory,
        first=label,
        latest=label,
        finished=jnp.array(False),
    )
    search = jax.lax.while_loop(lambda search: search.seed <= last + 1, visit, search)
    optimum = search.peak.optimum._replace(reached=search.peak.optimum.reached & search.finished)
    peak = search.peak._replace(optimum=optimum)
    return Found(peak, search.first, search.latest, search.memory, search.visits)


def on_jumps(optimum: LocalOptimum, jumps: int) -> Array:
    """Which of an optimum's facets are jumps."""
    box = 2 * len(optimum.facet)
    return (optimum.facet >= box) & (optimum.facet < box + jumps)


def _new_route(probe: Array, base: Array) -> _Route:
    longest, zero = 3 * len(probe), jnp.array(0, int)
    return _Route(
        best=jnp.array(-jnp.inf, float),
        probe=probe,
        kind=jnp.array(_SEED, int),
        base=base,
        retries=jnp.array(20, int),
        radius=jnp.array(jnp.inf, float),
        adjacent=jnp.zeros((longest, len(probe))),
        adjacent_kinds=jnp.zeros(longest, int),
        tried=zero,
        queued=zero,
        visits=zero,
    )


def _explore(
    piece: Piece, box: tuple[Array, Array], jumps: int, radius: Array, resolution: Resolution
) -> tuple[LocalOptimum, LocalOptimum]:
    """The piece's optimum, and the top of its quadratic within `radius` of that and the jumps."""
    low, high = box
    start = jnp.zeros_like(low)
    optimum = climb(piece.height, Facets.box(low, high).then(piece.facets), start, resolution)
    near = Facets.box(
        jnp.maximum(low, optimum.step - radius), jnp.minimum(high, optimum.step + radius)
    )
    return optimum, climb(
        piece.height, near.then(piece.facets.first(jumps)), optimum.step, resolution
    )


def _inside(point: Array, optimum: LocalOptimum, resolution: Resolution) -> Array:
    """A point just clear of an optimum's facets, where there is no doubt which piece it is in."""
    return point + resolution.length * optimum.inverse.sum(axis=1)


def _with_adjacent(
    route: _Route,
    point: Array,
    optimum: LocalOptimum,
    rises: Array,
    ties: Array,
    jumps: int,
    resolution: Resolution,
) -> _Route:
    """Pieces adjacent to a higher optimum replace the queue; a tie's join it, if they fit."""
    size, longest = len(point), len(route.adjacent)
    adjacent = _inside(point, optimum, resolution) - 2 * resolution.length * optimum.inverse.T
    kinds = jnp.where(on_jumps(optimum, jumps), _JUMP, _KINK)
    usable = (optimum.facet >= 2 * size) & (rises | ties)
    tried, queued = (jnp.where(rises, 0, count) for count in (route.tried, route.queued))
    # The facet with the largest multiplier is tried first.
    pull = jnp.where(usable, optimum.multiplier, -jnp.inf)
    earlier = jnp.tri(size, k=-1, dtype=bool)
    rank = ((pull > pull[:, None]) | ((pull == pull[:, None]) & earlier)).sum(axis=1)
    slots = jnp.where(usable, queued + rank, longest)
    return route._replace(
        adjacent=route.adjacent.at[slots].set(adjacent, mode="drop"),
        adjacent_kinds=route.adjacent_kinds.at[slots].set(kinds, mode="drop"),
        tried=tried,
        queued=jnp.minimum(queued + usable.sum(), longest),
    )


def _onward(
    route: _Route, retreats: Array, advances: Array, trust_step: tuple[Array, Array, Array]
) -> tuple[_Route, Array]:
    """The route at its next probe, if it has one: a retreat, a step, or else an adjacent piece."""
    shorter = (route.probe - route.base) * jnp.where(route.kind == _SEED, 0.6, 0.25)
    failed = retreats & (route.kind == _TRUST_STEP) & (route.retries > 0)
    route = route._replace(
        radius=jnp.where(failed, abs(shorter).max(), route.radius), visits=route.visits + 1
    )
    retreats &= route.retries > 0
    target, base, retries = trust_step
    across = route._replace(
        probe=route.adjacent[route.tried],
        kind=route.adjacent_kinds[route.tried],
        tried=route.tried + 1,
    )
    back = route._replace(probe=route.base + shorter, retries=route.retries - 1)
    ahead = route._replace(
        probe=target, kind=jnp.array(_TRUST_STEP, int), base=base, retries=retries
    )
    more = retreats | advances | (route.tried < route.queued)
    return either(retreats, back, either(advances, ahead, across)), more
