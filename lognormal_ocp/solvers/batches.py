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

    def solve(self, K: Array, right: Array, guess: Array) -> tuple[Array, Flags]: ...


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
        self._start: tuple[RightSide, Array] | None = None
        self.steps = self.refreshes = 0
        """How often the engine's inverse was needed, and how often a fresh one was made."""

    @advice_on_memory()
    def solve(self, k: Array, data: RightSide, /) -> Array:
        if self._start is None or self._start[0] is not data:
            self._start = data, self._solve(self._k_mean[None], data.parts, data.lifting)[0].T
        at_mean = self._start[1]
        if len(k) == 1 and not self._system.space.flagged(np.any(k != self._k_mean, axis=1)):
            return at_mean.T[None].copy()
        return self._solve(k, data.parts, at_mean)

    def _solve(self, k: Array, right: Array, guess: Array) -> Array:
        solutions, start = np.empty((len(k), *guess.T.shape)), 0
        while start < len(k):
            engine = self._engine(self._lanes if len(k) - start > FEW else 1)
            count = min(engine.count, len(k) - start)
            # Spare lanes repeat the last node.
            rows = np.minimum(start + np.arange(engine.count), len(k) - 1)
            K = self._assembly(k[start : start + count] if count == engine.count else k[rows])
            w, converged = engine.solve(K, right, guess)
            self.steps += int(engine.steps[:count].sum())
            solutions[start : start + count] = w.T[:count]
            for lane in np.flatnonzero(~converged[:count]).tolist():
                solutions[start + lane] = self._solve_afresh(
                    start + lane, K[:, [lane]], right, guess
                )
            start += count
        return solutions

    def _solve_afresh(self, row: int, K: Array, right: Array, guess: Array) -> Array:
        for recipe in self._fresh:
            self.refreshes += 1
            with suppress(NumericalError), closing(recipe(self._system, K[:, 0])) as fresh:
                w, converged = Gmres(self._system, fresh, np.float64, 1).solve(K, right, guess)
                if converged[0]:
                    return w[..., 0].T
        raise Unsolved(row, "GMRES did not converge, even with a fresh preconditioner")
