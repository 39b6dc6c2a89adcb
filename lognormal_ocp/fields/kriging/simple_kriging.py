"""Simple kriging: the prediction of a Gaussian field with a known mean from measurements.

Let r be the measured values less the mean, C the correlation matrix of the measured points, and
c(x) the vector of their correlations with a point x. Then

    K = C + diag(noise / std)^2 = L L^T,
    prediction(x) = mean(x) + c(x)^T K^-1 r,
    variance(x) = std^2 (1 - c(x)^T K^-1 c(x)).

See Chiles and Delfiner, "Geostatistics: Modeling Spatial Uncertainty". This file holds the Cholesky
factor L, and `conditioning.py` applies the formulas to a field.
"""

import numpy as np
from scipy import linalg

from lognormal_ocp.errors import InputError
from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.fields.kriging.correlations import Correlations
from lognormal_ocp.fields.kriging.measurements import Measurements
from lognormal_ocp.integrand import Array

MIN_KRIGING_EIGENVALUE = 1e-10
"""K must have no smaller eigenvalue, or rounding would decide the result.

Its entries are accurate to about 1e-14.
"""


class Kriging:
    """The factorised matrix K of the measurements `data`, under a `covariance`.

    `data.points` has the shape (3, m), and `data.noise` holds the errors' standard deviations.
    Raises an `InputError` if the points are so close that K is nearly singular.
    """

    def __init__(self, covariance: Covariance, data: Measurements) -> None:
        from scipy.spatial.distance import pdist, squareform  # They are slow to load.

        self.covariance, self.data = covariance, data
        # Subtracting a nearby origin preserves the digits of large coordinates, such as UTM.
        distances = pdist(covariance.isotropic(data.points - data.points[:, :1]).T)
        matrix = squareform(covariance.correlation(distances))
        np.fill_diagonal(matrix, 1)
        if data.noise.any():
            matrix[np.diag_indices_from(matrix)] += (data.noise / covariance.std) ** 2
        # This factorisation fails if K has an eigenvalue below the limit.
        try:
            linalg.cholesky(matrix - MIN_KRIGING_EIGENVALUE * np.eye(len(matrix)))
        except linalg.LinAlgError:
            raise InputError(self._too_close_message(squareform(distances))) from None
        self._factor = linalg.cholesky(matrix, lower=True)

    def weights(self, values: Array) -> Array:
        """Returns K^-1 v for each row v of `values`, which has an entry for each measurement."""
        return np.asarray(linalg.cho_solve((self._factor, True), values.T, check_finite=False).T)

    def whitened(self, columns: Array) -> Array:
        """Returns L^-1 times `columns`, which has a row for each measurement."""
        return np.asarray(linalg.solve_triangular(self._factor, columns, lower=True))

    def coloured(self, columns: Array) -> Array:
        """Returns L times `columns`, which undoes `whitened`."""
        return np.asarray(self._factor @ columns)

    def explained(self, x: Array) -> Array:
        """Returns c(x)^T K^-1 c(x), the share of the variance that the data explain at each x."""
        return self.correlations(x).per_column(lambda c: np.sum(self.whitened(c) ** 2, axis=0))

    def correlations(self, x: Array) -> Correlations:
        """Returns the correlations c(x) of the measurements with points of the shape (3, n)."""
        return Correlations(self.covariance, self.data.points, x)

    def _too_close_message(self, distances: Array) -> str:
        """Returns the message that names the closest pair, given the matrix of all distances."""
        np.fill_diagonal(distances, np.inf)  # No point is to be paired with itself.
        first, second = sorted(np.unravel_index(distances.argmin(), distances.shape))
        # The advised noise adds 1e-8 to the eigenvalues of K, which is well above the limit.
        return (
            f"data: the points are too close for so smooth a field, the closest being those in "
            f"{self.data.places[first]} and {self.data.places[second]}; give a noise of at least "
            f"{1e-4 * self.covariance.std or 1e-4:.1g}, or a lower smoothness"
        )
