"""What the indices solved so far have contributed, channel by channel."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array, Integrand, generic_node
from lognormal_ocp.quadrature.chaos import basis
from lognormal_ocp.quadrature.grid import SparseGrid
from lognormal_ocp.quadrature.indices import Index
from lognormal_ocp.quadrature.rules import Family


class Ledger:
    """Solves indices and keeps the chaos of the head up to date.

    It can also solve two *witnesses*: opposite nodes off the grid, with every parameter active.
    The chaos misses them by about its own L2 error, unless the grid has overlooked something.
    """

    def __init__(self, integrand: Integrand, family: Family) -> None:
        self.integrand, self.layout = integrand, integrand.layout
        self.grid = SparseGrid(family, integrand.dim)
        sizes = np.ones(integrand.dim) if integrand.sizes is None else integrand.sizes
        self.leading = np.argsort(-sizes, stable=True)
        """The dimensions, by falling size."""
        self.heads = np.empty((0, self.layout.head))
        self.coefficients = self.heads.copy()
        self.shifts = self.heads.copy()
        """Per index, the change of the mean."""
        self.energies = self.layout.per_channel(self.heads)
        """Per index, the squared L2 norm of the change of the chaos."""
        self._weights = np.empty(0)
        self._witnesses = sparse.vstack([s * generic_node(integrand.dim) for s in (1, -1)], "csr")
        self._witness_values: Array | None = None
        self._witness_basis = np.empty((0, 2))

    def solve(self, indices: Sequence[Index], witnesses: bool = False) -> None:
        nodes = self.grid.new_nodes(indices)
        if witnesses:
            nodes = sparse.vstack([nodes, self._witnesses], format="csr")
        self.heads = np.vstack([self.heads, self.integrand(nodes)[:, : self.layout.head]])
        if witnesses:
            self._witness_values = self.heads[-2:].copy()
        differences = self.grid.extend(indices, nodes)
        self.coefficients = _padded(self.coefficients, self.grid.term_count)
        self.shifts = _padded(self.shifts, len(self.grid.numbers))
        self.energies = _padded(self.energies, len(self.grid.numbers))
        self._weights = _padded(self._weights, self.grid.size)
        for each in differences:
            changes = each.of(self.heads)
            each.add_to(self.coefficients, changes)
            each.add_weights(self._weights)
            self.shifts[each.members] = changes[:, 0]
            self.energies[each.members] = self.layout.per_channel(np.sum(changes**2, axis=1))
        new_terms = basis(self.grid.newest_degrees, self._witnesses.toarray())
        self._witness_basis = np.vstack([self._witness_basis, new_terms])

    @property
    def mean(self) -> Array:
        return np.array(self.coefficients[0])

    @property
    def std(self) -> Array:
        return np.sqrt(self.layout.per_channel(np.sum(self.coefficients[1:] ** 2, axis=0)))

    @property
    def size(self) -> Array:
        """The root mean square of each channel: what "relative" refers to."""
        return np.hypot(self.layout.norms(self.mean), self.std)

    @property
    def rounding(self) -> Array:
        """The noise of the values, as the weights amplify it in the mean."""
        return self.integrand.noise * float(np.linalg.norm(self._weights)) * self.size

    @property
    def witnessed(self) -> bool:
        return self._witness_values is not None

    @property
    def witness_miss(self) -> Array:
        if self._witness_values is None:
            return np.zeros_like(self.size)
        misses = self._witness_values - self._witness_basis.T @ self.coefficients
        return np.asarray(self.layout.norms(misses).max(axis=0))


def _padded(array: Array, rows: int) -> Array:
    return np.concatenate([array, np.zeros((rows - len(array), *array.shape[1:]))])
