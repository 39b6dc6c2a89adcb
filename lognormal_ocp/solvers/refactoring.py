"""The fast path for 1D and for small meshes, where a new factor is cheaper than iterating."""

import numpy as np

from lognormal_ocp.integrand import Array, Flags
from lognormal_ocp.solvers.elimination import Elimination
from lognormal_ocp.solvers.lanefactor import LaneFactor
from lognormal_ocp.solvers.lanes import Lanes
from lognormal_ocp.solvers.stack import Stack
from lognormal_ocp.solvers.system import System

MOST_REFINEMENTS = 12


class Refactoring:
    """Factors each lane's system, and refines its solution down to rounding."""

    def __init__(self, system: System, elimination: Elimination, count: int) -> None:
        self.count, self._stack = count, Stack(system, Lanes(np.float64, count, system.width))
        self._factor = LaneFactor(self._stack, elimination)
        self._w, self._step = self._stack.lanes.zeros(2, system.space.size, system.width)
        self.steps = np.zeros(count, dtype=int)

    def load(self, K: Array) -> None:
        self._stack.load(K)
        self._factor.update()

    def solve(self, right: Array, guess: Array) -> tuple[Array, Flags]:
        stack, w, step = self._stack, self._w, self._step
        w[:], settled = guess[..., None], np.zeros(self.count, dtype=bool)
        self.steps[:] = 0
        for _ in range(MOST_REFINEMENTS):
            stack.defect(w, step, right)
            self._factor(step, step)
            step[..., settled] = 0
            w -= step
            self.steps += ~settled
            if (settled := _is_negligible(stack.sizes(step), stack.sizes(w))).all():
                break
        return np.asarray(w, dtype=float), settled


def _is_negligible(step: Array, w: Array) -> Flags:
    """A step of 1e-8 leaves an error of 1e-16, as the factor is wrong by about as much."""
    rounding = 1e-14 * w.max(axis=0)  # what u or p gets from the other
    return np.asarray(np.all(step <= 1e-8 * w + rounding, axis=0))
