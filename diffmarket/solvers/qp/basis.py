"""The linear algebra of an active set.

The *variables* are the segments and then the value of each working row, so that the constraints
read `[A, -I] z + offset = 0` and every inequality is a bound. A basis is as many directions for
the multipliers as there are working rows. Each is either *pinned* to a free variable with a flat
cost, whose price it alone moves, or *open*: it moves no such price, and only the curvature of the
other free segments resists it. With linear costs this is the inverse of a simplex basis.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from diffmarket.solvers.arrays import (
    distinct,
    filled,
    in_lanes,
    joined,
    least,
    namespace,
    pick,
    repeat,
    spread,
    until_done,
)
from diffmarket.solvers.qp.program import PIVOT, ActiveSet

_MOST_WRITTEN_OUT, _CACHED = 48, 2**15
# This share of a Hessian's diagonal is added to it, to keep it regular. A step is not trusted if
# that makes up more than the second share of the curvature along it.
_PROXIMAL, _MOST_ADDED = 1e-13, 1e-5
# A pivot below this share of its diagonal entry has lost too many digits.
_SOUND = 1e-4
# An inverse with larger entries is built pivot by pivot, which can pass over a dependent column.
_LARGEST = 1e6
# Forming the Hessian pays from so many open directions on, among at most so many rows.
_FEWEST_OPEN, _FEW_ROWS = 4, 16


class SharedRows(NamedTuple):
    """`[A, -I]` for working rows that are the same in every lane."""

    whole: Any

    @classmethod
    def of(cls, matrix: Any) -> "SharedRows":
        return cls(namespace(matrix).hstack([matrix, -np.eye(len(matrix))]))

    def prices(self, dual: Any) -> Any:
        return self.whole.T @ dual

    def values(self, variables: Any) -> Any:
        return self.whole @ variables

    def column(self, variable: Any) -> Any:
        return self.whole.take(variable, axis=1, mode="clip")


class OwnRows(NamedTuple):
    """The same where each lane has its own `rows` of the matrix."""

    matrix: Any
    rows: Any

    def prices(self, dual: Any) -> Any:
        return joined(self.matrix.T @ spread(dual, self.rows, len(self.matrix)), -dual)

    def values(self, variables: Any) -> Any:
        segments = self.matrix.shape[1]
        return pick(self.matrix @ variables[:segments], self.rows) - variables[segments:]

    def column(self, segment: Any) -> Any:
        return self.matrix[self.rows, segment]


Rows = SharedRows | OwnRows


class Curved(NamedTuple):
    """Conjugate directions, and the curvature along each: 0 for a ray, or one that is pinned."""

    directions: Any
    curvature: Any

    def weights(self, gradient: Any) -> Any:
        """How far Newton's step goes along each."""
        curvature = namespace(self).where(self.curvature > 0, self.curvature, np.inf)
        return times(self.directions, gradient) / curvature

    def step(self, gradient: Any) -> Any:
        return combined(self.directions, self.weights(gradient))


class Basis(NamedTuple):
    #: Directions × working rows × lanes.
    directions: Any
    #: The variable that each direction is pinned to, unless it is open.
    pinned: Any
    is_open: Any

    @classmethod
    def of(cls, rows: Rows, segments: int, held: Any, marginal: Any) -> "Basis":
        """The basis with the rows `held` on bounds, and the `marginal` segments pinned."""
        xp, size = namespace(rows, held, marginal), len(held)
        if (
            xp is np
            and isinstance(rows, SharedRows)
            and (found := cls.square(rows, held, marginal))
        ):
            return found
        slots = np.arange(len(marginal))[:, None]
        first = cls(-np.eye(size)[..., None], segments + np.arange(size)[:, None], held)
        lanes = max(held.shape[-1], marginal.shape[-1])

        def pin_next(state: tuple[Basis, Any]) -> tuple[Basis, Any]:
            basis, left = state
            slot = least(xp.where(left, 0.0, 1.0))[0]
            segment, wanted = xp.maximum(pick(marginal, slot), 0), pick(left, slot)
            return basis.pin(rows.column(segment), segment, wanted)[0], left & (slots != slot)

        state = filled((first, marginal >= 0), lanes, xp)
        return repeat(lambda s: s[1].any(), pin_next, state, xp is jnp)[0]

    @classmethod
    def square(cls, rows: SharedRows, held: Any, marginal: Any) -> "Basis | None":
        """`of` in one call to LAPACK, if it leaves no direction open and is sound. NumPy only."""
        (size, variables), used = rows.whole.shape, marginal >= 0
        if not np.array_equal(held.sum(axis=0), used.sum(axis=0)):
            return None
        pinned = np.tile(np.arange(variables - size, variables), (held.shape[1], 1))
        pinned[held.T] = marginal.T[used.T]
        try:
            inverse = np.linalg.inv(rows.whole.T[pinned])
        except np.linalg.LinAlgError:
            return None
        basis = cls(inverse.T.copy(), pinned.T.copy(), np.zeros(held.shape, bool))
        return basis if abs(inverse).max() < _LARGEST else None

    def pin(
        self, column: Any, variable: Any, wanted: Any, among: Any = None
    ) -> tuple["Basis", Any]:
        """Pin the open direction that moves a variable's price most, and say if there was one.

        `among` lets other directions be taken, where no open one will do. NumPy works in place.
        """
        xp, effects = namespace(self, column), times(self.directions, column)
        strength = abs(effects)
        usable = strength > 1e-3 * PIVOT * strength.max(axis=0)
        merit = xp.where(self.is_open & usable, -strength, 0.0)
        if among is not None:
            merit = xp.where(merit.any(axis=0), merit, xp.where(among & usable, -strength, 0.0))
        chosen, best = least(merit)
        wanted = wanted & (best < 0)
        own = (np.arange(len(effects))[:, None] == chosen) & wanted
        pivot = xp.where(wanted, pick(effects, chosen), np.inf)
        share, direction = (effects - own) / pivot, direction_of(self.directions, chosen)
        directions = _less(self.directions, share, direction)
        return Basis(directions, xp.where(own, variable, self.pinned), self.is_open & ~own), wanted

    def conjugated(self, rows: Rows, response: Any, wanted: Any = True) -> tuple[Any, Any]:
        """The directions made conjugate to each open one, and the curvature along the open ones.

        `response` is each variable's change per unit of price. A curvature of 0 marks a ray.
        """
        xp, slots = namespace(self, response), np.arange(len(self.pinned))[:, None]

        def next_open(response: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
            directions, curvature, left, rank = state
            slot = least(xp.where(left, 0.0, 1.0))[0]
            own, direction = left & (slots == slot), direction_of(directions, slot)
            rates = rows.prices(direction)
            moves = response * rates * (abs(rates) > PIVOT * abs(direction).max(axis=0))
            effects = times(directions, rows.values(moves))
            # Each segment that responds can resist only one direction, whatever rounding says.
            bend = xp.where(own.any(axis=0) & (rank > 0), (moves * rates).sum(axis=0), 0.0)
            share = xp.where(own, 0.0, effects) / xp.where(bend > 0, bend, np.inf)
            directions = _less(directions, share, direction)
            return directions, xp.where(own, bend, curvature), left & ~own, rank - (bend > 0)

        left = self.is_open & wanted
        if xp is np and not left.any():
            return self.directions, np.zeros(left.shape)
        rank = xp.broadcast_to(xp.where(response > 0, 1.0, 0.0).sum(axis=0), left.shape[1:])
        state = filled((self.directions, xp.zeros(left.shape), left, rank), len(rank), xp)
        return until_done(lambda state: state[2].any(axis=0), next_open, response, state)[:2]

    def curved(self, rows: Rows, response: Any) -> Curved:
        """`conjugated` for the open directions alone. NumPy only."""
        few = len(self.is_open) <= _FEW_ROWS and self.is_open.shape[1] == response.shape[1]
        quick = None
        if isinstance(rows, SharedRows) and few and self.is_open.sum(axis=0).max() >= _FEWEST_OPEN:
            quick = self.by_hessian(rows, response)
        return quick or Curved(*self.only_open().conjugated(rows, response))

    def by_hessian(self, rows: SharedRows, response: Any) -> Curved | None:
        """`curved` by eliminating in the Hessian, or None if that is not sound. NumPy only.

        It takes a third of the time if few rows are held and many of them are open.
        """
        whole, moving = rows.whole, np.flatnonzero(response.any(axis=1))
        pairs = (whole[:, None, moving] * whole[:, moving]).reshape(len(whole) ** 2, -1)
        hessian = (pairs @ response[moving]).reshape(len(whole), len(whole), -1)
        slots = np.flatnonzero(self.is_open.any(axis=1))
        is_open = self.is_open[slots]
        directions = self.directions[slots] * is_open[:, None]
        images = np.einsum("ijl,jkl->ikl", directions, hessian)
        both = np.concatenate([np.einsum("ikl,jkl->ijl", images, directions), directions], axis=1)
        least = _SOUND * np.einsum("ijl,jjl->il", directions**2, hessian)
        curvature = np.zeros(is_open.shape)
        for i, row in enumerate(both):
            curvature[i] = row[i]
            shares = row[i + 1 : len(slots)] / np.where(is_open[i], row[i], 1.0)
            both[i + 1 :, i + 1 :] -= shares[:, None] * row[i + 1 :]
        sound = ((curvature > least) | ~is_open).all()
        return Curved(both[:, len(slots) :], curvature) if sound else None

    def only_open(self) -> "Basis":
        """As few directions as hold all the open ones. NumPy only."""
        order = self._open_first()
        directions = self.directions[order, :, np.arange(order.shape[1])].swapaxes(1, 2).copy()
        return Basis(directions, pick(self.pinned, order), pick(self.is_open, order))

    def _open_first(self) -> Any:
        count = max(self.is_open.sum(axis=0).max(), 1)
        return np.argsort(~self.is_open, axis=0, kind="stable")[:count]

    def newton(self, rows: SharedRows, response: Any, gradient: Any, noise: Any) -> tuple[Any, Any]:
        """Newton's direction among the open ones, and whether it can be trusted. NumPy only.

        Their Hessian takes a few calls, where `conjugated` takes many for each direction. But it
        has the square of their condition number. Where it is singular the direction is that of a
        ray, which is trusted if no segment responds to it and its slope is above the `noise`.
        """
        order, lanes = self._open_first().T, np.arange(gradient.shape[1])[:, None]
        directions = self.directions[order, :, lanes] * self.is_open[order, lanes, None]
        moving = np.flatnonzero(response.any(axis=1))
        rates = directions.reshape(order.size, -1) @ rows.whole[:, moving]
        rates = rates.reshape(*order.shape, len(moving))
        hessian = (rates * response[moving].T.copy()[:, None]) @ rates.swapaxes(1, 2)
        diagonal = np.einsum("lii->li", hessian)
        squares = np.einsum("lij,lij->li", directions, directions)
        added = _PROXIMAL * diagonal + PIVOT**2 * squares * response.max(axis=0)[:, None]
        diagonal += (added := np.where(added > 0, added, 1.0))
        slopes = directions @ gradient.T[..., None]
        weights = np.linalg.solve(hessian, slopes)
        doubt = (weights * (added[..., None] * weights - _MOST_ADDED * slopes)).sum(axis=(1, 2))
        direction, trusted = (weights.swapaxes(1, 2) @ directions)[:, 0].T.copy(), doubt <= 0
        if not trusted.all():
            resisted = abs(rows.prices(direction) * (response > 0)).max(axis=0)
            is_ray = resisted <= 0.1 * PIVOT * abs(direction).max(axis=0)
            leaning = (direction * gradient).sum(axis=0) / np.linalg.norm(direction, axis=0)
            trusted |= is_ray & (leaning > noise)
        return direction, trusted


class KktSystem(NamedTuple):
    """The optimality conditions of an active set, factorised."""

    rows: Rows
    basis: Basis
    #: By variable, and None where it is known that all costs are flat.
    response: Any
    #: The open directions in NumPy. In compiled code, all those of `basis`.
    curved: Curved | None

    @classmethod
    def on_basis(cls, rows: Rows, basis: Basis, response: Any, alike: Any = None) -> "KktSystem":
        """In NumPy, lanes with the same flags in `alike` are factorised once."""
        if response is None:
            return cls(rows, basis, None, None)
        if namespace(basis, response) is jnp:
            curved = Curved(*basis.conjugated(rows, response))
            return cls(rows, basis._replace(directions=curved.directions), response, curved)
        if alike is None:
            return cls(rows, basis, response, basis.curved(rows, response))
        first, kind = distinct(alike)
        few, own = in_lanes((basis, response), first)
        return cls(rows, basis, response, in_lanes(few.curved(rows, own), kind))

    @classmethod
    def of(cls, matrix: Any, quadratic: Any, active: ActiveSet) -> "KktSystem":
        """The working rows are the slots of `active`."""
        xp, (segments, lanes) = namespace(matrix, active), active.side.shape
        rows = OwnRows(matrix, active.rows)
        basis = Basis.of(rows, segments, active.row_side != 0, active.marginal)
        responds = (active.side == 0) & (quadratic > 0)
        response = xp.where(responds, 0.5 / xp.where(responds, quadratic, 1.0), 0.0)
        response = joined(response, xp.zeros((len(active.rows), lanes)))
        pinned = spread(1.0 * ~basis.is_open, basis.pinned, len(response)) > 0
        return cls.on_basis(rows, basis, xp.where(pinned, 0.0, response))

    def step(self, excess: Any, shortage: Any) -> tuple[Any, Any]:
        """The changes in the free variables and in the multipliers that remove two residuals.

        `excess` is each variable's price less its marginal cost, and `shortage` is what each
        working row lacks.
        """
        xp, (directions, pinned, is_open) = namespace(self.basis, excess), self.basis
        weights = xp.where(is_open, 0.0, -pick(excess, pinned))
        if self.curved is None:
            change, dual = 0.0, combined(directions, weights)
        else:
            if xp is np:
                dual = combined(directions, weights)
                moves = self.response * (excess + self.rows.prices(dual))
                dual = dual + self.curved.step(shortage - self.rows.values(moves))
            else:
                # The pinned directions are conjugate to the open ones, so the two parts add.
                gradient = shortage - self.rows.values(self.response * excess)
                dual = combined(directions, weights + self.curved.weights(gradient))
            change = self.response * (excess + self.rows.prices(dual))
            shortage = shortage - self.rows.values(change)
        moves = xp.where(is_open, 0.0, times(directions, shortage))
        return change + spread(moves, pinned, len(excess)), dual

    def solve(self, excess: Any, shortage: Any) -> tuple[Any, Any]:
        """`step` for the segments alone."""
        change, dual = self.step(joined(excess, np.zeros(len(shortage))), shortage)
        return change[: len(excess)], dual


def times(directions: Any, column: Any) -> Any:
    """The product of each direction with a column, lane by lane."""
    if namespace(directions, column) is np:
        return np.einsum("ij...,j...->i...", directions, column)
    if directions.shape[-1] == 1 or len(column) > _MOST_WRITTEN_OUT:
        return (directions * column).sum(axis=1)
    # Written out, the sum fuses with its terms, and takes a third of the time on a CPU.
    return sum(directions[:, j] * column[j] for j in range(len(column)))


def combined(directions: Any, weights: Any) -> Any:
    """The weighted sum of the directions, lane by lane."""
    return times(directions.swapaxes(0, 1), weights)


def _less(directions: Any, shares: Any, direction: Any) -> Any:
    """Each direction less its share of one. NumPy works in place, a cache's worth at a time."""
    if not isinstance(directions, np.ndarray):
        return directions - shares[:, None] * direction
    step = max(_CACHED // direction.size, 1)
    for first in range(0, len(directions), step):
        directions[first : first + step] -= shares[first : first + step, None] * direction
    return directions


def lengths_of(directions: Any) -> Any:
    if isinstance(directions, np.ndarray):
        return np.sqrt(np.einsum("ijl,ijl->il", directions, directions))
    return jnp.sqrt((directions**2).sum(axis=1))


def direction_of(directions: Any, which: Any) -> Any:
    if isinstance(directions, np.ndarray):
        return directions[which, :, np.arange(directions.shape[-1])].T.copy()
    return jnp.take_along_axis(directions, which[None, None], 0, mode="promise_in_bounds")[0]
