"""A sweep before it runs: its points, its variables and its chunks."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from diffmarket.analysis import labels
from diffmarket.analysis.scenarios import SCENARIO, read_scenarios
from diffmarket.analysis.sweeps.rows import Request, chunk_size
from diffmarket.engine import domain, inputs
from diffmarket.engine.blocks import batching_of
from diffmarket.engine.market import Market
from diffmarket.engine.parameters import Resolver, Slot
from diffmarket.engine.records import Axis, Quantity
from diffmarket.engine.solve import prepared
from diffmarket.errors import InputError, unknown
from diffmarket.formats.frames import as_column, as_numbers
from diffmarket.formats.stamps import Times
from diffmarket.io.flat import KINK

_MOST_VARIANTS = 10_000
_CHUNK_BYTES = 2**27


class Column(NamedTuple):
    """A swept parameter: its values run along the sweep's dimension number `along`."""

    name: str
    along: int
    values: np.ndarray
    unit: str
    is_real: bool


class Variant(NamedTuple):
    """The market at one setting of the swept counts and choices, and its real columns' slots."""

    market: Market
    slots: tuple[Slot, ...]
    request: Request


class Plan:
    """Everything about a sweep that is known without solving. Plans pickle.

    A chunk is a box of shape `chunk_shape` that is also a run of consecutive points.
    """

    def __init__(
        self,
        market: Market,
        axes: Mapping[str, Any] | None = None,
        scenarios: Any = None,
        outputs: Sequence[str] | None = None,
        wrt: Sequence[str] = (),
        verify: bool = True,
    ) -> None:
        self.market, self.verify = prepared(market), inputs.truth("verify", verify)
        if axes is not None and not isinstance(axes, Mapping):
            raise InputError("a sweep's axes map addresses to values; pass a table as scenarios=")
        resolver = Resolver(self.market)
        self.columns: list[Column] = []
        #: The coordinate of each of the sweep's own dimensions.
        self.dims: dict[str, np.ndarray] = {}
        #: The times of the table's rows, by the name of the coordinate that holds them.
        self.times: dict[str, Times] = {}
        slots = [self._add_axis(resolver, str(k), values) for k, values in (axes or {}).items()]
        if scenarios is not None:
            table = read_scenarios(self.market, scenarios, resolver=resolver)
            slots += [self._add(resolver, k, values) for k, values in table.columns.items()]
            self.dims[SCENARIO] = table.labels
            self.times = {table.time_name: table.times} if table.times else {}
        if not self.dims:
            raise InputError("nothing to sweep: give axes, scenarios or both")
        self._refuse_repeats(slots)
        self.shape = tuple(len(values) for values in self.dims.values())
        self.size = math.prod(self.shape)

        markets = self._rebuild()
        known = {name: None for market in markets if market for name in market.outputs()}
        wanted = tuple(known) if outputs is None else inputs.name_list("outputs", outputs)
        wrt = inputs.name_list("wrt", wrt)
        for name in wanted:
            if name not in known:
                raise unknown("output", name, known)
        #: One for each setting of the counts and choices; None where that setting is invalid.
        self.variants = [
            None if market is None else self._variant(market, slots, wanted, wrt, len(markets))
            for market in markets
        ]
        #: Each variable of numbers, and the labels of the dimensions that they add.
        self.variables: dict[str, Quantity] = {"regret": Quantity("", (), "largest relative gain")}
        self.axes: dict[str, Axis] = {}
        for variant in filter(None, self.variants):
            self._describe(variant)
        taken = {"status", *self.variables, *self.axes}
        for name in taken & {*(column.name for column in self.columns), *self.times}:
            slot = resolver.find(name)
            full = resolver.book.entry(slot.leaf, slot.entry) if slot else name
            hint = f". Write it as {full}." * (full != name)
            raise InputError(
                f"cannot sweep {name}: the results use that name for something else{hint}"
            )
        self.bytes_per_point = 8 + sum(8 * math.prod(self.own_shape(v)) for v in self.variables)
        #: The name of the kinks' variable, which gives way to a game's parameter of that name.
        self.kink = KINK + "_" * any(column.name == KINK for column in self.columns)
        most = min(
            chunk_size(batching_of(market, {slot.position for slot in slots}))
            for market, slots, _ in filter(None, self.variants)
        )
        self.chunk_shape = _box(self.shape, max(1, min(most, _CHUNK_BYTES // self.bytes_per_point)))
        self._chunk_grid = [-(-n // m) for n, m in zip(self.shape, self.chunk_shape, strict=True)]
        self.chunks = math.prod(self._chunk_grid)

    def own_shape(self, variable: str) -> tuple[int, ...]:
        """A variable's shape at one point."""
        return tuple(len(self.axes[dim].labels) for dim in self.variables[variable].dims)

    def region(self, chunk: int) -> tuple[slice, ...]:
        """A chunk's place along each of the sweep's dimensions."""
        corner = np.unravel_index(chunk, self._chunk_grid)
        return tuple(
            slice(int(i) * m, min(int(i) * m + m, n))
            for i, m, n in zip(corner, self.chunk_shape, self.shape, strict=True)
        )

    def values(self, region: tuple[slice, ...]) -> list[np.ndarray]:
        """Each real column's value at each point of a region."""
        return [_spread(c.values, c.along, region) for c in self.columns if c.is_real]

    def variant_numbers(self, region: tuple[slice, ...]) -> np.ndarray:
        """The position in `variants` of each point of a region."""
        numbers = np.zeros(math.prod(span.stop - span.start for span in region), int)
        for along, (codes, count) in self._settings.items():
            numbers = numbers * count + _spread(codes, along, region)
        return numbers

    def _add_axis(self, resolver: Resolver, name: str, values: Any) -> Slot | None:
        slot = self._add(resolver, name, as_column(name, values))
        values = self.columns[-1].values
        if not len(values):
            raise InputError(f"the sweep over {name} has no values")
        self.dims[name] = values if values.ndim == 1 else np.arange(len(values))
        return slot

    def _add(self, resolver: Resolver, name: str, values: np.ndarray) -> Slot | None:
        slot, unit = resolver.find(name), ""
        if slot is None:
            resolver.require_choice(name)
            if values.ndim > 1 or any(isinstance(x, Mapping | list) for x in values):
                raise InputError(f"{name} can be swept over numbers or words only")
        else:
            values = as_numbers(name, values, resolver.is_discrete(slot.leaf))
            unit = resolver.unit(slot)
            if values.shape[1:] not in ((), slot.shape):
                wanted = f" or have shape {list(slot.shape)}" if slot.shape else ""
                raise InputError(f"each swept value of {name} must be a number{wanted}")
        self.columns.append(Column(name, len(self.dims), values, unit, slot is not None))
        return slot

    def _refuse_repeats(self, slots: list[Slot | None]) -> None:
        seen: dict[tuple[Any, ...], str] = {}
        keys = [
            (s.leaf, *s.entry) if s else (c.name,) for s, c in zip(slots, self.columns, strict=True)
        ]
        for key, column in sorted(zip(keys, self.columns, strict=True), key=lambda p: len(p[0])):
            for length in range(1, len(key) + 1):
                if key[:length] in seen:
                    raise InputError(f"{seen[key[:length]]} and {column.name} sweep the same thing")
            seen[key] = column.name

    def _rebuild(self) -> list[Market | None]:
        """The market at each setting of the swept counts and choices."""
        settings: list[dict[str, Any]] = [{}]
        self._settings: dict[int, tuple[np.ndarray, int]] = {}
        for along in range(len(self.dims)):
            static = [c for c in self.columns if c.along == along and not c.is_real]
            if not static:
                continue
            rows = pd.Series(list(zip(*(c.values.tolist() for c in static), strict=True)))
            codes, distinct = pd.factorize(rows)
            self._settings[along] = codes, len(distinct)
            if len(settings) * len(distinct) > _MOST_VARIANTS:
                raise InputError(f"a sweep takes at most {_MOST_VARIANTS:,} counts and choices")
            names = [column.name for column in static]
            settings = [
                s | dict(zip(names, row, strict=True)) for s in settings for row in distinct
            ]
        markets: list[Market | None] = []
        errors = []
        for setting in settings:
            try:
                with domain.unchecked():
                    markets.append(self.market.replace(setting) if setting else self.market)
            except InputError as error:
                markets.append(None)
                errors.append(error)
        if len(errors) == len(settings):
            raise errors[0]
        return markets

    def _variant(
        self,
        market: Market,
        slots: list[Slot | None],
        outputs: Sequence[str],
        wrt: Sequence[str],
        variants: int,
    ) -> Variant:
        if market is not self.market:
            resolver = Resolver(market)
            slots = [
                resolver.find(c.name) or resolver.slot(c.name) for c in self.columns if c.is_real
            ]
        known = market.outputs()
        own = tuple(name for name in outputs if name in known)
        swept = tuple(filter(None, slots))
        market = market.for_sweep(swept).for_outputs(own)
        few = self.size <= variants * batching_of(market, {slot.position for slot in swept}).few
        return Variant(market, swept, Request(own, tuple(wrt), self.verify, one_by_one=few))

    def _describe(self, variant: Variant) -> None:
        market, request = variant.market, variant.request
        resolver, outputs, axes = Resolver(market), market.outputs(), market.axes()
        parameters = {name: resolver.describe(resolver.slot(name)) for name in request.wrt}
        used = {dim: axes[dim] for name in request.outputs for dim in outputs[name].dims}
        self.variables |= {name: outputs[name] for name in request.outputs}
        for parameter, (unit, inner) in parameters.items():
            inner = labels.with_respect_to(inner)
            used |= inner
            for name in request.outputs:
                self.variables[labels.derivative_name(name, parameter)] = Quantity(
                    labels.derivative_unit(outputs[name].unit, unit),
                    (*outputs[name].dims, *inner),
                    f"derivative of {name} in {parameter}",
                )
        # A swept count can change a dimension's length; shorter variants are padded with NaN.
        for dim, axis in used.items():
            self.axes[dim] = max(self.axes.get(dim, axis), axis, key=lambda a: len(a.labels))


def _box(shape: tuple[int, ...], most: int) -> tuple[int, ...]:
    """The largest box of at most `most` points that is whole along the last dimensions."""
    box = []
    for length in reversed(shape):
        box.append(max(1, min(length, most)))
        most //= length
    return tuple(reversed(box))


def _spread(values: np.ndarray, along: int, region: tuple[slice, ...]) -> np.ndarray:
    """Values along one dimension, repeated over the others and flattened."""
    part = values[region[along]]
    if len(region) == 1:
        return part
    box = tuple(span.stop - span.start for span in region)
    lengths = tuple(n if i == along else 1 for i, n in enumerate(box))
    inner = values.shape[1:]
    return np.broadcast_to(part.reshape(lengths + inner), box + inner).reshape(-1, *inner)
