"""The leading Karhunen-Loeve modes of a sum of lattice fields.

Quasi-Monte Carlo needs most of a field's variance in a few parameters y, but a sum of lattice
fields (see `lattice.py`) has thousands of equally important coefficients. So
`untruncated_matern.py` splits the standard normal coefficients xi of the coarse lattices near the
mesh as

    xi = V y + (1 - V V^T) eta,

where V has orthonormal columns, and eta is drawn from the sample's seed. If y and eta are standard
normal, so is xi, for any V. Hence V decides only how much of the variance the parameters hold, and
a rough approximation of the Karhunen-Loeve directions is enough. It is found by subspace iteration
(Golub and Van Loan, "Matrix Computations") on a regular grid over the mesh.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise, takewhile

import numpy as np
from scipy import linalg

from lognormal_ocp.fields.expansion import Seeds
from lognormal_ocp.fields.karhunen_loeve.binning import binned
from lognormal_ocp.fields.lattices.lattice import Lattice, kronecker
from lognormal_ocp.fields.lattices.lattice_sum import LATTICE_LANES, Prescribed, normals
from lognormal_ocp.integrand import Array

LEADING_MODES = 32
"""An untruncated Matern or sine field has up to this many modes with parameters of their own."""
MAX_COARSE_CELLS = {1: 256, 2: 700, 3: 1500}
"""For each dimension, the most cells that a coarse lattice has in the mesh's box.

A finer lattice would add little to the modes, and much to the cost of a sample.
"""
MIN_MODE_VARIANCE = 1e-6
"""Modes below this share of the first one's variance are dropped, as rounding would affect them."""
SUBSPACE_ITERATIONS = 12
"""The number of steps of the subspace iteration. A heuristic."""


class CoarseLattices:
    """The coarse lattices of a field, and the vector xi of their coefficients near a mesh.

    Args:
        lattices: All lattice fields, from coarse to fine. The attribute keeps only the coarse ones.
        extent: The mesh lies in the box from 0 to this corner.
    """

    def __init__(self, lattices: Sequence[Lattice], extent: Array) -> None:
        def is_coarse(lattice: Lattice) -> bool:
            return bool(np.prod(extent * lattice.density + 1) <= MAX_COARSE_CELLS[len(extent)])

        self.lattices, self._extent = list(takewhile(is_coarse, lattices)), extent
        density = max((lattice.density for lattice in self.lattices), default=0)
        # The grid has 1.5 points for each spacing of the finest lattice, and 8 more: a heuristic.
        self._grid = tuple(int(1.5 * side * density) + 8 for side in extent)
        axes = [np.linspace(0, side, n) for side, n in zip(extent, self._grid, strict=True)]
        # A lattice field on the grid is a Kronecker product, with a matrix for each axis.
        # The grid is finer than the lattices, so it meets every bump from the lowest index on.
        parts = [[field.bump_matrix(*a) for a in enumerate(axes)] for field in self.lattices]
        # For each lattice and axis, these hold the first bump's index, the matrix of the bumps'
        # heights on the grid, and their number. `_rows` gives each lattice's part of xi.
        self._lows = [[int(bumps[0]) for bumps, _ in part] for part in parts]
        self._factors = [[matrix for _, matrix in part] for part in parts]
        self._shapes = [[matrix.shape[1] for _, matrix in part] for part in parts]
        ends = accumulate(map(math.prod, self._shapes), initial=0)
        self._rows = [slice(start, end) for start, end in pairwise(ends)]

    def binned(self, x: Array, weights: Array) -> Array:
        """Shares the weights of points of the shape (dim, n) among the flattened grid's points."""
        last = np.array(self._grid)[:, None] - 1
        return binned(x / self._extent[:, None] * last, weights, self._grid).ravel()

    def directions(self, measure: Array) -> tuple[Array, Array]:
        """Returns V, and the mean variance of each mode, for the weights that `binned` gives.

        V has the shape (coefficients, modes).

        Subspace iteration from a fixed start gives the same result on every machine, up to
        rounding. An eigensolver would let rounding decide the signs, and the rotation among nearly
        equal eigenvalues.
        """
        # Without a coarse lattice, the correlation length is too short for any mode to matter.
        # The field then gets a single mode, which is zero.
        if not self.lattices:
            return np.empty((0, 1)), np.zeros(1)
        weights = measure[:, None] / measure.sum()
        seeds = np.arange(LEADING_MODES, dtype=np.uint64).reshape(-1, LATTICE_LANES)
        # `normals` gives a column for each seed. The dimension only selects the compiled library.
        values = np.hstack([normals(len(weights), block, len(self._grid)) for block in seeds])
        for _ in range(SUBSPACE_ITERATIONS):
            directions = _orthonormal(self._from_grid(weights * values))
            values = self._to_grid(directions)
        variances = (weights * values**2).sum(axis=0)
        count = np.sum(np.minimum.accumulate(variances) > MIN_MODE_VARIANCE * variances[0])
        return np.ascontiguousarray(directions[:, :count]), variances[:count]

    def prescribed(self, coefficients: Array) -> list[Prescribed]:
        """Splits vectors xi, which are the columns of `coefficients`, among the lattices."""
        parts = zip(self._lows, self._shapes, self._rows, strict=True)
        return [Prescribed(low, coefficients[i].reshape(*shape, -1)) for low, shape, i in parts]

    def complement(self, directions: Array, seeds: Seeds) -> list[Prescribed]:
        """Returns the coefficients (1 - V V^T) eta for a block of seeds. `directions` is V."""
        noise = normals(len(directions), seeds, len(self._grid))
        noise -= directions @ (directions.T @ noise)
        return self.prescribed(noise)

    def _to_grid(self, coefficients: Array) -> Array:
        """Returns the field's values at the grid's points, for each column of coefficients."""
        parts = zip(self.lattices, self._factors, self.prescribed(coefficients), strict=True)
        return np.asarray(sum(lattice.std * kronecker(f, box.values) for lattice, f, box in parts))

    def _from_grid(self, values: Array) -> Array:
        """Applies the transpose of `_to_grid`."""
        values = values.reshape(*self._grid, -1)
        pairs = zip(self.lattices, self._factors, strict=True)
        return np.vstack([field.std * kronecker([m.T for m in f], values) for field, f in pairs])


def _orthonormal(columns: Array) -> Array:
    """Returns an orthonormal basis of the columns, with signs that rounding cannot change."""
    basis, triangle = linalg.qr(columns, mode="economic", check_finite=False)
    return np.asarray(basis * np.where(triangle.diagonal() < 0, -1, 1))
