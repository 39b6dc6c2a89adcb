"""Which solver suits a mesh, and how much memory it will need."""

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
from lognormal_ocp.solvers.batches import Batches, Recipe
from lognormal_ocp.solvers.direct.elimination import Elimination
from lognormal_ocp.solvers.direct.mumps import MumpsFactor
from lognormal_ocp.solvers.failures import advice_on_memory
from lognormal_ocp.solvers.krylov.gmres import TOLERANCE
from lognormal_ocp.solvers.multigrid.cycle import Multigrid
from lognormal_ocp.solvers.partition import Partition
from lognormal_ocp.solvers.system import Assembly, System

SolverName = Literal["auto", "direct", "iterative"]
SMALL = {(2, 1): 4500, (2, 2): 1000, (3, 1): 1800, (3, 2): 700}
"""By dimension and width: with fewer points, a new factor for each node beats multigrid."""
GROWTH = {2: 1.2, 3: 0.4}
"""By dimension: those sizes grow with this power of the right sides that share a factor."""
TINY = 150
FACTOR_BYTES = 1.5e9
"""The most that `auto` gives to factors, on each rank."""
LANE_FACTOR_BYTES = 7e8
"""Our own kernel is slow to make a larger factor than this."""
LIBRARY_BYTES = 2e8
LANES = 16
BLOCK_POINTS, LARGEST_BLOCK = 100_000, 64
"""A small mesh takes several loads of its lanes in one block, which spreads the cost of calls."""


@dataclass(frozen=True)
class SystemSize:
    """Of a problem, as far as a plan needs it."""

    space: Partition
    dimension: int
    width: int
    cell_entries: int
    """Of all cells' own matrices."""
    sides: int = 1
    """The right sides that share each matrix."""

    @property
    def unknowns(self) -> int:
        return self.width * self.space.total

    @property
    def factor_bytes(self) -> float:
        """By the fill of nested dissection, with constants fitted to MUMPS."""
        n = self.space.total
        entries = (12 * n, 21 * n * math.log2(n + 1), 22 * n**1.42)[self.dimension - 1]
        return float(2.5 * self.width**2 * entries / self.space.comm.size)

    def bytes(self, lanes: int, each_with_a_factor: bool) -> float:
        ranks, unknowns = self.space.comm.size, self.unknowns
        assembly = LIBRARY_BYTES + 70 * self.cell_entries / ranks  # with the mesh
        lane = (100 * unknowns + 4 * self.cell_entries) / ranks  # matrices and a Krylov basis
        lane += 24 * (self.sides - 1) * unknowns / ranks  # solutions, and copies to read them
        return assembly + (lanes + 1) * (lane + each_with_a_factor * self.factor_bytes)


@dataclass(frozen=True)
class Plan:
    size: SystemSize
    name: Literal["direct", "refactoring", "multigrid"]
    bytes: float
    """A rough estimate for each rank."""
    lanes: int = 1
    block: int = 1
    noise: float = TOLERANCE
    contenders: tuple[autotuning.Name, ...] = ()
    """What there is room for, in case multigrid does badly."""
    eager: bool = False
    """Whether they are tried where it is slow, or only where it fails."""
    may_factor: bool = True
    """Whether there is room for a factor, at a node where all else fails."""


def choose_plan(shape: SystemSize, solver: SolverName, memory: MemoryBudget) -> Plan:
    check_scalars(PETSc.ScalarType)
    points, alone = shape.space.total, shape.space.comm.size == 1
    if solver == "direct":
        # Plain LU loses digits with the condition number, mostly in 1D.
        noise = 1e-15 + 1e-18 * points ** (2 / shape.dimension)
        return Plan(shape, "direct", shape.bytes(0, True), noise=noise)
    refactors = solver == "auto" and alone and _factors_pay(shape, memory)
    lanes = LANES
    while lanes > 1 and shape.bytes(lanes, refactors) > memory.usual:
        lanes //= 2
    needs = shape.bytes(lanes, refactors)
    block = lanes * int(np.clip(BLOCK_POINTS // (LANES * points), 1, LARGEST_BLOCK // LANES))
    if refactors:
        # The noise steers a sparse rule, so stored runs need it as it was when they were made.
        noise = 3e-15 if shape.dimension == 1 or points < TINY else TOLERANCE
        return Plan(shape, "refactoring", needs, lanes, block, noise)
    contenders = _contenders(shape, lanes, memory.usual - needs)
    may_factor = shape.factor_bytes < memory.peak
    return Plan(
        shape, "multigrid", needs, lanes, block, TOLERANCE, contenders, solver == "auto", may_factor
    )


def _factors_pay(shape: SystemSize, memory: MemoryBudget) -> bool:
    points, small = shape.space.total, SMALL.get((shape.dimension, shape.width), math.inf)
    if points < small:
        return True
    fits = shape.bytes(LANES // 2, True) <= memory.usual
    return fits and points < small * shape.sides ** GROWTH[shape.dimension]


def _contenders(shape: SystemSize, lanes: int, room: float) -> tuple[autotuning.Name, ...]:
    factor, alone = shape.factor_bytes, shape.space.comm.size == 1
    if factor > min(FACTOR_BYTES, room / 2):
        return ()
    if not alone or factor > min(LANE_FACTOR_BYTES, room / 3):
        return ("reused MUMPS factor",)
    if (lanes + 3) * factor > min(FACTOR_BYTES, room):
        return "reused MUMPS factor", "reused factor"
    return "reused MUMPS factor", "reused factor", "refactoring"


@advice_on_memory()
def make_solver(
    system: System, assembly: Assembly, chosen: Plan, k_mean: Array, k_typical: Callable[[], Array]
) -> Batches:
    def entries(k: Array) -> Array:
        return np.ascontiguousarray(assembly(k[None])[:, 0])

    if chosen.name == "refactoring":
        found = autotuning.refactoring(system, Elimination(system), chosen.noise)
    else:
        with np.errstate(all="ignore"):
            found = autotuning.best(
                system,
                entries(k_mean),
                lambda: entries(k_typical()),
                chosen.contenders,
                chosen.eager,
            )
    fresh: list[Recipe] = [MumpsFactor] if chosen.may_factor else []
    if found.name == "multigrid" and (system.symmetric or not fresh):
        fresh.insert(0, partial(Multigrid, has_fallback=bool(chosen.contenders)))
    return Batches(found.name, system, assembly, k_mean, found.engine, fresh, chosen.lanes)
