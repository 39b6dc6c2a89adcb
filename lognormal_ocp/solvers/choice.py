"""Which solver suits a mesh, and how much memory it will need."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from petsc4py import PETSc

from lognormal_ocp.integrand import Array
from lognormal_ocp.solvers.allowance import Allowance
from lognormal_ocp.solvers.failures import advice_on_memory
from lognormal_ocp.solvers.lanefactor import LaneFactor
from lognormal_ocp.solvers.preconditioners import Factor, Multigrid
from lognormal_ocp.solvers.refactoring import Refactoring
from lognormal_ocp.solvers.reusing import Recipes, Reusing
from lognormal_ocp.solvers.system import Partition, RightSide, Solver, System
from lognormal_ocp.toolchain import check_scalars

SolverName = Literal["auto", "direct", "iterative"]
SMALL = 150
"""With fewer unknowns than this, a new factor for each node is cheaper than iterating."""
FACTOR_BYTES = 1.5e9
"""The most that `auto` gives to a factor, on each rank."""
LANE_FACTOR_BYTES = 7e8
"""SuperLU is slow to make a larger factor than this."""
LANES = 16


@dataclass(frozen=True)
class Plan:
    name: Literal["direct", "refactoring", "reused factor", "reused MUMPS factor", "multigrid"]
    block: int
    bytes: float
    """A rough estimate for each rank."""
    may_factor: bool = True
    """Whether there is room for a factor, at a node where all else fails."""


def plan(space: Partition, cell_entries: int, solver: SolverName, memory: Allowance) -> Plan:
    """`cell_entries` counts the entries of all cells' own matrices."""
    check_scalars(PETSc.ScalarType)
    dim, ranks = space.dimension, space.comm.size
    base = 2e8 + 70 * cell_entries / ranks  # the libraries, the mesh and the assembly
    per_lane = 400 * space.total / ranks  # a matrix and a Krylov basis
    factor = factor_bytes(space)
    if solver == "direct":
        return Plan("direct", 1, base + factor)
    if solver == "auto" and ranks == 1 and (dim == 1 or space.total < SMALL):
        return Plan("refactoring", 1, base + factor)
    in_lanes = ranks == 1 and factor < LANE_FACTOR_BYTES
    needs = base + 2 * factor + LANES * per_lane
    if solver == "auto" and factor < FACTOR_BYTES and needs < memory.usual:
        return Plan("reused factor" if in_lanes else "reused MUMPS factor", LANES, needs)
    return Plan("multigrid", 1, base + 4 * per_lane, may_factor=factor < memory.peak)


def factor_bytes(space: Partition) -> float:
    """By the fill of nested dissection, with constants fitted to MUMPS."""
    n = space.total
    entries = (12 * n, 21 * n * math.log2(n + 1), 22 * n**1.42)[space.dimension - 1]
    return float(10 * entries / space.comm.size)


@advice_on_memory()
def make_solver(system: System, chosen: Plan, k_mean: Array) -> Solver[RightSide]:
    if chosen.name == "refactoring":
        return Refactoring(system, lambda: Reusing(system, k_mean, [Factor], [Factor], block=1))
    factor: Recipes = [Factor] if chosen.may_factor else []
    robust: Recipes = [Multigrid, *factor] if chosen.name == "multigrid" else factor
    precisions = (np.float32, np.float64) if chosen.name == "reused factor" else ()
    quick = [partial(LaneFactor, dtype=dtype) for dtype in precisions]
    with np.errstate(all="ignore"):
        return Reusing(system, k_mean, [*quick, robust[0]], robust, chosen.block)
