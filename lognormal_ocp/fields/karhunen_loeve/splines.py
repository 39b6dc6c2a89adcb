"""Modes as cubic splines on one grid, where all share the weights that a point gives to them."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from lognormal_ocp.fields.modes import Modes, Sums, is_dense
from lognormal_ocp.integrand import Array, Nodes

MARGIN = 4
"""Grid points outside the box, which keep the splines' end conditions away from the mesh."""
POINTS = 4096
"""So many are taken at a time, so that their weights stay in the processor's cache."""
BASIS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
"""The four B-splines of an interval, in powers of the place within it."""


class SplineModes(Modes):
    drift = 1e-7  # it decides the turn among tiny modes of nearly equal size

    def __init__(self, coefficients: Array, coordinates: Callable[[Array], Array]) -> None:
        """`coordinates` counts a point's steps from the corner of the grid within the margin."""
        self.terms, *self._shape = coefficients.shape
        self._coefficients, self._coordinates = coefficients.reshape(self.terms, -1), coordinates

    def at(self, x: Array, /) -> Sums:
        def sums(weights: Nodes) -> Array:
            summed = (weights.toarray() if is_dense(weights) else weights) @ self._coefficients
            splines = np.ascontiguousarray(summed.T)
            values = np.empty((weights.shape[0], x.shape[1]))
            for start in range(0, x.shape[1], POINTS):
                some = slice(start, start + POINTS)
                values[:, some] = (self._interpolation(x[:, some]) @ splines).T
            return values

        return sums

    def bytes(self, points: int, /) -> float:
        return self._coefficients.nbytes

    def _interpolation(self, x: Array) -> sparse.csr_array:
        """From coefficients to values. Past the margin, a spline keeps its last value."""
        count = x.shape[1]
        weights, first, offsets = np.ones((1, count)), np.zeros(count, int), np.zeros(1, int)
        for steps, size in zip(self._coordinates(x), self._shape, strict=True):
            place = np.clip(steps + MARGIN, 1, size - 2)
            cell = np.minimum(place.astype(int), size - 3)
            t = place - cell
            along = BASIS @ [np.ones(count), t, t * t, t * t * t]
            weights = (weights[:, None] * along).reshape(-1, count)
            first, offsets = first * size + cell - 1, np.add.outer(offsets * size, range(4)).ravel()
        columns = np.add.outer(first, offsets, dtype=np.int32).ravel()
        starts = len(offsets) * np.arange(count + 1, dtype=np.int32)
        shape = count, self._coefficients.shape[1]
        return sparse.csr_array((weights.T.ravel(), columns, starts), shape)
