"""How the unknowns of one scalar field lie on the ranks, and sums over those that they share.

A *local* array has an entry for each unknown on this rank, ghosts included. Matrices and right
sides hold this rank's part of a sum, so a product needs `accumulate` afterwards.
"""

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.solvers.lanes import Vectors, indices


class Partition:
    def __init__(self, comm: MPI.Intracomm, names: Integers, owned: int) -> None:
        """`names` are the local entries' global numbers. The `owned` ones come first."""
        self.comm, self.names, self.owned, self.size = comm, names, owned, len(names)
        self.total: int = comm.allreduce(owned)
        ghosts = np.concatenate(comm.allgather(names[owned:]))
        shared = np.flatnonzero(np.isin(names, ghosts))
        self.shared = indices(shared[np.argsort(names[shared])])
        """The local entries that other ranks have too."""
        mine = names[self.shared]
        common = [np.flatnonzero(np.isin(mine, theirs)) for theirs in comm.allgather(mine)]
        self._traded, self._counts = np.concatenate(common), np.array([len(c) for c in common])
        places = self._traded, np.arange(len(self._traded))
        shape = len(mine), len(self._traded)
        self._adding = sparse.csr_array((np.ones(shape[1], np.float32), places), shape)

    def accumulate[T: Vectors](self, parts: T) -> T:
        """Adds up the ranks' parts of each shared row, for all of them and in place."""
        if self.comm.size > 1:
            parts[self.shared] = self.add_shared(parts[self.shared])
        return parts

    def add_shared(self, parts: Vectors) -> Vectors:
        """Likewise, given the `shared` rows alone. All add in one order, and so round alike."""
        width = int(np.prod(parts.shape[1:]))
        sent = parts.reshape(len(parts), width).take(self._traded, axis=0)
        received, counts = np.empty_like(sent), self._counts * width
        self.comm.Alltoallv([sent, counts], [received, counts])
        return np.asarray(self._adding @ received).reshape(parts.shape)

    def follow_owners[T: Vectors](self, values: T) -> T:
        """Gives each ghost its owner's value, in place."""
        values[self.owned :] = 0
        return self.accumulate(values)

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
