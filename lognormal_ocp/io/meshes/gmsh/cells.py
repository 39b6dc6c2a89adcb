"""What Gmsh's formats have in common: the types of elements, and which of them are saved."""

from meshio.gmsh import gmsh_to_meshio_type

from lognormal_ocp.integrand import Integers
from lognormal_ocp.io.meshes.contents import CELL_KINDS, NO_CELLS, Block, unsupported

ONLY_BOUNDARY = (
    f"{NO_CELLS}. Once any physical group exists, Gmsh saves only what is in a group: put the "
    "domain in one too (Physical Surface or Physical Volume). Mesh.SaveAll=1 does as well in "
    "format 4.1, but drops the groups in format 2.2"
)
IN_ONE_FILE = "save them all in one file, with Mesh.PartitionSplitMeshFiles=0"
_HEXAHEDRON20 = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]
ORDERS = {
    "tetra10": [*range(8), 9, 8],
    "hexahedron20": _HEXAHEDRON20,
    "hexahedron27": [*_HEXAHEDRON20, 22, 23, 21, 24, 20, 25, 26],
}


def points_of(element_type: int) -> int:
    kind = gmsh_to_meshio_type.get(element_type)
    if kind not in CELL_KINDS:
        raise unsupported(f"Gmsh's type {element_type}" + (f" ({kind})" if kind else ""))
    return CELL_KINDS[kind].points


def block_of(element_type: int, cells: Integers) -> Block:
    kind = gmsh_to_meshio_type[element_type]
    return Block(kind, cells[:, ORDERS.get(kind, slice(None))])
