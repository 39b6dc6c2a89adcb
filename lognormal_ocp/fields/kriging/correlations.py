"""The correlations of the measurements' points with very many others, in little memory.

With 2000 measurements they take 16 kB for each point of a mesh. So they are kept only for coarse
meshes, which get most of the samples. For finer ones `correlations.c` computes them anew.
"""

import ctypes
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.integrand import Array
from lognormal_ocp.runtime.tasks import counted
from lognormal_ocp.runtime.toolchain import c_library

SOURCE = Path(__file__).with_name("correlations.c")
KEPT_BYTES = 140_000_000
"""Enough for 2000 measurements on 8192 cells, and a small part of a rank's share of the memory."""
ALL_KEPT_BYTES = 200_000_000
"""For all meshes together: one that has the most, and the coarser levels below it."""
CHUNK = 50_000
"""About so many at a time stay in the processor's cache."""
FEWEST_COLUMNS = 64
"""A narrower chunk would not fill the processor's vectors for long."""
KNOTS = 1024
"""Of the spline, for each unit of the logarithm of the distance. Its error is then about 1e-14."""
LOWEST, HIGHEST = -46, 9
"""The range of that logarithm, beyond which the correlation is constant."""

_kept = WeakKeyDictionary["Correlations", list[Array]]()
"""The chunks that are kept. The least recently used come first."""


class Correlations:
    """Of the `points` (rows) with those of `x` (columns), both of the shape (3, ...)."""

    def __init__(self, covariance: Covariance, points: Array, x: Array) -> None:
        # A near origin keeps the digits of UTM coordinates.
        self._covariance, self._origin, self._x = covariance, points[:, :1], x
        self._points = self._isotropic(points)
        self._step = max(CHUNK // points.shape[1] // FEWEST_COLUMNS, 1) * FEWEST_COLUMNS
        self._was_used, self.kept_bytes = False, kept_bytes(points.shape[1], x.shape[1])

    def sums(self, weights: Array) -> Array:
        """For each row of weights, one for each point, the weighted sum of their correlations."""
        values, weights = np.empty((len(weights), self._x.shape[1])), np.ascontiguousarray(weights)
        # Many are used only once, as for the mean, and keeping those would waste the memory.
        is_kept = self._was_used and self.kept_bytes
        chunks = self._kept_chunks() if is_kept else map(self._from, self._starts)
        for start, chunk in zip(self._starts, chunks, strict=True):
            values[:, start : start + self._step] = weights @ chunk
        self._was_used = True
        return values

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        """Some columns at a time. This is for the set-up, and so shows its progress."""
        for start in counted("kriging the measurements", self._starts):
            yield slice(start, start + self._step), self._from(start)

    def _kept_chunks(self) -> list[Array]:
        """A run may hold on to levels that it has replaced, whose chunks then make room."""
        if (chunks := _kept.pop(self, None)) is None:
            while sum(each.kept_bytes for each in _kept) + self.kept_bytes > ALL_KEPT_BYTES:
                del _kept[next(iter(_kept))]
            chunks = [self._from(start) for start in self._starts]
        _kept[self] = chunks
        return chunks

    @property
    def _starts(self) -> range:
        return range(0, self._x.shape[1], self._step)

    def _isotropic(self, x: Array) -> Array:
        return np.ascontiguousarray(self._covariance.isotropic(x - self._origin))

    def _from(self, start: int) -> Array:
        points, x = self._points, self._isotropic(self._x[:, start : start + self._step])
        out, smoothness = np.empty((points.shape[1], x.shape[1])), self._covariance.smoothness
        spline = 0 if smoothness == 0.5 else _spline(smoothness).ctypes.data
        words = len(out), points.ctypes.data, x.shape[1], x.ctypes.data, spline, out.ctypes.data
        _library().correlations(*map(ctypes.c_void_p, words))
        return out


def kept_bytes(rows: int, columns: int) -> int:
    """What `Correlations` of this shape hold, once they have been used twice."""
    return size if (size := 8 * rows * columns) <= KEPT_BYTES else 0


def _library() -> ctypes.CDLL:
    """Square roots and comparisons are vectorised only if they need not report errors."""
    constants = f"-DKNOTS={KNOTS}", f"-DLOWEST={LOWEST}", f"-DHIGHEST={HIGHEST}"
    return c_library(SOURCE, "-O3", "-fno-math-errno", "-fno-trapping-math", *constants)


@cache
def _spline(smoothness: float) -> Array:
    """A row of coefficients for each cell. Bessel functions are no better, and far slower."""
    from scipy.interpolate import CubicSpline  # It is slow to load.

    knots = np.arange((HIGHEST - LOWEST) * KNOTS + 1)
    exact = Covariance(1, smoothness, (1, 1, 1)).correlation(np.exp(LOWEST + knots / KNOTS))
    return np.ascontiguousarray(CubicSpline(knots, exact).c.T)
