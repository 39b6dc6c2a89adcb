"""Tries the candidate solvers on the problem itself, and takes the one with the least work.

`choice.py` calls this with the candidates that fit in memory. Work is counted, and never timed, so
that every rank and every run chooses alike. Its unit is what one step of GMRES with multigrid
spends on one entry of the stiffness matrix K. The other rates, here and in the preconditioners,
were measured against it. The whole procedure is our own heuristic.

A `System` has all that the samples share. One sample's K is passed as its entries, in the shape
(entries,). Each degree of freedom has one *component*, the state, or two with the adjoint.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Literal

import numpy as np

from lognormal_ocp.errors import NumericalError
from lognormal_ocp.integrand import Array
from lognormal_ocp.solvers.batches import BatchSolver
from lognormal_ocp.solvers.direct.batched_lu import BatchedLU
from lognormal_ocp.solvers.direct.elimination import Elimination
from lognormal_ocp.solvers.direct.reused import MumpsFactor, ReusedFactor
from lognormal_ocp.solvers.krylov.gmres import SOLVE_TOLERANCE, Gmres, Preconditioner
from lognormal_ocp.solvers.multigrid.cycle import Multigrid
from lognormal_ocp.solvers.system import System

type CandidateName = Literal["multigrid", "reused factor", "reused MUMPS factor", "refactoring"]
"""The solvers' names, as results report them. "refactoring" is the batched LU."""
type CandidateNames = tuple[CandidateName, ...]

MAX_GOOD_STEPS = 25
"""The most GMRES steps that multigrid needs where it suits a problem. For a symmetric K, no other
candidate is then worth setting up."""
GMRES_WORK_PER_ENTRY = 0.5
"""The work of one GMRES step without its preconditioner, for each entry of K."""
LU_WORK_PER_PRODUCT = 0.3
"""The work of a new LU factorisation, for each product of two 2 x 2 blocks."""
LU_WORK_PER_BLOCK = 1.6
"""The further work of solving with new LU factors, for each 2 x 2 block that they hold."""


@dataclass(frozen=True)
class Candidate:
    """A solver, with the work that it takes for one sample."""

    name: CandidateName
    batch_solver: Callable[[int], BatchSolver]
    """Returns the batch solver for a given number of samples side by side."""
    work_per_step: float
    work_per_sample: float = 0.0

    def steps(self, system: System, K: Array) -> float:
        """Returns the steps for these entries of K and a right side of ones; inf if it fails."""
        solver, ones = self.batch_solver(1), np.ones((system.space.size, system.components))
        ((_, converged),) = solver.solve(K[:, None], [(ones, np.zeros_like(ones))])
        return float(solver.steps[0]) if converged[0] else math.inf

    def work(self, system: System, K: Array) -> float:
        """Returns the work for the sample with these entries of K."""
        steps = self.steps(system, K) if self.work_per_step else 0
        return self.work_per_sample + self.work_per_step * steps


def best(
    system: System, K_0: Array, typical: Callable[[], Array], names: CandidateNames, eager: bool
) -> Candidate:
    """Returns multigrid if it does well enough, and otherwise the candidate with the least work.

    Args:
        system: All of the system but the entries of K.
        K_0: The entries of K at y = 0, where multigrid is tried and preconditioners are made.
        typical: Returns the entries of K for a typical sample, on which the candidates compete.
        names: The candidates besides multigrid. With none, multigrid wins even if it fails.
        eager: Whether they compete wherever multigrid may be slow, or only where it fails.
    """
    preconditioner = Multigrid(system, K_0, has_fallback=bool(names))
    multigrid, steps = _with_gmres("multigrid", system, preconditioner, K_0)
    # Advection makes K unsymmetric. It can defeat multigrid where the coefficient is small,
    # which y = 0 does not show.
    is_fast = steps <= MAX_GOOD_STEPS and system.symmetric
    if not names or (is_fast if eager else steps < math.inf):
        return multigrid
    K = typical()
    # If all fail for this K, `min` takes the first, which serves the milder samples best.
    candidates = [*_factor_candidates(system, K_0, names), multigrid]
    return min(candidates, key=lambda candidate: candidate.work(system, K))


def batched_lu(system: System, elimination: Elimination, noise: float) -> Candidate:
    """Returns the batched LU as a candidate that solves to the relative error `noise`."""
    work = LU_WORK_PER_PRODUCT * elimination.products + LU_WORK_PER_BLOCK * len(elimination.pattern)
    make_solver = cache(partial(BatchedLU, system, elimination, noise))
    # The rates are for blocks of four numbers, and a single component has blocks of one.
    return Candidate("refactoring", make_solver, 0.0, work * system.components**2 / 4)


def _factor_candidates(system: System, K: Array, names: CandidateNames) -> Iterator[Candidate]:
    """Yields the candidates that use our own LU kernels or, where those cannot serve, MUMPS."""
    if "reused factor" in names:
        elimination = Elimination(system, dissect=True)
        factor = ReusedFactor(system, K, elimination)
        reused, steps = _with_gmres("reused factor", system, factor, K)
        if steps < math.inf:  # Otherwise the system needs pivoting, which only MUMPS does.
            yield reused
            if "refactoring" in names:
                yield batched_lu(system, elimination, SOLVE_TOLERANCE)
            return
    with suppress(NumericalError):
        yield _with_gmres("reused MUMPS factor", system, MumpsFactor(system, K), K)[0]


def _with_gmres(
    name: CandidateName, system: System, preconditioner: Preconditioner, K: Array
) -> tuple[Candidate, float]:
    """Returns GMRES with this preconditioner as a candidate, and its steps for these entries of K.

    It works in single precision, unless that needs over `MAX_GOOD_STEPS` steps and is no faster
    than double precision, whose steps cost twice as much. A high contrast can cause that.
    """
    entries = system.space.comm.allreduce(len(system.pattern))
    work = GMRES_WORK_PER_ENTRY * entries + preconditioner.work
    single = Candidate(name, cache(partial(Gmres, system, preconditioner, np.float32)), work)
    if (steps := single.steps(system, K)) <= MAX_GOOD_STEPS:
        return single, steps
    double = Candidate(name, cache(partial(Gmres, system, preconditioner, np.float64)), 2 * work)
    double_steps = double.steps(system, K)
    return (single, steps) if steps < 2 * double_steps else (double, double_steps)
