"""The reduced margin of a sparse grid, and how each of its indices relates to solved ancestors."""

from array import array
from collections.abc import Iterable
from itertools import combinations

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.quadrature.indices import ROOT, Index, IndexSet, levels, parents, unit
from lognormal_ocp.quadrature.sparse.grid import SparseGrid


class GrowingMatrix:
    """A sparse matrix that gains rows without copying."""

    def __init__(self) -> None:
        self._data, self._columns, self._ends = array("d"), array("q"), array("q", [0])

    def append(self, columns: Iterable[int], values: Iterable[float]) -> None:
        self._columns.extend(columns)
        self._data.extend(values)
        self._ends.append(len(self._data))

    def frozen(self, width: int) -> sparse.csr_array:
        parts = tuple(np.array(part) for part in (self._data, self._columns, self._ends))
        return sparse.csr_array(parts, shape=(len(self._ends) - 1, width))


class Margin:
    """A table with a row for each index of order two or more that is admissible or solved.

    Solved rows stay, as examples for the forecast to learn from. The unit indices e_j are all
    admissible and need no rows. The pairs e_j + e_k are too many to list (half a million for the
    paper's case), so only the promising ones get a row.
    """

    def __init__(self, grid: SparseGrid) -> None:
        self.grid = grid
        self.indices: list[Index] = []
        self.unit_numbers = np.full(grid.dim, -1)
        """The grid's number of each e_j, or -1."""
        self.extrapolation = GrowingMatrix()
        """Takes the logarithms of solved contributions to that of a product function's."""
        self.parents = GrowingMatrix()
        self.levels = GrowingMatrix()
        self._rows: dict[Index, int] = {}
        self._patterns: dict[tuple[int, ...], int] = {}
        self._facts = array("q")
        self._solved = IndexSet()
        self._known = 0

    def facts(self) -> Integers:
        """Three rows: each index's number in the grid or -1, its pattern of levels, its cost.

        The cost is 0 where the family of rules has no such level.
        """
        return np.array(self._facts).reshape(-1, 3).T

    def catch_up(self) -> None:
        """Takes note of the indices that the grid has gained."""
        gained = list(self.grid.numbers)[self._known :]
        self._known += len(gained)
        for index in gained:
            self._solved.add(index)
        for index in gained:
            if sum(levels(index)) == 1:
                self.unit_numbers[index[0][0]] = self.grid.numbers[index]
                self._row(((index[0][0], 2),))
            elif index != ROOT:
                self._facts[3 * self._row(index)] = self.grid.numbers[index]
                for child in self._solved.children(index):
                    self._row(child)

    def list_pairs(self, strength: Array, count: int) -> None:
        """Gives a row to about `count` pairs of solved dimensions: the strongest, by product."""
        opened = np.flatnonzero(self.unit_numbers >= 0)
        opened = opened[np.argsort(-strength[opened], kind="stable")]
        # The pair of ranks (r, s) has about r s / 2 stronger ones, which bounds the search.
        ranks = np.arange(min(len(opened), int((2 * count) ** 0.5) + 1))
        partners = np.maximum(np.minimum(len(opened), 2 * count // (ranks + 1)) - ranks - 1, 0)
        first = np.repeat(ranks, partners)
        starts = np.repeat(partners.cumsum() - partners, partners)
        second = first + 1 + np.arange(len(first)) - starts
        pairs = np.sort([opened[first], opened[second]], axis=0)
        best = np.argsort(-strength[pairs[0]] * strength[pairs[1]], kind="stable")[:count]
        for j, k in pairs.T[best].tolist():
            self._row(unit(j) + unit(k))

    def _row(self, index: Index) -> int:
        if index in self._rows:
            return self._rows[index]
        self._rows[index] = len(self.indices)
        self.indices.append(index)
        self._relate(index)
        pattern = levels(index)
        self.levels.append((j for j, _ in index), pattern)
        cost = self.grid.cost(index) if max(pattern) <= self.grid.family.top_level else 0
        label = self._patterns.setdefault(tuple(sorted(pattern)), len(self._patterns))
        self._facts.extend([-1, label, cost])
        return self._rows[index]

    def _relate(self, index: Index) -> None:
        numbers, above = self.grid.numbers, parents(index)
        # For a product, D(nu) = D(nu - e_j) D(nu - e_k) / D(nu - e_j - e_k), also with j = k.
        couples = list(combinations(range(len(index)), 2)) or [(0, 0)]
        near, far = [numbers[p] for p in above], [numbers[parents(above[k])[j]] for j, k in couples]
        powers = [2 / len(near)] * len(near) + [-1 / len(far)] * len(far)
        self.extrapolation.append(near + far, powers)
        self.parents.append(near, [1 / len(near)] * len(near))
