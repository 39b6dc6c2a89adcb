"""Which solver suits a mesh, and how much memory it will need."""

import math
import os
from dataclasses import dataclass
from functools import partial

import numpy as np

from lognormal_ocp.integrand import Array
from lognormal_ocp.pde.space import Space
from lognormal_ocp.pde.textbook import Textbook
from lognormal_ocp.solvers.lanefactor import LaneFactor
from lognormal_ocp.solvers.preconditioners import Factor, Multigrid
from lognormal_ocp.solvers.refactoring import Refactoring
from lognormal_ocp.solvers.reusing import Recipe, Reusing
from lognormal_ocp.solvers.system import Matrices, Solver, System

SOLVERS = ["auto", "direct", "iterative"]
FACTOR_BYTES = 1.5e9
"""The most that `auto` gives to a factor, on each rank."""
LANE_FACTOR_BYTES = 7e8
"""SuperLU is slow to make a larger factor than this."""
LANES = 16


@dataclass(frozen=True)
class Plan:
    name: str
    block: int
    bytes: float
    """A rough estimate for each rank."""


def plan(space: Space, solver: str) -> Plan:
    dim, ranks = space.domain.dimension, space.comm.size
    base = 2e8 + 70 * space.domain.cells * space.cell_dofs.shape[1] ** 2 / ranks
    per_lane = 400 * space.total / ranks  # a matrix and a Krylov basis
    factor = factor_bytes(space)
    if solver == "direct":
        return Plan("direct", 1, base + factor)
    if solver == "auto" and ranks == 1 and (dim == 1 or space.total < 150):
        return Plan("refactoring", 1, base + factor)
    name = "reused factor" if ranks == 1 and factor < LANE_FACTOR_BYTES else "reused MUMPS factor"
    reused = Plan(name, LANES, base + 2 * factor + LANES * per_lane)
    # Every core may come to hold a rank.
    share = max(_memory(space) / max(space.comm.allgather(os.cpu_count() or 1)), 1e9)
    if solver == "auto" and factor < FACTOR_BYTES and reused.bytes < share:
        return reused
    return Plan("multigrid", 1, base + 4 * per_lane)


def factor_bytes(space: Space) -> float:
    """By the fill of nested dissection, with constants fitted to MUMPS."""
    n = space.total
    entries = (12 * n, 21 * n * math.log2(n + 1), 22 * n**1.42)[space.domain.dimension - 1]
    return float(10 * entries / space.comm.size)


def make_solver(matrices: Matrices, solver: str, adapted: bool, k_mean: Array) -> Solver:
    chosen = plan(matrices.space, solver)
    if chosen.name == "direct":
        return Textbook(matrices.forms, adapted, k_mean)
    system = System(matrices, adapted)
    if chosen.name == "refactoring":
        return Refactoring(system, lambda: Reusing(system, k_mean, [Factor], [Factor], block=1))
    fits = chosen.name != "multigrid" or factor_bytes(matrices.space) < _memory(matrices.space) / 3
    robust: list[Recipe] = [Multigrid] if chosen.name == "multigrid" else []
    robust += [Factor] if fits else []
    quick: list[Recipe] = []
    if chosen.name == "reused factor":
        quick = [LaneFactor, partial(LaneFactor, dtype=np.float64)]
    with np.errstate(all="ignore"):
        return Reusing(system, k_mean, [*quick, robust[0]], robust, chosen.block)


def _memory(space: Space) -> float:
    return float(
        min(space.comm.allgather(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")))
    )
