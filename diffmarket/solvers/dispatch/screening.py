"""Bounds on how far each row of a program can move, without solving anything."""

import numpy as np

from diffmarket.solvers.dispatch.program import Program

_ROWS_AT_ONCE = 256
# Covers the rounding of sums in single precision.
_MARGIN = 1.001


class Screen:
    """For the rows `base.matrix @ x + base.offset + effects @ inputs`, wherever they balance.

    Any multiple of a balance row can then be taken from another row. Taking the mean effect of
    the inputs, weighted by their `usual` size, leaves a bound that does not depend on the
    reference bus and is far tighter.
    """

    def __init__(
        self, base: Program, effects: np.ndarray, usual: np.ndarray, balances: int
    ) -> None:
        balance, self._required = effects[:balances], base.row_lower[:balances]
        weights = balance * (np.abs(usual) + 1e-3 * np.abs(usual).max(initial=0.0))
        self._shares = effects @ weights.T / np.maximum((weights * balance).sum(axis=1), 1e-300)
        self._by_input, self._by_segment = self._sizes(effects), self._sizes(base.matrix)

    def reach(
        self, values: np.ndarray, inputs: np.ndarray, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's least and greatest value, as inputs and segments move by at most this much
        from a point, balanced or not, at which the rows have `values`."""
        centre = values - self._shares @ (values[: len(self._required)] - self._required)
        swing = self._by_input @ inputs.astype(np.float32) + self._by_segment @ x.astype(np.float32)
        return centre - _MARGIN * swing, centre + _MARGIN * swing

    def _sizes(self, matrix: np.ndarray) -> np.ndarray:
        sizes, balance = np.empty(matrix.shape, np.float32), matrix[: len(self._required)]
        for start in range(0, len(matrix), _ROWS_AT_ONCE):
            span = slice(start, start + _ROWS_AT_ONCE)
            sizes[span] = np.abs(matrix[span] - self._shares[span] @ balance)
        return sizes
