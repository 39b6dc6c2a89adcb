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
"""Up to this many modes are computed beyond the last wanted one, in order to find the other
eigenvectors of its eigenvalue. An eigenvalue of a still higher multiplicity would be cut through.
"""


class BinnedMesh:
    """A regular grid over a mesh's bounding box, with the mesh's measure shared among its points.

    `weights` has the shape of the grid, and `spacing` holds its step along each axis. All ranks
    that share the mesh construct it together.

    Args:
        domain: The mesh.
        covariance: The grid is finer along an axis with a shorter correlation length.
        terms: The number of modes that the grid must resolve.
        measured: The number of measurements. The mesh gets about 100 grid points for each
            of them and for each mode, up to 60,000 in all.
    """

    def __init__(self, domain: Domain, covariance: Covariance, terms: int, measured: int) -> None:
        self._box = box = UnitBox(domain)
        dim, (length, stretch) = domain.dimension, _proportions(covariance, box)
        # The domain needs enough points for the finest mode and for the correlation length, but the
        # box should not get much more than 2^19. These numbers are heuristics.
        min_points = max(4096 * dim, min(100 * (terms + measured), 60_000), 30 * terms)
        step = min((domain.measure / min_points) ** (1 / dim), length / 3)
        step = max(step, (box.lengths.prod() / 2**19) ** (1 / len(box.axes)))
        # The factor 1 - 1e-9 keeps a rounding error from adding a step.
        counts = np.ceil(box.lengths / (step * stretch) * (1 - 1e-9)).astype(int)
        self.spacing = box.lengths / counts
        self._counts, self._corner = counts[:, None], domain.box[0][:, None]
        # The quadrature follows the axis with the finest steps, at up to 16 times the points.
        finer = min(stretch.min() ** -dim, 16)
        local_weights = self._bin(domain, domain.measure / step**dim * finer)
        self.weights = domain.mesh.comm.allreduce(local_weights)
        # Negligible weights are dropped. The threshold is a heuristic.
        self.weights[self.weights < 1e-9 * self.weights.max()] = 0
        # The eigensolver needs clearly more points than modes. The factor 2 is a heuristic.
        if np.count_nonzero(self.weights) <= 2 * (terms + SPARE_MODES):
            raise InputError(f"terms: the mesh fills too little of its box for {terms} modes")

    def coordinates(self, x: Array) -> Array:
        """Returns the distances of points from the grid's corner along each axis, in steps.

        `x` has the shape (3, n), and the result (axes of the grid, n).
        """
        return np.asarray(self._box(x) * self._counts)

    def contains(self, x: Array) -> Flags:
        """Flags the points, of the shape (3, n), that lie in the bounding box up to rounding."""
        return np.asarray(np.all(np.abs(self._box(x) - 0.5) <= 0.5 + 1e-9, axis=0))

    def points(self) -> Array:
        """Returns the grid points that have a positive weight, in the shape (3, n)."""
        return np.asarray(self._corner + self.lags(np.array(np.nonzero(self.weights))))

    def lags(self, steps: Array) -> Array:
        """Converts steps of the shape (axes of the grid, ...) to vectors of the shape (3, ...)."""
        lags = np.zeros((3, *steps.shape[1:]))
        lags[self._box.axes] = (steps.T * self.spacing).T
        return lags

    def _bin(self, domain: Domain, grid_points: float) -> Array:
        """Returns the weights that this rank's cells give to the grid, in the grid's shape."""
        # The quadrature is to have about 4 points for each of the `grid_points` within the mesh. A
        # Gauss rule with n points a side has a degree of about 2 n. The caps are heuristics.
        per_side = (4 * grid_points / domain.cells) ** (1 / domain.dimension)
        max_degree = 2000 if domain.dimension == 1 else 29
        x, weights = cell_quadrature(domain.mesh, int(np.clip(2 * per_side, 1, max_degree)))
        return binned(self.coordinates(x), weights, tuple(self._counts[:, 0] + 1))


def binned(x: Array, weights: Array, shape: tuple[int, ...]) -> Array:
    """Shares each point's weight among the corners of its grid cell, by multilinear interpolation.

    `x` holds the points in units of the grid's steps, in the shape (dim, n). The result has the
    grid's `shape`.
    """
    # The last cell along an axis of n points has the number n - 2.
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
