"""What the readers of Gmsh's formats 2 and 4 share: the element types, and advice for messages.

Gmsh identifies an element type by a number, such as 2 for the triangle of three nodes.
"""

from meshio.gmsh import gmsh_to_meshio_type

from lognormal_ocp.integrand import Integers
from lognormal_ocp.io.meshes.contents import CELL_KINDS, NO_CELLS, CellBlock, unsupported

ONLY_BOUNDARY = (
    f"{NO_CELLS}. Once any physical group exists, Gmsh saves only what is in a group: put the "
    "domain in one too (Physical Surface or Physical Volume). Mesh.SaveAll=1 does as well in "
    "format 4.1, but drops the groups in format 2.2"
)
"""The message for a file in which Gmsh has saved the boundary's groups but not the domain."""
SAVE_IN_ONE_FILE = "save them all in one file, with Mesh.PartitionSplitMeshFiles=0"
"""The advice for a file that holds only one of a mesh's partitions."""
_HEXAHEDRON20_ORDER = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]
"""The order of a hexahedron's vertices and edge nodes, which both second-order types share."""
GMSH_POINT_ORDERS = {
    "tetra10": [*range(8), 9, 8],
    "hexahedron20": _HEXAHEDRON20_ORDER,
    "hexahedron27": [*_HEXAHEDRON20_ORDER, 22, 23, 21, 24, 20, 25, 26],
}
"""The columns that put Gmsh's nodes into meshio's order, for the kinds of cell that need it."""


def nodes_per_element(element_type: int) -> int:
    """Returns the number of nodes of an element type, and refuses an unsupported type."""
    kind = gmsh_to_meshio_type.get(element_type)
    if kind not in CELL_KINDS:
        raise unsupported(f"Gmsh's type {element_type}" + (f" ({kind})" if kind else ""))
    return CELL_KINDS[kind].num_points


def element_block(element_type: int, nodes: Integers) -> CellBlock:
    """Returns elements of one type as a block. Their nodes keep the file's numbers."""
    kind = gmsh_to_meshio_type[element_type]
    return CellBlock(kind, nodes[:, GMSH_POINT_ORDERS.get(kind, slice(None))])
