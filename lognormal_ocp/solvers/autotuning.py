"""Tries the solvers on the problem itself, and takes the one with the least work.

Work is counted, and never timed, so that every rank and every run chooses alike. Its unit is what
a step of multigrid and GMRES spends on one entry of K; the other rates were measured against it.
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
from lognormal_ocp.solvers.batches import Engine
from lognormal_ocp.solvers.direct.batched_lu import BatchedLU
from lognormal_ocp.solvers.direct.elimination import Elimination
from lognormal_ocp.solvers.direct.mumps import MumpsFactor
from lognormal_ocp.solvers.direct.reused import ReusedFactor
from lognormal_ocp.solvers.krylov.gmres import TOLERANCE, Gmres, Preconditioner
from lognormal_ocp.solvers.multigrid.cycle import Multigrid
from lognormal_ocp.solvers.system import System

type Name = Literal["multigrid", "reused factor", "reused MUMPS factor", "refactoring"]

FEW_STEPS = 25
"""Multigrid needs no more where it suits a problem, and no contender is then worth its set-up."""
GMRES_WORK, PRODUCT_WORK, BLOCK_WORK = 0.5, 0.3, 1.6
"""For each entry of K in a step; and for each product and each block of a new factor."""


@dataclass(frozen=True)
class Candidate:
    name: Name
    engine: Callable[[int], Engine]
    per_step: float
    per_node: float = 0.0

    def steps(self, system: System, K: Array) -> float:
        """For an even load; infinite if it fails."""
        engine, load = self.engine(1), np.ones((system.space.size, system.width))
        ((_, converged),) = engine.solve(K[:, None], [(load, np.zeros_like(load))])
        return float(engine.steps[0]) if converged[0] else math.inf

    def work(self, system: System, K: Array) -> float:
        return self.per_node + (self.per_step and self.per_step * self.steps(system, K))


def best(
    system: System,
    at_mean: Array,
    typical: Callable[[], Array],
    contenders: tuple[Name, ...],
    eager: bool,
) -> Candidate:
    """Multigrid, unless it fails `at_mean`. Then it meets its `contenders` at a `typical` K.

    An `eager` trial holds that contest wherever multigrid may be slow.
    """
    multigrid, steps = _iterating(
        "multigrid", system, Multigrid(system, at_mean, has_fallback=bool(contenders)), at_mean
    )
    # Advection can undo multigrid where k is small, which the mean does not show.
    suits = steps <= FEW_STEPS and system.symmetric
    if not contenders or (suits if eager else steps < math.inf):
        return multigrid
    K = typical()
    # Of those that all fail there, the first serves the milder nodes best.
    candidates = [*_factors(system, at_mean, contenders), multigrid]
    return min(candidates, key=lambda each: each.work(system, K))


def refactoring(system: System, elimination: Elimination, noise: float = TOLERANCE) -> Candidate:
    work = PRODUCT_WORK * elimination.products + BLOCK_WORK * len(elimination.pattern)
    engine = cache(partial(BatchedLU, system, elimination, noise))
    return Candidate("refactoring", engine, 0.0, work * system.width**2 / 4)


def _factors(system: System, K: Array, contenders: tuple[Name, ...]) -> Iterator[Candidate]:
    if "reused factor" in contenders:
        elimination = Elimination(system, dissect=True)
        reused, steps = _iterating("reused factor", system, ReusedFactor(system, K, elimination), K)
        if steps < math.inf:  # or else the system needs pivoting
            yield reused
            if "refactoring" in contenders:
                yield refactoring(system, elimination)
            return
    with suppress(NumericalError):
        yield _iterating("reused MUMPS factor", system, MumpsFactor(system, K), K)[0]


def _iterating(
    name: Name, system: System, preconditioner: Preconditioner, K: Array
) -> tuple[Candidate, float]:
    """With its steps. In single precision, unless a high contrast makes that the slower."""
    work = GMRES_WORK * system.space.comm.allreduce(len(system.pattern)) + preconditioner.work
    single, double = (
        Candidate(name, cache(partial(Gmres, system, preconditioner, dtype)), factor * work)
        for dtype, factor in ((np.float32, 1), (np.float64, 2))
    )
    if (steps := single.steps(system, K)) <= FEW_STEPS:
        return single, steps
    exact_steps = double.steps(system, K)
    return (single, steps) if steps < 2 * exact_steps else (double, exact_steps)
