"""Karhunen-Loeve modes as tensor-product cubic B-splines on one regular grid.

The eigensolver gives the modes on a grid, and these splines carry them to the points of any mesh.
All modes share the grid, so a weighted sum of modes is formed on the coefficients first, and then
interpolated once by a sparse matrix that has 4^dim entries for each point.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from lognormal_ocp.fields.modes import Modes, ModeSums, is_dense
from lognormal_ocp.integrand import Array, Nodes

SPLINE_MARGIN = 4
"""The grid points added on each side of the box, which keep the end conditions off the mesh."""
SPLINE_CHUNK_POINTS = 4096
"""This many points are interpolated at a time, so that their weights stay in the processor's cache.
"""
B_SPLINES = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
"""Each row is one of the four cubic B-splines on an interval, as coefficients of 1, t, t^2, t^3."""


class SplineModes(Modes):
    """Modes that are given by their spline coefficients.

    Args:
        coefficients: An array of the shape (terms, *grid), where the grid includes its margin.
        coordinates: Maps points of the shape (3, n) to their distances, in grid steps, from the
            corner of the grid without its margin, of the shape (dim, n).
    """

    drift = 1e-7
    """A solution may differ from that of release 1.0 by this share, because rounding decides the
    rotation among tiny modes of nearly equal eigenvalue.
    """

    def __init__(self, coefficients: Array, coordinates: Callable[[Array], Array]) -> None:
        self.terms, *self._shape = coefficients.shape
        self._coefficients, self._coordinates = coefficients.reshape(self.terms, -1), coordinates

    def at(self, x: Array, /) -> ModeSums:
        def sums(weights: Nodes) -> Array:
            summed = (weights.toarray() if is_dense(weights) else weights) @ self._coefficients
            splines = np.ascontiguousarray(summed.T)
            values = np.empty((weights.shape[0], x.shape[1]))
            for start in range(0, x.shape[1], SPLINE_CHUNK_POINTS):
                chunk = slice(start, start + SPLINE_CHUNK_POINTS)
                values[:, chunk] = (self._interpolation(x[:, chunk]) @ splines).T
            return values

        return sums

    def bytes(self, points: int, /) -> float:
        return self._coefficients.nbytes

    def _interpolation(self, x: Array) -> sparse.csr_array:
        """Returns the sparse matrix that maps the coefficients to the values at the points x.

        It has the shape (points, coefficients). From the last step of the margin on, a spline is
        continued as a constant.
        """
        count = x.shape[1]
        # Each axis multiplies the entries per point by 4. In the flattened coefficients, `first` is
        # the index of a point's first entry, and `offsets` leads from there to all of them.
        weights, first, offsets = np.ones((1, count)), np.zeros(count, int), np.zeros(1, int)
        for steps, size in zip(self._coordinates(x), self._shape, strict=True):
            # A cell uses the coefficients from cell - 1 to cell + 2, which must all exist.
            position = np.clip(steps + SPLINE_MARGIN, 1, size - 2)
            cell = np.minimum(position.astype(int), size - 3)
            t = position - cell
            along = B_SPLINES @ [np.ones(count), t, t * t, t * t * t]
            weights = (weights[:, None] * along).reshape(-1, count)
            first, offsets = first * size + cell - 1, np.add.outer(offsets * size, range(4)).ravel()
        columns = np.add.outer(first, offsets, dtype=np.int32).ravel()
        starts = len(offsets) * np.arange(count + 1, dtype=np.int32)
        shape = count, self._coefficients.shape[1]
        return sparse.csr_array((weights.T.ravel(), columns, starts), shape)
