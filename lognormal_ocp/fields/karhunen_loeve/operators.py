"""The correlation as an integral operator on a grid, before and after measurements."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.fields.karhunen_loeve.binning import BinnedMesh
from lognormal_ocp.fields.karhunen_loeve.convolution import Convolution
from lognormal_ocp.fields.karhunen_loeve.splines import MARGIN
from lognormal_ocp.fields.kriging.simple_kriging import Kriging
from lognormal_ocp.integrand import Array

NEGLIGIBLE = 1e-13
"""Eigenvalues below this share of the largest are rounding."""
NEGLIGIBLE_IF_MEASURED = 1e-10
"""Of the variance before the measurements. A smaller mode would be lost in cancellation."""


class Correlation:
    """The integral operator, made symmetric by the `roots` of the weights of the grid's points."""

    def __init__(self, covariance: Covariance, grid: BinnedMesh) -> None:
        self._covariance, self._grid, self._inside = covariance, grid, grid.weights > 0
        self._convolve = Convolution(covariance, grid)
        self.roots = np.sqrt(grid.weights[self._inside])
        self.trace = float(grid.weights.sum())

    def __call__(self, vectors: Array) -> Array:
        images = np.empty_like(vectors)
        for image, vector in zip(images, vectors, strict=True):
            image[:] = self.roots * self._convolve(self._sources(vector))[self._inside]
        return images

    def negligible(self, values: Array) -> float:
        return NEGLIGIBLE * float(values[0])

    def captured(self, values: Array) -> Array:
        """The share of the variance in the first eigenvalue, in the first two, and so on."""
        return np.cumsum(values) / self.trace

    def at_data(self, vectors: Array) -> Array:
        """Each vector's image at the measurements."""
        return np.empty((len(vectors), 0))

    def splines(self, vectors: Array, reached: Callable[[float], None]) -> Array:
        """Of each vector's image, which Nystrom's formula continues beyond the mesh."""
        convolve = Convolution(self._covariance, self._grid, MARGIN)
        splines = np.empty((len(vectors), *convolve.shape))
        for j, vector in enumerate(vectors):
            splines[j] = self._spline(convolve(self._sources(vector)))
            reached(j / len(vectors))
        return splines

    def _spline(self, values: Array) -> Array:
        """Stored runs rest on these end conditions."""
        return np.asarray(ndimage.spline_filter(values, mode="mirror"))

    def _sources(self, vector: Array) -> Array:
        sources = np.zeros(self._inside.shape)
        sources[self._inside] = self.roots * vector
        return sources


class ConditionalCorrelation(Correlation):
    """Less what the measurements explain, which has a low rank: c(x) K^-1 c(x').

    Its `splines` and `at_data` are still the images before the measurements.
    """

    def __init__(self, kriging: Kriging, grid: BinnedMesh) -> None:
        super().__init__(kriging.covariance, grid)
        self._kriging, self._least = kriging, NEGLIGIBLE_IF_MEASURED * self.trace
        self._explained = np.empty((len(kriging.data.kappa), len(self.roots)))
        for some, correlations in kriging.correlations(grid.points()).chunks():
            self._explained[:, some] = kriging.whitened(correlations) * self.roots[some]
        self.trace = max(self.trace - np.vdot(self._explained, self._explained), self._least)

    def __call__(self, vectors: Array) -> Array:
        return super().__call__(vectors) - vectors @ self._explained.T @ self._explained

    def negligible(self, values: Array) -> float:
        return self._least

    def captured(self, values: Array) -> Array:
        return np.where(values > self._least, super().captured(values), 1)

    def at_data(self, vectors: Array) -> Array:
        return self._kriging.coloured(self._explained @ vectors.T).T

    def _spline(self, values: Array) -> Array:
        """An image may be far larger than the mode that is left of it, so the ends must be right.

        These end values turn the level ends of a mirrored spline into those of a cubic.
        """
        for axis in range(values.ndim):
            along = np.moveaxis(values, axis, 0)
            for end in along, along[::-1]:
                end[0] = (7 * end[0] + 18 * end[1] - 9 * end[2] + 2 * end[3]) / 18
        return super()._spline(values)
