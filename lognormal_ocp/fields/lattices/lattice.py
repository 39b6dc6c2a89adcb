"""A lattice field: a bump at each point of an endless lattice, times an independent normal number.

    g(x) = std sum_i xi_i prod_a kernel(density x_a + offset_a - i_a)

Bell-shaped bumps give nearly the covariance std^2 exp(-r^2 / (2 scale^2)). The more lattice points
(*taps*) a bump spans along an axis, the nearer, and the dearer.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from lognormal_ocp.integrand import Array, Integers

ROWS, MOST_TAPS = 1024, 13
"""As in `lattice.c`."""
FAINT = 0.08
"""Of a field's variance."""
STEPS = np.sqrt([2, 3, 5]) % 1


def _distances(taps: int) -> Array:
    """A kernel is a table with a column per tap, and a row per place between two lattice points."""
    return np.arange(ROWS + 2.0)[:, None] / ROWS + taps / 2 - 1 - np.arange(taps)


HAT = 1 - np.abs(_distances(2))


def bell_width(taps: int) -> float:
    """A narrower bell would show its lattice, and a wider one its cut: this balances the two."""
    return math.sqrt((taps + 0.75) / (math.pi * math.sqrt(8)))


@cache
def bell(taps: int) -> Array:
    """A Gaussian that is lowered to end at zero, and scaled to give the variance 1 everywhere."""
    if taps == 1:
        return np.ones((ROWS + 2, 1))
    heights, edge = (
        np.exp(-((d / bell_width(taps)) ** 2) / 2) for d in (_distances(taps), taps / 2)
    )
    return np.asarray((heights - edge) / np.linalg.norm(heights - edge, axis=1, keepdims=True))


def bell_scale(taps: int) -> float:
    """In lattice spacings: that of the Gaussian covariance that is the same at one spacing.

    Matched at so short a lag, the errors in the shapes of successive scales cancel in their sum.
    """
    if taps == 1:  # it has ended there, so its integral is matched
        return 1 / math.sqrt(2 * math.pi)
    heights = bell(taps)[:ROWS]
    return 1 / math.sqrt(-2 * math.log(np.sum(heights[:, 1:] * heights[:, :-1]) / ROWS))


def taps_for(error: float) -> int:
    """The fewest that keep a bell's covariance within this share of its variance, along an axis."""
    return 2 if error > 0.3 else min(max(math.ceil(math.log(1.2 / error)), 3), MOST_TAPS)


@dataclass(frozen=True, eq=False)
class Lattice:
    std: float
    density: float
    kernel: Array
    offset: Array
    has_walls: bool = False
    """Whether the coefficients are odd about x = 0 and x = 1, so that g vanishes there."""
    skips_even: bool = False
    """Whether the points that a lattice of half the density has too are left out."""
    is_faint: bool = False
    """Whether it is so small a part of a field that cheaper, nearly normal coefficients will do."""

    @classmethod
    def of_bells(cls, variance: float, scale: float, taps: int, number: int) -> "Lattice":
        """Lattices of different `number` line up neither with each other nor with a mesh."""
        offset, density = (number + 1) * STEPS % 1, bell_scale(taps) / scale
        return cls(math.sqrt(variance), density, bell(taps), offset, is_faint=variance < FAINT)

    def times(self, factor: float) -> "Lattice":
        return replace(self, std=factor * self.std)

    @property
    def taps(self) -> int:
        return int(self.kernel.shape[1])

    @property
    def shift(self) -> Array:
        return np.asarray((self.offset + 1 - self.taps / 2) / self.density)

    def gain(self, turns: Array) -> Array:
        """By which the bumps multiply waves that advance by so many radians per lattice point."""
        angles = np.multiply.outer(turns, _distances(self.taps)[:ROWS:16])
        return np.asarray((np.cos(angles) * self.kernel[:ROWS:16]).sum(axis=2).mean(axis=1))

    def stencil(self, axis: int, x: Array) -> tuple[Integers, Array]:
        """For coordinates along an axis, the indices of the bumps there and their heights."""
        first, row = np.divmod((x + self.shift[axis]) * self.density, 1)
        near, share = np.divmod(row * ROWS, 1)
        below, above = (self.kernel[near.astype(int) + step] for step in (0, 1))
        indices = first.astype(int)[:, None] + np.arange(self.taps)
        return indices, below + share[:, None] * (above - below)

    def overlaps(self, axis: int, x: Array) -> Array:
        """The factor that an axis has in the covariance, for each pair of coordinates along it."""
        indices, heights = self.stencil(axis, x)
        bumps, columns = np.unique(indices, return_inverse=True)
        matrix = np.zeros((len(x), len(bumps)))
        np.put_along_axis(matrix, columns, heights, axis=1)
        return matrix @ matrix.T

    def covariance(self, x: Array, y: Array) -> Array:
        """Exactly, between each column of x and that of y, on a lattice without walls."""
        product = np.full(x.shape[1], self.std**2)
        for axis in range(len(x)):
            (i, at_x), (j, at_y) = self.stencil(axis, x[axis]), self.stencil(axis, y[axis])
            product *= np.einsum("nst,ns,nt->n", i[:, :, None] == j[:, None, :], at_x, at_y)
        return product


@dataclass(frozen=True, eq=False)
class Patch:
    """Coefficients that are given, for a box of a lattice, with a last axis of samples."""

    low: Sequence[int]
    values: Array


def kronecker(matrices: Sequence[Array], values: Array) -> Array:
    """Applies a matrix along each axis but the last, and flattens those axes."""
    rows, columns = 1, values.shape[-1]
    for matrix in matrices:
        values, rows = matrix @ values.reshape(rows, matrix.shape[1], -1), rows * len(matrix)
    return values.reshape(rows, columns)
