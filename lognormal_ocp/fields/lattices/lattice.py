"""The *lattice field*, the building block of all untruncated fields.

It has a bump at each point i of an infinite regular lattice, times an independent standard normal
coefficient xi_i:

    g(x) = std sum_i xi_i prod_a kernel(density x_a + offset_a - i_a),    a = 1, ..., dim

This is a discrete process convolution (Higdon, "Space and space-time modeling using process
convolutions", 2002). A bump has compact support, so a value needs only the coefficients near its
point. `lattice.c` makes those on demand by a hash, and no grid or matrix is stored.

A *bell* is a truncated Gaussian kernel. Bells give nearly the covariance std^2 exp(-r^2 / (2
scale^2)). A bump's *support* is the number of lattice points that it spans along an axis. A larger
support makes that covariance more accurate, and the evaluation slower.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from lognormal_ocp.integrand import Array, Integers

KERNEL_ROWS = 1024
"""A kernel is tabulated at this many positions within a lattice cell. `lattice.c` must agree."""
MAX_SUPPORT = 13
"""The largest support of a bump. `lattice.c` must agree."""
FAINT_SHARE = 0.08
"""A lattice with less than this share of a field's variance may use cheaper random numbers."""


def weyl_points(count: int) -> Array:
    """Returns evenly spread points of the unit cube that follow no grid, in the shape (3, count).

    They are the fractional parts of the multiples of (sqrt(2), sqrt(3), sqrt(5)).
    """
    return np.outer(np.sqrt([2, 3, 5]) % 1, np.arange(1, count + 1)) % 1


def _distances(support: int) -> Array:
    """Returns the signed distances, in lattice spacings, at which a kernel is tabulated.

    The table has a row for each position of x within a lattice cell, and a column for each of the
    bumps that cover x. Two further rows at the end serve the linear interpolation.
    """
    positions = np.arange(KERNEL_ROWS + 2.0)[:, None] / KERNEL_ROWS
    return positions + support / 2 - 1 - np.arange(support)


HAT = 1 - np.abs(_distances(2))
"""The table of the piecewise linear hat function, which is the kernel of wavelet fields."""


@cache
def bell(support: int) -> Array:
    """Returns the table of a bell: a Gaussian, lowered to reach zero at the ends of its support.

    Each row is normalised, so that the field's variance is the same at every x. The support 1 gives
    a field that is constant on each lattice cell.
    """
    if support == 1:
        return np.ones((KERNEL_ROWS + 2, 1))
    # A narrower bell would make the lattice visible in the covariance, and a wider one would lose
    # more by its truncation. This standard deviation, in lattice spacings, balances the two.
    width = math.sqrt((support + 0.75) / (math.pi * math.sqrt(8)))
    edge = np.exp(-((support / 2 / width) ** 2) / 2)
    heights = np.exp(-((_distances(support) / width) ** 2) / 2) - edge
    return np.asarray(heights / np.linalg.norm(heights, axis=1, keepdims=True))


def bell_scale(support: int) -> float:
    """Returns the scale, in lattice spacings, of the Gaussian covariance that bells approximate.

    The two covariances are matched at a distance of one spacing. With a match at so short a
    distance, the errors of lattices with successive scales cancel in their sum.
    """
    # This covariance is zero at one spacing, so its integral is matched instead.
    if support == 1:
        return 1 / math.sqrt(2 * math.pi)
    heights = bell(support)[:KERNEL_ROWS]
    return 1 / math.sqrt(-2 * math.log(np.sum(heights[:, 1:] * heights[:, :-1]) / KERNEL_ROWS))


def support_for(error: float) -> int:
    """Estimates the support that keeps a bell's covariance within `error`, up to `MAX_SUPPORT`.

    The error is relative to the variance, and along one axis. The formula is a heuristic.
    """
    return 2 if error > 0.3 else min(max(math.ceil(math.log(1.2 / error)), 3), MAX_SUPPORT)


@dataclass(frozen=True, eq=False)
class Lattice:
    """One lattice field, with the symbols of the formula above."""

    std: float
    density: float
    """The number of lattice points per unit of length."""
    kernel: Array
    """The table of the bump's heights, of the shape (KERNEL_ROWS + 2, support); see `_distances`.
    """
    offset: Array
    """The displacement of the lattice along each of three axes, in lattice spacings."""
    is_reflected: bool = False
    """Whether the coefficients are odd about x = 0 and x = 1, so that g vanishes on these sides."""
    skips_even: bool = False
    """Whether points with only even indices are left out, as a coarser wavelet level has them."""
    is_faint: bool = False
    """Whether its variance is so small that cheaper, only nearly normal coefficients suffice."""

    @classmethod
    def of_bells(cls, variance: float, scale: float, support: int, number: int) -> "Lattice":
        """Returns a lattice field with nearly the covariance variance exp(-r^2 / (2 scale^2)).

        `number` selects an irrational offset, so that different lattices line up neither with each
        other nor with a mesh.
        """
        offset, density = weyl_points(number + 1)[:, -1], bell_scale(support) / scale
        is_faint = variance < FAINT_SHARE
        return cls(math.sqrt(variance), density, bell(support), offset, is_faint=is_faint)

    def times(self, factor: float) -> "Lattice":
        """Returns this field multiplied by a factor."""
        return replace(self, std=factor * self.std)

    @property
    def support(self) -> int:
        """The number of lattice points that a bump spans along an axis."""
        return int(self.kernel.shape[1])

    @property
    def scale(self) -> float:
        """The length scale of the Gaussian covariance, for a lattice of bells."""
        return bell_scale(self.support) / self.density

    @property
    def shift(self) -> Array:
        """The shift of x for which floor((x + shift) density) is the first bump that covers x."""
        return np.asarray((self.offset + 1 - self.support / 2) / self.density)

    def transfer(self, frequencies: Array) -> Array:
        """Returns the factors by which the bumps scale sinusoidal coefficients.

        `frequencies` holds the phase that each sinusoid advances from one lattice point to the
        next.
        """
        # The mean over the positions within a cell uses every 16th row of the table.
        angles = np.multiply.outer(frequencies, _distances(self.support)[:KERNEL_ROWS:16])
        return np.asarray((np.cos(angles) * self.kernel[:KERNEL_ROWS:16]).sum(axis=2).mean(axis=1))

    def stencil(self, axis: int, x: Array) -> tuple[Integers, Array]:
        """Returns the indices and the heights of the bumps that cover coordinates x along one axis.

        Both have the shape (len(x), support).
        """
        # The kernel's table is interpolated linearly between its rows `near` and `near` + 1.
        first, row = np.divmod((x + self.shift[axis]) * self.density, 1)
        near, share = np.divmod(row * KERNEL_ROWS, 1)
        below, above = (self.kernel[near.astype(int) + step] for step in (0, 1))
        indices = first.astype(int)[:, None] + np.arange(self.support)
        return indices, below + share[:, None] * (above - below)

    def bump_matrix(self, axis: int, x: Array) -> tuple[Integers, Array]:
        """Returns the ascending indices of all bumps that cover coordinates x along one axis.

        With them comes the matrix of their heights, of the shape (len(x), bumps).
        """
        indices, heights = self.stencil(axis, x)
        bumps, columns = np.unique(indices, return_inverse=True)
        matrix = np.zeros((len(x), len(bumps)))
        np.put_along_axis(matrix, columns, heights, axis=1)
        return bumps, matrix

    def overlaps(self, axis: int, x: Array) -> Array:
        """Returns the matrix of correlations between the coordinates x along one axis.

        The covariance of a lattice of bells that is not reflected is std^2 times the product of
        these over all axes.
        """
        _, matrix = self.bump_matrix(axis, x)
        return matrix @ matrix.T

    def covariance(self, x: Array, y: Array) -> Array:
        """Returns the exact covariance between each column of x and the same column of y.

        Both have the shape (dim, n). It ignores `is_reflected` and `skips_even`.
        """
        product = np.full(x.shape[1], self.std**2)
        for axis in range(len(x)):
            (i, at_x), (j, at_y) = self.stencil(axis, x[axis]), self.stencil(axis, y[axis])
            product *= np.einsum("nst,ns,nt->n", i[:, :, None] == j[:, None, :], at_x, at_y)
        return product


def kronecker(matrices: Sequence[Array], values: Array) -> Array:
    """Multiplies by the Kronecker product of `matrices`, without forming it.

    `values` has an axis for each matrix, and a last axis that is left alone. In the result the
    former are flattened into one.
    """
    rows, columns = 1, values.shape[-1]
    for matrix in matrices:
        values, rows = matrix @ values.reshape(rows, matrix.shape[1], -1), rows * len(matrix)
    return values.reshape(rows, columns)
