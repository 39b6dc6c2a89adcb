"""An integrand whose batches are spread over the ranks, and whose fields stay where they are."""

from collections.abc import Callable

import numpy as np

from lognormal_ocp.errors import NumericalError
from lognormal_ocp.integrand import Array, Integers, Integrand, Nodes, Wrapper, describe_node
from lognormal_ocp.parallel.dealer import Dealer
from lognormal_ocp.parallel.world import together
from lognormal_ocp.store.records import Place, Stored

SLAB_ENTRIES = 2**20
"""The most field values that a rank reduces at a time."""


class Finite(Wrapper):
    """Refuses values that would silently spoil every sum that they enter."""

    def __init__(self, inner: Integrand) -> None:
        super().__init__(inner)
        self._inner = inner

    def __call__(self, nodes: Nodes, /) -> Array:
        rows = self._inner(nodes)
        # Past 1e150 the square, and so the variance, overflows.
        for row in np.flatnonzero(~np.all(np.abs(rows) < 1e150, axis=1)).tolist():
            value = rows[row][~(np.abs(rows[row]) < 1e150)][0]
            raise NumericalError(
                f"the value is not finite or overflows ({value:g}) at the node "
                + describe_node(nodes, row)
            )
        return rows


class Spread(Wrapper):
    def __init__(self, inner: Integrand, dealer: Dealer) -> None:
        super().__init__(inner)
        self._inner, self._dealer = inner, dealer
        self._asked = 0
        self._mine: list[int] = []
        """The nodes that this group has answered for, numbered in the order of asking."""

    def __call__(self, nodes: Nodes, /) -> Array:
        def work(rows: Integers) -> Array:
            self._mine += (self._asked + rows).tolist()
            return self._inner(nodes[rows])

        heads = self._dealer.deal(nodes, self.sizes, self.block, work)
        self._asked += nodes.shape[0]
        return heads

    def count_reused(self) -> int:
        if not isinstance(self._inner, Stored):
            return 0
        return int(self._dealer.comm.allreduce(self._inner.count_reused(self._held()[1])))

    def reduce(self, columns: slice, function: Callable[[Array], Array]) -> Array:
        """`function` of the matrix of all nodes' bulk values, which it must treat by column.

        The ranks hold rows. They trade them for columns, a slab at a time, so each value moves
        once, memory stays level, and the sums do not depend on who solved what.
        """
        assert isinstance(self._inner, Stored)
        comm, (numbers, places) = self._dealer.comm, self._held()
        order = np.argsort(np.concatenate(comm.allgather(np.array(numbers, dtype=int))))
        width = comm.size * max(16, SLAB_ENTRIES // self._asked)
        results = []
        for start in range(columns.start, columns.stop, width):
            with together(comm):
                slab = self._inner.read_bulk(places, range(start, min(start + width, columns.stop)))
            mine = np.concatenate(comm.alltoall(np.array_split(slab, comm.size, axis=1)))[order]
            parts = comm.allgather(function(mine) if mine.size else None)
            results += [part for part in parts if part is not None]
        return np.concatenate(results, axis=1)

    def _held(self) -> tuple[list[int], list[Place]]:
        """What this rank holds of the finished batches."""
        assert isinstance(self._inner, Stored)
        count = sum(number < self._asked for number in self._mine) if self._dealer.leads else 0
        return self._mine[:count], self._inner.places[:count]
