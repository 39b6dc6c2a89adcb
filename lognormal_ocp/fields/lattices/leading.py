"""The leading Karhunen-Loeve modes of a sum of lattice fields, as directions among coefficients.

The coarse lattices' coefficients near the mesh are white noise xi. For any orthonormal columns V,
xi = V y + (1 - V V^T) eta has the same law if y and eta are white. So V decides only how much of
the field the parameters y hold, and a rough one is good enough.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise, takewhile

import numpy as np
from scipy import linalg

from lognormal_ocp.fields.expansion import Seeds
from lognormal_ocp.fields.karhunen_loeve.binning import binned
from lognormal_ocp.fields.lattices.lattice import Lattice, Patch, kronecker
from lognormal_ocp.fields.lattices.lattice_sum import normals
from lognormal_ocp.integrand import Array

MODES = 32
MOST_CELLS = {1: 256, 2: 700, 3: 1500}
"""A lattice with more in the mesh's box adds little to the modes, and much to a sample's cost."""
FAINTEST = 1e-6
"""A mode's variance against the first's. Rounding would show in the direction of a fainter one."""
ITERATIONS = 12


class Leading:
    """For a mesh in the box from 0 to `extent`."""

    def __init__(self, lattices: Sequence[Lattice], extent: Array) -> None:
        def is_coarse(each: Lattice) -> bool:
            return bool(np.prod(extent * each.density + 1) <= MOST_CELLS[len(extent)])

        self.lattices, self._extent = list(takewhile(is_coarse, lattices)), extent
        density = max((each.density for each in self.lattices), default=0)
        self._grid = tuple(int(1.5 * side * density) + 8 for side in extent)
        axes = [np.linspace(0, side, n) for side, n in zip(extent, self._grid, strict=True)]
        parts = [[_on_grid(each, *axis) for axis in enumerate(axes)] for each in self.lattices]
        self._lows = [[low for low, _ in part] for part in parts]
        self._factors = [[matrix for _, matrix in part] for part in parts]
        self._shapes = [[matrix.shape[1] for matrix in each] for each in self._factors]
        ends = accumulate(map(math.prod, self._shapes), initial=0)
        self._rows = [slice(start, end) for start, end in pairwise(ends)]

    def binned(self, x: Array, weights: Array) -> Array:
        """The points' weights on a grid over the box."""
        last = np.array(self._grid)[:, None] - 1
        return binned(x / self._extent[:, None] * last, weights, self._grid).ravel()

    def directions(self, measure: Array) -> tuple[Array, Array]:
        """V for a `binned` measure, and each mode's mean variance.

        Subspace iteration from a fixed start gives the same on every machine. An eigensolver would
        leave signs, and the turn among nearly equal eigenvalues, to rounding.
        """
        if not self.lattices:  # the length is too short for any mode to matter
            return np.empty((0, 1)), np.zeros(1)
        weights = measure[:, None] / measure.sum()
        seeds = np.arange(MODES, dtype=np.uint64).reshape(-1, 16)
        values = np.hstack([normals(len(weights), each, len(self._grid)) for each in seeds])
        for _ in range(ITERATIONS):
            directions = _orthonormal(self._from_grid(weights * values))
            values = self._to_grid(directions)
        variances = (weights * values**2).sum(axis=0)
        count = np.count_nonzero(np.minimum.accumulate(variances) > FAINTEST * variances[0])
        return np.ascontiguousarray(directions[:, :count]), variances[:count]

    def patches(self, coefficients: Array) -> list[Patch]:
        """Cuts rows like those of V into each lattice's box."""
        parts = zip(self._lows, self._shapes, self._rows, strict=True)
        return [Patch(low, coefficients[rows].reshape(*shape, -1)) for low, shape, rows in parts]

    def across(self, directions: Array, seeds: Seeds) -> list[Patch]:
        """White noise without its parts along the `directions`."""
        noise = normals(len(directions), seeds, len(self._grid))
        noise -= directions @ (directions.T @ noise)
        return self.patches(noise)

    def _to_grid(self, coefficients: Array) -> Array:
        parts = zip(self.lattices, self._factors, self.patches(coefficients), strict=True)
        return np.asarray(sum(each.std * kronecker(by, patch.values) for each, by, patch in parts))

    def _from_grid(self, values: Array) -> Array:
        parts, values = (
            zip(self.lattices, self._factors, strict=True),
            values.reshape(*self._grid, -1),
        )
        return np.vstack([each.std * kronecker([m.T for m in by], values) for each, by in parts])


def _on_grid(lattice: Lattice, axis: int, x: Array) -> tuple[int, Array]:
    """The first index that reaches ascending coordinates, and a column of heights for each."""
    indices, heights = lattice.stencil(axis, x)
    matrix = np.zeros((len(x), np.ptp(indices) + 1))
    np.put_along_axis(matrix, indices - indices[0, 0], heights, axis=1)
    return int(indices[0, 0]), matrix


def _orthonormal(columns: Array) -> Array:
    basis, triangle = linalg.qr(columns, mode="economic", check_finite=False)
    return np.asarray(basis * np.where(triangle.diagonal() < 0, -1, 1))
