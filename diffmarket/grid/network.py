"""DC power flow: the linear map from injections to the program's rows, and its transpose."""

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from diffmarket.grid.elimination import Factors
from diffmarket.grid.islands import Islands
from diffmarket.grid.layout import Layout
from diffmarket.grid.model import Grid
from diffmarket.grid.topology import apply
from diffmarket.solvers.arrays import along, namespace

T = TypeVar("T")

_COLUMNS_AT_ONCE, _MOST_KEPT = 64, 6
_lock = threading.RLock()


@dataclass(eq=False)
class _HostFactors:
    solve: Callable[[np.ndarray], np.ndarray]
    kept: dict[Hashable, Any] = field(default_factory=dict)


class Network(eqx.Module):
    """A grid's factorised network. Values have buses or rows on their first axis.

    The rows are each island's net injection, the angle between each pair of reference buses, and
    the flow on each line. A grid of JAX arrays gives a differentiable network, and one of NumPy
    arrays a network that compiles nothing.

    Lanes share the network, so a line that is out in only some of them stays in it, with a
    *switch*: a phase shift that is free in those lanes, to cancel the line's flow.
    """

    layout: Layout = eqx.field(static=True)
    switched: tuple[int, ...] = eqx.field(static=True)
    #: The islands with the switched lines in service.
    islands: Islands
    #: 1 / (reactance × tap), and 0 for a tie or a line that is not `connected`.
    susceptance: Any
    #: The values of the symmetric matrix that gives the unknowns.
    entries: Any
    #: A typical susceptance, which puts angles on the scale of flows.
    stiffness: Any
    factors: Factors | _HostFactors

    # Bound methods need not be pytrees, which Equinox is slow to make.
    __getattribute__ = object.__getattribute__

    @classmethod
    def of(cls, grid: Grid, switched: tuple[int, ...] = ()) -> "Network":
        """Any lanes of the grid must share their reactances, and the status of unswitched lines."""
        layout, xp = grid.layout, namespace(grid)
        reactance, status = grid.lines.reactance.reshape(len(layout.tap)), grid.lines.status
        status = status if status.ndim == 1 else status[:, 0]
        status = xp.where(np.isin(np.arange(len(status)), switched), 1.0, status)
        if xp is jnp:
            return cls._factorised(layout, reactance, status, switched)
        with _lock:
            return replace(
                _latest(layout, reactance.astype(float).tobytes(), status.tobytes()),
                switched=switched,
            )

    @classmethod
    def _factorised(
        cls, layout: Layout, reactance: Any, status: Any, switched: tuple[int, ...] = ()
    ) -> "Network":
        topology, xp = layout.topology, namespace(status)
        islands = Islands.of(layout, status[:, None])
        connected = (islands.on | islands.bridges)[:, 0]
        ordinary, reactance = topology.has_reactance & connected, reactance * layout.tap
        susceptance = xp.where(ordinary, 1 / xp.where(ordinary & (reactance != 0), reactance, 1), 0)
        rows, columns, weights = topology.entries
        terms = xp.where(layout.tie, xp.where(connected, -reactance, -1.0), susceptance)
        terms = xp.concatenate([terms, 1.0 * connected])
        entries = apply(weights, terms)
        mean = xp.where(ordinary, xp.abs(reactance), 0.0).sum() / xp.maximum(ordinary.sum(), 1)
        stiffness = 1 / xp.where(mean > 0, mean, 1.0)
        factors: Factors | _HostFactors
        if xp is jnp:
            plan = layout.elimination
            factors = plan.factor(apply(plan.gather @ weights, jax.lax.stop_gradient(terms)))
        elif topology.unknowns:
            square = sparse.csc_array((entries, (rows, columns)), shape=(topology.unknowns,) * 2)
            try:
                factors = _HostFactors(splu(square, permc_spec="MMD_AT_PLUS_A").solve)
            except RuntimeError:  # Singular, which `is_regular` reports.
                factors = _HostFactors(lambda sources: np.full(sources.shape, np.nan))
        else:
            factors = _HostFactors(np.asarray)
        return cls(layout, switched, islands, susceptance, entries, stiffness, factors)

    @property
    def connected(self) -> Any:
        """The lines in the matrix, with one lane."""
        return self.islands.on | self.islands.bridges

    def kept(self, key: Hashable, compute: Callable[[], T]) -> T:
        """`compute()`, which must depend on this network and `key` alone. NumPy calls it once."""
        if not isinstance(host := self.factors, _HostFactors):
            return compute()
        with _lock:
            if key not in host.kept:
                if len(host.kept) >= _MOST_KEPT:
                    host.kept.clear()
                host.kept[key] = compute()
            return host.kept[key]

    def power_flow(self, injection: Any, shift: Any = None) -> Any:
        """The rows that injections cause. Each island's reference bus takes up what is left over.

        A phase `shift`, by line and lane, adds the flows that it drives.
        """
        topology, xp = self.layout.topology, namespace(self.entries, injection)
        sources, driven = xp.asarray(apply(topology.angle.T, injection)), 0.0
        if shift is not None:
            driven = self.susceptance[:, None] * shift
            sources = sources + apply(topology.incidence.T, driven)
            sources = sources + apply(topology.tie_flow.T, self.connected * shift)
        state = self._solve(sources)
        flow = along(self.susceptance, state) * apply(topology.incidence, state) - driven
        flow += apply(topology.tie_flow, state)
        pinned = self.stiffness * apply(topology.pins, state)
        return xp.concatenate([apply(topology.members, injection), pinned, flow])

    def prices(self, dual: Any) -> Any:
        """The transpose of `power_flow`: the worth of a MW at each bus, from rows' multipliers."""
        layout, topology = self.layout, self.layout.topology
        dual = namespace(self.entries, dual).asarray(dual)
        balance, line = dual[: layout.balances], dual[layout.first_line :]
        sources = apply(topology.incidence.T, along(self.susceptance, line) * line)
        sources += apply(topology.tie_flow.T, line)
        sources += self.stiffness * apply(
            topology.pins.T, dual[layout.balances : layout.first_line]
        )
        return apply(topology.members.T, balance) + apply(topology.angle, self._solve(sources))

    def shift_factors(self, injections: Any) -> Any:
        """The PTDF: `power_flow` of each column of a dense or a constant sparse matrix."""
        if not sparse.issparse(injections):
            return self.power_flow(injections)
        if namespace(self.entries) is jnp:
            return self.power_flow(apply(injections, jnp.eye(injections.shape[1])))
        injections = sparse.csc_array(injections)
        result = np.empty((self.layout.rows, injections.shape[1]))
        for start in range(0, injections.shape[1], _COLUMNS_AT_ONCE):
            span = slice(start, start + _COLUMNS_AT_ONCE)
            result[:, span] = self.power_flow(injections[:, span].toarray(order="C"))
        return result

    def shifted(self, injection: Any) -> Any:
        """`power_flow` with the grid's own phase shifters."""
        shift, (buses, lanes) = self.layout.shift, injection.shape
        if lanes > 4 * buses and isinstance(self.factors, _HostFactors):
            # With so many lanes, a product with the dense PTDF beats the sparse solve.
            factors, driven = self.kept(
                "dense",
                lambda: (self.power_flow(np.eye(buses)), self.shifted(np.zeros((buses, 1)))),
            )
            return factors @ injection + driven
        return self.power_flow(injection, shift[:, None] if shift.any() else None)

    def switch_factors(self) -> Any:
        """Rows × switches: the effect of the shift that takes about a MW off each switched line."""
        layout, xp = self.layout, namespace(self.entries)
        own = np.arange(len(layout.tap))[:, None] == np.array(self.switched, int)
        size = xp.where(self.susceptance != 0, self.susceptance, self.stiffness)
        return self.power_flow(np.zeros((len(layout.bus_ids), own.shape[1])), own / size[:, None])

    def is_regular(self) -> Any:
        """Whether flows follow from injections. Reactances that cancel around a loop prevent it."""

        def solves() -> Any:
            sources = np.random.default_rng(0).uniform(0.5, 1, self.layout.topology.unknowns)
            sources = namespace(self.entries).asarray(sources)
            return (abs(self._times(self._solve(sources)) - sources) < 1e-5).all()

        return self.kept("regular", solves)

    def _times(self, state: Any) -> Any:
        rows, columns = self.layout.topology.entries[:2]
        gather = sparse.csr_array(
            (np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(len(state), len(rows))
        )
        return apply(gather, along(self.entries, state) * state[columns])

    def _solve(self, sources: Any) -> Any:
        factors = self.factors
        if isinstance(factors, _HostFactors):
            if sources.ndim == 1 or sources.shape[1] <= _COLUMNS_AT_ONCE:
                return factors.solve(sources)
            parts = np.array_split(sources, -(-sources.shape[1] // _COLUMNS_AT_ONCE), axis=1)
            return np.hstack([factors.solve(part) for part in parts])
        if not len(sources):
            return sources
        return jax.lax.custom_linear_solve(
            self._times,
            sources,
            lambda _, rhs: self.layout.elimination.solve(factors, rhs),
            symmetric=True,
        )


@lru_cache(maxsize=1)
def _latest(layout: Layout, reactance: bytes, status: bytes) -> Network:
    """NumPy keeps one network: with what follows from it, it takes longer than a sweep's chunk."""
    return Network._factorised(layout, np.frombuffer(reactance), np.frombuffer(status))
