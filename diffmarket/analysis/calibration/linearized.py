"""What the data say about the parameters of a least-squares fit, to first order."""

import numpy as np

_RANK = 1e-7  # singular values below this share of the largest are rounding
_IDLE = 1e-11  # as is a slope below this share of the observations
_INVOLVED = 1e-4  # a parameter's least part in a direction that changes nothing
_ROWS_FOR_CORRELATION = 30
_BEYOND_CHANCE = 4.0  # standard deviations of a correlation between independent rows


class Linearized:
    """A fit near its optimum: `residuals` (rows, series) and `slopes` (rows, series, free).

    Both are in units of the noise, in which `size` is the length of the observations.
    """

    def __init__(self, residuals: np.ndarray, slopes: np.ndarray, size: float) -> None:
        self.residuals = residuals
        matrix = slopes.reshape(residuals.size, -1)
        lengths = np.linalg.norm(matrix, axis=0)
        inverse = np.divide(1, lengths, out=0 * lengths, where=lengths > _IDLE * size)
        left, singular, right = np.linalg.svd(matrix * inverse, full_matrices=False)
        self.rank = rank = int(np.sum(singular > _RANK * singular[0]))
        self._basis = left[:, :rank].reshape(*residuals.shape, rank)
        self._solve = inverse[:, None] * right[:rank].T / singular[:rank]
        #: Projects onto the directions in which parameters move and the fitted values do not.
        self._idle = np.eye(len(lengths)) - right[:rank].T @ right[:rank]
        #: Each series' rows, less the share of the parameters that it pays for.
        self.freedom = len(residuals) - np.sum(self._basis**2, axis=(0, 2))

    def confounded(self) -> list[list[int]]:
        """The groups of parameters that can move together without changing the fit."""
        from scipy.sparse.csgraph import connected_components

        linked = abs(self._idle) > _INVOLVED**2
        involved = np.flatnonzero(linked.diagonal())
        count, group = connected_components(linked[np.ix_(involved, involved)], directed=False)
        return [involved[group == i].tolist() for i in range(count)]

    def pooled_variance(self, pool: np.ndarray) -> np.ndarray:
        """Each series' variance, shared among those that `pool` averages. NaN if fitted exactly."""
        freedom = pool @ self.freedom
        return pool @ np.sum(self.residuals**2, axis=0) / np.where(freedom > 1e-6, freedom, np.nan)

    def estimated_noise(self, pool: np.ndarray) -> np.ndarray:
        """The covariance of a row's errors. Few rows support only a variance for each kind."""
        if self.freedom.min() < _ROWS_FOR_CORRELATION:
            return np.diag(self.pooled_variance(pool))
        scaled = self.residuals / np.sqrt(self.freedom)
        return scaled.T @ scaled

    def persistence(self, rounding: np.ndarray) -> float:
        """The highest correlation from row to row, or 0 if chance or `rounding` explains it."""
        centred = self.residuals - self.residuals.mean(axis=0)
        rows = len(centred)
        lagged = np.sum(centred[1:] * centred[:-1], axis=0)
        highest = float(np.max(lagged / (np.sum(centred**2, axis=0) + rows * rounding)))
        return highest if highest > _BEYOND_CHANCE / np.sqrt(rows) else 0.0

    def covariance(self, noise: np.ndarray) -> np.ndarray:
        """The parameters' covariance, if rows are independent and their errors have `noise`."""
        middle = np.tensordot(self._basis, noise @ self._basis, ((0, 1), (0, 1)))
        return self._solve @ middle @ self._solve.T
