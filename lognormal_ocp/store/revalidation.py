"""Which stored nodes are solved again, to see that a shelf still belongs to its problem."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import warn
from lognormal_ocp.integrand import Array, Integers, Layout, Nodes
from lognormal_ocp.store.entries import StoreEntry
from lognormal_ocp.store.records import Records, node_keys

FEW, MANY, SAMPLE = 8, 32, 200
"""Counts of nodes: to solve again, and to look at."""
MOST_COLUMNS = 16
"""Of a wide summary, only so many columns have their extremes solved again."""
AGREEMENT = 1e-7
"""Relative to a channel's largest size. Other solvers and ranks stay well within it."""


class StaleEntry(Exception):
    """A stored value is not what the integrand gives now."""


class Revalidation:
    """Picks the nodes at which each output is largest and smallest, as limits show there first.

    Where many nodes share an extreme, as under a threshold, it picks `ties` of them. It adds
    `others` at random.
    """

    def __init__(self, layout: Layout, ties: int, others: int) -> None:
        self._layout, self._ties, self._others = layout, ties, others
        firsts = [layout.columns_of(slice(c, None)).start for c in range(layout.channel_count)]
        self._columns = np.array(firsts)[:: -(-len(firsts) // MOST_COLUMNS)]
        self._nodes: list[Nodes] = []
        self._values = np.empty((0, layout.summary_width))
        self.passed: set[bytes] = set()

    def consider(self, nodes: Nodes, values: Array) -> None:
        """Takes note of nodes that the shelf has answered for."""
        nodes, values = (
            sparse.vstack([*self._nodes, nodes], "csr"),
            np.vstack([self._values, values]),
        )
        # In the order of their keys, which is random and yet the same in every run.
        order = np.argsort(node_keys(nodes), stable=True)
        picked = order[self._pick(values[order][:, self._columns])]
        self._nodes, self._values = [nodes[picked]], values[picked]

    def check(self, solve: Callable[[Nodes], Array]) -> None:
        for nodes in self._nodes:
            keys, norms = node_keys(nodes), self._layout.norms
            if rows := [row for row, key in enumerate(keys) if key not in self.passed]:
                gaps = norms(solve(nodes[rows]) - self._values[rows])
                if np.any(gaps > AGREEMENT * norms(self._values).max(axis=0)):
                    raise StaleEntry
                self.passed.update(keys)

    def _pick(self, values: Array) -> Integers:
        picked = [np.arange(min(self._others, len(values)))]
        for column in values.T:
            picked += [
                np.flatnonzero(column == e)[: self._ties] for e in (min(column), max(column))
            ]
        return np.unique(np.concatenate(picked))


def revalidation_for(entry: StoreEntry, records: Records, layout: Layout) -> Revalidation:
    """The less that a shelf's label vouches for, the more nodes are solved again."""
    if entry.changes and _has_steps(records):
        raise StaleEntry
    if entry.has_hashes and not entry.changes:
        return Revalidation(layout, ties=FEW, others=0)
    return Revalidation(layout, ties=MANY, others=FEW)


def warn_if_unsure(entry: StoreEntry, records: Records, solved: int) -> None:
    """About a shelf that has passed its audit."""
    has_own_code = entry.fingerprint.dependency_hashes or entry.fingerprint.forms
    if entry.changes:
        name = entry.changes[0].partition("/")[2] or "a function"
        doubt = f"{name} has changed since {entry.folder} was stored"
    elif has_own_code and not entry.has_hashes and _has_steps(records):
        doubt = f"{entry.folder} is from release 1.0, which did not note thresholds"
    else:
        return
    warn(
        f"{doubt}. Its nodes were reused, as {solved} of them gave the same again; if other nodes "
        "may differ, delete that folder"
    )


def _has_steps(records: Records) -> bool:
    """Whether a column takes at most three values, so that a change can hide from any audit."""
    values = records.some_stored(SAMPLE)
    distinct = 1 + np.count_nonzero(np.diff(np.sort(values, axis=0), axis=0), axis=0)
    return bool(len(values) and np.any(distinct <= 3))
