"""A sweep cut down to what a plot can show, reading no more of it than that takes."""

import math
import re
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.dates import date2num

from diffmarket.analysis.scenarios import SCENARIO
from diffmarket.engine.parameters import Resolver, get
from diffmarket.engine.status import is_answer
from diffmarket.formats.stamps import DAY, HOUR, TIME_ZONE
from diffmarket.io.flat import sweep_dims
from diffmarket.io.slabs import slabs, status_codes
from diffmarket.markets.network.addresses import DIMS
from diffmarket.report.measures import Measure, address_of, read
from diffmarket.report.subject import Subject

#: The most cells along an axis of a plot, which bounds the size of the page.
MOST_CELLS = 240
_MOST_SAMPLES = 50_000
# Nothing lies between in service and out. A saved sweep shows such an axis only by its name.
_STATUS = re.compile(r"\w+\.status\b")
_BY_POSITION = re.compile(rf"(({'|'.join(DIMS)})\.\w+)\[(\d+)\]")
# Widths of a cell of time, in seconds. Whole days keep the daily cycle out of the means.
_SPANS = (
    1,
    60,
    300,
    900,
    HOUR,
    2 * HOUR,
    3 * HOUR,
    6 * HOUR,
    *(DAY * n for n in (1, 2, 7, 28, 364)),
)
# Times are drawn to scale unless a gap is this many usual steps, and this share of the whole.
_GAP_STEPS, _GAP_SHARE = 4, 0.1


class Scale(NamedTuple):
    """One of a sweep's dimensions, in the order in which it is drawn.

    `order` holds positions in the dataset; `labels` and `places`, where on the plot, follow it.
    `own` is the study's own value, if it has one in range. Times have `cuts`, where their cells
    begin, and are `to_scale` unless long gaps between them are closed.
    """

    name: str
    unit: str
    order: np.ndarray
    labels: np.ndarray
    places: np.ndarray
    is_real: bool
    own: float | None = None
    cuts: np.ndarray | None = None
    to_scale: bool = False

    @property
    def is_time(self) -> bool:
        return self.cuts is not None

    @property
    def is_pooled(self) -> bool:
        """Whether any cell holds several points."""
        return len(self.starts) < len(self.order)

    @property
    def is_table(self) -> bool:
        return self.name == SCENARIO

    @property
    def is_logarithmic(self) -> bool:
        """Whether the values grow by ratios, over two decades or more."""
        if not self.is_real or not 0 < 100 * self.places[0] <= self.places[-1]:
            return False
        return len(self.places) > 2 and bool(np.median(self.places) < 0.2 * self.places[-1])

    @property
    def starts(self) -> np.ndarray:
        """Where each cell begins in `order`."""
        if self.cuts is not None:
            return self.cuts
        cells = min(len(self.order), MOST_CELLS)
        return np.arange(cells) * len(self.order) // cells

    @property
    def sampled(self) -> np.ndarray:
        """One point of each cell: the first and last of all among them, or scattered times."""
        if self.cuts is not None:
            scatter = np.random.default_rng(0)
            return self.cuts + scatter.integers(np.diff(self.cuts, append=len(self.order)))
        return np.linspace(0, len(self.order) - 1, len(self.starts)).round().astype(int)

    @property
    def sampled_labels(self) -> list[object]:
        return self.labels[self.sampled].tolist()

    @property
    def held(self) -> int:
        """Where the dimension stays while others move: near the study's value, or midway."""
        if self.own is None:
            return (len(self.order) - 1) // 2
        return int(np.argmin(abs(self.places - self.own)))


class Failures(NamedTuple):
    """For each cell, the code of a point in it without an answer, or 0, and the share of such."""

    code: np.ndarray
    share: np.ndarray


class Sweep(NamedTuple):
    """A dataset, and the scales of those dimensions that have more than one value."""

    results: xr.Dataset
    scales: list[Scale]

    @classmethod
    def of(cls, subject: Subject) -> "Sweep":
        assert subject.sweep is not None
        results = subject.sweep
        single = {dim: 0 for dim in sweep_dims(results) if results.sizes[dim] == 1}
        results = results.isel(single)
        resolver = Resolver(subject.market) if subject.market is not None else None
        renamed = {dim: _by_label(dim, results, resolver) for dim in sweep_dims(results)}
        results = results.rename({old: new for old, new in renamed.items() if new not in results})
        return cls(results, [_scale(results[dim], resolver) for dim in sweep_dims(results)])

    def line(self, measure: Measure, scale: Scale) -> np.ndarray:
        """Every value along one scale, the others held: (points, entries)."""
        return self._take(measure, {scale.name: scale.order})

    def plane(self, measure: Measure, rows: Scale, columns: Scale) -> np.ndarray:
        """One point a cell, other scales held: (rows, columns, entries)."""
        return self._take(measure, {s.name: s.order[s.sampled] for s in (rows, columns)})

    def sample(self, measure: Measure, scale: Scale) -> np.ndarray:
        """One scale's cells by an even sample of the rest: (cells, others, entries)."""
        others = [other for other in self.scales if other is not scale]
        room = max(1, _MOST_SAMPLES // len(scale.starts))
        most = max(2, round(room ** (1 / max(1, len(others)))))
        chosen = {scale.name: scale.order[scale.sampled]}
        for other in others:
            size = len(other.order)
            chosen[other.name] = np.linspace(0, size - 1, min(size, most)).round().astype(int)
        return self._take(measure, chosen).reshape(len(scale.starts), -1, len(measure.labels))

    def failures(self, *scales: Scale) -> Failures:
        names = [scale.name for scale in scales]
        status = self.results.status.isel(self._held(names))
        cells = {
            s.name: np.searchsorted(s.starts, np.argsort(s.order), "right") - 1 for s in scales
        }
        dims = list(map(str, status.dims))
        found = np.zeros([cells[dim].max() + 1 for dim in dims], np.int8)
        count = np.zeros(found.shape)
        for slab in slabs(status, dims):
            codes = status_codes(read(status, slab))
            failed = np.nonzero(~is_answer(codes))
            where = tuple(cells[dim][slab[dim]][i] for dim, i in zip(dims, failed, strict=True))
            found[where] = codes[failed]
            np.add.at(count, where, 1)
        share = count / math.prod(np.ix_(*(np.bincount(cells[dim]) for dim in dims)))
        order = [dims.index(name) for name in names]
        return Failures(found.transpose(order), share.transpose(order))

    def _held(self, moving: list[str]) -> dict[str, int]:
        return {s.name: int(s.order[s.held]) for s in self.scales if s.name not in moving}

    def _take(self, measure: Measure, chosen: dict[str, np.ndarray]) -> np.ndarray:
        variable = self.results[measure.name].isel(self._held(list(chosen)))
        values = read(variable, chosen)
        values = np.moveaxis(values, variable.get_axis_num(list(chosen)), range(len(chosen)))
        values = values.reshape(*map(len, chosen.values()), math.prod(values.shape[len(chosen) :]))
        return np.where(
            abs(values) <= measure.noise, 0.0, np.where(np.isinf(values), np.nan, values)
        )


def _by_label(address: str, results: xr.Dataset, resolver: Resolver | None) -> str:
    """`lines.limit[0]` as `lines.limit.1`, since the rest of the page calls that line 1."""
    if not (match := _BY_POSITION.fullmatch(address)):
        return address
    leaf, dim, position = match[1], DIMS[match[2]], int(match[3])
    if resolver and leaf in resolver.book.leaves:
        return address_of(resolver.book, leaf, (position,))
    labels = results[dim].values.tolist() if dim in results.dims else []
    return f"{leaf}.{labels[position]}" if position < len(labels) else address


def _scale(coordinate: xr.DataArray, resolver: Resolver | None) -> Scale:
    name, unit, labels = str(coordinate.name), coordinate.attrs.get("units", ""), coordinate.values
    # An axis whose values are whole lists is labelled by position, and has no unit.
    counted = labels.dtype.kind == "i" and "units" not in coordinate.attrs
    numeric = labels.dtype.kind in "iuf" and not counted and np.isfinite(labels).all()
    if labels.dtype.kind == "M":
        unit, labels = coordinate.attrs.get(TIME_ZONE, ""), labels.astype("datetime64[s]")
        if labels.min() < labels.max():
            return _time_scale(name, unit, labels)
    if name == SCENARIO or not numeric:
        order = np.arange(len(labels))
        return Scale(name, unit, order, labels, order.astype(float), False)
    order = np.argsort(labels, kind="stable")
    places, own = labels[order].astype(float), None
    if resolver and (slot := resolver.find(name)) and not slot.shape:
        value = float(get(resolver.market, slot))
        own = value if places[0] <= value <= places[-1] else None
    if places[0] == places[-1]:
        return Scale(name, unit, order, labels, order.astype(float), False)
    return Scale(name, unit, order, labels[order], places, not _STATUS.match(name), own)


def _time_scale(name: str, zone: str, times: np.ndarray) -> Scale:
    """Times in order. Equal ones share a place and a cell."""
    order = np.argsort(times, kind="stable")
    seconds = times[order].astype(np.int64)
    distinct, rank = np.unique(seconds, return_inverse=True)
    steps = np.diff(distinct)
    to_scale = bool(steps.max() <= max(_GAP_STEPS * np.median(steps), _GAP_SHARE * steps.sum()))
    spans = (span for span in _SPANS if len(np.unique(distinct // span)) <= MOST_CELLS)
    cells = seconds // span if (span := next(spans, 0)) else rank * MOST_CELLS // len(distinct)
    cuts = np.flatnonzero(np.diff(cells, prepend=cells[0] - 1))
    places = date2num(times[order]) if to_scale else rank.astype(float)
    return Scale(name, zone, order, times[order], places, False, None, cuts, to_scale)
