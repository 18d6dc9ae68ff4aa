"""A chunk of a sweep over loads and limits, cleared together on the host."""

import hashlib
import threading
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from scipy import sparse

from diffmarket.engine import domain
from diffmarket.engine.parameters import Slot
from diffmarket.engine.records import Request, Rows
from diffmarket.engine.status import Code
from diffmarket.grid import Grid, Network, program
from diffmarket.grid.dispatching import fixed_injection, offers, row_limits
from diffmarket.grid.topology import matrix
from diffmarket.markets.nodal.accounts import Accounts
from diffmarket.markets.nodal.clearing import Point
from diffmarket.solvers.dispatch import Outcome
from diffmarket.solvers.dispatch.family import Family, Solved

if TYPE_CHECKING:
    from diffmarket.markets.nodal.market import Nodal

Columns = Mapping[Slot, np.ndarray]

LOADS = "buses.load", "load_scale"
LIMITS = "lines.limit", "generators.min", "generators.max"
_AT_ONCE = 64
_CODES = {
    Outcome.OPTIMAL: Code.SOLVED,
    Outcome.INFEASIBLE: Code.INFEASIBLE,
    Outcome.UNBOUNDED: Code.NO_EQUILIBRIUM,
}


def clear_batch(market: "Nodal", columns: Columns, size: int, request: Request) -> Rows | None:
    """Clear points that differ only in `LOADS` and `LIMITS`. `market` holds NumPy arrays."""
    buses, inputs, scale = _loads(market, columns, size)
    limits = {slot: values for slot, values in columns.items() if slot.leaf in LIMITS}
    valid = np.isfinite(inputs.sum(axis=0)) & _in_domain(with_values(market, limits, size))
    code = np.full(size, Code.INVALID, np.int8)
    if not valid.all():
        if not valid.any():
            return None
        # A valid point stands in for each invalid one, so that the batch keeps its shape.
        chosen = np.where(valid, np.arange(size), valid.argmax())
        inputs, limits = inputs[:, chosen], {slot: x[chosen] for slot, x in limits.items()}

    setting = _setting(market, buses, scale)
    if not setting.regular:
        return None
    bounds = None
    if limits:
        grid = with_values(market, limits, size).grid
        lower, upper = offers(grid)[2:]
        row_lower, row_upper = row_limits(grid, setting.network)
        bounds = setting.family.base._replace(
            lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper
        )
    solved = setting.family.solve(inputs, bounds)

    codes = np.array([_CODES.get(outcome, Code.NOT_CONVERGED) for outcome in Outcome])
    code[valid] = codes[solved.outcome[valid]]
    accounts, failed = _Accounts(setting, inputs, solved), np.flatnonzero(code != Code.SOLVED)
    outputs = {name: getattr(accounts, name) for name in request.outputs}
    for values in outputs.values():
        values[..., failed] = np.nan
    return rows_of(code, outputs, request)


def find_in_turn(market: "Nodal", columns: Columns, size: int) -> tuple[Point, np.ndarray]:
    """Points that differ in anything, each found from the active set of the one before."""
    rewired = any(slot.leaf == "lines.reactance" for slot in columns)
    points, codes, start = [], np.empty(size, np.int8), None
    with np.errstate(all="ignore"):
        for index in range(size):
            one = with_values(market, {s: x[index : index + 1] for s, x in columns.items()}, None)
            if rewired or not index:
                network = Network.of(one.grid)
                effects = network.dense(network.layout.topology.injection)
            point, code, _, _ = one.find_from(network, effects, start)
            codes[index] = code if np.all(_in_domain(one)) else Code.INVALID
            if codes[index] == Code.UNVERIFIED and one.scenarios is None:
                start = point.active
            points.append(point)
    return jax.tree.map(lambda *leaves: np.stack(leaves, axis=-1), *points), codes


def rows_of(code: np.ndarray, outputs: dict[str, np.ndarray], request: Request) -> Rows:
    """`code` says SOLVED for an answer, which is its name only if the sweep verifies."""
    answered = code == Code.SOLVED
    if not request.verify:
        code = np.where(answered, Code.UNVERIFIED, code).astype(np.int8)
    return Rows(code, np.where(answered & request.verify, 0.0, np.nan), outputs)


def with_values(market: "Nodal", columns: Columns, size: int | None) -> "Nodal":
    """The market with the points on a first axis of each swept leaf; for `size` None, one point."""
    leaves, layout = jax.tree.flatten(market)
    swept = {slot.position for slot in columns}
    for position in swept:
        leaves[position] = np.repeat(leaves[position][None], size or 1, axis=0)
    for slot, values in columns.items():
        spread = values.reshape(values.shape + (1,) * (1 + len(slot.shape) - values.ndim))
        leaves[slot.position][(slice(None), *slot.entry)] = spread
    for position in swept if size is None else ():
        leaves[position] = leaves[position][0, ...]
    return jax.tree.unflatten(layout, leaves)


def _in_domain(market: "Nodal") -> Any:
    valid: Any = np.True_
    for rule in domain.all_rules(market):
        by_point = np.ndim(rule.holds) > 1 and rule.address != "scenarios"
        valid = valid & np.all(rule.holds, axis=-1 if by_point else None)
    return valid


def _loads(
    market: "Nodal", columns: Columns, size: int
) -> tuple[tuple[int, ...], np.ndarray, bool]:
    """The buses whose load is swept, the inputs that loads are linear in, and if scale is one."""
    buses, lines, scale = [], [], None
    for slot, values in columns.items():
        if slot.leaf == "load_scale":
            scale = values
        elif slot.leaf == "buses.load" and slot.entry:
            buses.append(slot.entry[0])
            lines.append(values)
        elif slot.leaf == "buses.load":
            buses += range(slot.shape[0])
            lines += list(np.broadcast_to(values.T, (*slot.shape, size)))
    inputs = np.empty((len(lines) + (scale is not None), size))
    for row, line in zip(inputs, lines, strict=False):
        row[:] = line
    if scale is not None:
        with np.errstate(all="ignore"):
            inputs[:-1] *= scale
        inputs[-1] = scale
    return tuple(buses), inputs, scale is not None


class _Setting:
    """What the chunks of a sweep share. Loads are `rest + spread @ inputs`."""

    def __init__(self, market: "Nodal", buses: tuple[int, ...], scaled: bool) -> None:
        self.grid: Grid = market.grid
        self.network = Network.of(self.grid)
        load, scale = self.grid.buses.load, float(market.load_scale)
        others = np.where(np.isin(np.arange(len(load)), buses), 0.0, load)
        spread = matrix(buses, np.arange(len(buses)), 1, len(load), len(buses))
        usual = load[list(buses)]
        if scaled:
            self.rest, usual = 0 * load, scale * np.append(usual, 1.0)
            self.spread = sparse.hstack([spread, sparse.csr_array(others[:, None])], format="csr")
        else:
            self.rest, self.spread = scale * others, scale * spread
        self.regular = self.network.is_regular()
        if self.regular:
            base = program(self.grid, self.network, self.rest)
            effects = self.network.dense(-self.spread)
            self.family = Family(base, effects, usual, market.capacity, self.grid.layout.balances)


_last: dict[Any, _Setting] = {}
_lock = threading.Lock()


def _setting(market: "Nodal", buses: tuple[int, ...], scaled: bool) -> _Setting:
    """The setting, kept until another is asked for: it takes longer to build than a chunk."""
    numbers = hashlib.sha256(b"".join(leaf.tobytes() for leaf in jax.tree.leaves(market)))
    key = market.grid.layout, market.capacity, numbers.digest(), buses, scaled
    with _lock:
        if key not in _last:
            _last.clear()
            _last[key] = _Setting(market, buses, scaled)
        return _last[key]


class _Accounts(Accounts):
    """Arrays over all buses or all lines are formed only if an output needs them."""

    def __init__(self, setting: _Setting, inputs: np.ndarray, solved: Solved) -> None:
        self.setting, self.inputs, self.solved = setting, inputs, solved
        self.grid, self.x = setting.grid, solved.x

    @cached_property
    def load(self) -> np.ndarray:  # type: ignore[override]
        return self.setting.spread @ self.inputs + self.setting.rest[:, None]

    @cached_property
    def value(self) -> np.ndarray:  # type: ignore[override]
        chosen = np.arange(len(self.setting.family.base.offset))[:, None] == self.solved.rows
        return self.setting.network.prices(chosen.astype(float)) @ self.solved.dual

    @cached_property
    def dual(self) -> np.ndarray:  # type: ignore[override]
        dual = np.zeros((len(self.setting.family.base.offset), self.x.shape[1]))
        dual[self.solved.rows] = self.solved.dual
        return dual

    @cached_property
    def rows(self) -> np.ndarray:  # type: ignore[override]
        injection = self.layout.topology.injection @ self.x - self.load
        network, rows = self.setting.network, np.empty(self.dual.shape)
        for start in range(0, self.x.shape[1], _AT_ONCE):
            span = slice(start, start + _AT_ONCE)
            rows[:, span] = network.rows(np.ascontiguousarray(injection[:, span]))
        return rows + network.rows(fixed_injection(self.layout), shifted=True)[:, None]
