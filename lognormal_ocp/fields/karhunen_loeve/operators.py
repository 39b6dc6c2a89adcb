"""The discretised integral operators whose eigenvectors give the Karhunen-Loeve modes.

With the weights W of a grid (see `binning.py`) and the correlation matrix C of its points, the
integral operator is C W. `decomposition.py` solves the eigenvalue problem of the symmetric matrix

    A = W^(1/2) C W^(1/2),

which has the same eigenvalues. For a vector v, the function sum_i c(x, x_i) w_i^(1/2) v_i is called
its *image*. Nystrom's method uses it to extend an eigenvector to any point x.

C is never formed. On a regular grid, a product with it is a discrete convolution. If the grid is
padded with zeros to about twice its size, the convolution becomes periodic, and so a pointwise
product of Fourier transforms, which takes O(n log n) operations. This is the usual embedding of a
Toeplitz matrix in a circulant one; see Golub and Van Loan, "Matrix Computations".
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.fields.karhunen_loeve.binning import BinnedMesh
from lognormal_ocp.fields.karhunen_loeve.splines import SPLINE_MARGIN
from lognormal_ocp.fields.kriging.simple_kriging import Kriging
from lognormal_ocp.integrand import Array

EIGENVALUE_CUTOFF = 1e-13
"""Eigenvalues below this share of the largest are rounding errors, and count as zero."""
KRIGED_EIGENVALUE_CUTOFF = 1e-10
"""With measurements, eigenvalues below this share of the unconditioned trace count as zero.

A smaller mode would be lost in the cancellation between the two terms of the operator.
"""


class CorrelationOperator:
    """The matrix A for a field without measurements.

    A vector has an entry for each grid point with a positive weight. `roots` holds the square roots
    of these weights, and `trace` is the sum of all eigenvalues.
    """

    def __init__(self, covariance: Covariance, grid: BinnedMesh) -> None:
        self._covariance, self._grid, self._inside = covariance, grid, grid.weights > 0
        self._convolve = Convolution(covariance, grid)
        self.roots = np.sqrt(grid.weights[self._inside])
        self.trace = float(grid.weights.sum())

    def __call__(self, vectors: Array) -> Array:
        """Applies A to each row of `vectors`."""
        images = [self._convolve(self._sources(vector))[self._inside] for vector in vectors]
        return np.array([self.roots * image for image in images])

    def negligible(self, values: Array) -> float:
        """Returns the size below which an eigenvalue counts as zero, given all `values`."""
        return EIGENVALUE_CUTOFF * float(values[0])

    def captured(self, values: Array) -> Array:
        """Returns the share of the variance that the first 1, 2, ... eigenvalues capture."""
        return np.cumsum(values) / self.trace

    def at_data(self, vectors: Array) -> Array:
        """Returns each vector's image at the measurements, in the shape (vectors, measurements)."""
        return np.empty((len(vectors), 0))

    def splines(self, vectors: Array, report: Callable[[float], None]) -> Array:
        """Returns the spline coefficients of each vector's image, on the grid and its margin.

        The result has the shape (vectors, *grid). `report` is called with the share of the work
        that is done.
        """
        convolve = Convolution(self._covariance, self._grid, SPLINE_MARGIN)
        splines = np.empty((len(vectors), *convolve.shape))
        for j, vector in enumerate(vectors):
            splines[j] = self._spline(convolve(self._sources(vector)))
            report(j / len(vectors))
        return splines

    def _spline(self, values: Array) -> Array:
        """Returns the coefficients of the cubic spline through values on the grid and its margin.

        Stored solves depend on the mirrored end conditions.
        """
        return np.asarray(ndimage.spline_filter(values, mode="mirror"))

    def _sources(self, vector: Array) -> Array:
        """Returns W^(1/2) times a vector, as an array in the shape of the grid."""
        sources = np.zeros(self._inside.shape)
        sources[self._inside] = self.roots * vector
        return sources


class KrigedOperator(CorrelationOperator):
    """The matrix A for the conditional correlation c(x, x') - c(x, D) K^-1 c(D, x').

    D are the measured points, and K is the matrix of `Kriging`. The second term, which the
    measurements explain, has a low rank and is stored as a factor. `splines` and `at_data` still
    return images under the unconditioned c. `conditioned` in `kriging/conditioning.py` subtracts
    their kriged parts later.
    """

    def __init__(self, kriging: Kriging, grid: BinnedMesh) -> None:
        super().__init__(kriging.covariance, grid)
        self._kriging, self._cutoff = kriging, KRIGED_EIGENVALUE_CUTOFF * self.trace
        # This factor is L^-1 c(D, x) W^(1/2), of the shape (measurements, points), for K = L L^T.
        self._explained = np.empty((len(kriging.data.kappa), len(self.roots)))
        for chunk, correlations in kriging.correlations(grid.points()).chunks():
            self._explained[:, chunk] = kriging.whitened(correlations) * self.roots[chunk]
        self.trace = max(self.trace - np.vdot(self._explained, self._explained), self._cutoff)

    def __call__(self, vectors: Array) -> Array:
        return super().__call__(vectors) - vectors @ self._explained.T @ self._explained

    def negligible(self, values: Array) -> float:
        return self._cutoff

    def captured(self, values: Array) -> Array:
        """Returns the cumulative shares of the variance. From the cutoff on, nothing is left."""
        return np.where(values > self._cutoff, super().captured(values), 1)

    def at_data(self, vectors: Array) -> Array:
        return self._kriging.coloured(self._explained @ vectors.T).T

    def _spline(self, values: Array) -> Array:
        """Returns spline coefficients that are accurate up to the ends of the grid.

        An image may be far larger than the mode that is left after kriging, so small errors at the
        ends matter. A mirrored spline has zero slope there. The end values are changed so that it
        follows the cubic through the last four values instead.
        """
        for axis in range(values.ndim):
            along = np.moveaxis(values, axis, 0)
            for end in along, along[::-1]:
                end[0] = (7 * end[0] + 18 * end[1] - 9 * end[2] + 2 * end[3]) / 18
        return super()._spline(values)


class Convolution:
    """Convolves values on a grid with the correlation function.

    Args:
        covariance: Gives the correlation. Its `std` is not used.
        grid: The grid on which the sources lie.
        margin: The number of further grid points on each side at which the result is wanted. The
            result has the shape `self.shape`.
    """

    def __init__(self, covariance: Covariance, grid: BinnedMesh, margin: int = 0) -> None:
        counts = grid.weights.shape
        self.shape = tuple(n + 2 * margin for n in counts)
        self._padded = [fft.next_fast_len(2 * (n + margin) - 1, real=True) for n in counts]
        kernel = _kernel(covariance, grid, self._padded)
        # The kernel is rolled, so that the result starts with the margin before the grid.
        self._spectrum = fft.rfftn(np.roll(kernel, margin, axis=tuple(range(len(counts)))))
        # Without the roll the kernel is symmetric, and so its transform is real.
        if not margin:
            self._spectrum = self._spectrum.real.copy()

    def __call__(self, sources: Array) -> Array:
        """Returns the convolution of `sources`, which have the shape of the grid.

        The axes are transformed one at a time, which avoids transforming rows that are all padding.
        """
        *others, last = self._padded
        transform = fft.rfft(sources, last)
        for axis in reversed(range(len(others))):
            transform = fft.fft(transform, others[axis], axis, overwrite_x=True)
        transform *= self._spectrum
        for axis in range(len(others)):
            transform = fft.ifft(transform, axis=axis, overwrite_x=True)
            transform = transform[(slice(None),) * axis + (slice(self.shape[axis]),)]
        return np.asarray(fft.irfft(transform, last)[..., : self.shape[-1]])


def _kernel(covariance: Covariance, grid: BinnedMesh, shape: list[int]) -> Array:
    """Returns the correlation between the first point of a periodic grid and each of its points."""
    # The second half of each periodic axis stands for negative steps.
    steps = [np.r_[: (n + 1) // 2, -(n // 2) : 0] for n in shape]
    # Bessel functions are slow. Without a rotation the correlation is even along each axis, so it
    # need not be evaluated for negative steps.
    if not covariance.angle:
        steps = [np.abs(row) for row in steps]
    distinct, indices = zip(*(np.unique(row, return_inverse=True) for row in steps), strict=True)
    lags = covariance.isotropic(grid.lags(np.array(np.meshgrid(*distinct, indexing="ij"))))
    return covariance.correlation(np.linalg.norm(lags, axis=0))[np.ix_(*indices)]
