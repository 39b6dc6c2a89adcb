"""The LU factors of one sample's system, reused as a preconditioner for the samples near it.

`../autotuning.py` tries this where multigrid does badly. With the factors L U of the system at
y = 0, the preconditioner for the sample y is

    A(y)^-1 ~ S (L U)^-1 S,    with the diagonal matrix S = sqrt(k(0) / k(y)).

This scaling is our own heuristic. It is exact for the most oscillatory functions, on whose scale
the coefficient k is nearly constant. It works for any form and any beta, but only near y = 0.

`ReusedFactor` uses our own kernels. `MumpsFactor` uses MUMPS, which pivots, works across ranks, and
makes large factors quickly. Made for a sample's own system, it is also the last resort where the
other solvers fail; see `../batches.py`. Both follow `Preconditioner` of `../krylov/gmres.py`.

One sample's stiffness matrix K is given as its entries, in the shape (entries,). The vectors b and
x have the shape (n, components, lanes), with one *lane* for each sample. A *block* couples the
components, the state and any adjoint, of two degrees of freedom.
"""

import numpy as np
from petsc4py import PETSc

from lognormal_ocp.integrand import Array, Flags, Integers
from lognormal_ocp.solvers.direct.elimination import Elimination, LaneFactors
from lognormal_ocp.solvers.failures import check_factor
from lognormal_ocp.solvers.lane_systems import LaneSystems
from lognormal_ocp.solvers.lanes import Lanes, Struct, Vectors
from lognormal_ocp.solvers.petsc_objects import PetscHandles, petsc_matrix
from lognormal_ocp.solvers.system import System

SUBSTITUTION_WORK_PER_BLOCK = 0.15
"""The work of one substitution for each block of the factors, in the unit of `../autotuning.py`."""
MUMPS_WORK_PER_ENTRY = 0.25
"""The work of one substitution for each entry of the factors, in the unit of `../autotuning.py`."""


class DiagonalScaling:
    """Computes S, by comparing a sample's diagonal blocks with those for these entries of K.

    The size of a block stands for k. It is the root of the block's determinant, so that S stays
    near 1 where the mass matrices dominate and k hardly matters.
    """

    def __init__(self, system: System, K: Array) -> None:
        self._system = system
        masses = [system.space.accumulate(block.diagonal()) for block in system.coupling or ()]
        self._mass_product = (masses[0] * masses[1])[:, None] if masses else 0.0
        self._reference = self._block_sizes(K[:, None])

    def __call__(self, K: Vectors) -> Array:
        """Returns the diagonal of S as (n, samples), for the entries of K as (entries, samples)."""
        return np.asarray(np.sqrt(self._reference / self._block_sizes(K)))

    def _block_sizes(self, K: Vectors) -> Array:
        """Returns the size of each diagonal block as (n, samples). The 1e-300 keeps it above 0."""
        diagonal = self._system.space.accumulate(K[self._system.pattern.diagonal].astype(float))
        return np.asarray(np.sqrt(diagonal**2 + self._mass_product) + 1e-300)


class ReusedFactor:
    """A `Preconditioner` that factors the system with these entries of K, on one rank.

    Our own kernel substitutes for several samples side by side. MUMPS would spend most of that time
    on moving data.
    """

    max_steps = 80  # GMRES gives up on a sample after so many. A heuristic.

    def __init__(self, system: System, K: Array, elimination: Elimination) -> None:
        systems = LaneSystems(system, Lanes(np.float64, 1, system.components))
        systems.load(K[:, None])
        factors = LaneFactors(systems, elimination)
        factors.update()
        self.blocks, self.elimination = factors.blocks[..., 0], elimination
        self.scaling = DiagonalScaling(system, K)
        self.work = SUBSTITUTION_WORK_PER_BLOCK * len(self.blocks)

    def inverse(self, systems: LaneSystems) -> "ReusedInverse":
        return ReusedInverse(systems, self)

    def close(self) -> None:
        """Does nothing, as there are no PETSc objects to free."""


class ReusedInverse:
    """Applies x = S (L U)^-1 S b for several samples side by side, with `kernels/reused.c`."""

    def __init__(self, systems: LaneSystems, factor: ReusedFactor) -> None:
        self._systems, self._scaling, lanes = systems, factor.scaling, systems.lanes
        pattern, order = factor.elimination.pattern, factor.elimination.order
        # Entries close to underflow change nothing, and make some processors very slow.
        matters = np.abs(factor.blocks) > np.finfo(lanes.dtype).tiny ** 0.75
        blocks, n = (factor.blocks * matters).astype(lanes.dtype), pattern.size

        def triangle(inside: Flags, row_order: Integers) -> Struct:
            """Returns the blocks that are flagged as `inside`, as the C struct `csr`."""
            # The blocks are numbered from 1, so that 0 can mark those to drop.
            numbered = pattern.matrix(np.where(inside, np.arange(len(pattern)) + 1, 0))[row_order]
            numbered.eliminate_zeros()
            return lanes.csr(numbered, blocks[numbered.data - 1])

        lower = triangle(pattern.columns < pattern.rows, np.arange(n))
        upper = triangle(pattern.columns > pattern.rows, np.arange(n)[::-1])
        self._S, work = lanes.zeros(systems.system.space.size), lanes.zeros(n, lanes.components)
        self._arguments = n, order, lower, upper, blocks[pattern.diagonal], self._S, work

    def update(self) -> None:
        self._S[:] = self._scaling(self._systems.K)

    def apply(self, b: Vectors, x: Vectors) -> None:
        self._systems.lanes.call("substitute_reused", *self._arguments, b, x)


class MumpsFactor:
    """A `Preconditioner` that factors the system with these entries of K.

    It raises NumericalError if the factorisation fails, and MemoryError for a lack of memory.
    """

    max_steps = 50  # GMRES gives up on a sample after so many. A heuristic.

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
        # PETSc takes the rows and the columns as (on this rank, in all), and works out each None.
        size, comm = ((lanes.components * space.owned, None), (None, lanes.count)), space.comm
        dense = [PETSc.Mat().createDense(size, array=a.ravel(), comm=comm) for a in self._arrays]
        self._matrices = [factor.handles.add(matrix) for matrix in dense]

    def update(self) -> None:
        self._S = self._factor.scaling(self._systems.K)[: self._systems.system.space.owned, None]

    def apply(self, b: Vectors, x: Vectors) -> None:
        space = self._systems.system.space
        # MUMPS gets the rows that this rank owns. The others, its ghosts, are copied in at the end.
        self._arrays[0] = (self._S * b[: space.owned]).T
        self._factor.lu.matApply(*self._matrices)
        x[: space.owned] = self._S * self._arrays[1].T
        space.update_ghosts(x)
