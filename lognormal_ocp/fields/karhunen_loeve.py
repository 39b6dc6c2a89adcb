"""The leading Karhunen-Loeve modes of a covariance on a mesh.

The mesh's measure is binned onto a regular grid over the bounding box. There the covariance is a
convolution, so Lanczos' method needs only FFTs and no covariance matrix is formed. The grid's size
follows the number of modes and not the mesh; splines carry the modes to any point.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lognormal_ocp.fields.binning import SPARE, Grid
from lognormal_ocp.fields.convolution import Convolution
from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.fields.lanczos import leading_eigenpairs
from lognormal_ocp.fields.splines import MARGIN
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.waiting import task

NEGLIGIBLE = 1e-13
"""Eigenvalues below this share of the largest are rounding."""
EQUAL = 1e-5
"""Eigenvalues count as equal if they differ by less than this share."""
SEARCH_SHARE = 0.85
"""Of the time, roughly. The rest goes into the splines."""


@dataclass(frozen=True)
class Decomposition:
    variances: Array
    """Each mode's mean square over the mesh, for a std of 1."""
    captured: float
    splines: Array
    """The coefficients of each mode, on the grid and its margin."""


def decompose(covariance: Covariance, grid: Grid, terms: int, share: float | None) -> Decomposition:
    """The first `terms` modes, or as few of them as capture a `share` of the variance."""
    operator = Correlation(covariance, grid)

    def needed(values: Array) -> int:
        enough = np.searchsorted(np.cumsum(values) / operator.trace, share or np.inf) + 1
        return min(int(enough), terms)

    def wanted(values: Array) -> int:
        """Also those that equal the last one needed, and the first that does not."""
        later = _ends_of_equals(values)
        return int(later[later >= needed(values)].min(initial=terms + SPARE - 1)) + 1

    with task(f"finding {'up to ' * bool(share)}{terms} modes of the field") as reached:
        values, vectors = leading_eigenpairs(
            operator,
            len(operator.roots),
            terms + SPARE,
            wanted,
            operator.negligible,
            lambda done: reached(SEARCH_SHARE * done),
        )
        vectors /= np.sqrt(np.where(values > 0, values, np.inf))[:, None]
        _standardise(values, vectors)
        values, vectors = values[: needed(values)], vectors[: needed(values)]
        splines = operator.splines(
            vectors, lambda done: reached(SEARCH_SHARE + (1 - SEARCH_SHARE) * done)
        )
    captured = min(float(np.cumsum(values)[-1] / operator.trace), 1.0)
    return Decomposition(values / grid.weights.sum(), captured, splines)


class Correlation:
    """The integral operator, made symmetric by the `roots` of the weights of the grid's points."""

    def __init__(self, covariance: Covariance, grid: Grid) -> None:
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

    def splines(self, vectors: Array, reached: Callable[[float], None]) -> Array:
        """Of each vector's image, which Nystrom's formula continues beyond the mesh."""
        convolve = Convolution(self._covariance, self._grid, MARGIN)
        splines = np.empty((len(vectors), *convolve.shape))
        for j, vector in enumerate(vectors):
            ndimage.spline_filter(convolve(self._sources(vector)), 3, splines[j], "mirror")
            reached(j / len(vectors))
        return splines

    def _sources(self, vector: Array) -> Array:
        sources = np.zeros(self._inside.shape)
        sources[self._inside] = self.roots * vector
        return sources


def _ends_of_equals(values: Array) -> Integers:
    return np.flatnonzero(values[1:] < (1 - EQUAL) * values[:-1]) + 1


def _standardise(values: Array, vectors: Array) -> None:
    """Fixes what rounding leaves open: signs, and the turn within a set of equal eigenvalues.

    Such a turn of the modes leaves the field's law unchanged. Stored runs rest on this very rule.
    """
    random = np.random.default_rng(1)
    for members in np.split(np.arange(len(values)), _ends_of_equals(values)):
        if values[members[0]] > 0:
            tests = random.standard_normal((vectors.shape[1], len(members)))
            turn, triangle = np.linalg.qr(vectors[members] @ tests)
            vectors[members] = (turn * np.sign(triangle.diagonal())).T @ vectors[members]
