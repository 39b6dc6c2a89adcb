"""The fast path for 1D and for small meshes, where a new factor is cheaper than iterating."""

from collections.abc import Iterator, Sequence
from itertools import batched

import numpy as np

from lognormal_ocp.integrand import Array, Flags, ratio
from lognormal_ocp.solvers.direct.elimination import Elimination
from lognormal_ocp.solvers.direct.lane_factor import LaneFactor
from lognormal_ocp.solvers.lanes import Lanes
from lognormal_ocp.solvers.stack import Stack
from lognormal_ocp.solvers.system import Start, System

MOST_REFINEMENTS = 12
TOGETHER = 4
"""So many right sides share a pass over the factors."""
MARGIN = 20
"""One right side tells only roughly how good a factor is for another."""


class BatchedLU:
    """Factors each lane's system, and refines its solution down to rounding."""

    def __init__(self, system: System, elimination: Elimination, noise: float, count: int) -> None:
        self.count, self._stack = count, Stack(system, Lanes(np.float64, count, system.width))
        self._factor = LaneFactor(self._stack, elimination, TOGETHER)
        self._w, self._step = self._stack.lanes.zeros(2, TOGETHER, system.space.size, system.width)
        self.steps, self._good_enough = np.zeros(count, dtype=int), noise / MARGIN
        self._flaws = np.ones(count)
        """The share of an error that each lane's factor leaves, as far as that has shown."""

    def solve(self, K: Array, starts: Sequence[Start]) -> Iterator[tuple[Array, Flags]]:
        self._stack.load(K)
        self._factor.update()
        self._flaws[:] = 1
        for group in batched(starts, TOGETHER):
            for (right, guess), w, step in zip(group, self._w, self._step, strict=False):
                w[:] = guess[..., None]
                self._stack.defect(w, step, right)
            self._factor(self._step[: len(group)], self._step[: len(group)])
            for (right, _), w, step in zip(group, self._w, self._step, strict=False):
                yield w, self._refine(w, step, right)

    def _refine(self, w: Array, step: Array, right: Array) -> Flags:
        """From its first `step` on. A factor that has proved itself needs no second one."""
        stack, settled, before = self._stack, np.zeros(self.count, dtype=bool), None
        self.steps[:] = 0
        for _ in range(MOST_REFINEMENTS):
            w -= step
            self.steps += ~settled
            change, size = stack.sizes(step), stack.sizes(w)
            is_close = np.all(self._flaws * change <= self._good_enough * size, axis=0)
            if before is not None:
                shown = np.clip(ratio(change.max(axis=0), before), 1e-16, 1)
                self._flaws[~settled] = shown[~settled]
            before, settled = change.max(axis=0), is_close | _is_negligible(change, size)
            if settled.all():
                break
            stack.defect(w, step, right)
            self._factor(step, step)
            step[..., settled] = 0
        return settled


def _is_negligible(step: Array, w: Array) -> Flags:
    """A step of 1e-8 leaves an error of 1e-16, as the factor is wrong by about as much."""
    rounding = 1e-14 * w.max(axis=0)  # what u or p gets from the other
    return np.asarray(np.all(step <= 1e-8 * w + rounding, axis=0))
