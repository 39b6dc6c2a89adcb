"""An integrand whose batches are spread over the ranks, and whose fields stay where they are."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from lognormal_ocp.errors import NumericalError
from lognormal_ocp.integrand import Array, Integers, Integrand, Nodes, describe_node
from lognormal_ocp.parallel.dealer import Dealer
from lognormal_ocp.parallel.world import on_root, together
from lognormal_ocp.store.audit import Audit, Stale, audit_of, warn_if_unsure
from lognormal_ocp.store.records import Place, Records
from lognormal_ocp.store.shelves import Shelf

SLAB_ENTRIES = 2**20
"""The most field values that a rank reduces at a time."""
LARGEST_VALUE = 1e150
"""Past this the square, and so the variance, overflows."""


class Spread:
    """Records go to a store's shelf or to a temporary folder. Only fields need one of these."""

    def __init__(self, integrand: Integrand, dealer: Dealer, place: Shelf | Path | None) -> None:
        self._integrand, self._dealer, self.traits = integrand, dealer, integrand.traits
        self._shelf = place if isinstance(place, Shelf) else None
        folder = place.folder if isinstance(place, Shelf) else place
        self._records = folder and Records(
            folder, self.traits, dealer.comm, dealer.leads, bool(self._shelf)
        )
        self._audit: Audit | None = None
        self._asked, self._has_solved = 0, False
        self._mine: list[int] = []
        """The nodes that this group has answered for, numbered in the order of asking."""

    def distrust(self) -> None:
        """Has the shelf audited before anything is built on it. From here on, `Stale` may come."""
        assert self._shelf and self._records
        self._audit = audit_of(self._shelf, self._records, self.traits.layout)

    def summaries(self, nodes: Nodes) -> Array:
        def work(rows: Integers) -> Array:
            if not self._records:
                return self._solve(nodes[rows])
            self._mine += (self._asked + rows).tolist()
            return self._records.summaries(nodes[rows], self._solve)

        if self._audit and self._records:
            rows, values = self._records.stored(nodes)
            if rows:
                self._audit.consider(nodes[rows], values)
            if len(rows) < nodes.shape[0] and not self._has_solved:
                self._has_solved = True
                self._check(self._audit)
        summaries = self._deal(nodes, work)
        self._asked += nodes.shape[0]
        return summaries

    def settle(self) -> None:
        """Ends the audit. A shelf that passes is this problem's from now on."""
        if self._audit and self._shelf and self._records:
            self._check(self._audit)
            if self._audit.passed:
                on_root(self._dealer.comm, self._shelf.label)
                warn_if_unsure(self._shelf, self._records, len(self._audit.passed))

    def count_reused(self) -> int:
        reused = self._records.count_reused(self._held(self._records)[1]) if self._records else 0
        return int(self._dealer.comm.allreduce(reused))

    def reduce(self, columns: slice, function: Callable[[Array], Array]) -> Array:
        """`function` of the matrix of all nodes' field values, which it must treat by column.

        The ranks hold rows. They trade them for columns, a slab at a time, so each value moves
        once, memory stays level, and the sums do not depend on who solved what.
        """
        assert self._records
        comm, (numbers, places) = self._dealer.comm, self._held(self._records)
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

    def _deal(self, nodes: Nodes, work: Callable[[Integers], Array]) -> Array:
        return self._dealer.deal(nodes, self.traits.sizes, self.traits.block, work)

    def _check(self, audit: Audit) -> None:
        width = self.traits.layout.summary_width
        try:
            audit.check(lambda nodes: self._deal(nodes, lambda i: self._solve(nodes[i])[:, :width]))
        except Stale:
            assert self._records
            self._records.withdraw()
            raise

    def _solve(self, nodes: Nodes) -> Array:
        """Refuses values that would silently spoil every sum that they enter."""
        rows = self._integrand(nodes)
        for row, column in np.argwhere(~(np.abs(rows) < LARGEST_VALUE)):
            fault = f"the value is not finite or overflows ({rows[row, column]:g})"
            raise NumericalError(f"{fault} at the node {describe_node(nodes, row)}")
        return rows

    def _held(self, records: Records) -> tuple[list[int], list[Place]]:
        """What this rank holds of the finished batches."""
        count = sum(number < self._asked for number in self._mine) if self._dealer.leads else 0
        return self._mine[:count], records.places[:count]
