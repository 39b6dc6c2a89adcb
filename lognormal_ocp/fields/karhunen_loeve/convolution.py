"""The product of a stationary correlation matrix on a regular grid with a vector, by FFTs.

    result_i = sum_k correlation(x_i - x_k) source_k

This is a discrete convolution. If the grid is padded with zeros to twice its size, the convolution
becomes periodic, and so a pointwise product of Fourier transforms. This is the usual embedding of a
Toeplitz matrix in a circulant one; see Golub and Van Loan, "Matrix Computations". It takes O(n log
n) operations for n points. `operators.py` uses it in each step of the eigensolver.
"""

import numpy as np
from scipy import fft

from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.fields.karhunen_loeve.binning import BinnedMesh
from lognormal_ocp.integrand import Array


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
    steps = [np.r_[: (n + 1) // 2, -(n // 2) : 0] for n in shape]
    # Bessel functions are slow. Without a rotation the correlation is even along each axis, so it
    # need not be evaluated for negative steps.
    if not covariance.angle:
        steps = [np.abs(row) for row in steps]
    distinct, indices = zip(*(np.unique(row, return_inverse=True) for row in steps), strict=True)
    lags = covariance.isotropic(grid.lags(np.array(np.meshgrid(*distinct, indexing="ij"))))
    return covariance.correlation(np.linalg.norm(lags, axis=0))[np.ix_(*indices)]
