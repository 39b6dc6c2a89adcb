"""An integrand whose batches are spread over the ranks, and whose fields stay where they are."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

import numpy as np

from lognormal_ocp.errors import NumericalError
from lognormal_ocp.integrand import Array, Integers, Integrand, Nodes, Traits, describe_node
from lognormal_ocp.parallel.scheduler import Scheduler
from lognormal_ocp.parallel.world import together
from lognormal_ocp.store.records import Place, Records

SLAB_ENTRIES = 2**20
"""The most field values that a rank reduces at a time."""
LARGEST_VALUE = 1e150
"""Past this the square, and so the variance, overflows."""


class Evaluator(Protocol):
    """Gives an estimator the values of an integrand. All ranks call each method together."""

    traits: Traits
    seconds: float
    """The time that `summaries` has taken, including the wait for other ranks."""

    def summaries(self, nodes: Nodes) -> Array:
        """Returns a row for each node: the small part of its values, which steers the method."""

    def reduce(self, columns: slice, function: Callable[[Array], Array]) -> Array:
        """Applies a `function`, which treats each column alone, to a field at all nodes so far."""

    def count_reused(self) -> int:
        """Returns how many of the nodes so far came from the store."""

    def settle(self) -> None:
        """Makes the last checks of the store, at the end of a run that was not interrupted."""


class ParallelEvaluator:
    """Records go to a `folder`, which `lasts` if it is a store's. Only fields need one."""

    def __init__(
        self,
        integrand: Integrand,
        scheduler: Scheduler,
        folder: Path | None = None,
        lasts: bool = False,
    ) -> None:
        self._integrand, self._scheduler, self.traits = integrand, scheduler, integrand.traits
        self._records = (
            None
            if folder is None
            else Records(folder, self.traits, scheduler.comm, scheduler.is_leader, lasts)
        )
        self.seconds = 0.0
        self._asked = 0
        self._mine: list[int] = []
        """The nodes that this group has answered for, numbered in the order of asking."""

    def summaries(self, nodes: Nodes) -> Array:
        def work(rows: Integers) -> Array:
            assert self._records
            self._mine += (self._asked + rows).tolist()
            return self._records.summaries(nodes[rows], self._solve)

        began = time.perf_counter()
        summaries = self._distribute(nodes, work) if self._records else self.solve_afresh(nodes)
        self.seconds += time.perf_counter() - began
        self._asked += nodes.shape[0]
        return summaries

    def solve_afresh(self, nodes: Nodes) -> Array:
        """Summaries that neither come from the records nor go to them."""
        width = self.traits.layout.summary_width
        return self._distribute(nodes, lambda rows: self._solve(nodes[rows])[:, :width].copy())

    def settle(self) -> None:
        """Is called after the last batch of a run that was not interrupted."""

    def is_stored(self, key: bytes) -> bool:
        """Whether an earlier run has solved the node with this key."""
        return bool(self._records and self._records.has(key))

    def count_reused(self) -> int:
        reused = self._records.count_reused(self._held(self._records)[1]) if self._records else 0
        return int(self._scheduler.comm.allreduce(reused))

    def reduce(self, columns: slice, function: Callable[[Array], Array]) -> Array:
        """`function` of the matrix of all nodes' field values, which it must treat by column.

        The ranks hold rows. They trade them for columns, a slab at a time, so each value moves
        once, memory stays level, and the sums do not depend on who solved what.
        """
        assert self._records
        comm, (numbers, places) = self._scheduler.comm, self._held(self._records)
        order = np.argsort(np.concatenate(comm.allgather(np.array(numbers, dtype=int))))
        width = comm.size * max(16, SLAB_ENTRIES // self._asked)
        results = []
        for start in range(columns.start, columns.stop, width):
            with together(comm):
                slab = self._records.read_fields(places, range(start, columns.stop)[:width])
            mine = np.concatenate(comm.alltoall(np.array_split(slab, comm.size, axis=1)))[order]
            parts = comm.allgather(function(mine) if mine.size else None)
            results += [part for part in parts if part is not None]
        return np.concatenate(results, axis=1)

    def _distribute(self, nodes: Nodes, work: Callable[[Integers], Array]) -> Array:
        return self._scheduler.distribute(nodes, self.traits.sizes, self.traits.block, work)

    def _solve(self, nodes: Nodes) -> Array:
        """Refuses values that would silently spoil every sum that they enter."""
        rows = self._integrand(nodes)
        for row, column in np.argwhere(~(np.abs(rows) < LARGEST_VALUE)):
            fault = f"the value is not finite or overflows ({rows[row, column]:g})"
            raise NumericalError(f"{fault} at the node {describe_node(nodes, row)}")
        return rows

    def _held(self, records: Records) -> tuple[list[int], list[Place]]:
        """What this rank holds of the finished batches."""
        count = (
            sum(number < self._asked for number in self._mine) if self._scheduler.is_leader else 0
        )
        return self._mine[:count], records.places[:count]
