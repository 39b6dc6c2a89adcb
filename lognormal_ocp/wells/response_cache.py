"""Values that cost no solves of their own, as they follow from another integrand's."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lognormal_ocp.integrand import Array, Layout, Nodes, Output
from lognormal_ocp.store.records import node_keys
from lognormal_ocp.study.evaluator import Spread


class Memory:
    """Keeps a spread's summaries on every rank, so that a node is solved once for many runs."""

    def __init__(self, spread: Spread) -> None:
        self.spread = spread
        self._rows: dict[bytes, Array] = {}
        self._reused: set[bytes] = set()

    @property
    def solved(self) -> int:
        """The nodes that did not come from the store."""
        return len(self._rows) - len(self._reused)

    def rows(self, nodes: Nodes) -> Array:
        keys = node_keys(nodes)
        if new := [row for row, key in enumerate(keys) if key not in self._rows]:
            new_keys = [keys[row] for row in new]
            self._rows.update(zip(new_keys, self.spread.summaries(nodes[new]), strict=True))
            self._reused.update(filter(self.spread.is_stored, new_keys))
        return np.array([self._rows[key] for key in keys])

    def count_reused(self, nodes: Nodes) -> int:
        return sum(key in self._reused for key in node_keys(nodes))


class Derived:
    """Takes a spread's place in a `Level`. `derive` turns nodes and their rows into `outputs`."""

    def __init__(
        self, memory: Memory, outputs: Sequence[Output], derive: Callable[[Nodes, Array], Array]
    ) -> None:
        self._memory, self._derive, self._reused = memory, derive, 0
        self.traits = replace(memory.spread.traits, layout=Layout(outputs))

    def summaries(self, nodes: Nodes) -> Array:
        rows = self._memory.rows(nodes)
        self._reused += self._memory.count_reused(nodes)
        return self._derive(nodes, rows)

    def settle(self) -> None:
        self._memory.spread.settle()

    def count_reused(self) -> int:
        return self._reused

    def reduce(self, columns: slice, function: Callable[[Array], Array]) -> Array:
        raise TypeError("derived values have no fields")
