"""What the solvers are given: for many coefficients k, the system for w = (u, p),

    [  K(k)    upper ] [u]
    [ -lower  K(k)^T ] [p] = right side

or, at *width* 1, K(k) u = right side alone. All matrices are this rank's parts; see `partition.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lognormal_ocp.integrand import Array, Flags, Integers
from lognormal_ocp.solvers.lanes import indices
from lognormal_ocp.solvers.partition import Partition

type Assembly = Callable[[Array], Array]
"""Gives the entries of K: a column for each row of k."""
type Start = tuple[Array, Array]
"""A right side and a guess at its solution, of the shape (n, width)."""


class Pattern:
    """Where K has entries: those of a given matrix, of its transpose and of the diagonal."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.size: int = matrix.shape[0]
        both = sparse.csr_array(abs(matrix) + abs(matrix.T) + sparse.eye_array(self.size))
        both.sort_indices()
        self.starts, self.columns = indices(both.indptr), indices(both.indices)
        self.rows = np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.starts))
        self.diagonal = indices(np.flatnonzero(self.rows == self.columns))

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def mirror(self) -> Integers:
        """Reorders the entries of K into those of its transpose."""
        return np.argsort(self.columns, stable=True)

    def matrix(self, values: ArrayLike = 1.0) -> sparse.csr_array:
        arrays = np.full(len(self), values), self.columns, self.starts
        return sparse.csr_array(arrays, shape=(self.size, self.size))

    def entries(self, matrix: sparse.csr_array) -> Array:
        return np.asarray(matrix[self.rows, self.columns])


@dataclass(frozen=True, eq=False)
class System:
    """All but the entries of K."""

    space: Partition
    pattern: Pattern
    symmetric: bool
    coupling: tuple[sparse.csr_array, sparse.csr_array] | None
    """upper and lower."""
    free: Flags
    """The unknowns that are not held."""

    @property
    def width(self) -> int:
        return 2 if self.coupling else 1

    def blocks(self, K: sparse.csr_array) -> list[list[sparse.csr_array]]:
        return [[K, self.coupling[0]], [-self.coupling[1], K.T]] if self.coupling else [[K]]

    @cached_property
    def within(self) -> Array:
        """upper and lower at the entries of the pattern, side by side."""
        if not self.coupling:
            return np.empty((len(self.pattern), 0))
        return np.transpose([self.pattern.entries(each) for each in self.coupling])

    @cached_property
    def lumped(self) -> Array:
        """`within`, with what lies `beyond` added to the diagonal: near enough for a smoother."""
        lumped, (others, values) = self.within.copy(), self.beyond
        if others.nnz:
            np.add.at(lumped, self.pattern.diagonal[others.tocoo().row], values)
        return lumped

    @cached_property
    def beyond(self) -> tuple[sparse.csr_array, Array]:
        """Where they have other entries, and those likewise. Right angles give K zeros."""
        if not self.coupling:
            return sparse.csr_array((self.space.size,) * 2), np.empty((0, 2))
        either = abs(self.coupling[0]) + abs(self.coupling[1])
        others = sparse.csr_array(either - either * self.pattern.matrix())
        if not others.nnz:
            return others, np.empty((0, 2))
        return others, np.transpose([each[others.tocoo().coords] for each in self.coupling])


@dataclass(frozen=True, eq=False)
class RightSide:
    """Arrays of the shape (n, width)."""

    parts: Array
    lifting: Array
    """The solution where it is held, and zero elsewhere."""


class Solver[Data](Protocol):
    block: int
    """The most coefficients that `solve` takes at a time."""
    noise: float

    def solve(self, k: Array, sides: tuple[Data, ...], /) -> Array:
        """The local arrays of each solution, in the shape (sides, rows of k, width, n).

        A solver prepares for each new set of `sides`, which it tells by their identity.
        """


class Unsolved(Exception):
    """The system of one row of a batch could not be solved."""

    def __init__(self, row: int, reason: str) -> None:
        super().__init__(reason)
        self.row = row
