"""The interface through which the modes of an `Expansion` are evaluated.

A field needs sums sum_j y_j mode_j(x) at many points. The built-in sines, splines and lattice modes
compute such a sum far faster than its terms one by one, and subclass `Modes` to offer that. A
user's expansion has only a plain function j -> mode_j, which `as_modes` wraps so that `values.py`
and `memory.py` can treat both alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import sparse

from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.integrand import Array, Integers, Nodes
from lognormal_ocp.mesh.sites import Data, Sites
from lognormal_ocp.runtime.tasks import counted

GROUP_BYTES = 50_000_000
"""A table of modes is filled in groups of about this size, to limit the temporary memory.

A group has at least 8 and at most 64 modes, however. These numbers are heuristics.
"""
MODES_AT_A_TIME = 16
"""`sum_of_squares` evaluates this many modes together, as many as a solver has samples at once."""

type ModeSums = Callable[[Nodes], Array]
"""Maps sparse weights of the shape (rows, terms) to a new array of the shape (rows, points).

Each row of the result is the sum of the modes with the weights of that row.
"""


class Modes(ABC):
    """A family of `terms` continuous modes that can be summed quickly.

    An instance serves as the `mode` of an `Expansion`, since calling it with j returns mode j.
    """

    terms: int
    is_continuous = True
    """Tells callers that they need not search these modes for jumps, as they do a user's."""
    group_bytes = GROUP_BYTES
    """The size of the groups of modes that are evaluated together, for the estimate of memory."""
    drift = 0.0
    """The relative difference that rounding may cause between a solution with these modes and one
    with the modes of release 1.0. The store allows for it when it reuses solves of that release.
    """

    @abstractmethod
    def at(self, x: Array, /) -> ModeSums:
        """Returns a function that sums the modes at the points x, of the shape (3, n)."""

    @abstractmethod
    def bytes(self, points: int, /) -> float:
        """Estimates the memory of the modes themselves, plus what `at` takes for so many points."""

    def __call__(self, j: int) -> "Mode":
        return Mode(self, j)

    def at_sites(self, sites: Sites) -> ModeSums:
        """Does the same as `at`, for evaluation points on a mesh."""
        return self.at(sites.x)

    def all_at(self, x: Array) -> Array:
        """Returns the values of all modes at the points x, in the shape (terms, n)."""
        table = np.empty((self.terms, x.shape[1]))
        return fill_table(table, np.arange(self.terms), self.at(x), self.terms)

    def sum_of_squares(self, x: Array) -> Array:
        """Returns sum_j mode_j(x)^2 for each point, without storing the values of all modes."""
        sums, total = self.at(x), np.zeros(x.shape[1])
        for j in counted("summing the field's variance", range(0, self.terms, MODES_AT_A_TIME)):
            values = sums(unit_weights(np.arange(self.terms)[j : j + MODES_AT_A_TIME], self.terms))
            total += np.einsum("ij,ij->j", values, values)
        return total


@dataclass(frozen=True)
class Mode:
    """The mode number j of a family, as a function of x."""

    modes: Modes
    j: int
    may_jump = False
    """Marks this function as continuous, so that it is not searched for jumps."""

    def __call__(self, x: Array) -> Array:
        return np.asarray(self.modes.at(x)(unit_weights(np.array([self.j]), self.modes.terms))[0])


@dataclass(frozen=True)
class FunctionModes:
    """Sums the modes that a plain function of j returns, by evaluating them one by one.

    It offers `at_sites` but not `at`, since a mode in UFL has no value at coordinates alone.
    """

    mode: Callable[[int], Data]
    group_bytes = 0
    """No group of modes is evaluated together."""

    def bytes(self, points: int, /) -> float:
        return 0

    def at_sites(self, sites: Sites) -> ModeSums:
        """Returns a function that sums the modes at these evaluation points."""

        def sums(weights: Nodes) -> Array:
            values, by_mode = np.zeros((weights.shape[0], len(sites))), weights.tocsc()
            # Mode j has its stored weights from indptr[j] to indptr[j + 1]. Unused modes have none.
            for j in np.flatnonzero(np.diff(by_mode.indptr)).tolist():
                span = slice(*by_mode.indptr[j : j + 2])
                mode = sites.values(f"modes[{j}]", self.mode(j))
                for row, y in zip(by_mode.indices[span], by_mode.data[span], strict=True):
                    values[row] += y * mode
            return values

        return sums


def as_modes(field: Expansion) -> Modes | FunctionModes:
    """Returns the modes of an expansion as an object that can sum them."""
    return cast(Modes, field.mode) if hasattr(field.mode, "at_sites") else FunctionModes(field.mode)


def unit_weights(chosen: Integers, terms: int) -> Nodes:
    """Returns the `chosen` rows of the identity matrix. As weights, each selects one mode."""
    starts = np.arange(len(chosen) + 1)
    return sparse.csr_array((np.ones(len(chosen)), chosen, starts), (len(chosen), terms))


def fill_table(table: Array, chosen: Integers, sums: ModeSums, terms: int) -> Array:
    """Writes the values of the `chosen` modes into their rows of `table`, and returns the table."""
    step = min(max(GROUP_BYTES // (8 * table.shape[1] + 1), 8), 64)
    for start in counted("evaluating the field's modes", range(0, len(chosen), step)):
        group = chosen[start : start + step]
        table[group] = sums(unit_weights(group, terms))
    return table


def is_dense(weights: Nodes) -> bool:
    """Returns whether a dense matrix product is likely to be faster. The 20% are a heuristic."""
    return bool(weights.nnz > 0.2 * weights.shape[0] * weights.shape[1])
