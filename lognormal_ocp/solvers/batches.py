"""Fills the lanes with a batch of nodes, and finds another way for those that fail there.

A node's answer depends on that node alone, and not on those solved before or beside it. That
keeps runs on different numbers of ranks on the same nodes.
"""

from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from typing import Protocol

import numpy as np

from lognormal_ocp.errors import NumericalError
from lognormal_ocp.integrand import Array, Flags, Integers
from lognormal_ocp.solvers.failures import advice_on_memory
from lognormal_ocp.solvers.gmres import Gmres, Preconditioner
from lognormal_ocp.solvers.system import Assembly, RightSide, System, Unsolved

type Recipe = Callable[[System, Array], Preconditioner]
"""Makes a preconditioner from the entries of one node's K."""

FEW = 3
"""So many nodes are solved sooner one by one than in lanes that are mostly empty."""


class Engine(Protocol):
    """Solves the system of one node in each of `count` lanes."""

    count: int
    steps: Integers

    def load(self, K: Array) -> None:
        """Prepares for any number of right sides. K has a lane's entries in each column."""

    def solve(self, right: Array, guess: Array) -> tuple[Array, Flags]:
        """The solutions, and which converged."""


class Batches:
    def __init__(
        self,
        name: str,
        system: System,
        assembly: Assembly,
        k_mean: Array,
        engine: Callable[[int], Engine],
        fresh: Sequence[Recipe],
        lanes: int,
    ) -> None:
        """`engine` takes a count of lanes. A node that it fails gets each of `fresh` in turn."""
        self.name = name
        self._system, self._assembly, self._k_mean = system, assembly, k_mean
        self._engine, self._fresh, self._lanes = engine, fresh, lanes
        self._sides: tuple[RightSide, ...] = ()
        self._at_mean = np.empty(0)
        self.steps = self.refreshes = 0
        """How often the engine's inverse was needed, and how often a fresh one was made."""

    @advice_on_memory()
    def solve(self, k: Array, sides: tuple[RightSide, ...], /) -> Array:
        if sides != self._sides:
            liftings = np.array([each.lifting for each in sides])
            self._at_mean, self._sides = self._solve(self._k_mean[None], sides, liftings), sides
        if len(k) == 1 and not self._system.space.flagged(np.any(k != self._k_mean, axis=1)):
            return self._at_mean.copy()
        return self._solve(k, sides, self._at_mean[:, 0].swapaxes(1, 2))

    def _solve(self, k: Array, sides: tuple[RightSide, ...], guesses: Array) -> Array:
        solutions, start = np.empty((len(sides), len(k), *guesses[0].T.shape)), 0
        while start < len(k):
            engine = self._engine(self._lanes if len(k) - start > FEW else 1)
            count = min(engine.count, len(k) - start)
            # Spare lanes repeat the last node.
            rows = np.minimum(start + np.arange(engine.count), len(k) - 1)
            K = self._assembly(k[start : start + count] if count == engine.count else k[rows])
            engine.load(K)
            failed = np.empty((len(sides), count), dtype=bool)
            for number, (side, guess) in enumerate(zip(sides, guesses, strict=True)):
                w, converged = engine.solve(side.parts, guess)
                self.steps += int(engine.steps[:count].sum())
                solutions[number, start : start + count] = w.T[:count]
                failed[number] = ~converged[:count]
            for lane in np.flatnonzero(failed.any(axis=0)).tolist():
                row = start + lane
                solutions[:, row] = self._solve_afresh(row, K[:, [lane]], sides, guesses)
            start += count
        return solutions

    def _solve_afresh(
        self, row: int, K: Array, sides: tuple[RightSide, ...], guesses: Array
    ) -> Array:
        for recipe in self._fresh:
            self.refreshes += 1
            with suppress(NumericalError), closing(recipe(self._system, K[:, 0])) as fresh:
                engine, solutions = Gmres(self._system, fresh, np.float64, 1), []
                engine.load(K)
                for side, guess in zip(sides, guesses, strict=True):
                    w, converged = engine.solve(side.parts, guess)
                    if not converged[0]:
                        break
                    solutions.append(w[..., 0].T.copy())
                else:
                    return np.array(solutions)
        raise Unsolved(row, "GMRES did not converge, even with a fresh preconditioner")
