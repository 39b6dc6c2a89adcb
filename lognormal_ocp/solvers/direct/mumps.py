"""MUMPS' factor of the system at one node, which pivots, and serves the nodes around it too."""

import numpy as np
from petsc4py import PETSc

from lognormal_ocp.integrand import Array
from lognormal_ocp.solvers.direct.reused import Scales
from lognormal_ocp.solvers.failures import check_factor
from lognormal_ocp.solvers.handles import Handles
from lognormal_ocp.solvers.lanes import Vectors
from lognormal_ocp.solvers.matrices import petsc_matrix
from lognormal_ocp.solvers.stack import Stack
from lognormal_ocp.solvers.system import System

ENTRY_WORK = 0.25


class MumpsFactor:
    patience = 50

    def __init__(self, system: System, K: Array) -> None:
        self._space, self._own = system.space, Handles(system.space.comm)
        matrix = self._own(petsc_matrix(system, system.blocks(system.pattern.matrix(K))))
        self._pc = self._own(PETSc.PC().create(self._space.comm))
        self._pc.setOperators(matrix)
        self._pc.setType("lu")
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        self._pc.getFactorMatrix().setMumpsIcntl(14, 100)  # room for delayed pivots
        self._pc.setUp()
        check_factor(self._pc)
        self._scales = Scales(system, K)
        self.work = ENTRY_WORK * abs(self._pc.getFactorMatrix().getInfo()["nz_used"])

    def inverse(self, stack: Stack) -> "ScaledInverse":
        return ScaledInverse(stack, self._pc, self._scales, self._own)

    def close(self) -> None:
        self._own.close()


class ScaledInverse:
    def __init__(self, stack: Stack, pc: PETSc.PC, scales: Scales, own: Handles) -> None:
        self._stack, self._pc, self._scales = stack, pc, scales
        space, lanes = stack.system.space, stack.lanes
        self._arrays = np.empty((2, lanes.count, lanes.width, space.owned))
        size = (lanes.width * space.owned, None), (None, lanes.count)
        self._matrices = [
            own(PETSc.Mat().createDense(size, array=each.ravel(), comm=space.comm))
            for each in self._arrays
        ]

    def update(self) -> None:
        self._S = self._scales(self._stack.K)[: self._stack.system.space.owned, None]

    def __call__(self, b: Vectors, x: Vectors) -> None:
        space = self._stack.system.space
        self._arrays[0] = (self._S * b[: space.owned]).T
        self._pc.matApply(*self._matrices)
        x[: space.owned] = self._S * self._arrays[1].T
        space.follow_owners(x)
