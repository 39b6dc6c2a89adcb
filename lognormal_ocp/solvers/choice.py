"""Chooses the linear solver for a problem's size, estimates its memory, and builds it.

A model calls `choose_plan` before it assembles anything, and `make_solver` once it has its
matrices. There are three kinds of `Plan`:

- "direct" is the plain LU solver of `pde/linear/direct.py`, which only a user chooses.
- "refactoring" is our batched LU, with a new factorisation for each sample. It suits small meshes.
- "multigrid" is GMRES with a multigrid preconditioner. Where that does badly, autotuning may
  replace it by one of the plan's other candidates.

The last two solve several samples side by side. A *lane* is one sample's slot in the SIMD vectors,
and a *block* is the samples that are handed to the solver in one call. All thresholds and memory
estimates here are our own heuristics. They aim to stay within `memory.usual`, the bytes that a rank
may use all the time. Only a passing need may take up to `memory.peak`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from petsc4py import PETSc

from lognormal_ocp.integrand import Array
from lognormal_ocp.runtime.memory import MemoryBudget
from lognormal_ocp.runtime.toolchain import check_scalars
from lognormal_ocp.solvers import autotuning
from lognormal_ocp.solvers.batches import FallbackSolver, PreconditionerMaker
from lognormal_ocp.solvers.direct.elimination import Elimination
from lognormal_ocp.solvers.direct.reused import MumpsFactor
from lognormal_ocp.solvers.failures import advice_on_memory
from lognormal_ocp.solvers.krylov.gmres import SOLVE_TOLERANCE
from lognormal_ocp.solvers.multigrid.cycle import Multigrid
from lognormal_ocp.solvers.partition import Partition
from lognormal_ocp.solvers.system import Assembly, System

SolverName = Literal["auto", "direct", "iterative"]
"""The values of a problem's argument `solver`."""

BATCHED_LU_THRESHOLDS = {(2, 1): 4500, (2, 2): 1000, (3, 1): 1800, (3, 2): 700}
"""Below these numbers of degrees of freedom, batched LU beats multigrid. In 1D it always does.

The keys are the mesh's dimension and the number of unknowns per degree of freedom.
"""
LU_THRESHOLD_EXPONENT = {2: 1.2, 3: 0.4}
"""By dimension, the power of the number of right sides with which those thresholds grow."""
MAX_DOFS_AT_ROUNDING_NOISE = 150
"""Below this size, and in 1D, batched LU is asked for an accuracy near that of rounding."""
MAX_FACTOR_BYTES = 1.5e9
"""The most memory that autotuning may give to LU factors, on each rank."""
MAX_LANE_FACTOR_BYTES = 7e8
"""The largest factor for our own LU kernel, which is slow to make a larger one."""
LIBRARY_BYTES = 2e8
"""The memory that a rank needs for Python and its libraries alone."""
MAX_SOLVER_LANES = 16
"""The number of lanes where memory allows. It is halved until they fit, or until one is left."""
DOFS_PER_BLOCK = 100_000
"""A block fills the lanes several times, up to this total size, to spread the cost of a call."""
MAX_BLOCK_SAMPLES = 64
"""The largest number of samples in a block."""


@dataclass(frozen=True)
class SystemSize:
    """The size of a problem's linear system, as far as a plan needs it."""

    space: Partition
    """The degrees of freedom, of which there are `space.total` on all ranks together."""
    dimension: int
    """The dimension of the mesh: 1, 2 or 3."""
    components: int
    """The unknowns per degree of freedom: 1 for the state alone, and 2 with its adjoint."""
    cell_entries: int
    """The number of entries in all element matrices together."""
    right_sides: int = 1
    """The number of right sides that share each matrix."""

    @property
    def unknowns(self) -> int:
        """The number of unknowns on all ranks together."""
        return self.components * self.space.total

    @property
    def factor_bytes(self) -> float:
        """The memory of one LU factor on each rank.

        It follows the fill of nested dissection, with constants that were fitted to MUMPS.
        """
        n = self.space.total
        fill = (12 * n, 21 * n * math.log2(n + 1), 22 * n**1.42)[self.dimension - 1]
        return float(2.5 * self.components**2 * fill / self.space.comm.size)

    def bytes(self, lanes: int, each_with_a_factor: bool) -> float:
        """Returns the estimated memory of each rank, for a solver with so many `lanes`.

        It counts one lane more than that, so that 0 lanes stand for the plain direct solver.
        """
        ranks, unknowns = self.space.comm.size, self.unknowns
        mesh_and_assembly = LIBRARY_BYTES + 70 * self.cell_entries / ranks
        # A lane has its matrices and a Krylov basis. Each further right side adds a solution, and
        # the copies that are made to read it.
        per_lane = (100 * unknowns + 4 * self.cell_entries) / ranks
        per_lane += 24 * (self.right_sides - 1) * unknowns / ranks
        return mesh_and_assembly + (lanes + 1) * (per_lane + each_with_a_factor * self.factor_bytes)


@dataclass(frozen=True)
class Plan:
    """The solver that was chosen for a system of some `size`, with its settings."""

    size: SystemSize
    name: Literal["direct", "refactoring", "multigrid"]
    bytes: float
    """A rough estimate of the memory on each rank."""
    lanes: int = 1
    block: int = 1
    """The number of samples in one call of the solver, which is a multiple of `lanes`."""
    noise: float = SOLVE_TOLERANCE
    """The relative accuracy of a solution."""
    candidates: autotuning.CandidateNames = ()
    """The other candidates that fit in memory, for autotuning to try if multigrid does badly."""
    eager: bool = False
    """Whether autotuning tries them where multigrid is slow, and not only where it fails."""
    may_factor: bool = True
    """Whether one LU factor fits in memory, for a sample at which all else fails."""


def choose_plan(size: SystemSize, solver: SolverName, memory: MemoryBudget) -> Plan:
    """Returns the plan for the user's choice of `solver`, within the `memory` of each rank."""
    check_scalars(PETSc.ScalarType)
    dofs = size.space.total
    if solver == "direct":
        # Plain LU loses digits with the condition number, mostly in 1D.
        noise = 1e-15 + 1e-18 * dofs ** (2 / size.dimension)
        return Plan(size, "direct", size.bytes(0, True), noise=noise)
    is_auto = solver == "auto"
    uses_lu = is_auto and size.space.comm.size == 1 and _batched_lu_is_faster(size, memory)
    lanes = MAX_SOLVER_LANES
    while lanes > 1 and size.bytes(lanes, uses_lu) > memory.usual:
        lanes //= 2
    needed = size.bytes(lanes, uses_lu)
    fillings = DOFS_PER_BLOCK // (MAX_SOLVER_LANES * dofs)
    block = lanes * int(np.clip(fillings, 1, MAX_BLOCK_SAMPLES // MAX_SOLVER_LANES))
    noise = SOLVE_TOLERANCE
    if uses_lu:
        # The noise steers a sparse rule, so stored runs can be resumed only if it never changes.
        if size.dimension == 1 or dofs < MAX_DOFS_AT_ROUNDING_NOISE:
            noise = 3e-15
        return Plan(size, "refactoring", needed, lanes, block, noise)
    candidates = _candidates_that_fit(size, lanes, memory.usual - needed)
    may_factor = size.factor_bytes < memory.peak
    return Plan(size, "multigrid", needed, lanes, block, noise, candidates, is_auto, may_factor)


def _batched_lu_is_faster(size: SystemSize, memory: MemoryBudget) -> bool:
    """Returns whether the mesh is small enough for the batched LU.

    Many right sides raise the threshold, provided that the factors of half the lanes fit.
    """
    dofs = size.space.total
    threshold = BATCHED_LU_THRESHOLDS.get((size.dimension, size.components), math.inf)
    if dofs < threshold:
        return True
    fits = size.bytes(MAX_SOLVER_LANES // 2, True) <= memory.usual
    return fits and dofs < threshold * size.right_sides ** LU_THRESHOLD_EXPONENT[size.dimension]


def _candidates_that_fit(size: SystemSize, lanes: int, spare: float) -> autotuning.CandidateNames:
    """Returns the alternatives to multigrid whose factors fit in the `spare` bytes of a rank.

    MUMPS is allowed the memory of two factors, our own reused factor that of three, and the batched
    LU that of one more for each lane. Our own kernels work on a single rank only.
    """
    if size.factor_bytes > min(MAX_FACTOR_BYTES, spare / 2):
        return ()
    if size.space.comm.size > 1 or size.factor_bytes > min(MAX_LANE_FACTOR_BYTES, spare / 3):
        return ("reused MUMPS factor",)
    if (lanes + 3) * size.factor_bytes > min(MAX_FACTOR_BYTES, spare):
        return "reused MUMPS factor", "reused factor"
    return "reused MUMPS factor", "reused factor", "refactoring"


@advice_on_memory()
def make_solver(
    system: System, assembly: Assembly, plan: Plan, k_mean: Array, k_typical: Callable[[], Array]
) -> FallbackSolver:
    """Builds the solver of a `plan`, for the matrices that `assembly` makes of coefficients k.

    Preconditioners are built for `k_mean`, the coefficient at y = 0. Autotuning compares its
    candidates at `k_typical()`. Both have a value for each point at which K is assembled.
    """

    def K(k: Array) -> Array:
        """Returns the entries of the stiffness matrix for one coefficient."""
        return np.ascontiguousarray(assembly(k[None])[:, 0])

    others = plan.candidates
    if plan.name == "refactoring":
        chosen = autotuning.batched_lu(system, Elimination(system), plan.noise)
    else:
        with np.errstate(all="ignore"):
            chosen = autotuning.best(system, K(k_mean), lambda: K(k_typical()), others, plan.eager)
    # A sample at which the chosen solver fails gets these preconditioners, built for its own k.
    fallbacks: list[PreconditionerMaker] = [MumpsFactor] if plan.may_factor else []
    if chosen.name == "multigrid" and (system.symmetric or not fallbacks):
        fallbacks.insert(0, partial(Multigrid, has_fallback=bool(others)))
    name, batch_solver = chosen.name, chosen.batch_solver
    return FallbackSolver(name, system, assembly, k_mean, batch_solver, fallbacks, plan.lanes)
