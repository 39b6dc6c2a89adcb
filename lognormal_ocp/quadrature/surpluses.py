"""The hierarchical surpluses D_nu f of the solved indices, channel by channel."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array, Nodes, Traits, generic_node
from lognormal_ocp.quadrature.chaos import basis
from lognormal_ocp.quadrature.grid import SparseGrid, padded
from lognormal_ocp.quadrature.indices import Index
from lognormal_ocp.quadrature.rules import Family

NOISE_MARGIN = 4
"""To follow a surplus within so many times the values' noise would be to chase rounding."""


class Surpluses:
    """Keeps the chaos of the summary up to date, as indices are solved.

    It also has two *witnesses*: opposite nodes off the grid, with every parameter active.
    The chaos misses them by about its own L2 error, unless the grid has overlooked something.
    """

    def __init__(self, traits: Traits, family: Family) -> None:
        self.traits, self.layout = traits, traits.layout
        self.grid = SparseGrid(family, traits.dim)
        sizes = np.ones(traits.dim) if traits.sizes is None else traits.sizes
        self.leading = np.argsort(-sizes, stable=True)
        """The dimensions, by falling size."""
        self.coefficients = np.empty((0, self.layout.summary_width))
        self.shifts = self.coefficients.copy()
        """Per index, the change of the mean."""
        self.energies = self.layout.per_channel(self.coefficients)
        """Per index, the squared L2 norm of the change of the chaos."""
        self._witnesses = sparse.vstack([s * generic_node(traits.dim) for s in (1, -1)], "csr")
        self.witnessed: Array | None = None
        self._witness_basis = np.empty((0, 2))

    def nodes_of(self, indices: Sequence[Index], witnesses: bool) -> Nodes:
        nodes = self.grid.new_nodes(indices)
        return sparse.vstack([nodes, self._witnesses], format="csr") if witnesses else nodes

    def add(self, indices: Sequence[Index], nodes: Nodes, values: Array) -> None:
        """`nodes` come from `nodes_of`, and `values` are those of all nodes so far."""
        if nodes.shape[0] > sum(map(self.grid.cost, indices)):
            self.witnessed = values[-2:].copy()
        differences = self.grid.extend(indices, nodes.shape[0])
        self.coefficients = padded(self.coefficients, self.grid.term_count)
        self.shifts = padded(self.shifts, len(self.grid.numbers))
        self.energies = padded(self.energies, len(self.grid.numbers))
        for each in differences:
            changes = each.of(values)
            each.add_to(self.coefficients, changes)
            self.shifts[each.members] = changes[:, 0]
            self.energies[each.members] = self.layout.per_channel(np.sum(changes**2, axis=1))
        new_terms = basis(self.grid.degrees[-1], self._witnesses.toarray())
        self._witness_basis = np.vstack([self._witness_basis, new_terms])

    def above_noise(self) -> tuple[Array, Array]:
        """The size of each index's shift, and its energy; zero where they are mere noise."""
        noise, shifts = NOISE_MARGIN * self.traits.noise * self.size, self.layout.norms(self.shifts)
        shifts[shifts < noise] = 0
        energies = np.where(self.energies < noise**2, 0, self.energies)
        # The root's part is the spread, so that adding a constant to the integrand changes nothing.
        shifts[0], energies[0] = self.std, self.std**2
        return shifts, energies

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
        return self.traits.noise * float(np.linalg.norm(self.grid.weights)) * self.size

    @property
    def witness_miss(self) -> Array:
        if self.witnessed is None:
            return np.zeros_like(self.size)
        misses = self.witnessed - self._witness_basis.T @ self.coefficients
        return np.asarray(self.layout.norms(misses).max(axis=0))
