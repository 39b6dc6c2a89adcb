"""The multigrid preconditioner for GMRES: one V-cycle, for several samples side by side.

Each sample has one *lane* of the SIMD vectors (see `../lanes.py`). The prolongators P come from one
sample (`coarsening.py`), but each lane gets its own Galerkin matrices P^T K P. That makes the
number of steps nearly independent of how rough the coefficient is. The smoother is a Gauss-Seidel
sweep on the way down and a backward one on the way up, with u and p of a degree of freedom solved
together. The loops are in `kernels/multigrid.c`.

Here K is the stiffness matrix, u the state and p any adjoint. The system's matrix A couples u and p
by mass matrices, which the cycle lumps onto the pattern of K. The vectors b and x have the shape
(n, components, lanes). A row is *shared* if several ranks hold a part of it, and *free* if it has
no Dirichlet value.
"""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array, ratio
from lognormal_ocp.solvers.direct.elimination import Elimination, LaneFactors
from lognormal_ocp.solvers.lane_systems import LaneSystems
from lognormal_ocp.solvers.lanes import Struct, Vectors
from lognormal_ocp.solvers.multigrid.coarsening import Coarsening, coarsenings
from lognormal_ocp.solvers.partition import Partition
from lognormal_ocp.solvers.system import Pattern, System

CYCLE_WORK_PER_ENTRY = 0.7
"""The work of a V-cycle for each entry of K on any level, in the unit of `../autotuning.py`."""
MAX_STEPS_WITH_FALLBACK = 100
"""The GMRES steps after which a sample is given up, if LU factors can take over. A heuristic."""
MAX_STEPS_WITHOUT_FALLBACK = 400
"""The GMRES steps after which a sample is given up, if LU factors would cost too much."""


class Multigrid:
    """A `Preconditioner` whose levels are built from these entries of K."""

    def __init__(self, system: System, K: Array, has_fallback: bool) -> None:
        self.max_steps = MAX_STEPS_WITH_FALLBACK if has_fallback else MAX_STEPS_WITHOUT_FALLBACK
        self._levels = coarsenings(system, K)
        self._elimination = Elimination(self._levels[-1].coarse)
        entries = sum(len(level.fine.pattern) for level in self._levels)
        self.work = CYCLE_WORK_PER_ENTRY * system.space.comm.allreduce(entries)

    def inverse(self, systems: LaneSystems) -> "VCycle":
        return VCycle(systems, self._levels, self._elimination)

    def close(self) -> None:
        """Does nothing, as there are no PETSc objects to free."""


class VCycle:
    """The cycle from the first of `levels` down. `last` orders the coarsest system's unknowns."""

    def __init__(self, fine: LaneSystems, levels: list[Coarsening], last: Elimination) -> None:
        level, lanes, space = levels[0], fine.lanes, fine.system.space
        self._fine, self._coarse = fine, LaneSystems(level.coarse, lanes)
        self._A = fine.struct_with(level.fine.lumped_coupling)
        self._jacobi = SharedJacobi(fine, self._A, level.damping) if space.comm.size > 1 else None
        self._swept = level.fine.free.copy()
        """A flag for each row that Gauss-Seidel updates: it is free, and no other rank has it."""
        self._swept[space.shared] = False
        self._P = lanes.csr(level.prolongator)
        self._R = lanes.csr(sparse.csr_array(level.prolongator.T))
        self._restricted_pattern = lanes.csr(level.restricted_pattern)
        self._coarse_b, self._coarse_x = lanes.zeros(2, level.coarse.space.size, lanes.components)
        self._work = lanes.zeros(space.size), np.empty(level.coarse.space.size, np.int32)
        self._is_last = len(levels) == 1
        if self._is_last:
            self._coarse_solver: LaneFactors | VCycle = LaneFactors(self._coarse, last)
        else:
            self._coarse_solver = VCycle(self._coarse, levels[1:], last)

    def update(self) -> None:
        """Computes each lane's Galerkin matrices on all coarser levels, and factors the last."""
        operands = self._fine.struct, self._R, self._restricted_pattern, self._P
        self._fine.lanes.call("galerkin", *operands, self._coarse.struct, *self._work)
        self._sum_if_last(self._coarse.K)
        self._coarse.update_transpose()
        if self._jacobi:
            self._jacobi.update()
        self._coarse_solver.update()

    def apply(self, b: Vectors, x: Vectors) -> None:
        """Approximates x = A^-1 b: smooths from x = 0, corrects on coarser levels, and smooths."""
        call, level = self._fine.lanes.call, (self._A, self._swept, self._P)
        if self._jacobi:
            self._jacobi.first_step(b, x)
        # On several ranks, the Jacobi step has moved x away from zero before the sweep starts.
        coarse_b, from_zero = self._coarse_b, not self._jacobi
        coarse_b[:] = 0
        call("descend", *level, self._fine.system.space.owned, from_zero, coarse_b, b, x)
        self._sum_if_last(coarse_b)
        self._coarse_solver.apply(self._coarse.system.space.accumulate(coarse_b), self._coarse_x)
        call("ascend", *level, self._coarse_x, b, x)
        if self._jacobi:
            self._jacobi.step(b, x)

    def _sum_if_last(self, parts: Vectors) -> None:
        """Sums a coarse array over the ranks if it is on the last level, which each rank solves."""
        comm = self._fine.system.space.comm
        if self._is_last and comm.size > 1:
            comm.Allreduce(MPI.IN_PLACE, parts)


class SharedJacobi:
    """Damped block Jacobi steps, x <- x - damping D^-1 (A x - b), on the rows that ranks share.

    Gauss-Seidel has to skip these rows, as no rank has all their entries. Their diagonal blocks D
    are summed over the ranks, divided by the damping, and kept as a diagonal system of their own.
    """

    def __init__(self, systems: LaneSystems, A: Struct, damping: Array) -> None:
        system, self._systems, self._A = systems.system, systems, A
        self._space = space = system.space
        self._entries = system.pattern.diagonal[space.shared]
        self._over_damping = ratio(1, damping)[:, None]
        coupling = space.add_shared(system.lumped_coupling[self._entries]) * self._over_damping
        size = len(space.shared)
        on_this_rank = Partition(MPI.COMM_SELF, np.arange(size), size)
        pattern, free = Pattern(sparse.csr_array((size, size))), system.free[space.shared]
        self._D = LaneSystems(System(on_this_rank, pattern, True, None, free), systems.lanes)
        self._D_struct = self._D.struct_with(coupling)
        self._defects, self._step = systems.lanes.zeros(2, size, system.components)

    def update(self) -> None:
        """Takes the diagonal from the present entries of the matrices."""
        self._D.K[:] = self._space.add_shared(self._systems.K[self._entries]) * self._over_damping

    def first_step(self, b: Vectors, x: Vectors) -> None:
        """Sets x to the result of one step from x = 0."""
        x[:] = 0
        x[self._space.shared] = self._divided(b[self._space.shared])

    def step(self, b: Vectors, x: Vectors) -> None:
        """Makes one step in place."""
        space, rows, parts = self._space, self._space.shared, self._defects
        self._systems.lanes.call("row_defects", self._A, space.owned, len(rows), rows, b, x, parts)
        x[rows] -= self._divided(space.add_shared(parts))

    def _divided(self, values: Vectors) -> Vectors:
        """Returns damping D^-1 `values`, in an array that the next call overwrites."""
        self._defects[:] = values
        self._D.lanes.call("divide", self._D_struct, self._D.system.free, self._defects, self._step)
        return np.asarray(self._step)
