"""The correlation on a regular grid, where it is a convolution and so needs only FFTs."""

import numpy as np
from scipy import fft

from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.fields.karhunen_loeve.binning import BinnedMesh
from lognormal_ocp.integrand import Array


class Convolution:
    """From sources on a grid to their field there, and on a `margin` of points around it."""

    def __init__(self, covariance: Covariance, grid: BinnedMesh, margin: int = 0) -> None:
        counts = grid.weights.shape
        self.shape = tuple(n + 2 * margin for n in counts)
        self._padded = [fft.next_fast_len(2 * (n + margin) - 1, real=True) for n in counts]
        kernel = _kernel(covariance, grid, self._padded)
        # Rolled, so that the margin before the grid comes first in the result.
        self._spectrum = fft.rfftn(np.roll(kernel, margin, axis=tuple(range(len(counts)))))
        if not margin:
            self._spectrum = self._spectrum.real.copy()

    def __call__(self, sources: Array) -> Array:
        """One axis at a time, which spares the transforms of the padding."""
        *others, last = self._padded
        waves = fft.rfft(sources, last)
        for axis in reversed(range(len(others))):
            waves = fft.fft(waves, others[axis], axis, overwrite_x=True)
        waves *= self._spectrum
        for axis in range(len(others)):
            waves = fft.ifft(waves, axis=axis, overwrite_x=True)
            waves = waves[(slice(None),) * axis + (slice(self.shape[axis]),)]
        return np.asarray(fft.irfft(waves, last)[..., : self.shape[-1]])


def _kernel(covariance: Covariance, grid: BinnedMesh, shape: list[int]) -> Array:
    """The correlation at the lags of a periodic grid."""
    steps = [np.r_[: (n + 1) // 2, -(n // 2) : 0] for n in shape]
    if not covariance.angle:  # it is even along each axis, and Bessel functions are slow
        steps = [np.abs(each) for each in steps]
    distinct, places = zip(*(np.unique(each, return_inverse=True) for each in steps), strict=True)
    lags = covariance.isotropic(grid.lags(np.array(np.meshgrid(*distinct, indexing="ij"))))
    return covariance.correlation(np.linalg.norm(lags, axis=0))[np.ix_(*places)]
