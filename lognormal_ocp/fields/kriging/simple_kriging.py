"""Simple kriging: what measurements tell of a field whose mean and covariance are known."""

import numpy as np
from scipy import linalg

from lognormal_ocp.errors import InputError
from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.fields.kriging.correlations import Correlations
from lognormal_ocp.fields.kriging.measurements import Measurements
from lognormal_ocp.integrand import Array

LEAST_EIGENVALUE = 1e-10
"""Of the measurements' correlation matrix, whose entries are known to about 1e-14."""


class Kriging:
    """With the matrix K = C + diag(noise / std)^2 = L L^T, where C has the data's correlations."""

    def __init__(self, covariance: Covariance, data: Measurements) -> None:
        from scipy.spatial.distance import pdist, squareform  # They are slow to load.

        self.covariance, self.data = covariance, data
        # A near origin keeps the digits of UTM coordinates.
        apart = pdist(covariance.isotropic(data.points - data.points[:, :1]).T)
        matrix = squareform(covariance.correlation(apart))
        np.fill_diagonal(matrix, 1)
        if data.noise.any():
            matrix[np.diag_indices_from(matrix)] += (data.noise / covariance.std) ** 2
        try:
            linalg.cholesky(matrix - LEAST_EIGENVALUE * np.eye(len(matrix)))
        except linalg.LinAlgError:
            raise InputError(self._too_close(squareform(apart))) from None
        self._factor = linalg.cholesky(matrix, lower=True)

    def weights(self, values: Array) -> Array:
        """K^-1 times each row of values at the data."""
        return np.asarray(linalg.cho_solve((self._factor, True), values.T, check_finite=False).T)

    def whitened(self, columns: Array) -> Array:
        """L^-1 times columns of values at the data."""
        return np.asarray(linalg.solve_triangular(self._factor, columns, lower=True))

    def coloured(self, columns: Array) -> Array:
        """The inverse of `whitened`."""
        return np.asarray(self._factor @ columns)

    def correlations(self, x: Array) -> Correlations:
        """Of the data with these points."""
        return Correlations(self.covariance, self.data.points, x)

    def _too_close(self, apart: Array) -> str:
        apart = apart + np.diag(np.full(len(apart), np.inf))
        first, second = sorted(np.unravel_index(apart.argmin(), apart.shape))
        return (
            f"data: the points are too close for so smooth a field, the closest being those in "
            f"{self.data.places[first]} and {self.data.places[second]}; give a noise of at least "
            f"{1e-4 * self.covariance.std or 1e-4:.1g}, or a lower smoothness"
        )
