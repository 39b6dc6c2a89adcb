"""Solves a few stored quadrature nodes again, to check that a store entry still fits the problem.

An entry is found by the problem's fingerprint, but that can miss a change in a user's Python
function, such as a threshold that is read from a file. A changed threshold or cap shows first where
a value is largest or smallest, so those nodes are solved again. This is our own heuristic, and
`study/evaluator.py` applies it to the nodes that a run reuses.

*Dependency hashes* are digests of the code and data that the user's functions can reach. An entry
`has_hashes` unless release 1.0 wrote it, and its `changes` name the dependencies that differ.

Only summaries are compared. A summary is the small part of a node's values that steers the method,
and consists of channels: single numbers, or sketches of a field, each with a norm of its own.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import warn
from lognormal_ocp.integrand import Array, Layout, Nodes
from lognormal_ocp.store.entries import StoreEntry
from lognormal_ocp.store.records import Records, node_keys

MAX_TIES_IF_UNCHANGED = 8
"""The most nodes to solve again for one extreme, if all dependency hashes match. A heuristic."""
MAX_TIES_IF_UNSURE = 32
"""The most nodes to solve again for one extreme, if hashes differ or are absent. A heuristic."""
RANDOM_NODES_IF_UNSURE = 8
"""The further nodes to solve again at random, if hashes differ or are absent. A heuristic."""
STEP_TEST_NODES = 200
"""The number of stored nodes from which a step function is recognised. A heuristic."""
MAX_REVALIDATED_CHANNELS = 16
"""The most channels whose extremes are solved again, which bounds the cost for a wide summary."""
REVALIDATION_TOLERANCE = 1e-7
"""The difference that is allowed between old and new values, relative to a channel's largest.

Another solver, or another number of ranks, changes the values by far less.
"""


class StaleEntry(Exception):
    """A store entry's values differ from what the integrand gives now, or cannot be trusted."""


class Revalidation:
    """Keeps track of the reused nodes at which the channels are largest and smallest.

    It follows the first column of up to `MAX_REVALIDATED_CHANNELS` evenly spaced channels. Where
    many nodes share an extreme, as under a threshold, it picks `max_ties` of them. It also picks
    `random_nodes` nodes at random.
    """

    def __init__(self, layout: Layout, max_ties: int, random_nodes: int) -> None:
        self._layout, self._max_ties, self._random_nodes = layout, max_ties, random_nodes
        starts = [layout.columns_of(slice(c, None)).start for c in range(layout.channel_count)]
        self._columns = starts[:: math.ceil(len(starts) / MAX_REVALIDATED_CHANNELS)]
        """The first column of each channel whose extremes are tracked."""
        self._nodes: Nodes | None = None
        self._values = np.empty((0, layout.summary_width))
        self.passed: set[bytes] = set()
        """The keys of the nodes that were solved again and gave their stored values."""

    def consider(self, nodes: Nodes, values: Array) -> None:
        """Updates the picked nodes with further reused nodes, whose summaries are `values`."""
        nodes = sparse.vstack([nodes] if self._nodes is None else [self._nodes, nodes], "csr")
        values = np.vstack([self._values, values])
        # The order of the keys is as good as random, and yet the same in every run.
        order = np.argsort(node_keys(nodes), stable=True)
        rows = [np.arange(min(self._random_nodes, len(values)))]
        for column in values[order][:, self._columns].T:
            for extreme in min(column), max(column):
                rows.append(np.flatnonzero(column == extreme)[: self._max_ties])
        picked = order[np.unique(np.concatenate(rows))]
        self._nodes, self._values = nodes[picked], values[picked]

    def check(self, solve: Callable[[Nodes], Array]) -> None:
        """Solves the picked nodes that have not passed yet. Raises `StaleEntry` if one differs."""
        if self._nodes is None:
            return
        keys, norms = node_keys(self._nodes), self._layout.norms
        if rows := [row for row, key in enumerate(keys) if key not in self.passed]:
            differences = norms(solve(self._nodes[rows]) - self._values[rows])
            if np.any(differences > REVALIDATION_TOLERANCE * norms(self._values).max(axis=0)):
                raise StaleEntry
            self.passed.update(keys)


def revalidation_for(entry: StoreEntry, records: Records, layout: Layout) -> Revalidation:
    """Returns the revalidation of an entry, with more nodes unless its dependency hashes match.

    It raises `StaleEntry` at once if a dependency has changed and the values look like those of a
    step function, because solving a few nodes again could then miss the change.
    """
    if entry.changes and _has_step_function(records):
        raise StaleEntry
    if entry.has_hashes and not entry.changes:
        return Revalidation(layout, MAX_TIES_IF_UNCHANGED, random_nodes=0)
    return Revalidation(layout, MAX_TIES_IF_UNSURE, RANDOM_NODES_IF_UNSURE)


def warn_if_unsure(entry: StoreEntry, records: Records, solved: int) -> None:
    """Warns if an entry might be stale, although `solved` of its nodes have passed revalidation."""
    has_user_code = entry.fingerprint.dependency_hashes or entry.fingerprint.forms
    if entry.changes:
        # A dependency's path has its function before the first slash, and its own name after it.
        name = entry.changes[0].partition("/")[2] or "a function"
        reason = f"{name} has changed since {entry.folder} was stored"
    elif has_user_code and not entry.has_hashes and _has_step_function(records):
        reason = f"{entry.folder} is from release 1.0, which did not note thresholds"
    else:
        return
    warn(
        f"{reason}. Its nodes were reused, as {solved} of them gave the same again; if other nodes "
        "may differ, delete that folder"
    )


def _has_step_function(records: Records) -> bool:
    """Returns whether a column has at most three distinct values at `STEP_TEST_NODES` nodes."""
    values = records.sample_summaries(STEP_TEST_NODES)
    distinct = 1 + np.count_nonzero(np.diff(np.sort(values, axis=0), axis=0), axis=0)
    return bool(len(values) and np.any(distinct <= 3))
