"""Solves the systems of a batch of samples, and finds another way for those that fail.

`choice.py` builds this solver, and `pde/linear/optimality.py` calls it. The samples are solved
side by side, each in one *lane* of the SIMD vectors. A sample's answer depends on that sample
alone, and not on those solved before or beside it. That is why runs on different numbers of ranks
choose the same quadrature nodes.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from typing import Protocol

import numpy as np

from lognormal_ocp.errors import NumericalError
from lognormal_ocp.integrand import Array, Flags, Integers
from lognormal_ocp.solvers.failures import advice_on_memory
from lognormal_ocp.solvers.krylov.gmres import Gmres, Preconditioner
from lognormal_ocp.solvers.system import Assembly, RightAndGuess, RightSide, System, Unsolved

type PreconditionerMaker = Callable[[System, Array], Preconditioner]
"""Makes a preconditioner from the entries of one sample's stiffness matrix K."""

MAX_SOLVED_SINGLY = 3
"""Up to this many samples are solved one by one, which is faster than in mostly empty lanes."""


class BatchSolver(Protocol):
    """Solves the system of one sample in each lane. `Gmres` and `BatchedLU` are the two kinds."""

    count: int
    """The number of lanes."""
    steps: Integers
    """The steps that each lane took for the last right side."""

    def solve(self, K: Array, starts: Sequence[RightAndGuess]) -> Iterator[tuple[Array, Flags]]:
        """Yields, for each right side, the solutions and a flag for each lane that converged.

        K has the shape (entries, lanes). The solutions have the shape (n, components, lanes), and
        are overwritten when the next ones are asked for.
        """


class FallbackSolver:
    """Solves any number of samples with a batch solver, and retries alone each one that fails.

    Args:
        name: The solver's name, as results report it.
        system: All of the system but the entries of K.
        assembly: Computes the entries of K from the coefficient k.
        k_mean: The coefficient at y = 0. The solution there is every sample's first guess.
        batch_solver: Returns the batch solver for a given number of lanes.
        fallbacks: The preconditioners that are made in turn for a sample that has failed.
        lanes: The number of samples that are solved side by side.

    Attributes:
        steps: The batch solver's steps so far, summed over the samples.
        refreshes: The number of fallback preconditioners that were made so far.
    """

    def __init__(
        self,
        name: str,
        system: System,
        assembly: Assembly,
        k_mean: Array,
        batch_solver: Callable[[int], BatchSolver],
        fallbacks: Sequence[PreconditionerMaker],
        lanes: int,
    ) -> None:
        self.name = name
        self._system, self._assembly, self._k_mean = system, assembly, k_mean
        self._batch_solver, self._fallbacks, self._lanes = batch_solver, fallbacks, lanes
        self._sides: tuple[RightSide, ...] = ()
        self._at_mean = np.empty(0)
        self.steps = self.fallbacks_made = 0

    @advice_on_memory()
    def solve(self, k: Array, sides: tuple[RightSide, ...], /) -> Array:
        """Returns the solutions for each row of k, in the shape (sides, samples, components, n)."""
        if sides != self._sides:
            starts = [(side.parts, side.lifting) for side in sides]
            self._at_mean, self._sides = self._solve(self._k_mean[None], starts), sides
        if len(k) == 1 and not self._system.space.flagged(np.any(k != self._k_mean, axis=1)):
            return self._at_mean.copy()
        return self._solve(k, [(s.parts, self._at_mean[n, 0].T) for n, s in enumerate(sides)])

    def _solve(self, k: Array, starts: list[RightAndGuess]) -> Array:
        solutions, first = np.empty((len(starts), len(k), *starts[0][0].T.shape)), 0
        while first < len(k):
            solver = self._batch_solver(self._lanes if len(k) - first > MAX_SOLVED_SINGLY else 1)
            count = min(solver.count, len(k) - first)
            # Spare lanes repeat the last sample.
            rows = np.minimum(first + np.arange(solver.count), len(k) - 1)
            K = self._assembly(k[first : first + count] if count == solver.count else k[rows])
            failed = np.zeros(count, dtype=bool)
            for side, (w, converged) in enumerate(solver.solve(K, starts)):
                self.steps += int(solver.steps[:count].sum())
                solutions[side, first : first + count] = w.T[:count]
                failed |= ~converged[:count]
            for lane in np.flatnonzero(failed).tolist():
                solutions[:, first + lane] = self._solve_alone(first + lane, K[:, [lane]], starts)
            first += count
        return solutions

    def _solve_alone(self, row: int, K: Array, starts: list[RightAndGuess]) -> Array:
        """Solves one sample by GMRES in double precision, with a preconditioner made for it."""
        for make in self._fallbacks:
            self.fallbacks_made += 1
            with suppress(NumericalError), closing(make(self._system, K[:, 0])) as fresh:
                solutions = []
                for w, converged in Gmres(self._system, fresh, np.float64, 1).solve(K, starts):
                    if not converged[0]:
                        break
                    solutions.append(w[..., 0].T.copy())
                else:
                    return np.array(solutions)
        raise Unsolved(row, "GMRES did not converge, even with a fresh preconditioner")
