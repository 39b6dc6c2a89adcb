"""A sparse grid: its nodes, and the linear map from the values there to Hermite coefficients.

For a downward closed set Lambda, the sparse quadrature of Chen and Ghattas (arXiv:1903.05547) is

    Q_Lambda[psi] = sum_{nu in Lambda} Delta_nu[psi],                                         (4.6)
    Delta_nu = tensor product over j of (Q_{nu_j} - Q_{nu_j - 1}).                            (4.7)

We put each univariate rule's Hermite projection (see `rules.py`) in the place of Q_l, and call that
operator D_nu. The polynomial D_nu psi is the *surplus* of nu, and its constant term is
Delta_nu[psi]. So the sum of the surpluses has the constant term Q_Lambda[psi], and approximates the
Hermite expansion (3.7) too. This is the sparse pseudospectral projection of Conrad and Marzouk,
"Adaptive Smolyak pseudospectral approximations" (2013).

Each index *owns* the nodes and the polynomial terms that it adds to the grid, and these are
numbered consecutively. D_nu reads only nodes, and writes only terms, that belong to the *ancestors*
mu <= nu. `surpluses.py` holds the grid of a run, together with the values.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array, Integers, Nodes
from lognormal_ocp.quadrature.indices import Index, levels
from lognormal_ocp.quadrature.rules import Family


class Stencil:
    """The part of D_nu that depends only on the levels of nu above zero, and not on the dimensions.

    Attributes:
        matrices: For each level, the univariate difference of projections, as (degrees, points).
            Its first row holds the weights of the difference quadrature.
        weights: The weights of Delta_nu in (4.7), for each node that D_nu reads.
        points: The nodes that nu owns, with a row for each and a column per level.
        degrees: The degrees of the terms that nu owns, with a row for each and a column per level.
        reads: The addresses of the nodes that D_nu reads, as `_addresses` gives them.
        writes: The addresses of the terms that D_nu writes.
    """

    def __init__(self, family: Family, levels: tuple[int, ...]) -> None:
        differences = [family.difference(level) for level in levels]
        self.matrices = [matrix for _, matrix in differences]
        self.weights: Array = np.ones(1)
        for matrix in self.matrices:
            self.weights = np.outer(self.weights, matrix[0]).ravel()
        self.points = np.array(list(product(*map(family.new_points, levels))))
        self.degrees = np.array(list(product(*map(family.new_degrees, levels))), dtype=int)
        # These lists have the triples that `_addresses` takes, for points and then for degrees.
        reads = [[(k, i, len(family.new_points(k))) for k, i in axis] for axis, _ in differences]
        counts = [[len(family.new_degrees(k)) for k in range(level + 1)] for level in levels]
        writes = [[(k, i, n) for k, n in enumerate(axis) for i in range(n)] for axis in counts]
        self.reads, self.writes = _addresses(levels, reads), _addresses(levels, writes)


def _addresses(levels: tuple[int, ...], axes: list[list[tuple[int, int, int]]]) -> Integers:
    """Returns two rows, which locate each entry of a tensor product of points or of degrees.

    The first row has the entry's owner, as a position in `_ancestors`. The second has the entry's
    position among those of its owner. Each of the `axes` lists a triple for each univariate entry:
    the level that owns it, its position among that level's entries, and the number of those.
    """
    ancestor = offset = np.zeros(1, dtype=int)
    for level, axis in zip(levels, axes, strict=True):
        owner, position, count = np.transpose(axis)
        ancestor = (ancestor[:, None] * (level + 1) + owner).ravel()
        offset = (offset[:, None] * count + position).ravel()
    return np.array([ancestor, offset])


stencil_of = lru_cache(2**14)(Stencil)
"""Returns a cached stencil. The cache is bounded, as a user's rule has a new family in each run."""


@dataclass(frozen=True)
class DifferenceOperators:
    """The operators D_nu of several indices that have the same levels, and so share a stencil."""

    stencil: Stencil
    numbers: Integers
    """The number of each index in the grid."""
    nodes: Integers
    """The numbers of the nodes that the operators read, with a row for each index."""
    terms: Integers
    """The numbers of the terms that the operators write, with a row for each index."""

    def apply(self, values: Array) -> Array:
        """Returns the Hermite coefficients of D_nu psi, in the shape (indices, terms, columns).

        `values` has a row for each node of the grid. The first term is Delta_nu[psi] of (4.7).
        """
        if self.numbers[0] == 0:  # Index 0 is the root and node 0 is y = 0. Its surplus is psi(0).
            return values[self.nodes]
        # A difference ignores constants, so subtracting psi(0) only lowers the rounding error.
        surpluses, leading_size = values[self.nodes] - values[0], len(self.nodes)
        for matrix in self.stencil.matrices:  # Each acts on one axis of the tensor product.
            surpluses = matrix @ surpluses.reshape(leading_size, matrix.shape[1], -1)
            leading_size *= len(matrix)
        return np.reshape(surpluses, (len(self.nodes), -1, values.shape[1]))

    def add_to(self, coefficients: Array, surpluses: Array) -> None:
        """Adds `surpluses` from `apply` to the `coefficients`, which have a row per term."""
        # Several indices can write the same term, so their rows are summed first.
        order = np.argsort(self.terms, axis=None, kind="stable")
        terms, first = np.unique(self.terms.ravel()[order], return_index=True)
        coefficients[terms] += np.add.reduceat(surpluses.reshape(len(order), -1)[order], first)


class SparseGrid:
    """The nodes, weights and polynomial terms of a growing downward closed set of indices.

    Indices, nodes and terms are each numbered in the order in which they were added.

    Attributes:
        numbers: The number of each index.
        size: The number of nodes, including those of weight zero that no index owns.
        term_count: The number of polynomial terms.
        weights: The weight of each node in the sparse quadrature (4.6).
        degrees: For each call of `extend`, the multi-indices of the new terms, with a row for each.
    """

    def __init__(self, family: Family, dim: int) -> None:
        self.family, self.dim = family, dim
        self.numbers: dict[Index, int] = {}
        self.size = self.term_count = 0
        self.weights = np.zeros(0)
        self.degrees: list[sparse.csr_array] = []
        self._starts: dict[Index, tuple[int, int]] = {}
        """The numbers of the first node and of the first term that each index owns."""
        self._operators: list[DifferenceOperators] = []

    def cost(self, index: Index) -> int:
        """Returns the number of nodes that an admissible index adds."""
        return math.prod(len(self.family.new_points(level)) for _, level in index)

    def new_nodes(self, indices: Sequence[Index]) -> Nodes:
        """Returns the nodes that these indices own, with a row for each."""
        return self._rows(indices, [self._stencil(index).points for index in indices])

    def extend(self, indices: Sequence[Index], node_count: int) -> list[DifferenceOperators]:
        """Adds admissible indices to the set, and returns their operators.

        The grid gains `node_count` nodes. The `new_nodes` of the indices come first, and any
        further ones, such as validation nodes, get the weight zero.
        """
        first_node, by_stencil = self.size, defaultdict(list)
        for index in indices:
            stencil = self._stencil(index)
            self.numbers[index] = len(self.numbers)
            self._starts[index] = first_node, self.term_count
            first_node += len(stencil.points)
            self.term_count += len(stencil.degrees)
            by_stencil[stencil].append(index)
        self.size += node_count
        self.degrees.append(self._rows(indices, [self._stencil(i).degrees for i in indices]))
        added = [self._make_operators(stencil, members) for stencil, members in by_stencil.items()]
        self._operators += added
        self.weights = np.append(self.weights, np.zeros(node_count))
        for operators in added:
            weights = np.tile(operators.stencil.weights, len(operators.nodes))
            np.add.at(self.weights, operators.nodes.ravel(), weights)
        return added

    def coefficients(self, values: Array) -> Array:
        """Returns the Hermite coefficients (terms, columns) of `values` (nodes, columns).

        They approximate w_nu = E[w H_nu], (3.4). The first row is the sparse quadrature (4.6).
        """
        coefficients = np.zeros((self.term_count, values.shape[1]))
        for operators in self._operators:
            operators.add_to(coefficients, operators.apply(values))
        return coefficients

    def moments(self, values: Array) -> Array:
        """Returns two rows: the mean and the variance of each column of `values` at the nodes."""
        # Parseval's sum (3.5) is never negative, unlike Q_Lambda[psi^2] - Q_Lambda[psi]^2.
        coefficients = self.coefficients(values)
        return np.array([coefficients[0], np.sum(coefficients[1:] ** 2, axis=0)])

    def _stencil(self, index: Index) -> Stencil:
        return stencil_of(self.family, levels(index))

    def _rows(self, indices: Sequence[Index], tables: Sequence[Array]) -> sparse.csr_array:
        """Stacks one table per index, with the table's columns placed at the index's dimensions."""
        columns, lengths = [], [0]
        for index, table in zip(indices, tables, strict=True):
            columns += [j for j, _ in index] * len(table)
            lengths += [len(index)] * len(table)
        data = np.concatenate([table.ravel() for table in tables] or [np.zeros(0)])
        entries = data, np.array(columns, dtype=int), np.cumsum(lengths)
        return sparse.csr_array(entries, shape=(len(lengths) - 1, self.dim))

    def _make_operators(self, stencil: Stencil, members: list[Index]) -> DifferenceOperators:
        """Turns the stencil's addresses into the grid's numbers, for each index in `members`."""
        starts = np.array([[self._starts[mu] for mu in _ancestors(nu)] for nu in members])
        # `starts` has the shape (members, ancestors, 2), with the first node and the first term.
        nodes = starts[:, stencil.reads[0], 0] + stencil.reads[1]
        terms = starts[:, stencil.writes[0], 1] + stencil.writes[1]
        numbers = np.array([self.numbers[nu] for nu in members])
        return DifferenceOperators(stencil, numbers, nodes, terms)


def _ancestors(index: Index) -> Iterator[Index]:
    """Returns all indices mu <= nu, nu included, in row-major order of their levels."""
    # Each axis offers no pair, for level 0, or one pair (j, k). Adding tuples joins the choices.
    axes = [[(), *(((j, k),) for k in range(1, level + 1))] for j, level in index]
    return (sum(parts, ()) for parts in product(*axes))
