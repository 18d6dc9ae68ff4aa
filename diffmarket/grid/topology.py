"""What is joined to what with every usable line in service, as sparse matrices."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from diffmarket.solvers.arrays import along

_MOST_PADDING, _MOST_GATHERED, _SMALL = 12, 2, 2048


class Topology:
    """The network's unknowns are the angle of each bus but the references, then each tie's flow."""

    def __init__(self, layout: Any) -> None:
        """`layout` is the `Layout` that owns this."""
        buses, lines = len(layout.bus_ids), len(layout.tap)
        start, end = layout.line_start, layout.line_end
        on, live = np.flatnonzero(layout.line_usable), np.flatnonzero(layout.bus_on)
        labels = connected_components(matrix(start[on], end[on], 1, buses, buses), False)[1]
        island = np.full(buses, -1)
        island[live] = np.unique(labels[live], return_inverse=True)[1]

        named = ~np.isnan(layout.bus_angle) & layout.bus_on
        #: An island's reference is its first bus in this order.
        self.by_claim = np.argsort(~named, kind="stable")
        claims = self.by_claim[layout.bus_on[self.by_claim]]
        self.references = claims[np.unique(island[claims], return_index=True)[1]]
        self.reference = np.where(layout.bus_on, self.references[island], np.arange(buses))
        #: Each bus whose angle the case fixes, beside each earlier one that may be its reference.
        fixed = np.flatnonzero(named)
        self.pairs = fixed[np.array(np.nonzero(np.tril(island[fixed, None] == island[fixed], -1)))]
        self.pair_angle = layout.bus_angle[self.pairs[0]] - layout.bus_angle[self.pairs[1]]

        angles = np.setdiff1d(live, self.references)
        ties = np.setdiff1d(np.flatnonzero(layout.tie), layout.loops)
        self.unknowns = len(angles) + len(ties)
        self.has_reactance = layout.line_usable & ~layout.tie

        #: Islands × buses, and buses × unknowns.
        self.members = matrix(island[live], live, 1, len(self.references), buses)
        self.angle = matrix(angles, np.arange(len(angles)), 1, buses, self.unknowns)
        #: Lines × unknowns: the angle across each line, and the flow of each tie.
        ends = matrix(on, start[on], 1, lines, buses) - matrix(on, end[on], 1, lines, buses)
        self.incidence = ends @ self.angle
        self.tie_flow = matrix(ties, len(angles) + np.arange(len(ties)), 1, lines, self.unknowns)
        self.pins = self.angle[self.pairs[0]] - self.angle[self.pairs[1]]

        units, segments = len(layout.unit_bus), len(layout.segment_unit)
        links = np.arange(layout.generators, units)
        gives = np.where(np.arange(units) < layout.generators, 1, -1)
        delivery = matrix(layout.link_end, links, layout.link_efficiency, buses, units)
        #: Units × segments, and buses × segments.
        self.segments = matrix(layout.segment_unit, np.arange(segments), 1, units, segments)
        injection = matrix(layout.unit_bus, np.arange(units), gives, buses, units) + delivery
        self.injection = injection @ self.segments
        #: Buses × units: where each one is, and where a link ends.
        self.at_bus = matrix(layout.unit_bus, np.arange(units), 1, buses, units)
        self.at_end = matrix(layout.link_end, links, 1, buses, units)

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        """The network's symmetric matrix as rows, columns, and values `weights @ terms`.

        Each line has two terms. The first is its susceptance, or minus its reactance if it is a
        tie. The second, after those of all lines, is 1 for a tie that joins its buses.
        """
        touched = sparse.diags_array(self.has_reactance * 1.0) @ self.incidence + self.tie_flow
        touched.eliminate_zeros()
        each, lines = sparse.coo_array(touched), touched.shape[0]
        by_line = matrix(np.arange(each.nnz), each.row, 1, each.nnz, lines)
        one, other = sparse.coo_array(by_line @ by_line.T).coords
        tie, flow = sparse.coo_array(self.tie_flow).coords
        ends = sparse.coo_array(self.incidence[tie])
        terms = np.concatenate([each.row[one], *[lines + tie[ends.row]] * 2])
        signs = np.concatenate([each.data[one] * each.data[other], ends.data, ends.data])
        return (
            np.concatenate([each.col[one], flow[ends.row], ends.col]),
            np.concatenate([each.col[other], ends.col, flow[ends.row]]),
            matrix(np.arange(len(terms)), terms, signs, len(terms), 2 * lines),
        )


def matrix(rows: Any, columns: Any, values: Any, height: int, width: int) -> sparse.csr_array:
    values = np.broadcast_to(np.asarray(values, float), len(rows))
    return sparse.csr_array((values, (rows, columns)), shape=(height, width))


def apply(operator: Any, values: Any) -> Any:
    """A constant sparse matrix times NumPy or JAX values, along their first axis."""
    if not isinstance(values, jax.Array):
        return operator @ values
    operator = sparse.csr_array(operator)
    height, counts = operator.shape[0], np.diff(operator.indptr)
    width = counts.max(initial=0)
    if not width:
        return jnp.zeros((height, *values.shape[1:]))
    if height * operator.shape[1] <= max(_MOST_PADDING * operator.nnz, _SMALL):
        return operator.toarray() @ values
    # A gather padded to the longest row fuses with its neighbours, which a scatter does not.
    row = np.repeat(np.arange(height), counts)
    if width == 1 or (width <= 4 and height * width <= _MOST_GATHERED * operator.nnz):
        place = row, np.arange(operator.nnz) - operator.indptr[row]
        columns, weights = np.zeros((height, width), np.int32), np.zeros((height, width))
        columns[place], weights[place] = operator.indices, operator.data
        return sum(along(weights[:, k], values) * values[columns[:, k]] for k in range(width))
    terms = along(operator.data, values) * values[operator.indices]
    return jnp.zeros((height, *values.shape[1:])).at[row].add(terms, indices_are_sorted=True)
