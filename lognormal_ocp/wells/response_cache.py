"""Values that cost no solves of their own, as they follow from another integrand's."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lognormal_ocp.integrand import Array, Layout, Nodes, Output
from lognormal_ocp.store.records import node_keys
from lognormal_ocp.study.evaluator import ParallelEvaluator


class ResponseCache:
    """Keeps a spread's summaries on every rank, so that a node is solved once for many runs."""

    def __init__(self, evaluator: ParallelEvaluator) -> None:
        self.evaluator = evaluator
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
            self._rows.update(zip(new_keys, self.evaluator.summaries(nodes[new]), strict=True))
            self._reused.update(filter(self.evaluator.is_stored, new_keys))
        return np.array([self._rows[key] for key in keys])

    def count_reused(self, nodes: Nodes) -> int:
        return sum(key in self._reused for key in node_keys(nodes))


class DerivedEvaluator:
    """Takes a spread's place in a `Level`. `derive` turns nodes and their rows into `outputs`."""

    def __init__(
        self,
        cache: ResponseCache,
        outputs: Sequence[Output],
        derive: Callable[[Nodes, Array], Array],
    ) -> None:
        self._cache, self._derive, self._reused = cache, derive, 0
        self.seconds = 0.0
        self.traits = replace(cache.evaluator.traits, layout=Layout(outputs))

    def summaries(self, nodes: Nodes) -> Array:
        began = time.perf_counter()
        values = self._derive(nodes, self._cache.rows(nodes))
        self.seconds += time.perf_counter() - began
        self._reused += self._cache.count_reused(nodes)
        return values

    def settle(self) -> None:
        self._cache.evaluator.settle()

    def count_reused(self) -> int:
        return self._reused

    def reduce(self, columns: slice, function: Callable[[Array], Array]) -> Array:
        raise TypeError("derived values have no fields")
