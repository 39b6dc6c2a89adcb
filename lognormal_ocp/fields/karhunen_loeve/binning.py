"""The mesh's measure on a regular grid."""

import math
from itertools import product

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.fields.box import UnitBox
from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.integrand import Array, Flags
from lognormal_ocp.mesh.arrays import cell_quadrature
from lognormal_ocp.mesh.domain import Domain

SPARE = 12
"""Modes computed past the last, so that no set of equal eigenvalues is cut in two."""


class BinnedMesh:
    """A regular grid over the bounding box, with the mesh's measure shared among its points."""

    def __init__(self, domain: Domain, covariance: Covariance, terms: int, data: int = 0) -> None:
        """`data` counts the measurements, each of which takes the place of a mode."""
        self._box = box = UnitBox(domain)
        dim, (length, stretch) = domain.dimension, _proportions(covariance, box)
        # Enough points inside the domain for the finest mode and for the correlation length.
        wanted = max(4096 * dim, min(100 * (terms + data), 60_000), 30 * terms)
        step = min((domain.measure / wanted) ** (1 / dim), length / 3)
        step = max(step, (box.lengths.prod() / 2**19) ** (1 / len(box.axes)))
        counts = np.ceil(box.lengths / (step * stretch) * (1 - 1e-9)).astype(int)
        self.spacing = box.lengths / counts
        self._counts, self._corner = counts[:, None], domain.box[0][:, None]
        finer = min(stretch.min() ** -dim, 16)
        binned = self._bin(domain, domain.measure / step**dim * finer)
        self.weights = domain.mesh.comm.allreduce(binned)
        self.weights[self.weights < 1e-9 * self.weights.max()] = 0
        if np.count_nonzero(self.weights) <= 2 * (terms + SPARE):
            raise InputError(f"terms: the mesh fills too little of its box for {terms} modes")

    def coordinates(self, x: Array) -> Array:
        return np.asarray(self._box(x) * self._counts)

    def holds(self, x: Array) -> Flags:
        return np.asarray(np.all(np.abs(self._box(x) - 0.5) <= 0.5 + 1e-9, axis=0))

    def points(self) -> Array:
        """Those that have a weight, of the shape (3, n)."""
        return np.asarray(self._corner + self.lags(np.array(np.nonzero(self.weights))))

    def lags(self, steps: Array) -> Array:
        """Numbers of steps along each of the grid's axes, as lags of the shape (3, ...)."""
        lags = np.zeros((3, *steps.shape[1:]))
        lags[self._box.axes] = (steps.T * self.spacing).T
        return lags

    def _bin(self, domain: Domain, grid_points: float) -> Array:
        """This rank's part of the mesh's measure, by a quadrature about as fine as the grid."""
        per_side = (4 * grid_points / domain.cells) ** (1 / domain.dimension)
        most = 2000 if domain.dimension == 1 else 29
        x, weights = cell_quadrature(domain.mesh, int(np.clip(2 * per_side, 1, most)))
        return binned(self.coordinates(x), weights, tuple(self._counts[:, 0] + 1))


def binned(place: Array, weights: Array, shape: tuple[int, ...]) -> Array:
    """Shares each point's weight among the corners of its cell. `place` counts the grid's steps."""
    cell = np.clip(np.floor(place), 0, np.array(shape)[:, None] - 2).astype(int)
    total = np.zeros(math.prod(shape))
    for corner in product([0, 1], repeat=len(shape)):
        points = cell + np.array(corner)[:, None]
        shares = np.maximum(1 - np.abs(place - points), 0).prod(axis=0)
        total += np.bincount(np.ravel_multi_index(points, shape), shares * weights, len(total))
    return total.reshape(shape)


def _proportions(covariance: Covariance, box: UnitBox) -> tuple[float, Array]:
    """The correlation's mean reach along the box's axes, and each axis's multiple of that."""
    if len(set(covariance.lengths)) == 1:
        return covariance.lengths[0], np.ones(len(box.axes))
    reach = 1 / np.linalg.norm(covariance.isotropic(np.eye(3)[:, box.axes]), axis=0)
    reach = np.minimum(reach, np.maximum(box.lengths, reach.min()))  # or an axis gets no points
    mean = float(np.exp(np.log(reach).mean()))
    return mean, reach / mean
