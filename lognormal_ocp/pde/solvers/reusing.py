"""The fast path for 2D and 3D: the system at y = 0, prepared once, preconditions all nodes.

A node's answer depends on that node alone, and not on those solved before or beside it. That
keeps runs on different numbers of ranks on the same nodes.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array
from lognormal_ocp.pde.forms import Load
from lognormal_ocp.pde.solvers.gmres import Iteration, gmres
from lognormal_ocp.pde.solvers.preconditioners import Preconditioner
from lognormal_ocp.pde.solvers.system import System, Unsolved

type Recipe = Callable[[System, sparse.csr_array], Preconditioner]

TOLERANCE = 2e-12


class Reusing:
    noise = TOLERANCE

    def __init__(self, system: System, k_mean: Array, recipes: Sequence[Recipe], block: int) -> None:
        """The first recipe makes the shared preconditioner; all are tried on a node that it fails."""
        self._system, self._recipes, self.block = system, recipes, block
        self._mean = system.stiffness.values(k_mean[None])[0]
        self._shared = recipes[0](system, system.stiffness.matrix(self._mean))
        self._coupling = system.space.accumulate(system.upper.diagonal())
        self._coupling *= system.space.accumulate(system.lower.diagonal())
        self._mean_diagonal = self._diagonal(self._mean)
        self._start: tuple[Load, Array, Array] | None = None
        self.steps = self.refreshes = 0
        """How often a preconditioner was applied, and how often a fresh one was made."""

    def solve(self, k: Array, load: Load) -> Array:
        system = self._system
        if self._start is None or self._start[0] is not load:
            right = system.constrained(system.right_side(load))
            self._start = load, right, self._solve(self._mean[None], right, system.lifting(load))[0]
        return system.unscaled(self._solve(system.stiffness.values(k), *self._start[1:]))

    def _solve(self, values: Array, right: Array, guess: Array) -> Array:
        # K(y) is close to S K(0) S with S = sqrt(k(y) / k(0)): exactly so for the finest waves.
        scales = np.sqrt(self._mean_diagonal / self._diagonal(values))[:, None]
        solutions = self._iterate(self._shared, values, scales, right, guess)
        for row, entries in enumerate(values):
            for recipe in self._recipes:
                if solutions[row] is None:
                    self.refreshes += 1
                    K, unscaled = self._system.stiffness.matrix(entries), np.ones((1, 1, 1))
                    with closing(recipe(self._system, K)) as fresh:
                        solutions[row] = self._iterate(fresh, entries[None], unscaled, right, guess)[0]
            if solutions[row] is None:
                raise Unsolved(row, "GMRES did not converge, even with a fresh preconditioner")
        return np.array(solutions)

    def _iterate(
        self, inverse: Preconditioner, values: Array, scales: Array, right: Array, guess: Array
    ) -> list[Array | None]:
        system = self._system
        running: dict[int, Iteration] = {}
        for row, entries in enumerate(values):
            product = partial(system.product, system.stiffness.matrix(entries))
            running[row] = gmres(system.space, product, right, guess, TOLERANCE, inverse.steps)
        waiting = {row: next(iteration) for row, iteration in running.items()}
        solutions: list[Array | None] = [None] * len(values)
        while waiting:
            self.steps += len(waiting)
            answers = inverse(np.array([scales[row] * each for row, each in waiting.items()]))
            for row, answer in zip(list(waiting), answers, strict=True):
                try:
                    waiting[row] = running[row].send(scales[row] * answer)
                except StopIteration as end:
                    solutions[row] = end.value
                    del waiting[row]
        return solutions

    def _diagonal(self, values: Array) -> Array:
        """The size of each diagonal 2 x 2 block; where the mass dominates, k hardly changes it."""
        diagonal = self._system.space.accumulate(values[..., self._system.stiffness.diagonal])
        return np.sqrt(diagonal**2 + self._coupling) + 1e-300
