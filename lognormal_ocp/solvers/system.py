"""What the solvers are given: for many coefficients k, the system for the pair w = (u, p),

    [  K(k)    upper ] [u]
    [ -lower  K(k)^T ] [p] = right side

A *local* array has an entry for each unknown on this rank, ghosts included. Matrices and right
sides hold this rank's part of a sum, so a product needs `accumulate` afterwards.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lognormal_ocp.integrand import Array, Flags, Integers
from lognormal_ocp.solvers.lanes import Vectors


@dataclass(eq=False)
class Partition(ABC):
    """How the unknowns of one scalar field lie on the ranks."""

    comm: MPI.Intracomm
    dimension: int
    names: Integers
    """The global number of each local entry. Those that this rank owns come first."""
    owned: int
    size: int
    total: int

    @abstractmethod
    def accumulate[T: Vectors](self, parts: T) -> T:
        """Adds up the ranks' parts of each shared row, for all of them and in place."""

    def sum(self, parts: Array) -> Array:
        """The sum over the ranks."""
        if self.comm.size == 1:
            return parts
        total = np.array(parts, dtype=float)
        self.comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def flagged(self, flags: ArrayLike) -> list[int]:
        """The places at which any rank has a flag."""
        return list(np.flatnonzero(self.sum(np.array(flags, dtype=float))).tolist())


class MatrixFamily(ABC):
    """The matrices K(k), which share a symmetric pattern."""

    symmetric: bool

    @abstractmethod
    def values(self, k: Array) -> Array:
        """The entries of K: a column for each row of k."""

    def set_pattern(self, pattern: sparse.csr_array) -> None:
        pattern.sort_indices()
        self.columns: Integers = pattern.indices.astype(np.int32)
        self.starts: Integers = pattern.indptr.astype(np.int32)
        self.rows = np.repeat(np.arange(pattern.shape[0], dtype=np.int32), np.diff(self.starts))
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self.mirror = np.argsort(self.columns, stable=True)
        """Reorders the entries of K into those of its transpose."""

    def matrix(self, values: ArrayLike) -> sparse.csr_array:
        size = len(self.starts) - 1
        return sparse.csr_array((values, self.columns, self.starts), shape=(size, size))


@dataclass(frozen=True)
class System:
    space: Partition
    stiffness: MatrixFamily
    upper: sparse.csr_array
    lower: sparse.csr_array
    free: Flags
    """The unknowns that are not held."""
    volumes: Array
    """The right side of a load of 1, on which a preconditioner can be tried."""

    def constrained(self, parts: Array) -> Array:
        """Accumulates a residual, and clears its entries where the state is held."""
        whole = self.space.accumulate(np.array(parts, order="C"))
        whole[~self.free] = 0
        return whole


@dataclass(frozen=True)
class RightSide:
    """Arrays of the shape (2, n). Solvers prepare for each new object."""

    parts: Array
    lifting: Array
    """The solution where it is held, and zero elsewhere."""


class Solver[Data](Protocol):
    block: int
    """The most coefficients that `solve` takes at a time."""
    noise: float

    def solve(self, k: Array, data: Data, /) -> Array:
        """The local arrays of each pair, in the shape (rows of k, 2, n)."""


class Unsolved(Exception):
    """The system of one row of a batch could not be solved."""

    def __init__(self, row: int, reason: str) -> None:
        super().__init__(reason)
        self.row = row
