"""Splits mesh cells of any shape, and of degree 1 or 2, into linear simplices.

Maps are drawn by linear interpolation on simplices, so `field_file.py` splits the cells before it
hands them to the plotting code. Every mesh node becomes a vertex, so that no value is lost.
"""

import basix
import numpy as np

from lognormal_ocp.integrand import Integers
from lognormal_ocp.mesh.arrays import lagrange
from lognormal_ocp.mesh.reading.blocks import SIMPLICES, split_into_simplices

INNER_SIMPLICES = {
    "triangle": [[3, 4, 5]],
    "tetrahedron": [[4, 9, 5, 6], [4, 9, 6, 8], [4, 9, 8, 7], [4, 9, 7, 5]],
}
"""The simplices that fill a quadratic simplex once its corners are cut off, by Basix's node order.

What remains of a triangle is one triangle, and of a tetrahedron an octahedron in four parts.
"""


def linear_pieces(nodes: Integers, cell_type: str, degree: int) -> Integers:
    """Returns a row of vertices for each simplex, given a row of mesh nodes for each cell."""
    if degree == 2 and cell_type != "point":
        subcells = _subcells(cell_type)
        nodes = nodes[:, subcells].reshape(-1, subcells.shape[1])
    return nodes if cell_type in SIMPLICES else split_into_simplices(nodes, cell_type)[0]


def _subcells(cell_type: str) -> Integers:
    """Returns the local nodes of the linear cells of half the width that fill a quadratic cell."""
    vertices = basix.geometry(basix.CellType[cell_type])
    # Entry (i, j) is vertex j of the reference cell after it is shrunk by half towards vertex i.
    shrunk_to_corners = (vertices[:, None] + vertices) / 2
    nodes = lagrange(cell_type, 2).basix_element.points
    corners = np.linalg.norm(shrunk_to_corners[:, :, None] - nodes, axis=-1).argmin(axis=-1)
    return np.array([*corners, *INNER_SIMPLICES.get(cell_type, [])])
