"""Modes that cost less when they are evaluated together than one by one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array, Integers, Nodes
from lognormal_ocp.mesh.sites import Data
from lognormal_ocp.waiting import counted

EVALUATING = "evaluating the field's modes"
GROUP_BYTES = 50_000_000
"""About so much of a table is evaluated at a time."""

type Sums = Callable[[Nodes], Array]
"""Takes rows of weights, one for each mode, and gives a new array with each row's sum of modes."""


class Modes(ABC):
    """Serves as the `mode` of an `Expansion`. The modes are continuous functions of x."""

    terms: int

    @abstractmethod
    def at(self, x: Array, /) -> Sums:
        """Prepares for points of the shape (3, n)."""

    @abstractmethod
    def bytes(self, points: int, /) -> float:
        """Roughly, the memory that the modes hold, and that `at` takes for so many points."""

    def __call__(self, j: int) -> "Mode":
        return Mode(self, j)

    def all_at(self, x: Array) -> Array:
        """A row for each mode."""
        return ModeTable(self, x, self.terms).rows

    def picking(self, chosen: Integers) -> Nodes:
        """The weights whose sums are the `chosen` modes themselves."""
        starts = np.arange(len(chosen) + 1)
        return sparse.csr_array((np.ones(len(chosen)), chosen, starts), (len(chosen), self.terms))


@dataclass(frozen=True)
class Mode:
    modes: Modes
    j: int
    may_jump = False

    def __call__(self, x: Array) -> Array:
        return np.asarray(self.modes.at(x)(self.modes.picking(np.array([self.j])))[0])


class OneByOne(Modes):
    """Any `mode` of an `Expansion` that gives numbers or continuous functions of x."""

    def __init__(self, mode: Callable[[int], Data], terms: int) -> None:
        self._mode, self.terms = mode, terms

    def at(self, x: Array, /) -> Sums:
        def sums(weights: Nodes) -> Array:
            active = np.unique(weights.indices)
            modes = np.empty((len(active), x.shape[1]))
            for row, mode in zip(modes, map(self._mode, active.tolist()), strict=True):
                row[:] = mode(x) if callable(mode) else mode
            return np.asarray(weights[:, active] @ modes)

        return sums

    def bytes(self, points: int, /) -> float:
        return 0


class ModeTable:
    """Sums of modes at fixed points. The first modes, for which there is `room`, are kept."""

    def __init__(self, modes: Modes, x: Array, room: int) -> None:
        self._modes, self._sums, self._shape = modes, modes.at(x), (room, x.shape[1])

    def __call__(self, weights: Nodes) -> Array:
        room, points = self._shape
        if not weights.nnz:
            return np.zeros((weights.shape[0], points))
        first = weights if room == self._modes.terms else weights[:, :room]
        values = (first.toarray() if is_dense(first) else first) @ self.rows
        if first.nnz < weights.nnz:
            rest = weights.copy()
            rest.data[rest.indices < room] = 0
            rest.eliminate_zeros()
            values += self._sums(rest)
        return np.asarray(values)

    @cached_property
    def rows(self) -> Array:
        room, points = self._shape
        table, step = np.empty(self._shape), min(max(GROUP_BYTES // (8 * points + 1), 8), 64)
        for start in counted(EVALUATING, range(0, room, step)):
            chosen = np.arange(start, min(start + step, room))
            table[chosen] = self._sums(self._modes.picking(chosen))
        return table


def is_dense(weights: Nodes) -> bool:
    """Whether a product with them is quicker as a full matrix."""
    return bool(weights.nnz > 0.2 * weights.shape[0] * weights.shape[1])
