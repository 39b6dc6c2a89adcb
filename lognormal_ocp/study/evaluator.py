"""Evaluators, which give an estimator the values of an integrand at batches of quadrature nodes.

An evaluator distributes each batch over the groups of ranks (a *group* shares one solve), and takes
from the store what an earlier run has solved. It returns only each node's *summary*, the small part
of its values that steers the method. Fields are large, so they stay on disk with the group that
solved them, until `reduce` takes their statistics at the end. `Study` makes the evaluators.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

import numpy as np

from lognormal_ocp.errors import NumericalError
from lognormal_ocp.integrand import Array, Integers, Integrand, Nodes, Traits, describe_node
from lognormal_ocp.parallel.scheduler import Scheduler
from lognormal_ocp.parallel.world import on_root, together
from lognormal_ocp.store.entries import StoreEntry
from lognormal_ocp.store.records import RecordLocation, Records
from lognormal_ocp.store.revalidation import StaleEntry, revalidation_for, warn_if_unsure

MAX_SLAB_ENTRIES = 2**20
"""A rank reduces about this many field values at a time, which bounds its memory."""
MAX_INTEGRAND_VALUE = 1e150
"""Past this, the square of a value is about to overflow, and so is the variance."""


class Evaluator(Protocol):
    """Gives an estimator the values of an integrand. All ranks call each method together."""

    traits: Traits
    seconds: float
    """The time that `summaries` has taken, including the wait for other ranks."""

    def summaries(self, nodes: Nodes) -> Array:
        """Returns a row for each node: the small part of its values, which steers the method."""

    def reduce(self, columns: slice, function: Callable[[Array], Array]) -> Array:
        """Applies a `function`, which treats each column alone, to a field at all nodes so far.

        `columns` locates the field among all fields' values. The function gets the shape (nodes,
        some of these columns), and its results are joined side by side.
        """

    def count_reused(self) -> int:
        """Returns how many of the nodes so far came from the store."""

    def check_store(self) -> None:
        """Makes the last checks of the store, at the end of a run that was not interrupted."""


class ParallelEvaluator:
    """An `Evaluator` that solves on all ranks, and records the values in a `folder` if it has one.

    The folder is either an entry of a store, which outlasts the run, or a temporary one. Only an
    integrand without fields can do without a folder.
    """

    def __init__(
        self,
        integrand: Integrand,
        scheduler: Scheduler,
        folder: Path | None = None,
        is_store: bool = False,
    ) -> None:
        self._integrand = integrand
        self._scheduler = scheduler
        self.traits = traits = integrand.traits
        self._records = None
        if folder is not None:
            self._records = Records(folder, traits, scheduler.comm, scheduler.is_leader, is_store)
        self.seconds = 0.0
        self._node_count = 0
        """The number of nodes in all complete batches."""
        self._group_numbers: list[int] = []
        """The nodes that this rank's group has evaluated, numbered in the order of all requests."""

    def summaries(self, nodes: Nodes) -> Array:
        def evaluate(rows: Integers) -> Array:
            assert self._records
            self._group_numbers += (self._node_count + rows).tolist()
            return self._records.summaries(nodes[rows], self._solve)

        began = time.perf_counter()
        summaries = self._distribute(nodes, evaluate) if self._records else self.solve_afresh(nodes)
        self.seconds += time.perf_counter() - began
        self._node_count += nodes.shape[0]
        return summaries

    def solve_afresh(self, nodes: Nodes) -> Array:
        """Returns the summaries at some nodes, without reading or writing any record."""
        width = self.traits.layout.summary_width
        return self._distribute(nodes, lambda rows: self._solve(nodes[rows])[:, :width].copy())

    def check_store(self) -> None:
        """Does nothing, as this evaluator trusts its folder."""

    def is_stored(self, key: bytes) -> bool:
        """Returns whether an earlier run has solved the node with this key."""
        return bool(self._records and self._records.has(key))

    def count_reused(self) -> int:
        reused = self._records.count_reused(self._recorded()[1]) if self._records else 0
        return int(self._scheduler.comm.allreduce(reused))

    def reduce(self, columns: slice, function: Callable[[Array], Array]) -> Array:
        """Applies a `function` to the matrix of a field's values, which has a row for each node.

        Each rank has some of the rows. The ranks trade them for columns, a slab of columns at a
        time. So each value moves once, the memory is bounded, and the sums do not depend on which
        rank solved which node. The function must therefore treat each column alone.
        """
        assert self._records
        comm = self._scheduler.comm
        numbers, places = self._recorded()
        order = np.argsort(np.concatenate(comm.allgather(np.array(numbers, dtype=int))))
        # Each rank gets at least 16 columns, a heuristic that keeps the exchanges few.
        width = comm.size * max(16, MAX_SLAB_ENTRIES // self._node_count)
        results = []
        for start in range(columns.start, columns.stop, width):
            with together(comm):
                rows = self._records.read_fields(places, range(start, columns.stop)[:width])
            slab = np.concatenate(comm.alltoall(np.array_split(rows, comm.size, axis=1)))[order]
            parts = comm.allgather(function(slab) if slab.size else None)
            results += [part for part in parts if part is not None]
        return np.concatenate(results, axis=1)

    def _distribute(self, nodes: Nodes, evaluate: Callable[[Integers], Array]) -> Array:
        """Shares the nodes among the groups. `evaluate` gets the row numbers of a group's nodes."""
        return self._scheduler.distribute(nodes, self.traits.sizes, self.traits.block, evaluate)

    def _solve(self, nodes: Nodes) -> Array:
        """Calls the integrand, and refuses values that would spoil every sum that they enter."""
        rows = self._integrand(nodes)
        # The comparison is negated so that NaN fails it too.
        if len(faults := np.argwhere(~(np.abs(rows) < MAX_INTEGRAND_VALUE))):
            fault = f"the value is not finite or overflows ({rows[tuple(faults[0])]:g})"
            raise NumericalError(f"{fault} at the node {describe_node(nodes, faults[0, 0])}")
        return rows

    def _recorded(self) -> tuple[list[int], list[RecordLocation]]:
        """Returns the numbers of this rank's nodes in complete batches, and their places on disk.

        Only the first rank of each group writes records, so the other ranks have none.
        """
        if not (self._records and self._scheduler.is_leader):
            return [], []
        count = sum(number < self._node_count for number in self._group_numbers)
        return self._group_numbers[:count], self._records.places[:count]


class RevalidatingEvaluator(ParallelEvaluator):
    """An evaluator on a store entry that may belong to another problem, which it has to find out.

    It solves some of the reused nodes again: before the first new solve, and at the end for those
    that were reused since. A record has only the key of its node, so these are picked from the
    nodes that the run asks for. If a value differs, the entry's folder is added to the set `stale`,
    and `StaleEntry` is raised.
    """

    def __init__(
        self, integrand: Integrand, scheduler: Scheduler, entry: StoreEntry, stale: set[Path]
    ) -> None:
        super().__init__(integrand, scheduler, entry.folder, is_store=True)
        assert self._records
        self._entry, self._stored, self._stale = entry, self._records, stale
        self._revalidation = revalidation_for(entry, self._stored, self.traits.layout)
        self._has_solved = False

    def summaries(self, nodes: Nodes) -> Array:
        rows, values = self._stored.stored(nodes)
        if rows:
            self._revalidation.consider(nodes[rows], values)
        if len(rows) < nodes.shape[0] and not self._has_solved:
            self._has_solved = True
            self._revalidate()
        return super().summaries(nodes)

    def check_store(self) -> None:
        """Revalidates once more. An entry that passes gets the metadata of this problem."""
        self._revalidate()
        if self._revalidation.passed:
            on_root(self._scheduler.comm, self._entry.write_metadata)
            warn_if_unsure(self._entry, self._stored, len(self._revalidation.passed))

    def _revalidate(self) -> None:
        try:
            self._revalidation.check(self.solve_afresh)
        except StaleEntry:
            self._stored.discard_appended()
            self._stale.add(self._entry.folder)
            raise
