"""XDMF's types of topology."""

from xml.etree.ElementTree import Element

import numpy as np

from lognormal_ocp.integrand import Integers
from lognormal_ocp.io.meshes.contents import CELL_KINDS, Block, DamageError, unsupported
from lognormal_ocp.io.meshes.parsing.lists import rows_at, runs
from lognormal_ocp.io.meshes.parsing.text import check_count

# A kind's code in a mixed topology, and its names.
TYPES = {
    "vertex": (1, "polyvertex"),
    "line": (2, "polyline"),
    "triangle": (4, "triangle"),
    "quad": (5, "quadrilateral"),
    "tetra": (6, "tetrahedron"),
    "pyramid": (7, "pyramid"),
    "wedge": (8, "wedge"),
    "hexahedron": (9, "hexahedron"),
    "line3": (34, "edge_3"),
    "quad9": (35, "quadrilateral_9", "quad_9"),
    "triangle6": (36, "triangle_6", "tri_6"),
    "quad8": (37, "quadrilateral_8", "quad_8"),
    "tetra10": (38, "tetrahedron_10", "tet_10"),
    "hexahedron20": (48, "hexahedron_20", "hex_20"),
    "hexahedron27": (50, "hexahedron_27", "hex_27"),
}
KIND_OF: dict[object, str] = {key: kind for kind, keys in TYPES.items() for key in keys}


def type_of(topology: Element) -> str:
    """Refuses those that are not supported, some of which have no data to read."""
    name = topology.get("TopologyType", topology.get("Type"))
    if name is None:
        raise DamageError("a Topology does not give its type")
    if name.lower() not in ("mixed", *KIND_OF) or "Order" in topology.attrib:
        raise unsupported(f"XDMF's type {name}" + " with an Order" * ("Order" in topology.attrib))
    return name.lower()


def blocks_of(topology: Element, numbers: Integers) -> list[Block]:
    name, base = type_of(topology), int(topology.get("BaseOffset", 0))
    found = _mixed(numbers.ravel()) if name == "mixed" else [_uniform(KIND_OF[name], numbers)]
    declared = topology.get("NumberOfElements", topology.get("Dimensions"))
    # In Dimensions, OpenGeoSys gives the length of the list and not the number of its cells.
    is_length = "NumberOfElements" not in topology.attrib and declared == str(numbers.size)
    if declared and not is_length:
        check_count("cells", sum(len(cells) for _, cells in found), int(declared.split()[0]))
    return [Block(kind, cells - base) for kind, cells in found]


def _uniform(kind: str, numbers: Integers) -> tuple[str, Integers]:
    width = CELL_KINDS[kind].points
    if kind == "line" and numbers.ndim == 2 and numbers.shape[1] > width:
        raise unsupported(f"XDMF's type Polyline with {numbers.shape[1]} points")
    if numbers.size % width:
        raise DamageError(f"a cell of the kind '{kind}' does not have {width} points")
    return kind, numbers.reshape(-1, width)


def _mixed(numbers: Integers) -> list[tuple[str, Integers]]:
    view, cells, at = numbers.data, [], 0
    while at < len(view):
        code, at = view[at], at + 1
        if code not in KIND_OF:
            raise unsupported(f"XDMF's type {code}" + " (polygon)" * (code == 3))
        width = CELL_KINDS[KIND_OF[code]].points
        if code <= 2:  # these give their number of points
            if list(view[at : at + 1]) != [width]:
                raise unsupported("XDMF's types Polyvertex and Polyline with further points")
            at += 1
        cells.append((code, at))
        at += width
    codes, starts = np.array(cells, dtype=int).reshape(-1, 2).T
    kinds = [(KIND_OF[int(codes[run.start])], starts[run]) for run in runs(codes)]
    return [(kind, rows_at(numbers, own, CELL_KINDS[kind].points)) for kind, own in kinds]
