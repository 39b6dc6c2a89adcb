"""The correlations of a few points with very many, quickly and in bounded memory."""

from collections.abc import Callable, Iterator
from functools import cache, cached_property
from itertools import zip_longest

import numpy as np

from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.integrand import Array
from lognormal_ocp.waiting import counted

KEPT_BYTES = 400_000_000
"""Correlations past this much are computed anew for each batch."""
CHUNK = 100_000
"""About so many at a time stay in the processor's cache."""
KNOTS, LOWEST, HIGHEST = 1024, -46, 9
"""For each unit of the logarithm of the distance, and its range."""


class Correlations:
    """Of the `points` (rows) with those of `x` (columns), both of the shape (3, ...)."""

    def __init__(self, covariance: Covariance, points: Array, x: Array) -> None:
        self._covariance, self._points, self.x = covariance, points, x
        step = max(CHUNK // points.shape[1], 64)
        self._chunks = [slice(start, start + step) for start in range(0, x.shape[1], step)]
        self._room = KEPT_BYTES // (8 * step * points.shape[1])

    def sums(self, weights: Array) -> Array:
        """For each row of weights, one for each point, the weighted sum of their correlations."""
        values = np.empty((len(weights), self.x.shape[1]))
        for some, kept in zip_longest(self._chunks, self._kept):
            values[:, some] = weights @ (self._of(some) if kept is None else kept)
        return values

    def chunks(self, count: int | None = None) -> Iterator[tuple[slice, Array]]:
        """For a single pass, which keeps nothing."""
        for some in counted("kriging the measurements", self._chunks[:count]):
            yield some, self._of(some)

    @cached_property
    def _kept(self) -> list[Array]:
        return [correlations for _, correlations in self.chunks(self._room)]

    def _of(self, some: slice) -> Array:
        apart = distances(self._covariance, self._points, self.x[:, some])
        return _interpolated(self._covariance.smoothness)(apart)


def distances(covariance: Covariance, points: Array, x: Array) -> Array:
    """In lengths. They are taken from a near origin, which keeps the digits of UTM coordinates."""
    from scipy.spatial.distance import cdist  # slow to load

    origin = points[:, :1]
    return np.asarray(cdist(*(covariance.isotropic(each - origin).T for each in (points, x))))


@cache
def _interpolated(smoothness: float) -> Callable[[Array], Array]:
    """As accurate as the Bessel functions, and ten times as fast or more."""
    if smoothness == 0.5:
        return lambda distance: np.exp(-distance)
    from scipy.interpolate import CubicSpline  # slow to load

    knots = np.arange((HIGHEST - LOWEST) * KNOTS + 1)
    exact = Covariance(1, smoothness, (1, 1, 1)).correlation(np.exp(LOWEST + knots / KNOTS))
    coefficients = CubicSpline(knots, exact).c

    def correlation(distance: Array) -> Array:
        place = KNOTS * (np.log(distance.clip(np.exp(LOWEST))) - LOWEST)
        cell = place.clip(max=len(knots) - 2, out=place).astype(int)
        place -= cell
        values: Array = np.zeros_like(place)
        for row in coefficients:  # Horner's rule
            values *= place
            values += row.take(cell)
        values[distance == 0] = 1
        return values

    return correlation
