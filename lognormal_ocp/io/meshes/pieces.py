"""Joins the pieces in which a parallel program saved one mesh."""

from collections.abc import Sequence

import numpy as np
import scipy

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import Contents, in_space


def joined(pieces: Sequence[Contents]) -> Contents:
    """The blocks keep their order. Points of different pieces that coincide become one."""
    if len(pieces) < 2:
        return pieces[0] if pieces else Contents(np.empty((0, 3)), [])
    points = np.concatenate([in_space(piece.points) for piece in pieces])
    owner = np.repeat(np.arange(len(pieces)), [len(piece.points) for piece in pieces])
    numbers = _first_twins(points, owner)
    blocks = []
    for index, piece in enumerate(pieces):
        own = numbers[owner == index]
        blocks += [block.renumbered(own) for block in piece.blocks]
    return Contents(points, blocks)


def linked_sets(count: int, links: Integers) -> Integers:
    """For each of so many points, the number of the set with which pairs connect it."""
    graph = scipy.sparse.coo_array((np.ones(len(links)), tuple(links.T)), shape=(count, count))
    return np.asarray(scipy.sparse.csgraph.connected_components(graph, directed=False)[1])


def _first_twins(points: Array, owner: Integers) -> Integers:
    if not np.isfinite(points).all():
        raise InputError("a point has a coordinate that is not finite")
    # The median is not led astray by a far point that no cell uses.
    reach = 1e-10 * np.median(np.abs(points - np.median(points, axis=0)).max(axis=1))
    pairs = scipy.spatial.KDTree(points).query_pairs(reach, output_type="ndarray")
    sets = linked_sets(len(points), pairs[owner[pairs[:, 0]] != owner[pairs[:, 1]]])
    return np.unique(sets, return_index=True)[1][sets]
