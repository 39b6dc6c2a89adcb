"""A sparse grid: its nodes, and the linear map from their values to Hermite coefficients.

Each index nu brings the difference operator D_nu, a tensor product of 1D differences of
projections. Their sum over a downward-closed set is the sparse pseudo-spectral projection, and
its constant term is the sparse quadrature. An index owns a run of nodes and a run of polynomial
terms; D_nu reads and writes only those of nu's ancestors.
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
    """All about D_nu that depends on nu's levels alone, and not on its dimensions."""

    def __init__(self, family: Family, pattern: tuple[int, ...]) -> None:
        differences = [family.difference(level) for level in pattern]
        self.matrices = [matrix for _, matrix in differences]
        self.weights: Array = np.ones(1)
        for matrix in self.matrices:
            self.weights = np.outer(self.weights, matrix[0]).ravel()
        self.points = np.array(list(product(*map(family.own_points, pattern))))
        self.degrees = np.array(list(product(*map(family.own_degrees, pattern))), dtype=int)
        reads = [[(k, i, len(family.own_points(k))) for k, i in each] for each, _ in differences]
        counts = [[len(family.own_degrees(k)) for k in range(level + 1)] for level in pattern]
        writes = [[(k, i, n) for k, n in enumerate(each) for i in range(n)] for each in counts]
        self.reads, self.writes = _addresses(pattern, reads), _addresses(pattern, writes)

    def apply(self, values: Array) -> Array:
        """From (indices, nodes read, columns) to (indices, terms written, columns)."""
        count, _, width = values.shape
        done = count
        for matrix in self.matrices:
            values = matrix @ values.reshape(done, matrix.shape[1], -1)
            done *= len(matrix)
        return values.reshape(count, -1, width)


def _addresses(
    pattern: tuple[int, ...], axes: Sequence[Sequence[tuple[int, int, int]]]
) -> tuple[Integers, Integers]:
    """For each entry of a tensor: the ancestor that owns it, and its place in that one's run.

    An axis lists (owning level, place among the owner's, number that the owner has).
    """
    ancestor = place = np.zeros(1, dtype=int)
    for level, axis in zip(pattern, axes, strict=True):
        owner, position, count = np.transpose(axis)
        ancestor = (ancestor[:, None] * (level + 1) + owner).ravel()
        place = (place[:, None] * count + position).ravel()
    return ancestor, place


stencil_of = lru_cache(2**14)(Stencil)  # bounded, as each run makes a new family of a user's rule


@dataclass(frozen=True)
class Differences:
    """The operators D_nu of several indices with the same levels."""

    stencil: Stencil
    members: Integers
    """The indices' numbers in the grid."""
    nodes: Integers
    terms: Integers

    def of(self, values: Array) -> Array:
        if self.members[0] == 0:
            return values[self.nodes]
        # A difference ignores constants; without f(0) it has less to round.
        return self.stencil.apply(values[self.nodes] - values[0])

    def add_to(self, coefficients: Array, changes: Array) -> None:
        order = np.argsort(self.terms, axis=None, kind="stable")
        terms, first = np.unique(self.terms.ravel()[order], return_index=True)
        coefficients[terms] += np.add.reduceat(changes.reshape(len(order), -1)[order], first)


class SparseGrid:
    """Indices, nodes and terms are numbered in the order of their arrival."""

    def __init__(self, family: Family, dim: int) -> None:
        self.family, self.dim = family, dim
        self.numbers: dict[Index, int] = {}
        self.size = self.term_count = 0
        self._starts: list[tuple[int, int]] = []
        self.weights = np.zeros(0)
        self.degrees: list[sparse.csr_array] = []
        """For each batch, a row per term."""
        self._differences: list[Differences] = []

    def cost(self, index: Index) -> int:
        """The number of nodes that an admissible index adds."""
        return math.prod(len(self.family.own_points(level)) for _, level in index)

    def new_nodes(self, indices: Sequence[Index]) -> Nodes:
        return self._rows(indices, [self._stencil(index).points for index in indices])

    def extend(self, indices: Sequence[Index], count: int) -> list[Differences]:
        """Adds admissible indices. `count` nodes join: their new ones, then any of weight zero."""
        first_node, groups = self.size, defaultdict(list)
        for index in indices:
            stencil = self._stencil(index)
            self.numbers[index] = len(self._starts)
            self._starts.append((first_node, self.term_count))
            first_node += len(stencil.points)
            self.term_count += len(stencil.degrees)
            groups[stencil].append(index)
        self.size += count
        self.degrees.append(self._rows(indices, [self._stencil(i).degrees for i in indices]))
        added = [self._operators(stencil, members) for stencil, members in groups.items()]
        self._differences += added
        self.weights = np.append(self.weights, np.zeros(count))
        for each in added:
            weights = np.tile(each.stencil.weights, len(each.nodes))
            np.add.at(self.weights, each.nodes.ravel(), weights)
        return added

    def coefficients(self, values: Array) -> Array:
        coefficients = np.zeros((self.term_count, values.shape[1]))
        for each in self._differences:
            each.add_to(coefficients, each.of(values))
        return coefficients

    def moments(self, values: Array) -> Array:
        # Parseval's variance is a sum of squares; a sparse E[f^2] - E[f]^2 can be negative.
        coefficients = self.coefficients(values)
        return np.array([coefficients[0], np.sum(coefficients[1:] ** 2, axis=0)])

    def _stencil(self, index: Index) -> Stencil:
        return stencil_of(self.family, levels(index))

    def _rows(self, indices: Sequence[Index], blocks: Sequence[Array]) -> sparse.csr_array:
        """Stacks one block per index, with the block's columns placed at the index's dimensions."""
        columns, lengths = [], [0]
        for index, block in zip(indices, blocks, strict=True):
            columns += [j for j, _ in index] * len(block)
            lengths += [len(index)] * len(block)
        data = np.concatenate([block.ravel() for block in blocks] or [np.zeros(0)])
        entries = data, np.array(columns, dtype=int), np.cumsum(lengths)
        return sparse.csr_array(entries, shape=(len(lengths) - 1, self.dim))

    def _operators(self, stencil: Stencil, members: list[Index]) -> Differences:
        starts = np.array([[self._starts[self.numbers[a]] for a in _ancestors(m)] for m in members])
        nodes = starts[:, stencil.reads[0], 0] + stencil.reads[1]
        terms = starts[:, stencil.writes[0], 1] + stencil.writes[1]
        return Differences(stencil, np.array([self.numbers[m] for m in members]), nodes, terms)


def _ancestors(index: Index) -> Iterator[Index]:
    """All indices at or below `index`, in row-major order of their levels."""
    axes = [[(), *(((j, k),) for k in range(1, level + 1))] for j, level in index]
    return (sum(parts, ()) for parts in product(*axes))
