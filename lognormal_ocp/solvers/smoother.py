"""Gauss-Seidel within a rank, and damped Jacobi in the rows that ranks share."""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array, ratio
from lognormal_ocp.solvers.lanes import Struct, Vectors
from lognormal_ocp.solvers.partition import Partition
from lognormal_ocp.solvers.stack import Stack
from lognormal_ocp.solvers.system import Pattern, System


class Smoother:
    def __init__(self, stack: Stack, damping: Array) -> None:
        system, self._lanes = stack.system, stack.lanes
        self.struct = stack.coupled_by(system.lumped)
        self._moves = system.free.copy()
        self._moves[system.space.shared] = False
        self._jacobi = Jacobi(stack, self.struct, damping) if system.space.comm.size > 1 else None

    def update(self) -> None:
        if self._jacobi:
            self._jacobi.update()

    def forward(self, b: Vectors, x: Vectors) -> None:
        """Starts from x = 0."""
        self._lanes.call("sweep_forward", self.struct, self._moves, b, x)
        if self._jacobi:
            self._jacobi(b, x)

    def backward(self, b: Vectors, x: Vectors) -> None:
        if self._jacobi:
            self._jacobi(b, x)
        self._lanes.call("sweep_backward", self.struct, self._moves, b, x)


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

    def __call__(self, b: Vectors, x: Vectors) -> None:
        space, lanes, rows = self._space, self._stack.lanes, self._space.shared
        lanes.call("defects", self._struct, space.owned, len(rows), rows, b, x, self._defects)
        self._defects[:] = space.add_shared(self._defects)
        lanes.call(
            "sweep_forward", self._blocks, self._diagonal.system.free, self._defects, self._step
        )
        x[rows] -= self._step
