"""Fills the lanes with a batch of nodes, and finds another way for those that fail there.

A node's answer depends on that node alone, and not on those solved before or beside it. That
keeps runs on different numbers of ranks on the same nodes.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import takewhile
from typing import Protocol

import numpy as np

from lognormal_ocp.errors import NumericalError
from lognormal_ocp.integrand import Array, Flags, Integers
from lognormal_ocp.solvers.failures import advice_on_memory
from lognormal_ocp.solvers.krylov.gmres import Gmres, Preconditioner
from lognormal_ocp.solvers.system import Assembly, RightSide, Start, System, Unsolved

type Recipe = Callable[[System, Array], Preconditioner]
"""Makes a preconditioner from the entries of one node's K."""

FEW = 3
"""So many nodes are solved sooner one by one than in lanes that are mostly empty."""


class Engine(Protocol):
    """Solves the system of one node in each of `count` lanes."""

    count: int
    steps: Integers

    def solve(self, K: Array, starts: Sequence[Start]) -> Iterator[tuple[Array, Flags]]:
        """For each start in turn: its solutions, until the next is asked for, and which converged.

        K has a lane's entries in each column.
        """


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
            starts = [(each.parts, each.lifting) for each in sides]
            self._at_mean, self._sides = self._solve(self._k_mean[None], starts), sides
        if len(k) == 1 and not self._system.space.flagged(np.any(k != self._k_mean, axis=1)):
            return self._at_mean.copy()
        return self._solve(k, [(s.parts, self._at_mean[n, 0].T) for n, s in enumerate(sides)])

    def _solve(self, k: Array, starts: list[Start]) -> Array:
        solutions, first = np.empty((len(starts), len(k), *starts[0][0].T.shape)), 0
        while first < len(k):
            engine = self._engine(self._lanes if len(k) - first > FEW else 1)
            count = min(engine.count, len(k) - first)
            # Spare lanes repeat the last node.
            rows = np.minimum(first + np.arange(engine.count), len(k) - 1)
            K = self._assembly(k[first : first + count] if count == engine.count else k[rows])
            failed = np.zeros(count, dtype=bool)
            for side, (w, converged) in enumerate(engine.solve(K, starts)):
                self.steps += int(engine.steps[:count].sum())
                solutions[side, first : first + count] = w.T[:count]
                failed |= ~converged[:count]
            for lane in np.flatnonzero(failed).tolist():
                solutions[:, first + lane] = self._solve_afresh(first + lane, K[:, [lane]], starts)
            first += count
        return solutions

    def _solve_afresh(self, row: int, K: Array, starts: list[Start]) -> Array:
        for recipe in self._fresh:
            self.refreshes += 1
            with suppress(NumericalError), closing(recipe(self._system, K[:, 0])) as fresh:
                each = Gmres(self._system, fresh, np.float64, 1).solve(K, starts)
                solutions = [w[..., 0].T.copy() for w, _ in takewhile(lambda e: e[1][0], each)]
                if len(solutions) == len(starts):
                    return np.array(solutions)
        raise Unsolved(row, "GMRES did not converge, even with a fresh preconditioner")
