"""DC power flow: the linear map from injections to the program's rows, and its transpose."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from diffmarket.grid.elimination import Factors
from diffmarket.grid.layout import Layout
from diffmarket.grid.model import Grid
from diffmarket.grid.topology import apply
from diffmarket.solvers.arrays import along, namespace

_COLUMNS_AT_ONCE = 64


@dataclass(frozen=True)
class _HostFactors:
    solve: Callable[[np.ndarray], np.ndarray]


class Network(eqx.Module):
    """A grid's factorised network. Values have buses or rows on their first axis.

    The rows are each island's net injection, the angle of each extra reference bus, and the flow
    on each line. A grid of JAX arrays gives a differentiable network, and one of NumPy arrays a
    network that compiles nothing.
    """

    layout: Layout = eqx.field(static=True)
    #: 1 / (reactance × tap), and 0 for a tie or a line that is out of service.
    susceptance: Any
    #: The values of the symmetric matrix that gives the unknowns.
    entries: Any
    #: A typical susceptance, which puts angles on the scale of flows.
    stiffness: Any
    factors: Factors | _HostFactors

    @classmethod
    def of(cls, grid: Grid) -> "Network":
        """Any lanes of the grid must share their reactances."""
        layout, topology, xp = grid.layout, grid.layout.topology, namespace(grid)
        reactance, ordinary = xp.ravel(grid.lines.reactance) * layout.tap, topology.has_reactance
        susceptance = xp.where(ordinary, 1 / xp.where(ordinary, reactance, 1.0), 0.0)
        rows, columns, weights, fixed = topology.entries
        terms = xp.where(layout.tie, -reactance, susceptance)
        entries = apply(weights, terms) + fixed
        mean = xp.where(ordinary, xp.abs(reactance), 0.0).sum() / max(ordinary.sum(), 1)
        stiffness = 1 / xp.where(mean > 0, mean, 1.0)
        factors: Factors | _HostFactors
        if xp is jnp:
            plan = layout.elimination
            stored = apply(plan.gather @ weights, jax.lax.stop_gradient(terms))
            factors = plan.factor(stored + plan.gather @ fixed)
        elif topology.unknowns:
            square = sparse.csc_array((entries, (rows, columns)), shape=(topology.unknowns,) * 2)
            try:
                factors = _HostFactors(splu(square, permc_spec="MMD_AT_PLUS_A").solve)
            except RuntimeError:  # Singular, which `is_regular` reports.
                factors = _HostFactors(lambda sources: np.full(sources.shape, np.nan))
        else:
            factors = _HostFactors(np.asarray)
        return cls(layout, susceptance, entries, stiffness, factors)

    def power_flow(self, injection: Any, shifted: bool = False) -> Any:
        """The rows that injections cause. Each island's reference bus takes up what is left over.

        If `shifted`, the flows that phase shifters drive are added, and the map is not linear.
        """
        topology, xp = self.layout.topology, namespace(self.entries, injection)
        sources, driven = xp.asarray(apply(topology.angle.T, injection)), 0.0
        if shifted and self.layout.shift.any():
            driven = along(self.susceptance * self.layout.shift, injection)
            sources += apply(topology.incidence.T, driven)
            sources += along(topology.tie_flow.T @ self.layout.shift, injection)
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

    def is_regular(self) -> Any:
        """Whether flows follow from injections. Reactances that cancel around a loop prevent it."""
        sources = np.random.default_rng(0).uniform(0.5, 1, self.layout.topology.unknowns)
        sources = namespace(self.entries).asarray(sources)
        return (abs(self._times(self._solve(sources)) - sources) < 1e-5).all()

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
