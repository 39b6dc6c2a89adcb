"""Indicators: which indices to solve next.

A batch depends on the values so far, and never on the budget or on the number of ranks. So all
rank counts agree, and a longer run repeats a shorter one node for node.
"""

import heapq
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.quadrature.indices import ROOT, Index, IndexSet, levels, unit
from lognormal_ocp.quadrature.sparse.estimation.checked import Checked
from lognormal_ocp.quadrature.sparse.estimation.profits import Goal, Profits
from lognormal_ocp.quadrature.sparse.surpluses import NOISE_MARGIN, Surpluses

GROWTH = 0.1
"""A batch's size, as a share of the solves so far."""
FIRST_DIMENSIONS = 4
"""So many are opened before there is anything to forecast from."""
WORTHY = 1e3
"""A short margin is not worth emptying: below the best profit over this, children come first."""
IDLE, IDLE_AFTER_A_MISS = 1e12, 100
"""See `Profits.hidden`. Only exact zeros count, until the witnesses ask for more."""
FILLERS = 50
"""The candidates that are tried for what is left of a batch."""


class Indicator(ABC):
    def __init__(self, surpluses: Surpluses) -> None:
        self._surpluses, self._grid = surpluses, surpluses.grid
        self.chosen = [ROOT]
        """The paper's Lambda, in order."""

    @abstractmethod
    def next_batch(self, errors: Callable[[], Checked], room: int) -> list[Index]:
        """Admissible indices, best first; at most `room` join `chosen`. Empty if none is left."""

    def _batch_size(self) -> int:
        """A multiple of 32 after the start, which fills the solver's blocks of 16 on two ranks."""
        solves = self._surpluses.solves
        return 16 if solves < 64 else 32 * math.ceil(GROWTH * solves / 32)


class Predicted(Indicator):
    """Solves the neighbours with the largest predicted profit, and keeps them."""

    def next_batch(self, errors: Callable[[], Checked], room: int) -> list[Index]:
        if len(self.chosen) == 1:
            batch = [unit(j) for j in self._surpluses.leading[:FIRST_DIMENSIONS].tolist()]
        else:
            batch = self._best(errors())
        self.chosen += batch[:room]
        return batch[:room]

    def _best(self, errors: Checked) -> list[Index]:
        profits = errors.forecast.profits
        if not len(profits.costs):
            return []
        # Rounded, so that noise in the last digits does not break ties.
        merit = np.round(np.log(profits.predicted() + 1e-300), 2)
        plain = np.round(profits.plainness(), 9)
        by_merit = np.lexsort((plain, -merit))
        worthy = by_merit[merit[by_merit] >= merit.max() - math.log(WORTHY)]
        batch = _fill(worthy, profits.costs, self._batch_size())
        missed = errors.unexplained.any() or (errors.miss > errors.forecast.of_chaos).any()
        batch += self._hidden(profits, plain, IDLE_AFTER_A_MISS if missed else IDLE)
        if errors.unexplained.any():
            batch += _fill(np.argsort(plain, stable=True), profits.costs, self._batch_size())
        return [profits.index(candidate) for candidate in dict.fromkeys(batch)]

    def _hidden(self, profits: Profits, plain: Array, idle: float) -> list[int]:
        if not (hidden := profits.hidden(idle)).any():
            return []
        order = np.lexsort((plain, -np.round(np.log(hidden + 1e-300), 2)))
        # Only what promises more than any forecast, or the forecasts would do.
        best = profits.of_energies.rows[profits.table.open_rows].max(initial=0)
        order = order[(hidden * profits.costs)[order] > best]
        return _fill(order, profits.costs, self._batch_size()) if len(order) else []


def _fill(order: Integers, costs: Integers, size: int) -> list[int]:
    """The leading candidates, and then the first of the rest that still fit into `size` solves."""
    taken = order[: max(1, np.searchsorted(np.cumsum(costs[order]), size, side="right"))].tolist()
    left = size - costs[taken].sum()
    for candidate in order[len(taken) : len(taken) + FILLERS].tolist():
        if costs[candidate] <= left:
            taken.append(candidate)
            left -= costs[candidate]
    return list(taken)


class ReducedNeighbours(Indicator):
    """Algorithm 1's Lambda and a queue of its reduced forward neighbours.

    These reach only one dimension past those in Lambda.
    """

    def __init__(self, surpluses: Surpluses) -> None:
        super().__init__(surpluses)
        self._members = IndexSet()
        self._queue: list[tuple[float, Index]] = []

    def _choose_first(self) -> list[Index]:
        """Moves the head of the queue to Lambda; returns the indices that become neighbours."""
        index = heapq.heappop(self._queue)[1]
        self.chosen.append(index)
        new = self._members.admit(index, self._grid.dim)
        return [each for each in new if max(levels(each)) <= self._grid.family.top_level]


class APriori(ReducedNeighbours):
    """Takes the neighbour with the smallest b_nu (r = 2), and solves only those that it takes."""

    def __init__(self, surpluses: Surpluses, rho: Sequence[float] | None) -> None:
        super().__init__(surpluses)
        dim = surpluses.grid.dim
        self._rho = (
            default_rho(dim, surpluses.traits.sizes) if rho is None else np.array(rho, float)
        )
        if len(self._rho) != dim:
            raise InputError(f"rho: needs one weight per parameter, {dim}, not {len(self._rho)}")
        self._queue = [(0.0, unit(0))]

    def log_b(self, index: Index) -> float:
        return sum(
            math.log(sum(math.comb(level, k) * self._rho[j] ** (2 * k) for k in range(3)))
            for j, level in index
        )

    def next_batch(self, errors: Callable[[], Checked], room: int) -> list[Index]:
        first, spent = len(self.chosen), 0
        while self._queue and spent < self._batch_size() and len(self.chosen) - first < room:
            for index in self._choose_first():
                heapq.heappush(self._queue, (self.log_b(index), index))
            spent += self._grid.cost(self.chosen[-1])
        return self.chosen[first:]


class APosteriori(ReducedNeighbours):
    """Solves all neighbours, and takes the one with the largest contribution."""

    def __init__(self, surpluses: Surpluses, goal: Goal) -> None:
        super().__init__(surpluses)
        self._goal, self._unrated = goal, [unit(0)]

    def next_batch(self, errors: Callable[[], Checked], room: int) -> list[Index]:
        if len(self._grid.numbers) == 1:
            return self._unrated
        first, size = len(self.chosen), self._surpluses.size
        for index in self._unrated:
            heapq.heappush(self._queue, (self._rank(index, np.where(size > 0, size, 1)), index))
        self._unrated = []
        while self._queue and not self._unrated and len(self.chosen) - first < room:
            self._unrated = self._choose_first()
        return self._unrated

    def _rank(self, index: Index, size: Array) -> float:
        surpluses, number = self._surpluses, self._grid.numbers[index]
        shift, energy = (
            surpluses.layout.norms(surpluses.shifts.array[number]),
            surpluses.energies.array[number],
        )
        gain = np.max((shift if self._goal == "moments" else np.sqrt(energy)) / size)
        # Below the noise all are equal, and low orders go first, so that none is starved.
        is_noise = gain <= NOISE_MARGIN * surpluses.traits.noise
        return sum(levels(index)) if is_noise else -float(f"{gain:.3e}")


def default_rho(dim: int, sizes: Array | None) -> Array:
    """rho_j = 1 / (j size_j), the paper's j^(decay - 1); and j where sizes are unknown."""
    position = np.arange(1.0, dim + 1)
    if sizes is None or not sizes.any():
        return position
    # A small mode must not hide the larger ones behind it, as dimensions open in order.
    envelope = np.maximum.accumulate(sizes[::-1])[::-1] / sizes.max()
    return np.asarray(np.maximum(1 / (position * np.maximum(envelope, 1e-30)), 1))
