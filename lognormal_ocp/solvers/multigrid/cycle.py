"""Multigrid in lanes: one V-cycle on each node's own Galerkin matrices."""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array
from lognormal_ocp.solvers.direct.elimination import Elimination
from lognormal_ocp.solvers.direct.lane_factor import LaneFactor
from lognormal_ocp.solvers.lanes import Vectors
from lognormal_ocp.solvers.multigrid.coarsening import Coarsening, hierarchy
from lognormal_ocp.solvers.multigrid.jacobi import Jacobi
from lognormal_ocp.solvers.stack import Stack
from lognormal_ocp.solvers.system import System

ENTRY_WORK = 0.7
PATIENCE, PATIENCE_WITHOUT_FALLBACK = 100, 400


class Multigrid:
    def __init__(self, system: System, K: Array, has_fallback: bool) -> None:
        """It gives up sooner if it `has_fallback` that costs little."""
        self.patience = PATIENCE if has_fallback else PATIENCE_WITHOUT_FALLBACK
        self._steps = hierarchy(system, K)
        self._elimination = Elimination(self._steps[-1].coarse)
        entries = sum(len(each.fine.pattern) for each in self._steps)
        self.work = ENTRY_WORK * system.space.comm.allreduce(entries)

    def inverse(self, stack: Stack) -> "Cycle":
        return Cycle(stack, self._steps, self._elimination)

    def close(self) -> None:
        pass


class Cycle:
    """Smooths, corrects by the coarser levels' cycle, and smooths again."""

    def __init__(self, stack: Stack, steps: list[Coarsening], last: Elimination) -> None:
        step, lanes = steps[0], stack.lanes
        self._stack, self._coarse = stack, Stack(step.coarse, lanes)
        self._matrix, space = stack.coupled_by(step.fine.lumped), step.fine.space
        self._jacobi = Jacobi(stack, self._matrix, step.damping) if space.comm.size > 1 else None
        self._moves = step.fine.free.copy()
        self._moves[space.shared] = False
        self._P = lanes.csr(step.prolongator)
        self._R = lanes.csr(sparse.csr_array(step.prolongator.T))
        self._reach = lanes.csr(step.reach)
        self._b, self._x = lanes.zeros(2, step.coarse.space.size, lanes.width)
        self._places = np.empty(step.coarse.space.size, np.int32)
        self._row = lanes.zeros(space.size)
        self._is_last = len(steps) == 1
        self._inner = (
            LaneFactor(self._coarse, last)
            if self._is_last
            else Cycle(self._coarse, steps[1:], last)
        )

    def update(self) -> None:
        fine, coarse = self._stack, self._coarse
        operands = fine.struct, self._R, self._reach, self._P, coarse.struct
        fine.lanes.call("galerkin", *operands, self._row, self._places)
        self._join(coarse.K)
        coarse.mirror()
        if self._jacobi:
            self._jacobi.update()
        self._inner.update()

    def __call__(self, b: Vectors, x: Vectors) -> None:
        call, level = self._stack.lanes.call, (self._matrix, self._moves, self._P)
        if self._jacobi:
            self._jacobi.begin(b, x)
        self._b[:] = 0
        call("descend", *level, self._stack.system.space.owned, not self._jacobi, self._b, b, x)
        self._join(self._b)
        self._inner(self._coarse.system.space.accumulate(self._b), self._x)
        call("ascend", *level, self._x, b, x)
        if self._jacobi:
            self._jacobi(b, x)

    def _join(self, parts: Vectors) -> None:
        """Every rank solves the whole of the last level."""
        comm = self._stack.system.space.comm
        if self._is_last and comm.size > 1:
            comm.Allreduce(MPI.IN_PLACE, parts)
