"""What the solvers are given: a linear system A w = right side, for many coefficients k.

For a control problem, w = (u, p) holds the state and a scaled adjoint, and

    A = [  K(k)    upper  ]
        [ -lower   K(k)^T ].

Only the stiffness matrix K changes from sample to sample. The *coupling* blocks upper and lower are
mass matrices; `pde/linear/optimality.py` builds them. Without a control, w = u and A = K(k). So
each of the n degrees of freedom has two *components* or one. All matrices are this rank's parts of
a sum over the ranks; see `partition.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lognormal_ocp.integrand import Array, Flags, Integers
from lognormal_ocp.solvers.lanes import as_int32
from lognormal_ocp.solvers.partition import Partition

type Assembly = Callable[[Array], Array]
"""Takes coefficients k as (samples, points), and returns K's entries as (entries, samples)."""
type RightAndGuess = tuple[Array, Array]
"""A right side and a first guess at its solution, both of the shape (n, components)."""


class Pattern:
    """A symmetric sparsity pattern: the entries of a given matrix, its transpose and the diagonal.

    The entries are numbered as in the compressed sparse row format, with sorted columns.

    Attributes:
        size: The number of rows.
        starts: The first entry of each row, and then the number of entries.
        columns: The column of each entry.
        rows: The row of each entry.
        diagonal: The number of each row's diagonal entry.
        struct_members: The pattern as the first four members of the kernels' C structs.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.size: int = matrix.shape[0]
        union = sparse.csr_array(abs(matrix) + abs(matrix.T) + sparse.eye_array(self.size))
        union.sort_indices()
        self.starts, self.columns = as_int32(union.indptr), as_int32(union.indices)
        self.rows = np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.starts))
        self.diagonal = as_int32(np.flatnonzero(self.rows == self.columns))
        self.struct_members = self.size, self.starts, self.columns, self.diagonal

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def mirror(self) -> Integers:
        """The permutation that takes the entries of a matrix to those of its transpose."""
        return np.argsort(self.columns, stable=True)

    def matrix(self, values: ArrayLike = 1.0) -> sparse.csr_array:
        """Returns the matrix that has these `values` as its entries."""
        arrays = np.full(len(self), values), self.columns, self.starts
        return sparse.csr_array(arrays, shape=(self.size, self.size))

    def entries(self, matrix: sparse.csr_array) -> Array:
        """Returns the values of a matrix at the pattern's entries."""
        return np.asarray(matrix[self.rows, self.columns])


@dataclass(frozen=True, eq=False)
class System:
    """The part of the system that all samples share, which is all but the entries of K."""

    space: Partition
    """How the degrees of freedom lie on the ranks. This rank has n = `space.size` of them."""
    pattern: Pattern
    """The sparsity pattern of K."""
    symmetric: bool
    """Whether K is symmetric."""
    coupling: tuple[sparse.csr_array, sparse.csr_array] | None
    """The blocks upper and lower, or None for the state alone."""
    free: Flags
    """A flag for each degree of freedom that has no Dirichlet value."""

    @property
    def components(self) -> int:
        """The number of components: 2 for (u, p), or 1 for u alone."""
        return 2 if self.coupling else 1

    def blocks(self, K: sparse.csr_array) -> list[list[sparse.csr_array]]:
        """Returns the blocks of A for this K."""
        return [[K, self.coupling[0]], [-self.coupling[1], K.T]] if self.coupling else [[K]]

    @cached_property
    def coupling_on_pattern(self) -> Array:
        """The values of upper and lower at the entries of K, in the shape (entries, 2).

        Without coupling, the shape is (entries, 0).
        """
        if not self.coupling:
            return np.empty((len(self.pattern), 0))
        return np.transpose([self.pattern.entries(block) for block in self.coupling])

    @cached_property
    def coupling_off_pattern(self) -> tuple[sparse.csr_array, Array]:
        """The other entries of upper and lower: a matrix with their pattern, and their values.

        The values have the shape (entries, 2). Such entries exist because cells with right angles
        give K zeros where a mass matrix has none.
        """
        if not self.coupling:
            return sparse.csr_array((self.space.size,) * 2), np.empty((0, 2))
        either = abs(self.coupling[0]) + abs(self.coupling[1])
        outside = sparse.csr_array(either - either * self.pattern.matrix())
        if not outside.nnz:
            return outside, np.empty((0, 2))
        return outside, np.transpose([block[outside.tocoo().coords] for block in self.coupling])

    @cached_property
    def lumped_coupling(self) -> Array:
        """`coupling_on_pattern`, with each row's other entries added to its diagonal.

        That is near enough for multigrid, which thus needs only the pattern of K.
        """
        lumped, (outside, values) = self.coupling_on_pattern.copy(), self.coupling_off_pattern
        if outside.nnz:
            np.add.at(lumped, self.pattern.diagonal[outside.tocoo().row], values)
        return lumped


@dataclass(frozen=True, eq=False)
class RightSide:
    """A right side that all samples share. Both arrays have the shape (n, components)."""

    parts: Array
    """This rank's part of the right side."""
    lifting: Array
    """The Dirichlet values, and zero at the free degrees of freedom. It serves as a first guess."""


class Solver[Data](Protocol):
    """What a model needs of a solver. `Data` is the type that describes one right side."""

    def solve(self, k: Array, sides: tuple[Data, ...], /) -> Array:
        """Returns this rank's solutions for each row of k, as (sides, samples, components, n).

        A solver prepares once for each new set of `sides`, which it recognises by their identity.
        """


class Unsolved(Exception):
    """The system of one sample could not be solved. `row` is that sample's row in its batch."""

    def __init__(self, row: int, reason: str) -> None:
        super().__init__(reason)
        self.row = row
