"""Validation nodes: points y off the sparse grid, at which its Hermite expansion is tested.

This is our own heuristic. A grid can overlook a dimension behind others without effect, a term like
y_1^2 y_2^2 that is zero on all axes, or a threshold that no node has crossed. A validation node has
every parameter active, so the residual there shows such things; `error_estimates.py` uses it.

The expansion never learns from these nodes, so each stays a fair test however the grid grows. The
first two are fixed, and opposite to each other. The others are random, and importance sampling
moves some of their parameters into the tails, where polynomials fail and rare events hide.
"""

import numpy as np
from scipy import sparse, special

from lognormal_ocp.integrand import Array, Traits, generic_node
from lognormal_ocp.quadrature.chaos import hermite_basis
from lognormal_ocp.quadrature.sparse.grid import SparseGrid

FIXED_NODES = 2
"""The number of fixed validation nodes, y and -y."""
FIXED_NODES_AFTER = 16
"""The fixed nodes join the first batch after this many solves."""
RANDOM_NODES_DUE = {48: 3, 96: 6, 192: 12, 384: 24, 1920: 48, 3840: 96}
"""The number of random nodes that are due in all, by the number of the grid's solves. From 900
solves on, validation takes under 3% of a run."""
MIN_RANDOM_NODES = 3
"""The fewest random nodes at the end of a run, where the budget allows."""
HYPERCUBE_NODES = 24
"""The number of random nodes in one Latin hypercube. A run needs one to stop at its tolerance."""
RANDOM_NODES_IF_CONSTANT = 384
"""The random nodes that a run needs to stop at its tolerance if no value has varied, at most."""
MAX_VALIDATION_ENTRIES = 2**22
"""The most numbers in those nodes together, which bounds their memory in high dimensions."""
UNIFORM_PARAMETERS = 2.0
"""About this many parameters of a random node are drawn uniformly, and the others normally."""
UNIFORM_RANGE = 4.0
"""A uniform parameter lies within this many standard deviations of zero."""


def latin_hypercube(dim: int, number: int) -> tuple[Array, Array]:
    """Returns the random nodes of the hypercube with this `number`, and their importance weights.

    The nodes have the shape (`HYPERCUBE_NODES`, dim).

    Each y_j has a mixture of the uniform and the normal density, and is stratified, so that no
    range of it is left out. A weight is the normal density over the mixture's, and has the mean 1.
    """
    random = np.random.default_rng([dim, number])
    strata = random.permuted(np.tile(np.arange(HYPERCUBE_NODES), (dim, 1)), axis=1).T
    # The margin of 1e-6 keeps the points off 0 and 1, whose normal quantiles are infinite.
    cube = (strata + random.uniform(1e-6, 1 - 1e-6, strata.shape)) / HYPERCUBE_NODES
    # `share` is the probability that y_j is uniform. Leading parameters tend to matter more, so it
    # falls like 1 / (j + 3), a heuristic, and it is at most a half.
    share = 1 / np.arange(4.0, dim + 4)
    share = np.minimum(UNIFORM_PARAMETERS * share / share.sum(), 0.5)
    normal = special.ndtri(np.abs(cube - share) / (1 - share))
    nodes = np.where(cube < share, UNIFORM_RANGE * (2 * cube / share - 1), normal)
    uniform_density = (np.abs(nodes) <= UNIFORM_RANGE) / (2 * UNIFORM_RANGE)
    over_normal = uniform_density * np.sqrt(2 * np.pi) * np.exp(nodes**2 / 2)
    return nodes, 1 / np.prod(1 - share + share * over_normal, axis=1)


class ValidationNodes:
    """The validation nodes that are solved, with their values, in the order of their solves.

    Attributes:
        weights: The importance weight of each node. The fixed nodes have the weight 0.
    """

    def __init__(self, traits: Traits, grid: SparseGrid) -> None:
        self._grid = grid
        self._nodes, self.weights = np.empty((0, traits.dim)), np.empty(0)
        self._values = np.empty((0, traits.layout.summary_width))
        self._proposed = self._nodes, self.weights
        self._basis, self._batches_in_basis = np.empty((0, 0)), 0
        """The polynomials H_nu of the grid's first batches at the nodes, as (terms, nodes)."""

    @property
    def random_count(self) -> int:
        """The number of random nodes that are solved."""
        return int(np.count_nonzero(self.weights))

    @property
    def has_fixed(self) -> bool:
        """Whether the fixed nodes are solved."""
        return len(self.weights) > self.random_count

    def needed_to_stop(self, all_constant: bool) -> int:
        """Returns the number of random nodes that a run needs before it stops at its tolerance."""
        if_constant = min(RANDOM_NODES_IF_CONSTANT, MAX_VALIDATION_ENTRIES // self._grid.dim)
        return max(HYPERCUBE_NODES, if_constant) if all_constant else HYPERCUBE_NODES

    def propose(self, solves: int, wanted: int, remaining_solves: int) -> sparse.csr_array:
        """Returns the validation nodes for the next batch, at most `remaining_solves` of them.

        They are those that are due after the grid's `solves`, and more if that leaves fewer than
        `wanted` random nodes in all. The shape is (nodes, dim). They are remembered for `accept`.
        """
        nodes, weights = [self._nodes[:0]], [self.weights[:0]]
        if not self.has_fixed and solves >= FIXED_NODES_AFTER and remaining_solves >= FIXED_NODES:
            generic = generic_node(self._grid.dim).toarray()  # It lies on no plane of symmetry.
            nodes, weights = [generic, -generic], [np.zeros(FIXED_NODES)]
            remaining_solves -= FIXED_NODES
        wanted = max([wanted] + [due for after, due in RANDOM_NODES_DUE.items() if solves >= after])
        numbers = np.arange(self.random_count, min(wanted, self.random_count + remaining_solves))
        cubes, rows = np.divmod(numbers, HYPERCUBE_NODES)
        for cube in np.unique(cubes).tolist():
            cube_nodes, cube_weights = latin_hypercube(self._grid.dim, cube)
            nodes.append(cube_nodes[rows[cubes == cube]])
            weights.append(cube_weights[rows[cubes == cube]])
        self._proposed = np.vstack(nodes), np.hstack(weights)
        return sparse.csr_array(self._proposed[0])

    def accept(self, values: Array) -> None:
        """Records the nodes last proposed. Their values are the last rows of a batch's `values`."""
        nodes, weights = self._proposed
        if len(nodes):
            self._nodes = np.vstack([self._nodes, nodes])
            self.weights = np.append(self.weights, weights)
            self._values = np.vstack([self._values, values[-len(nodes) :]])
            self._basis, self._batches_in_basis = np.empty((0, len(self._nodes))), 0

    def residuals(self, coefficients: Array) -> Array:
        """Returns the values minus the expansion with these `coefficients`, as (nodes, columns)."""
        # The grid keeps the multi-indices of its terms by batch, so only new ones are evaluated.
        if new_degrees := self._grid.degrees[self._batches_in_basis :]:
            new_basis = hermite_basis(sparse.vstack(new_degrees, format="csr"), self._nodes)
            self._basis = np.vstack([self._basis, new_basis])
            self._batches_in_basis = len(self._grid.degrees)
        return np.asarray(self._values - self._basis.T @ coefficients)
