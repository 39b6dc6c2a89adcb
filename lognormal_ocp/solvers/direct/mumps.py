"""The LU factors of one sample's system from MUMPS, as a preconditioner for the samples near it.

It is scaled to each sample as in `reused.py`. Unlike our own kernels, MUMPS pivots, works across
ranks, and makes large factors quickly. It is also the last resort for a sample at which the other
solvers fail; see `../batches.py`.
"""

import numpy as np
from petsc4py import PETSc

from lognormal_ocp.integrand import Array
from lognormal_ocp.solvers.direct.reused import DiagonalScaling
from lognormal_ocp.solvers.failures import check_factor
from lognormal_ocp.solvers.lane_systems import LaneSystems
from lognormal_ocp.solvers.lanes import Vectors
from lognormal_ocp.solvers.petsc_objects import PetscHandles, petsc_matrix
from lognormal_ocp.solvers.system import System

MUMPS_WORK_PER_ENTRY = 0.25
"""The work of one substitution for each entry of the factors, in the unit of `../autotuning.py`."""


class MumpsFactor:
    """A `Preconditioner` that factors the system with these entries of K.

    It raises NumericalError if the factorisation fails, and MemoryError for a lack of memory.
    """

    max_steps = 50

    def __init__(self, system: System, K: Array) -> None:
        self.handles = PetscHandles(system.space.comm)
        matrix = self.handles.add(petsc_matrix(system, system.blocks(system.pattern.matrix(K))))
        self.lu = self.handles.add(PETSc.PC().create(system.space.comm))
        self.lu.setOperators(matrix)
        self.lu.setType("lu")
        self.lu.setFactorSolverType("mumps")
        self.lu.setFactorSetUpSolverType()
        # ICNTL(14) adds 100% to the estimated work space, which delayed pivots may need.
        self.lu.getFactorMatrix().setMumpsIcntl(14, 100)
        self.lu.setUp()
        check_factor(self.lu)
        self.scaling = DiagonalScaling(system, K)
        self.work = MUMPS_WORK_PER_ENTRY * abs(self.lu.getFactorMatrix().getInfo()["nz_used"])

    def inverse(self, systems: LaneSystems) -> "MumpsInverse":
        return MumpsInverse(systems, self)

    def close(self) -> None:
        self.handles.close()


class MumpsInverse:
    """Applies x = S (L U)^-1 S b for several samples, as one solve with many right sides."""

    def __init__(self, systems: LaneSystems, factor: MumpsFactor) -> None:
        self._systems, self._factor = systems, factor
        space, lanes = systems.system.space, systems.lanes
        self._arrays = np.empty((2, lanes.count, lanes.components, space.owned))
        """The right sides and the solutions. The two PETSc matrices share this memory."""
        size = (lanes.components * space.owned, None), (None, lanes.count)
        self._matrices = [
            factor.handles.add(PETSc.Mat().createDense(size, array=array.ravel(), comm=space.comm))
            for array in self._arrays
        ]

    def update(self) -> None:
        self._S = self._factor.scaling(self._systems.K)[: self._systems.system.space.owned, None]

    def apply(self, b: Vectors, x: Vectors) -> None:
        space = self._systems.system.space
        self._arrays[0] = (self._S * b[: space.owned]).T
        self._factor.lu.matApply(*self._matrices)
        x[: space.owned] = self._S * self._arrays[1].T
        space.update_ghosts(x)
