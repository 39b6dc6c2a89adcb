"""The correlations between the measured points and very many other points, in little memory.

Kriging needs the matrix c(D, x) for every sample of a conditioned field. With 2000 measurements it
takes 16 kB for each point of a mesh. So it is cached only for coarse meshes, which get most of the
samples. For finer meshes `correlations.c` computes it again each time, in chunks of columns.
"""

import ctypes
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.integrand import Array
from lognormal_ocp.runtime.tasks import counted
from lognormal_ocp.runtime.toolchain import c_library

MAX_MATRIX_BYTES = 140_000_000
"""The largest matrix that is cached.

It is enough for 2000 measurements on 8192 cells, and a small part of a rank's share of the memory.
"""
MAX_CACHED_BYTES = 200_000_000
"""The limit for all cached matrices together: one of the largest, and those of coarser meshes."""
CHUNK_CORRELATIONS = 50_000
"""About this many correlations are computed at a time, so that they stay in the processor's cache.
"""
MIN_COLUMNS = 64
"""A chunk has a multiple of this many columns. Shorter rows would make poor use of SIMD vectors."""
KNOTS_PER_UNIT = 1024
"""The knots of the spline for each unit of log(distance). Its error is then about 1e-14."""
MIN_LOG_DISTANCE = -46
"""The spline starts at this value of log(distance). Below it the correlation is constant."""
MAX_LOG_DISTANCE = 9
"""The spline ends at this value of log(distance). Above it the correlation is constant."""

_cache = WeakKeyDictionary["Correlations", list[Array]]()
"""The chunks of each cached matrix. The least recently used matrix comes first."""


class Correlations:
    """The matrix of correlations between m `points` (its rows) and n points `x` (its columns).

    The points have the shapes (3, m) and (3, n).
    """

    def __init__(self, covariance: Covariance, points: Array, x: Array) -> None:
        # Subtracting a nearby origin preserves the digits of large coordinates, such as UTM.
        self._covariance, self._origin, self._x = covariance, points[:, :1], x
        self._points = self._isotropic(points)
        # This is the number of columns in a chunk.
        self._step = max(CHUNK_CORRELATIONS // points.shape[1] // MIN_COLUMNS, 1) * MIN_COLUMNS
        self._starts = range(0, x.shape[1], self._step)
        self._was_used, self.kept_bytes = False, kept_bytes(points.shape[1], x.shape[1])

    def sums(self, weights: Array) -> Array:
        """Returns the product of `weights`, of the shape (rows, m), with the matrix."""
        values, weights = np.empty((len(weights), self._x.shape[1])), np.ascontiguousarray(weights)
        # Many matrices are used only once, so a matrix is cached from its second use on.
        is_cached = self._was_used and self.kept_bytes
        chunks = self._cached_chunks() if is_cached else map(self._chunk, self._starts)
        for start, chunk in zip(self._starts, chunks, strict=True):
            values[:, start : start + self._step] = weights @ chunk
        self._was_used = True
        return values

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        """Yields the matrix in chunks, each as a slice of the columns and the values in them.

        It is meant for the set-up of a field, and so reports its progress.
        """
        for start in counted("kriging the measurements", self._starts):
            yield slice(start, start + self._step), self._chunk(start)

    def per_column(self, reduce: Callable[[Array], Array]) -> Array:
        """Returns a number for each column, by applying `reduce` to each of the `chunks`."""
        values = np.empty(self._x.shape[1])
        for columns, chunk in self.chunks():
            values[columns] = reduce(chunk)
        return values

    def _cached_chunks(self) -> list[Array]:
        """Returns all chunks from the cache, and computes them if they are not in it.

        The least recently used matrices are evicted, as a run may still refer to meshes that it no
        longer uses.
        """
        if (chunks := _cache.pop(self, None)) is None:
            while sum(other.kept_bytes for other in _cache) + self.kept_bytes > MAX_CACHED_BYTES:
                del _cache[next(iter(_cache))]
            chunks = [self._chunk(start) for start in self._starts]
        _cache[self] = chunks
        return chunks

    def _isotropic(self, x: Array) -> Array:
        """Returns points in isotropic coordinates, laid out as the C code expects."""
        return np.ascontiguousarray(self._covariance.isotropic(x - self._origin))

    def _chunk(self, start: int) -> Array:
        """Computes the chunk of columns that begins at `start`."""
        points, x = self._points, self._isotropic(self._x[:, start : start + self._step])
        out, smoothness = np.empty((points.shape[1], x.shape[1])), self._covariance.smoothness
        # A null pointer in place of a spline selects the exponential correlation.
        spline = 0 if smoothness == 0.5 else _spline(smoothness).ctypes.data
        args = len(out), points.ctypes.data, x.shape[1], x.ctypes.data, spline, out.ctypes.data
        _library().correlations(*map(ctypes.c_void_p, args))
        return out


def kept_bytes(rows: int, columns: int) -> int:
    """Returns the memory that `Correlations` of this shape cache from their second use on.

    It is 0 for a matrix that is too large to be cached.
    """
    return size if (size := 8 * rows * columns) <= MAX_MATRIX_BYTES else 0


def _library() -> ctypes.CDLL:
    """Returns the compiled `correlations.c`."""
    limits = f"-DMIN_LOG_DISTANCE={MIN_LOG_DISTANCE}", f"-DMAX_LOG_DISTANCE={MAX_LOG_DISTANCE}"
    # Square roots and comparisons are vectorised only if they need not report errors.
    options = "-O3", "-fno-math-errno", "-fno-trapping-math", f"-DKNOTS_PER_UNIT={KNOTS_PER_UNIT}"
    return c_library(Path(__file__).with_name("correlations.c"), *options, *limits)


@cache
def _spline(smoothness: float) -> Array:
    """Returns the cubic spline of the correlation over log(distance), with a row for each interval.

    A row holds four polynomial coefficients, that of the highest power first. Evaluating the Bessel
    function itself would be no more accurate, and far slower.
    """
    from scipy.interpolate import CubicSpline  # It is slow to load.

    knots = np.arange((MAX_LOG_DISTANCE - MIN_LOG_DISTANCE) * KNOTS_PER_UNIT + 1)
    distances = np.exp(MIN_LOG_DISTANCE + knots / KNOTS_PER_UNIT)
    exact = Covariance(1, smoothness, (1, 1, 1)).correlation(distances)
    return np.ascontiguousarray(CubicSpline(knots, exact).c.T)
