"""Splits cells of any shape and degree into simplices, on which a picture is linear."""

import basix
import numpy as np

from lognormal_ocp.integrand import Integers
from lognormal_ocp.mesh.arrays import lagrange
from lognormal_ocp.mesh.reading.blocks import SIMPLICES, simplices

MIDDLES = {
    "triangle": [[3, 4, 5]],
    "tetrahedron": [[4, 9, 5, 6], [4, 9, 6, 8], [4, 9, 8, 7], [4, 9, 7, 5]],
}
"""What is left of a quadratic simplex without its corners, by the numbers of its nodes."""


def linear_pieces(nodes: Integers, cell_type: str, degree: int) -> Integers:
    """`nodes` has a row for each cell. Each node becomes a vertex, so that no value is lost."""
    if degree == 2 and cell_type != "point":
        halves = _halves(cell_type)
        nodes = nodes[:, halves].reshape(-1, halves.shape[1])
    return nodes if cell_type in SIMPLICES else simplices(nodes, cell_type)[0]


def _halves(cell_type: str) -> Integers:
    """The nodes of the cells of half the size that fill a quadratic one."""
    vertices = basix.geometry(basix.CellType[cell_type])
    shrunk_to_corners = (vertices[:, None] + vertices) / 2
    nodes = lagrange(cell_type, 2).basix_element.points
    corners = np.linalg.norm(shrunk_to_corners[:, :, None] - nodes, axis=-1).argmin(axis=-1)
    return np.array([*corners, *MIDDLES.get(cell_type, [])])
