"""Simple kriging: what measurements tell of a field whose mean and covariance are known."""

from weakref import WeakValueDictionary

import numpy as np
from scipy import linalg

from lognormal_ocp.errors import InputError, warn
from lognormal_ocp.fields.correlations import Correlations, distances
from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.fields.measurements import Measurements
from lognormal_ocp.integrand import Array

LEAST_EIGENVALUE = 1e-10
"""Of the measurements' correlation matrix, whose entries are known to about 1e-14."""
MOST_SURPRISE = 5
"""Standard deviations. One of 2000 sound measurements is further off in one table of 900."""
LEAST_CORRELATION = 0.01


class Kriging:
    """With the matrix K = C + (noise / std)^2 I = L L^T, where C holds the data's correlations."""

    def __init__(self, covariance: Covariance, data: Measurements, noise: float) -> None:
        self.covariance, self.data, self.noise = covariance, data, noise
        self._known = WeakValueDictionary[int, Correlations]()
        apart = distances(covariance, data.points, data.points)
        matrix = covariance.correlation(apart)
        matrix[np.diag_indices_from(matrix)] += (noise / covariance.std) ** 2 if noise else 0
        try:
            linalg.cholesky(matrix - LEAST_EIGENVALUE * np.eye(len(matrix)))
        except linalg.LinAlgError:
            raise InputError(self._too_close(apart)) from None
        self._factor = linalg.cholesky(matrix, lower=True)

    def weights(self, values: Array) -> Array:
        """K^-1 times each row of values at the data."""
        return np.asarray(linalg.cho_solve((self._factor, True), values.T).T)

    def whitened(self, columns: Array) -> Array:
        """L^-1 times columns of values at the data."""
        return np.asarray(linalg.solve_triangular(self._factor, columns, lower=True))

    def coloured(self, columns: Array) -> Array:
        """The inverse of `whitened`."""
        return np.asarray(self._factor @ columns)

    def correlations(self, x: Array) -> Correlations:
        """Of the data with these points. The modes and the remainder share them."""
        if (known := self._known.get(id(x))) is None:
            known = self._known[id(x)] = Correlations(self.covariance, self.data.points, x)
        return known

    def warn_if_far(self, box: Array) -> None:
        points, covariance = self.data.points, self.covariance
        gaps = points - points.clip(box[0][:, None], box[1][:, None])
        nearest = np.linalg.norm(covariance.isotropic(gaps), axis=0).min(keepdims=True)
        if covariance.correlation(nearest)[0] < LEAST_CORRELATION:
            warn(
                f"all measurements are far from the mesh, {np.linalg.norm(gaps, axis=0).min():.3g} "
                "or more, and change next to nothing; check their unit and the order of their axes"
            )

    def warn_if_unlikely(self, residuals: Array) -> None:
        """Kriging swings wildly between values that the field could hardly have."""
        surprises = np.abs(self.whitened(residuals))
        if surprises.max() > MOST_SURPRISE * self.covariance.std > 0:
            row = int(surprises.argmax())
            warn(
                f"the measurement in {self.data.places[row]} is "
                f"{surprises[row] / self.covariance.std:.3g} standard deviations from what the "
                "field and the earlier rows predict; check it and the field's mean, or give "
                "more noise"
            )

    def _too_close(self, apart: Array) -> str:
        apart = apart + np.diag(np.full(len(apart), np.inf))
        first, second = sorted(np.unravel_index(apart.argmin(), apart.shape))
        return (
            f"data: the points are too close for so smooth a field, the closest being those in "
            f"{self.data.places[first]} and {self.data.places[second]}; give a noise of at least "
            f"{1e-4 * self.covariance.std or 1e-4:.1g}, or a lower smoothness"
        )
