"""Indicators: which indices to solve next.

A batch depends on the values so far, and never on the budget or on the number of ranks. So all
rank counts agree, and a longer run repeats a shorter one node for node.
"""

import heapq
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.quadrature.indices import ROOT, Index, IndexSet, unit
from lognormal_ocp.quadrature.ledger import Ledger
from lognormal_ocp.quadrature.outlook import Goal, Outlook

GROWTH = 0.1
"""A batch's size, as a share of the solves so far."""


class Indicator(Protocol):
    chosen: list[Index]
    """The paper's Lambda, in order."""

    def next_batch(self, outlook: Callable[[], Outlook], room: int) -> list[Index]:
        """Admissible indices, best first; at most `room` join `chosen`. Empty if none is left."""


def batch_size(ledger: Ledger) -> int:
    """A multiple of 32 after the start, which fills the solver's blocks of 16 on two ranks."""
    solves = ledger.grid.size
    return 16 if solves < 64 else 32 * math.ceil(GROWTH * solves / 32)


class Predicted:
    """Solves the neighbours with the largest predicted contribution per solve, and keeps them."""

    def __init__(self, ledger: Ledger) -> None:
        self.chosen = [ROOT]
        self._ledger = ledger

    def next_batch(self, outlook: Callable[[], Outlook], room: int) -> list[Index]:
        if len(self.chosen) == 1:
            batch = [unit(j) for j in self._ledger.leading[:4].tolist()]
        else:
            batch = self._best(outlook())
        self.chosen += batch[:room]
        return batch[:room]

    def _best(self, outlook: Outlook) -> list[Index]:
        if not len(outlook.costs):
            return []
        # Rounded, so that noise in the last digits does not break ties.
        merit = np.round(np.log(outlook.promise / outlook.costs + 1e-300), 2)
        plain = np.round(outlook.plainness + np.log(outlook.costs), 9)
        by_merit = np.lexsort((plain, -merit))
        # A short front is not worth emptying: the best candidates' children come first.
        worthy = by_merit[merit[by_merit] >= merit.max() - math.log(1e3)]
        orders = [worthy, np.argsort(plain, stable=True)] if outlook.in_doubt else [worthy]
        batch: list[int] = []
        for order in orders:
            batch += _fill(order, outlook.costs, batch_size(self._ledger))
        return [outlook.index(candidate) for candidate in dict.fromkeys(batch)]


def _fill(order: Integers, costs: Integers, size: int) -> list[int]:
    """The leading candidates, and then the first of the rest that still fit into `size` solves."""
    taken = order[: max(1, np.searchsorted(np.cumsum(costs[order]), size, side="right"))].tolist()
    left = size - costs[taken].sum()
    for candidate in order[len(taken) : len(taken) + 50].tolist():
        if costs[candidate] <= left:
            taken.append(candidate)
            left -= costs[candidate]
    return list(taken)


class ReducedNeighbours:
    """Algorithm 1's Lambda and a queue of its reduced forward neighbours.

    These reach only one dimension past those in Lambda.
    """

    def __init__(self, ledger: Ledger) -> None:
        self.chosen = [ROOT]
        self._ledger = ledger
        self._members = IndexSet()
        self._queue: list[tuple[float, Index]] = []

    def _choose_first(self) -> list[Index]:
        """Moves the head of the queue to Lambda; returns the indices that become neighbours."""
        index = heapq.heappop(self._queue)[1]
        self.chosen.append(index)
        grid = self._ledger.grid
        new = self._members.admit(index, grid.dim)
        return [each for each in new if max(k for _, k in each) <= grid.family.top_level]


class APriori(ReducedNeighbours):
    """Takes the neighbour with the smallest b_nu (r = 2), and solves only those that it takes."""

    def __init__(self, ledger: Ledger, rho: Sequence[float] | None) -> None:
        super().__init__(ledger)
        dim = ledger.grid.dim
        self._rho = default_rho(dim, ledger.traits.sizes) if rho is None else np.array(rho, float)
        if len(self._rho) != dim:
            raise InputError(f"rho: needs one weight per parameter, {dim}, not {len(self._rho)}")
        self._queue = [(0.0, unit(0))]

    def log_b(self, index: Index) -> float:
        return sum(
            math.log(sum(math.comb(level, k) * self._rho[j] ** (2 * k) for k in range(3)))
            for j, level in index
        )

    def next_batch(self, outlook: Callable[[], Outlook], room: int) -> list[Index]:
        first, spent = len(self.chosen), 0
        while self._queue and spent < batch_size(self._ledger) and len(self.chosen) - first < room:
            for index in self._choose_first():
                heapq.heappush(self._queue, (self.log_b(index), index))
            spent += self._ledger.grid.cost(self.chosen[-1])
        return self.chosen[first:]


class APosteriori(ReducedNeighbours):
    """Solves all neighbours, and takes the one with the largest contribution."""

    def __init__(self, ledger: Ledger, goal: Goal) -> None:
        super().__init__(ledger)
        self._goal = goal
        self._unrated: list[Index] = []

    def next_batch(self, outlook: Callable[[], Outlook], room: int) -> list[Index]:
        ledger, first = self._ledger, len(self.chosen)
        if len(ledger.grid.numbers) == 1:
            self._unrated = [unit(0)]
            return self._unrated
        size = np.where(ledger.size > 0, ledger.size, 1)
        for index in self._unrated:
            number = ledger.grid.numbers[index]
            shift, energy = ledger.layout.norms(ledger.shifts[number]), ledger.energies[number]
            gain = np.max((shift if self._goal == "moments" else np.sqrt(energy)) / size)
            # Below the noise all are equal, and low orders go first, so that none is starved.
            order = sum(level for _, level in index)
            key = -float(f"{gain:.3e}") if gain > 4 * ledger.traits.noise else order
            heapq.heappush(self._queue, (key, index))
        self._unrated = []
        while self._queue and not self._unrated and len(self.chosen) - first < room:
            self._unrated = self._choose_first()
        return self._unrated


def default_rho(dim: int, sizes: Array | None) -> Array:
    """rho_j = 1 / (j size_j), the paper's j^(decay - 1); and j where sizes are unknown."""
    position = np.arange(1.0, dim + 1)
    if sizes is None or not sizes.any():
        return position
    # A small mode must not hide the larger ones behind it, as dimensions open in order.
    envelope = np.maximum.accumulate(sizes[::-1])[::-1] / sizes.max()
    return np.asarray(np.maximum(1 / (position * np.maximum(envelope, 1e-30)), 1))
