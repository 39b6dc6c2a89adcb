"""Witnesses: nodes off the grid, with every parameter active, at which the chaos is tested.

The chaos never learns from them, so each stays a fair test however the grid grows. The first two
are fixed and opposite. The others are random, with some parameters stretched into the tails, where
polynomials fail and rare events hide; weights undo the stretching.
"""

import numpy as np
from scipy import sparse, special

from lognormal_ocp.integrand import Array, Traits, generic_node
from lognormal_ocp.quadrature.chaos import basis
from lognormal_ocp.quadrature.sparse.grid import SparseGrid

FIXED, FIXED_AFTER = 2, 16
"""The fixed witnesses join the first batch after so many solves."""
SCHEDULE = {48: 3, 96: 6, 192: 12, 384: 24, 1920: 48, 3840: 96}
"""By the grid's solves, how many random ones are due. From 900 solves on, that is under 3%."""
FEWEST, FOR_A_CLAIM, FOR_A_CONSTANT = 3, 24, 384
"""Where the budget allows: at the end of a run, before a claim, and if no value has varied."""
MOST_ENTRIES = 2**22
"""Bounds the memory for the last of these."""
STRETCHED, REACH = 2.0, 4.0
"""About so many parameters of a node are drawn evenly from -REACH to REACH."""


def for_a_claim(dim: int, all_constant: bool) -> int:
    return max(FOR_A_CLAIM, min(FOR_A_CONSTANT, MOST_ENTRIES // dim) * all_constant)


def random_block(dim: int, number: int) -> tuple[Array, Array]:
    """Nodes and their weights. They form a Latin hypercube, which leaves no range of y_j out."""
    random, count = np.random.default_rng([dim, number]), FOR_A_CLAIM
    strata = random.permuted(np.tile(np.arange(count), (dim, 1)), axis=1).T
    cube = (strata + random.uniform(1e-6, 1 - 1e-6, strata.shape)) / count
    share = 1 / np.arange(4.0, dim + 4)  # leading parameters tend to matter more
    share = np.minimum(STRETCHED * share / share.sum(), 0.5)
    normal = special.ndtri(np.abs(cube - share) / (1 - share))
    nodes = np.where(cube < share, REACH * (2 * cube / share - 1), normal)
    even = (np.abs(nodes) <= REACH) / (2 * REACH) * np.sqrt(2 * np.pi) * np.exp(nodes**2 / 2)
    return nodes, 1 / np.prod(1 - share + share * even, axis=1)


class ValidationNodes:
    """Those that are solved, in the order of their arrival. The fixed ones have the weight 0."""

    def __init__(self, traits: Traits, grid: SparseGrid) -> None:
        self._grid = grid
        self._nodes, self.weights = np.empty((0, traits.dim)), np.empty(0)
        self._values = np.empty((0, traits.layout.summary_width))
        self._offered = self._nodes, self.weights
        self._basis, self._batches = np.empty((0, 0)), 0

    @property
    def random(self) -> int:
        return int(np.count_nonzero(self.weights))

    @property
    def has_fixed(self) -> bool:
        return len(self.weights) > self.random

    def offer(self, solves: int, wanted: int, room: int) -> sparse.csr_array:
        """For the next batch: those due after the grid's `solves`, and as many as are `wanted`."""
        fixed = not self.has_fixed and solves >= FIXED_AFTER and room >= FIXED
        wanted = max([wanted] + [count for after, count in SCHEDULE.items() if solves >= after])
        count = min(wanted - self.random, room - FIXED * fixed)
        if count <= 0 and not fixed:
            self._offered = self._nodes[:0], self.weights[:0]
            return sparse.csr_array(self._offered[0])
        dim = self._grid.dim
        generic = generic_node(dim).toarray()
        parts = [(np.vstack([generic, -generic])[: FIXED * fixed], np.zeros(FIXED * fixed))]
        numbers = np.arange(self.random, self.random + count)
        for block in np.unique(numbers // FOR_A_CLAIM).tolist():
            rows = numbers[numbers // FOR_A_CLAIM == block] % FOR_A_CLAIM
            nodes, weights = random_block(dim, block)
            parts.append((nodes[rows], weights[rows]))
        self._offered = np.vstack([p[0] for p in parts]), np.hstack([p[1] for p in parts])
        return sparse.csr_array(self._offered[0])

    def accept(self, values: Array) -> None:
        """`values` are those of a batch, which ends with what was offered."""
        nodes, weights = self._offered
        if len(nodes):
            self._nodes = np.vstack([self._nodes, nodes])
            self.weights = np.append(self.weights, weights)
            self._values = np.vstack([self._values, values[-len(nodes) :]])
            self._basis, self._batches = np.empty((0, len(self._nodes))), 0

    def misses(self, coefficients: Array) -> Array:
        """A row for each witness: its values, less those of the grid's chaos."""
        if new := self._grid.degrees[self._batches :]:
            terms = basis(sparse.vstack(new, format="csr"), self._nodes)
            self._basis, self._batches = np.vstack([self._basis, terms]), len(self._grid.degrees)
        return np.asarray(self._values - self._basis.T @ coefficients)
