"""Solves the systems of a batch of samples, and finds another way for those that fail.

`choice.py` builds this solver, and `pde/linear/optimality.py` calls it. The samples are solved
side by side, each in one *lane* of the SIMD vectors. A sample's answer depends on that sample
alone, and not on those solved before or beside it. That is why runs on different numbers of ranks
choose the same quadrature nodes.

The coefficients k have the shape (samples, points), with the values at the points where the
stiffness matrix K is assembled. A solution has n degrees of freedom on this rank, each with one
*component*, the state, or two with the adjoint.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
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
"""If at most this many samples are left, they are solved singly, and not in mostly empty lanes."""


class BatchSolver(Protocol):
    """Solves the system of one sample in each lane. `Gmres` and `BatchedLU` are the two kinds."""

    count: int
    """The number of lanes."""
    steps: Integers
    """The steps that each lane took for the last right side."""

    def solve(self, K: Array, starts: Sequence[RightAndGuess]) -> Iterator[tuple[Array, Flags]]:
        """Yields, for each right side, the solutions and a flag for each lane that converged.

        K has the shape (entries, lanes). Each of the `starts` is a right side and a first guess,
        both (n, components). The solutions have the shape (n, components, lanes), and are
        overwritten when the next ones are asked for.
        """


@dataclass(eq=False, repr=False)
class FallbackSolver:
    """Solves any number of samples with a batch solver, and retries alone each one that fails."""

    name: str
    """The solver's name, as results report it."""
    system: System
    """All of the system but the entries of K."""
    assembly: Assembly
    """Computes the entries of K, as (entries, samples), from the coefficients k."""
    k_mean: Array
    """The coefficient at y = 0, as (points,). The solution there is every sample's first guess."""
    batch_solver: Callable[[int], BatchSolver]
    """Returns the batch solver for a given number of lanes."""
    fallbacks: Sequence[PreconditionerMaker]
    """The preconditioners that are made in turn for a sample that has failed."""
    lanes: int
    """The number of samples that are solved side by side."""
    steps: int = 0
    """The batch solver's steps so far, summed over the samples and the right sides."""
    fallbacks_made: int = 0
    """The number of fallback preconditioners that were made so far."""
    _sides: tuple[RightSide, ...] = ()
    _at_mean: Array = field(init=False)
    """The solutions for `k_mean` and the latest `_sides`, as (sides, 1, components, n)."""

    @advice_on_memory()
    def solve(self, k: Array, sides: tuple[RightSide, ...], /) -> Array:
        """Returns the solutions for each row of k, in the shape (sides, samples, components, n).

        A side's `parts` are this rank's part of the right side. Its `lifting` has the Dirichlet
        values, and is the first guess at y = 0. It raises `Unsolved` if all fallbacks fail too.
        """
        if sides != self._sides:
            starts = [(side.parts, side.lifting) for side in sides]
            self._at_mean, self._sides = self._solve(self.k_mean[None], starts), sides
        # The sample y = 0 is solved already. `flagged` is empty if k differs on no rank.
        if len(k) == 1 and not self.system.space.flagged(np.any(k != self.k_mean, axis=1)):
            return self._at_mean.copy()
        return self._solve(k, [(s.parts, self._at_mean[i, 0].T) for i, s in enumerate(sides)])

    def _solve(self, k: Array, starts: list[RightAndGuess]) -> Array:
        """Does the work of `solve` for these right sides and first guesses."""
        solutions, first = np.empty((len(starts), len(k), *starts[0][0].T.shape)), 0
        while first < len(k):
            solver = self.batch_solver(self.lanes if len(k) - first > MAX_SOLVED_SINGLY else 1)
            count = min(solver.count, len(k) - first)
            # Spare lanes repeat the last sample.
            rows = np.minimum(first + np.arange(solver.count), len(k) - 1)
            K = self.assembly(k[first : first + count] if count == solver.count else k[rows])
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
        """Solves one sample by GMRES in double precision, with a preconditioner made for it.

        K has the shape (entries, 1), and the result has the shape (sides, components, n).
        """
        for make in self.fallbacks:
            self.fallbacks_made += 1
            with suppress(NumericalError), closing(make(self.system, K[:, 0])) as fresh:
                solutions = []
                for w, converged in Gmres(self.system, fresh, np.float64, 1).solve(K, starts):
                    if not converged[0]:
                        break
                    solutions.append(w[..., 0].T.copy())
                else:
                    return np.array(solutions)
        raise Unsolved(row, "GMRES did not converge, even with a fresh preconditioner")
