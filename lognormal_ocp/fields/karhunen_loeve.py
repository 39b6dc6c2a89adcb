"""The leading Karhunen-Loeve modes of a covariance on a mesh.

The mesh's measure is binned onto a regular grid over the bounding box. There the covariance is a
convolution, so Lanczos' method needs only FFTs and no covariance matrix is formed. The grid's size
follows the number of modes and not the mesh; splines carry the modes to any point.
"""

import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, eigsh

from lognormal_ocp.fields.binning import SPARE, Grid
from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.integrand import Array

MARGIN = 4
"""Grid points outside the box, which keep the splines' end conditions away from the mesh."""


def decompose(covariance: Covariance, grid: Grid, terms: int) -> tuple[Array, list[Array]]:
    """The eigenvalues, and spline coefficients of sqrt(eigenvalue) times each eigenfunction."""
    padded = [fft.next_fast_len(2 * (n + MARGIN) - 1, real=True) for n in grid.weights.shape]
    lags = [fft.fftfreq(n, 1 / n) * h for n, h in zip(padded, grid.spacing, strict=True)]
    distance = np.sqrt(sum(lag**2 for lag in np.meshgrid(*lags, indexing="ij", sparse=True)))
    spectrum = fft.rfftn(covariance.correlation(distance / covariance.lengths[0])).real
    inside = np.nonzero(grid.weights)
    roots = np.sqrt(grid.weights[inside])

    def convolve(vector: Array) -> Array:
        source = np.zeros(grid.weights.shape)
        source[inside] = roots * vector.ravel()
        return np.asarray(fft.irfftn(spectrum * fft.rfftn(source, padded), padded))

    # The shift spares Lanczos' method from resolving eigenvalues that are mere rounding.
    size, shift = len(roots), 1e-4 * grid.weights.sum()
    operator = LinearOperator(
        (size, size), lambda v: roots * convolve(v)[inside] + shift * v.ravel(), dtype=float
    )
    start = np.random.default_rng(0).standard_normal(size)
    values, vectors = eigsh(operator, terms + SPARE, which="LA", v0=start, tol=1e-13)
    values, vectors = values[::-1] - shift, vectors[:, ::-1]
    values[values < 1e-13 * values[0]] = 0
    vectors = vectors / np.sqrt(np.where(values > 0, values, np.inf))
    vectors = _standardised(values, vectors)

    window = np.ix_(*(np.arange(-MARGIN, n + MARGIN) for n in grid.weights.shape))
    modes = (convolve(vector)[window] for vector in vectors.T[:terms])
    return values[:terms], [ndimage.spline_filter(mode, mode="mirror") for mode in modes]


def _standardised(values: Array, vectors: Array) -> Array:
    """Fixes what rounding leaves open: signs, and the turn within a set of equal eigenvalues.

    Such a turn of the modes leaves the field's law unchanged.
    """
    random = np.random.default_rng(1)
    ends = np.flatnonzero(values[1:] < (1 - 1e-5) * values[:-1]) + 1
    for members in np.split(np.arange(len(values)), ends):
        if values[members[0]] > 0:
            tests = random.standard_normal((len(vectors), len(members)))
            turn, triangle = np.linalg.qr(vectors[:, members].T @ tests)
            vectors[:, members] = vectors[:, members] @ (turn * np.sign(triangle.diagonal()))
    return vectors
