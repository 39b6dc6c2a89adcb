"""Damped Jacobi steps for the rows that ranks share, which Gauss-Seidel has to leave alone."""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array, ratio
from lognormal_ocp.solvers.lanes import Struct, Vectors
from lognormal_ocp.solvers.partition import Partition
from lognormal_ocp.solvers.stack import Stack
from lognormal_ocp.solvers.system import Pattern, System


class Jacobi:
    """No rank has the whole of a shared row. The diagonal blocks make a system of their own."""

    def __init__(self, stack: Stack, struct: Struct, damping: Array) -> None:
        system, self._stack, self._struct = stack.system, stack, struct
        self._space = space = system.space
        self._entries, self._factors = (
            system.pattern.diagonal[space.shared],
            ratio(1, damping)[:, None],
        )
        masses = space.add_shared(system.lumped[self._entries]) * self._factors
        size = len(space.shared)
        alone = Partition(MPI.COMM_SELF, np.arange(size), size)
        pattern, free = Pattern(sparse.csr_array((size, size))), system.free[space.shared]
        self._diagonal = Stack(System(alone, pattern, True, None, free), stack.lanes)
        self._blocks = self._diagonal.coupled_by(masses)
        self._defects, self._step = stack.lanes.zeros(2, size, system.width)

    def update(self) -> None:
        self._diagonal.K[:] = self._space.add_shared(self._stack.K[self._entries]) * self._factors

    def begin(self, b: Vectors, x: Vectors) -> None:
        """A step from x = 0."""
        x[:] = 0
        x[self._space.shared] = self._divided(b[self._space.shared])

    def __call__(self, b: Vectors, x: Vectors) -> None:
        space, rows, parts = self._space, self._space.shared, self._defects
        self._stack.lanes.call("defects", self._struct, space.owned, len(rows), rows, b, x, parts)
        x[rows] -= self._divided(space.add_shared(parts))

    def _divided(self, values: Vectors) -> Vectors:
        self._defects[:], free = values, self._diagonal.system.free
        self._stack.lanes.call("divide", self._blocks, free, self._defects, self._step)
        return np.asarray(self._step)
