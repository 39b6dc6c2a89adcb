"""A regular grid with weights, which stands for a mesh in the Karhunen-Loeve eigenvalue problem.

Integrals over the mesh are approximated by sums over a grid that covers its bounding box:

    integral f(x) dx  ~  sum_i w_i f(x_i)

The weight w_i is the integral over the mesh of the multilinear hat function of the grid point x_i,
so it is zero far from the mesh. Statisticians call this linear binning. The grid's spacing follows
the number of modes and the correlation length, and not the cells of the mesh.
"""

import math
from itertools import product

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.fields.box import UnitBox
from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.integrand import Array, Flags
from lognormal_ocp.mesh.arrays import cell_quadrature
from lognormal_ocp.mesh.domain import Domain

SPARE_MODES = 12
"""The number of modes that are computed beyond the last wanted one, so that a multiple eigenvalue
is always found with all its eigenvectors.
"""


class BinnedMesh:
    """A regular grid over a mesh's bounding box, with the mesh's measure shared among its points.

    `weights` has the shape of the grid, and `spacing` holds its step along each axis. All ranks
    that share the mesh construct it together.

    Args:
        domain: The mesh.
        covariance: The grid is finer along an axis with a shorter correlation length.
        terms: The number of modes that the grid must resolve.
        data: The number of measurements, each of which needs as many grid points as a mode.
    """

    def __init__(self, domain: Domain, covariance: Covariance, terms: int, data: int = 0) -> None:
        self._box = box = UnitBox(domain)
        dim, (length, stretch) = domain.dimension, _proportions(covariance, box)
        # The domain needs enough points for the finest mode and for the correlation length, but the
        # box should not get much more than 2^19. These numbers are heuristics.
        min_points = max(4096 * dim, min(100 * (terms + data), 60_000), 30 * terms)
        step = min((domain.measure / min_points) ** (1 / dim), length / 3)
        step = max(step, (box.lengths.prod() / 2**19) ** (1 / len(box.axes)))
        counts = np.ceil(box.lengths / (step * stretch) * (1 - 1e-9)).astype(int)
        self.spacing = box.lengths / counts
        self._counts, self._corner = counts[:, None], domain.box[0][:, None]
        finer = min(stretch.min() ** -dim, 16)
        local_weights = self._bin(domain, domain.measure / step**dim * finer)
        self.weights = domain.mesh.comm.allreduce(local_weights)
        self.weights[self.weights < 1e-9 * self.weights.max()] = 0
        if np.count_nonzero(self.weights) <= 2 * (terms + SPARE_MODES):
            raise InputError(f"terms: the mesh fills too little of its box for {terms} modes")

    def coordinates(self, x: Array) -> Array:
        """Maps points of the shape (3, n) to their distances from the grid's corner, in steps."""
        return np.asarray(self._box(x) * self._counts)

    def contains(self, x: Array) -> Flags:
        """Returns for each point whether it lies in the bounding box."""
        return np.asarray(np.all(np.abs(self._box(x) - 0.5) <= 0.5 + 1e-9, axis=0))

    def points(self) -> Array:
        """Returns the grid points that have a positive weight, in the shape (3, n)."""
        return np.asarray(self._corner + self.lags(np.array(np.nonzero(self.weights))))

    def lags(self, steps: Array) -> Array:
        """Converts numbers of steps along the grid's axes to vectors of the shape (3, ...)."""
        lags = np.zeros((3, *steps.shape[1:]))
        lags[self._box.axes] = (steps.T * self.spacing).T
        return lags

    def _bin(self, domain: Domain, grid_points: float) -> Array:
        """Returns the weights of this rank's cells, by a quadrature about as fine as the grid."""
        per_side = (4 * grid_points / domain.cells) ** (1 / domain.dimension)
        max_degree = 2000 if domain.dimension == 1 else 29
        x, weights = cell_quadrature(domain.mesh, int(np.clip(2 * per_side, 1, max_degree)))
        return binned(self.coordinates(x), weights, tuple(self._counts[:, 0] + 1))


def binned(x: Array, weights: Array, shape: tuple[int, ...]) -> Array:
    """Shares each point's weight among the corners of its grid cell, by multilinear interpolation.

    `x` holds the points in units of the grid's steps, in the shape (dim, n). The result has the
    grid's `shape`.
    """
    cell = np.clip(np.floor(x), 0, np.array(shape)[:, None] - 2).astype(int)
    total = np.zeros(math.prod(shape))
    for corner in product([0, 1], repeat=len(shape)):
        points = cell + np.array(corner)[:, None]
        shares = np.maximum(1 - np.abs(x - points), 0).prod(axis=0)
        total += np.bincount(np.ravel_multi_index(points, shape), shares * weights, len(total))
    return total.reshape(shape)


def _proportions(covariance: Covariance, box: UnitBox) -> tuple[float, Array]:
    """Returns the geometric mean of the correlation lengths along the box's axes, and the ratio of
    each axis's length to that mean.
    """
    if len(set(covariance.lengths)) == 1:
        return covariance.lengths[0], np.ones(len(box.axes))
    lengths = 1 / np.linalg.norm(covariance.isotropic(np.eye(3)[:, box.axes]), axis=0)
    # A length far beyond the box is cut, or else its axis would get too few points.
    lengths = np.minimum(lengths, np.maximum(box.lengths, lengths.min()))
    mean = float(np.exp(np.log(lengths).mean()))
    return mean, lengths / mean
