"""The batched LU solver, which factors each sample's system anew, several side by side.

It is the fast path in 1D and on small meshes, where new factors cost less than iterating. Its cost
does not depend on how rough the coefficient is. Each sample has one *lane* of the SIMD vectors (see
`../lanes.py`). Iterative refinement, w <- w - (L U)^-1 (A w - right), removes the rounding errors
of the factors, which do not pivot. `../batches.py` calls it, and results name it "refactoring".
"""

from collections.abc import Iterator, Sequence
from itertools import batched

import numpy as np

from lognormal_ocp.integrand import Array, Flags, ratio
from lognormal_ocp.solvers.direct.elimination import Elimination, LaneFactors
from lognormal_ocp.solvers.lane_systems import LaneSystems
from lognormal_ocp.solvers.lanes import Lanes
from lognormal_ocp.solvers.system import RightAndGuess, System

MAX_LU_REFINEMENTS = 12
"""A lane that has not converged after this many steps of refinement has failed. A heuristic."""
SIDES_PER_PASS = 4
"""This many right sides share one call of the substitution, which reads the factors less often."""
CONTRACTION_SAFETY_FACTOR = 20
"""The predicted error must be this many times below the tolerance, because one right side shows
only roughly how good the factors are for another."""


class BatchedLU:
    """A `BatchSolver` with `count` lanes, which refines to an estimated relative error of `noise`.

    K has the shape (entries, lanes). A solution w has the shape (n, components, lanes), for n
    degrees of freedom with the state u, or with the adjoint p too. `steps` counts each lane's
    refinements for the last right side.
    """

    def __init__(self, system: System, elimination: Elimination, noise: float, count: int) -> None:
        self.count, lanes = count, Lanes(np.float64, count, system.components)
        self._systems = LaneSystems(system, lanes)
        self._factors = LaneFactors(self._systems, elimination, SIDES_PER_PASS)
        self._w, self._step = lanes.zeros(2, SIDES_PER_PASS, system.space.size, system.components)
        self.steps, self._tolerance = np.zeros(count, dtype=int), noise / CONTRACTION_SAFETY_FACTOR
        self._contraction = np.ones(count)
        """The share of an error that one step leaves in each lane, or 1 until that is measured."""

    def solve(self, K: Array, starts: Sequence[RightAndGuess]) -> Iterator[tuple[Array, Flags]]:
        """Yields the solutions and the converged lanes for each right side; see `BatchSolver`."""
        self._systems.load(K)
        self._factors.update()
        self._contraction[:] = 1
        for sides in batched(starts, SIDES_PER_PASS):
            for (right, guess), w, step in zip(sides, self._w, self._step, strict=False):
                w[:] = guess[..., None]
                self._systems.defect(w, step, right)
            self._factors.apply(self._step[: len(sides)], self._step[: len(sides)])
            for (right, _), w, step in zip(sides, self._w, self._step, strict=False):
                yield w, self._refine(w, step, right)

    def _refine(self, w: Array, step: Array, right: Array) -> Flags:
        """Refines w in place, first by subtracting `step`, and flags the lanes that have converged.

        Once an earlier right side has shown that the factors are good, one step can be enough.
        """
        systems, converged, previous = self._systems, np.zeros(self.count, dtype=bool), None
        self.steps[:] = 0
        for _ in range(MAX_LU_REFINEMENTS):
            w -= step
            self.steps += ~converged
            change, norm = systems.norms(step), systems.norms(w)  # Both are (components, lanes).
            is_close = np.all(self._contraction * change <= self._tolerance * norm, axis=0)
            if previous is not None:
                # No step can gain more than the 16 digits of double precision.
                measured = np.clip(ratio(change.max(axis=0), previous), 1e-16, 1)
                self._contraction[~converged] = measured[~converged]
            # A relative step of 1e-8 leaves 1e-16, as the factors are wrong by about as much. The
            # second term is the rounding error that u or p takes over from the other.
            is_tiny = np.all(change <= 1e-8 * norm + 1e-14 * norm.max(axis=0), axis=0)
            previous, converged = change.max(axis=0), is_close | is_tiny
            if converged.all():
                break
            systems.defect(w, step, right)
            self._factors.apply(step, step)
            step[..., converged] = 0
        return converged
