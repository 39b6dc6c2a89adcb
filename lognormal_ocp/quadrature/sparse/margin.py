"""The reduced margin of a sparse grid, and how each of its indices relates to solved ones.

The *reduced margin* is the set of unsolved multi-indices nu whose parents nu - e_j are all solved.
An index is a tuple of pairs (j, nu_j), and its *number* is its position among the solved indices.
Unlike the paper's reduced forward neighbours (4.21), it is open in all dimensions at once.
`estimation/prediction.py` predicts the contribution c(nu) of each such index from the matrices that
are kept here. This bookkeeping serves our own heuristics, and is not in the paper.
"""

from array import array
from collections.abc import Iterable
from itertools import combinations

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.quadrature.indices import ROOT, Index, IndexSet, levels, parents, unit
from lognormal_ocp.quadrature.sparse.grid import SparseGrid


class GrowingSparseMatrix:
    """A matrix in compressed sparse row format that gains one row at a time."""

    def __init__(self) -> None:
        self._data, self._columns, self._row_starts = array("d"), array("q"), array("q", [0])

    def append(self, columns: Iterable[int], values: Iterable[float]) -> None:
        """Appends a row that has these `values` in these `columns`."""
        self._columns.extend(columns)
        self._data.extend(values)
        self._row_starts.append(len(self._data))

    def to_csr(self, columns: int) -> sparse.csr_array:
        """Returns a copy of the rows so far, as a SciPy matrix with this many `columns`."""
        parts = tuple(np.array(part) for part in (self._data, self._columns, self._row_starts))
        return sparse.csr_array(parts, shape=(len(self._row_starts) - 1, columns))


class ReducedMargin:
    """A table with a row for each index with |nu| >= 2 that is in the margin, or is solved.

    Solved rows stay, as examples for the prediction to learn from. The unit indices e_j are all
    admissible and need no rows. The pairs e_j + e_k are too many to list (half a million for the
    paper's case), so only the promising ones get a row.

    Attributes:
        indices: The index of each row.
        unit_numbers: For each dimension j, the number of e_j in the grid, or -1 if it is unsolved.
        levels: The matrix of the levels nu_j, with a column for each dimension.
        parent_mean: The matrix that averages over each row's parents. It has a column for each
            solved index.
        product_formula: The matrix that takes log c of the solved indices to the log c(nu) that a
            product of univariate functions would have.
    """

    def __init__(self, grid: SparseGrid) -> None:
        self.grid = grid
        self.indices: list[Index] = []
        self.unit_numbers = np.full(grid.dim, -1)
        self.levels = GrowingSparseMatrix()
        self.parent_mean = GrowingSparseMatrix()
        self.product_formula = GrowingSparseMatrix()
        self._rows: dict[Index, int] = {}
        self._level_classes: dict[tuple[int, ...], int] = {}
        self._row_data = array("q")
        """The three integers of `row_data` for each row in turn."""
        self._solved, self._solved_count = IndexSet(), 0

    def row_data(self) -> Integers:
        """Returns each row's number in the grid, level class and cost, in the shape (3, rows).

        The number is -1 for an unsolved index. Indices with the same sorted levels have the same
        *level class*, counted from 0. The cost is 0 where a level is past the rule's top level.
        """
        return np.array(self._row_data).reshape(-1, 3).T

    def update(self) -> None:
        """Marks the grid's new indices as solved, and lists the children that they admit."""
        new_indices = list(self.grid.numbers)[self._solved_count :]
        self._solved_count += len(new_indices)
        for index in new_indices:
            self._solved.add(index)
        for index in new_indices:
            if sum(levels(index)) == 1:  # The index is e_j, with j = index[0][0].
                self.unit_numbers[index[0][0]] = self.grid.numbers[index]
                self._row(((index[0][0], 2),))  # Its other children are left to `list_pairs`.
            elif index != ROOT:
                self._row_data[3 * self._row(index)] = self.grid.numbers[index]
                for child in self._solved.children(index):
                    self._row(child)

    def list_pairs(self, strength: Array, count: int) -> None:
        """Lists about `count` indices e_j + e_k: those with the largest strength[j] strength[k].

        `strength` has an entry for each dimension, but only those whose unit index is solved count.
        """
        opened = np.flatnonzero(self.unit_numbers >= 0)
        opened = opened[np.argsort(-strength[opened], kind="stable")]
        # With the dimensions sorted by strength, about r s / 2 pairs are stronger than the pair at
        # the positions (r, s). So only the pairs with r < s and r s <= 2 count need a look.
        positions = np.arange(min(len(opened), int((2 * count) ** 0.5) + 1))
        ends = np.minimum(len(opened), 2 * count // (positions + 1))
        partner_counts = np.maximum(ends - positions - 1, 0)
        first = np.repeat(positions, partner_counts)
        starts = np.repeat(partner_counts.cumsum() - partner_counts, partner_counts)
        second = first + 1 + np.arange(len(first)) - starts
        pairs = np.sort([opened[first], opened[second]], axis=0)
        best = np.argsort(-strength[pairs[0]] * strength[pairs[1]], kind="stable")[:count]
        for j, k in pairs.T[best].tolist():
            self._row(unit(j) + unit(k))

    def _row(self, index: Index) -> int:
        """Returns the row of an admissible index, and makes that row if there is none yet."""
        if index not in self._rows:
            self._rows[index] = len(self.indices)
            self.indices.append(index)
            self._relate_to_ancestors(index)
            nu, classes = levels(index), self._level_classes
            self.levels.append((j for j, _ in index), nu)
            cost = self.grid.cost(index) if max(nu) <= self.grid.family.top_level else 0
            self._row_data.extend([-1, classes.setdefault(tuple(sorted(nu)), len(classes)), cost])
        return self._rows[index]

    def _relate_to_ancestors(self, index: Index) -> None:
        """Appends the index's rows to `product_formula` and `parent_mean`.

        For a product of univariate functions, c(nu) = c(nu - e_j) c(nu - e_k) / c(nu - e_j - e_k).
        The row averages the logarithm of this over all pairs j < k of the index's dimensions. An
        index with one dimension takes j = k.
        """
        numbers, lower = self.grid.numbers, parents(index)
        pairs = list(combinations(range(len(index)), 2)) or [(0, 0)]
        one_down = [numbers[parent] for parent in lower]
        two_down = [numbers[parents(lower[k])[j]] for j, k in pairs]
        powers = [2 / len(lower)] * len(lower) + [-1 / len(pairs)] * len(pairs)
        self.product_formula.append(one_down + two_down, powers)
        self.parent_mean.append(one_down, [1 / len(lower)] * len(lower))
