"""The fast path for 2D and 3D: the system at y = 0, prepared once, preconditions all nodes.

A node's answer depends on that node alone, and not on those solved before or beside it. That
keeps runs on different numbers of ranks on the same nodes.
"""

from collections.abc import Callable, Sequence
from contextlib import closing, suppress

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import NumericalError
from lognormal_ocp.integrand import Array
from lognormal_ocp.solvers.failures import advice_on_memory
from lognormal_ocp.solvers.gmres import TOLERANCE, Gmres
from lognormal_ocp.solvers.preconditioners import Preconditioner
from lognormal_ocp.solvers.system import RightSide, System, Unsolved

type Recipes = Sequence[Callable[[System, sparse.csr_array], Preconditioner]]

FEW = 3
"""So many nodes are solved sooner one by one than in a block that is mostly empty."""
AT_ONCE = 10
"""The steps in which a sound factor solves its own system: a few for each cycle."""


class Reusing:
    noise = TOLERANCE

    def __init__(
        self, system: System, k_mean: Array, shared: Recipes, fresh: Recipes, block: int
    ) -> None:
        """Shares the first of `shared` that works; a node that it fails gets each of `fresh`."""
        self._system, self._fresh, self.block, self._k_mean = system, fresh, block, k_mean
        self._mean = system.stiffness.values(k_mean[None])
        masses = [system.space.accumulate(m.diagonal()) for m in (system.upper, system.lower)]
        self._coupling = (masses[0] * masses[1])[:, None]
        self._mean_diagonal = self._diagonal(self._mean)
        self._single = self._first_that_works(shared)
        self._many = Gmres(system, self._single.inverse, block) if block > 1 else self._single
        self._start: tuple[RightSide, Array, Array] | None = None
        self.steps = self.refreshes = 0
        """How often the shared preconditioner was needed, and how often a fresh one was made."""

    @advice_on_memory()
    def solve(self, k: Array, data: RightSide, /) -> Array:
        if self._start is None or self._start[0] is not data:
            right = self._system.constrained(data.parts.T)
            at_mean = self._solve(self._single, self._k_mean[None], right, data.lifting.T)
            self._start = data, right, at_mean[0].T
        _, right, at_mean = self._start
        if len(k) == 1 and not self._system.space.flagged(np.any(k != self._k_mean, axis=1)):
            return at_mean.T[None].copy()
        if len(k) > FEW:
            return self._solve(self._many, k, right, at_mean)
        alone = [self._solve(self._single, k[[i]], right, at_mean, i) for i in range(len(k))]
        return np.concatenate(alone)

    def _solve(self, gmres: Gmres, k: Array, right: Array, guess: Array, first: int = 0) -> Array:
        count = len(k)
        values = self._system.stiffness.values(k[np.minimum(np.arange(gmres.count), count - 1)])
        # K(y) is close to S K(0) S with S = sqrt(k(y) / k(0)): exactly so for the finest waves.
        scales = np.sqrt(self._mean_diagonal / self._diagonal(values))
        w, converged = gmres.solve(values, scales, right, guess)
        self.steps += int(gmres.steps[:count].sum())
        solutions = w.T[:count].copy()
        for row in np.flatnonzero(~converged[:count]).tolist():
            solutions[row] = self._solve_afresh(first + row, values[:, [row]], right, guess)
        return solutions

    def _solve_afresh(self, row: int, values: Array, right: Array, guess: Array) -> Array:
        K = self._system.stiffness.matrix(values[:, 0])
        for recipe in self._fresh:
            self.refreshes += 1
            with suppress(NumericalError), closing(recipe(self._system, K)) as fresh:
                gmres = Gmres(self._system, fresh, 1)
                w, converged = gmres.solve(values, np.ones((len(right), 1)), right, guess)
                if converged[0]:
                    return w[..., 0].T
        raise Unsolved(row, "GMRES did not converge, even with a fresh preconditioner")

    def _first_that_works(self, recipes: Recipes) -> Gmres:
        """A factor works if it solves its own system at once; single precision may not."""
        system, K = self._system, self._system.stiffness.matrix(self._mean[:, 0])
        right = system.constrained(np.transpose([system.volumes] * 2))
        for recipe in recipes[:-1]:
            with suppress(RuntimeError, np.linalg.LinAlgError):
                gmres = Gmres(system, recipe(system, K), 1)
                _, converged = gmres.solve(self._mean, np.ones((len(right), 1)), right, 0 * right)
                if converged[0] and gmres.steps[0] <= AT_ONCE:
                    return gmres
        return Gmres(system, recipes[-1](system, K), 1)

    def _diagonal(self, values: Array) -> Array:
        """The size of each diagonal 2 x 2 block; where the mass dominates, k hardly changes it."""
        diagonal = self._system.space.accumulate(values[self._system.stiffness.diagonal])
        return np.asarray(np.sqrt(diagonal**2 + self._coupling) + 1e-300)
