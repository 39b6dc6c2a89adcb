"""Modes that cost less when they are evaluated together than one by one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array, Integers, Nodes
from lognormal_ocp.runtime.tasks import counted

EVALUATING = "evaluating the field's modes"
GROUP_BYTES = 50_000_000
"""About so much of a table is evaluated at a time."""

type Sums = Callable[[Nodes], Array]
"""Takes rows of weights, one for each mode, and gives a new array with each row's sum of modes."""


class Modes(ABC):
    """Serves as the `mode` of an `Expansion`. The modes are continuous functions of x."""

    terms: int
    drift = 0.0
    """How far rounding may have moved a solution from that with the modes of release 1.0."""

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
        table = np.empty((self.terms, x.shape[1]))
        return fill(table, np.arange(self.terms), self.at(x), self.terms)


@dataclass(frozen=True)
class Mode:
    modes: Modes
    j: int
    may_jump = False

    def __call__(self, x: Array) -> Array:
        return np.asarray(self.modes.at(x)(picking(np.array([self.j]), self.modes.terms))[0])


def picking(chosen: Integers, terms: int) -> Nodes:
    """The weights whose sums are the `chosen` modes themselves."""
    starts = np.arange(len(chosen) + 1)
    return sparse.csr_array((np.ones(len(chosen)), chosen, starts), (len(chosen), terms))


def fill(table: Array, chosen: Integers, sums: Sums, terms: int) -> Array:
    """Writes the `chosen` modes into their rows, a group at a time."""
    step = min(max(GROUP_BYTES // (8 * table.shape[1] + 1), 8), 64)
    for start in counted(EVALUATING, range(0, len(chosen), step)):
        group = chosen[start : start + step]
        table[group] = sums(picking(group, terms))
    return table


def is_dense(weights: Nodes) -> bool:
    """Whether a product with them is quicker as a full matrix."""
    return bool(weights.nnz > 0.2 * weights.shape[0] * weights.shape[1])
