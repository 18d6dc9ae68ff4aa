"""`sensitivity`: the derivative of an output in a parameter, with its kinks marked."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from diffmarket.analysis import labels
from diffmarket.analysis.jacobians import settled_alone
from diffmarket.engine.market import Market
from diffmarket.engine.parameters import Resolver, Slot, output_entry, put
from diffmarket.engine.sentences import input_notes
from diffmarket.engine.solve import finder, prepared, solve
from diffmarket.engine.steps import Verdict
from diffmarket.errors import InputError
from diffmarket.solvers.xla.compiling import is_traced

# Relative distance of the probes that look for kinks. They only mark; no difference is taken.
_STEP = 1e-6
# Differences below this, in units of the output's size over the parameter's, are rounding.
_NOISE = 1e-6
# With more kinked entries than this, one probe serves them all, on either side of each.
_MOST_PROBED_ALONE = 64


def sensitivity(market: Market, *, of: str, wrt: str, verify: bool = True) -> xr.DataArray:
    """The derivative of an output in a parameter, through the equilibrium.

    Args:
        market: Any market, with concrete numbers.
        of: An output or one entry of it, such as "spread" or "profit[0]".
        wrt: A parameter's address, such as "cost" or "demand.std".
        verify: Whether to run the deviation search; true by default.

    Returns:
        An array with the axes of `of`, then those of `wrt` with the prefix `wrt_`, and with `units`
        and `status` as attributes. The boolean coordinate `kink` marks one-sided values: for a rise
        in the parameter where that has an answer, else for a fall. Entries are NaN without an
        answer, on a jump, and where the output is not unique.

    Example:
        >>> import diffmarket as dm
        >>> market = dm.TwoStage([0.1] * 4, [332], strategic="generators")
        >>> slope = dm.sensitivity(market, of="price_day_ahead", wrt="demand[0]")
        >>> print(f"{float(slope):.4f}")
        0.0375
    """
    market = prepared(market)
    if is_traced(market):
        raise InputError("sensitivity needs concrete numbers; under jit, differentiate solve")
    resolver = Resolver(market)
    name, entry = output_entry(market, of)
    slot = resolver.slot(wrt)
    quantity, axes = market.outputs()[name], market.axes()
    unit, inner = resolver.describe(slot)
    dims = {dim: axes[dim] for dim in quantity.dims[len(entry) :]} | labels.with_respect_to(inner)
    shape = tuple(len(axis.labels) for axis in dims.values())

    result = solve(market, verify=verify)
    values, kinks, notes = np.full(shape, np.nan), np.zeros(shape, bool), []
    if result.status.answered:
        # Outputs in the same unit set the scale, since a spread may be zero up to rounding.
        alike = [result.outputs[key] for key, u in result.units.items() if u == quantity.unit]
        size = max(np.nan_to_num(np.abs(x), posinf=0).max(initial=0) for x in map(np.array, alike))
        probe = _Probe(market.for_outputs([name]), name, entry, slot, size, finder(market, result))
        values, kinks = (x.reshape(shape) for x in probe.run())
    else:
        notes.append(result.message)
    if kinks.any():
        notes.append(f"{of} has a kink in {wrt} here: the marked values are one-sided.")
    if name in result.not_unique:
        notes.append(f"{name} is not unique here.")
    elif result.status.answered and np.isnan(values).any():
        notes.append(f"Where {of} jumps or has no value, it has no derivative.")
    notes += input_notes(market, [slot])
    coords = {dim: labels.coordinate(dim, axis) for dim, axis in dims.items()}
    return xr.DataArray(
        values,
        dims=list(dims),
        coords={**coords, "kink": (list(dims), kinks)},
        name=labels.derivative_name(of, wrt),
        attrs={
            "units": labels.derivative_unit(quantity.unit, unit),
            "status": str(result.status),
            "message": " ".join(notes),
        },
    )


class _Local(NamedTuple):
    """An output's entries, and their Jacobian as a matrix."""

    value: np.ndarray
    jacobian: np.ndarray


class _Probe:
    """Compares the Jacobian at a market with its limits from either side."""

    def __init__(
        self,
        market: Market,
        name: str,
        entry: tuple[int, ...],
        slot: Slot,
        size: float,
        find: Callable[[Market], Verdict],
    ) -> None:
        self.find = find
        self.market, self.name, self.entry, self.slot, self.size = market, name, entry, slot, size
        self.leaf = np.asarray(jax.tree.leaves(market)[slot.position])
        magnitude = np.where(np.isfinite(self.leaf), abs(self.leaf), 0.0)
        own = magnitude[slot.entry].ravel()
        self.scale = np.where(own > 0, own, magnitude.max(initial=0) or 1.0)

    def run(self) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian, one-sided at kinks, and where those are."""
        centre = self._at(0 * self.scale)
        # Unequal steps, so that no kink runs along the direction of the probe.
        step = _STEP * self.scale * np.random.default_rng(0).uniform(0.5, 1, len(self.scale))
        if not any(self._differs(self._at(side), centre, 100).any() for side in (step, -step)):
            return centre.jacobian, np.zeros(centre.jacobian.shape, bool)
        jacobian, kinks = self._one_sided(centre, step)
        columns = np.flatnonzero(kinks.any(axis=0))
        if len(step) > 1 and len(columns) <= _MOST_PROBED_ALONE:
            for column in columns:
                alone = self._one_sided(centre, np.where(np.arange(len(step)) == column, step, 0))
                jacobian[:, column], kinks[:, column] = (part[:, column] for part in alone)
        return jacobian, kinks & ~np.isnan(jacobian)

    def _one_sided(self, centre: _Local, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kinks = np.zeros(centre.jacobian.shape, bool)
        sided = np.full(centre.jacobian.shape, np.nan)
        for towards in (-step, step):
            near, far = self._at(towards), self._at(2 * towards)
            limit = _Local(*(2 * a - b for a, b in zip(near, far, strict=True)))
            kinks |= self._differs(limit, centre)
            reached = abs(limit.value - centre.value) <= 10 * _NOISE * self.size
            sided = np.where(reached[:, None] & ~np.isnan(limit.jacobian), limit.jacobian, sided)
        return np.where(kinks, sided, centre.jacobian), kinks

    def _differs(self, side: _Local, centre: _Local, drift: float = 0.0) -> np.ndarray:
        """Entries whose slope or value is not the centre's. A side without an answer has none.

        `drift` allows for the elasticity of a smooth output, where `side` is a step away.
        """
        slope = abs(centre.jacobian)
        own = slope + abs(centre.value)[:, None] / self.scale
        bound = _NOISE * (slope + self.size / self.scale + drift * own)
        gap = abs(side.value - centre.value) > max(drift, 10) * _NOISE * self.size
        return (abs(side.jacobian - centre.jacobian) > bound) | gap[:, None]

    def _at(self, change: np.ndarray) -> _Local:
        moved = self.leaf[self.slot.entry] + change.reshape(self.slot.shape)
        market = put(self.market, [(self.slot, moved)])
        candidate = self.find(market).candidate
        point, code = candidate[:2]
        (value,), ((jacobian,),), _ = settled_alone(market, point, (self.name,), (self.slot,), code)
        value = np.asarray(value)[self.entry].ravel()
        jacobian = np.asarray(jacobian)[self.entry].reshape(len(value), len(change))
        return _Local(value, np.where(np.isfinite(jacobian), jacobian, np.nan))
