"""Joins the pieces in which a parallel program has saved one mesh.

Each piece of a VTU or XDMF file numbers its own points, so a point on the border between two pieces
is listed by both. Unless those copies are merged, the mesh has a slit along that border.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import Contents, in_3d


def join_pieces(pieces: Sequence[Contents]) -> Contents:
    """Returns the blocks of all pieces in order, with coinciding points of different pieces merged.

    The copies of a merged point stay in the array of points, but no cell refers to them.
    """
    if len(pieces) < 2:
        return pieces[0] if pieces else Contents(np.empty((0, 3)), [])
    points = np.concatenate([in_3d(piece.points) for piece in pieces])
    piece_of_point = np.repeat(np.arange(len(pieces)), [len(piece.points) for piece in pieces])
    first_copy = _first_copies(points, piece_of_point)
    blocks = []
    for index, piece in enumerate(pieces):
        new_numbers = first_copy[piece_of_point == index]
        blocks += [block.renumbered(new_numbers) for block in piece.blocks]
    return Contents(points, blocks)


def component_labels(count: int, edges: Integers) -> Integers:
    """Returns the connected component of each of `count` points, for `edges` of shape (n, 2)."""
    graph = scipy.sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(count, count))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


def _first_copies(points: Array, piece_of_point: Integers) -> Integers:
    """Returns, for each row of `points`, the lowest row among it and its copies in other pieces."""
    if not np.isfinite(points).all():
        raise InputError("a point has a coordinate that is not finite")
    # The mesh's size is measured by medians, which a distant unused point does not distort.
    # Points coincide if they are within 1e-10 of that size, a heuristic bound on rounding errors.
    radius = 1e-10 * np.median(np.abs(points - np.median(points, axis=0)).max(axis=1))
    pairs = scipy.spatial.KDTree(points).query_pairs(radius, output_type="ndarray")
    across_pieces = piece_of_point[pairs[:, 0]] != piece_of_point[pairs[:, 1]]
    components = component_labels(len(points), pairs[across_pieces])
    # The index that `np.unique` returns is that of each component's first point.
    return np.unique(components, return_index=True)[1][components]
