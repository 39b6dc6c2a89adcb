"""How the degrees of freedom of one scalar field lie on the ranks, and sums over the shared ones.

A *local* array has an entry for each degree of freedom on this rank. That includes the *ghosts*,
which another rank owns. Matrices and right sides are not assembled across ranks: each rank holds
its own part of the sum. So the product of a matrix and a vector needs `accumulate` afterwards. The
finite element space (`pde/space.py`) is a `Partition`, and so is each level of multigrid.
"""

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.solvers.lanes import Vectors, as_int32


class Partition:
    """This rank's degrees of freedom. All ranks of `comm` must call each method together.

    Attributes:
        global_dofs: For each local entry, the number that its degree of freedom has on all ranks.
        owned: The number of entries that this rank owns. They come before the ghosts.
        size: The number of local entries.
        total: The number of degrees of freedom on all ranks together.
        shared: The local entries that other ranks have too, sorted by their global numbers.
    """

    def __init__(self, comm: MPI.Intracomm, global_dofs: Integers, owned: int) -> None:
        self.comm, self.global_dofs = comm, global_dofs
        self.owned, self.size = owned, len(global_dofs)
        self.total: int = comm.allreduce(owned)
        all_ghosts = np.concatenate(comm.allgather(global_dofs[owned:]))
        shared = np.flatnonzero(np.isin(global_dofs, all_ghosts))
        self.shared = as_int32(shared[np.argsort(global_dofs[shared])])
        # Each pair of ranks exchanges the shared rows that both have, as does a rank with itself.
        here = global_dofs[self.shared]
        common = [np.flatnonzero(np.isin(here, there)) for there in comm.allgather(here)]
        self._sent_rows, self._counts = np.concatenate(common), np.array([len(c) for c in common])
        count = len(self._sent_rows)
        entries = np.ones(count, np.float32), (self._sent_rows, np.arange(count))
        self._sum_received = sparse.csr_array(entries, (len(here), count))
        """The matrix that adds up the rows from all ranks, for each `shared` entry."""

    def accumulate[T: Vectors](self, parts: T) -> T:
        """Replaces each shared row of a local array by its sum over the ranks, and returns it."""
        if self.comm.size > 1:
            parts[self.shared] = self.add_shared(parts[self.shared])
        return parts

    def add_shared(self, parts: Vectors) -> Vectors:
        """Returns the sums over the ranks of an array that has only the `shared` rows.

        All ranks add in the same order, and so round alike.
        """
        row_size = int(np.prod(parts.shape[1:]))
        sent = parts.reshape(len(parts), row_size).take(self._sent_rows, axis=0)
        received, counts = np.empty_like(sent), self._counts * row_size
        self.comm.Alltoallv([sent, counts], [received, counts])
        return np.asarray(self._sum_received @ received).reshape(parts.shape)

    def update_ghosts[T: Vectors](self, values: T) -> T:
        """Gives each ghost of a local array its owner's value, in place, and returns the array."""
        values[self.owned :] = 0
        return self.accumulate(values)

    def sum(self, parts: Array) -> Array:
        """Returns the sum over the ranks of an array that has the same shape on all."""
        if self.comm.size == 1:
            return parts
        total = np.array(parts, dtype=float)
        self.comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def flagged(self, flags: ArrayLike) -> list[int]:
        """Returns the positions at which any rank's `flags` are true. All pass equally many."""
        return list(np.flatnonzero(self.sum(np.array(flags, dtype=float))).tolist())
