"""Turns an XDMF Topology into blocks of cells, for `reader.py`.

A uniform topology names one cell type, and its data are the points of each cell. In a topology of
the type "Mixed", each cell begins with the code of its type. A Polyvertex or a Polyline then also
gives its number of points. The points are numbered from the attribute BaseOffset, by default 0.
"""

from xml.etree.ElementTree import Element

import numpy as np

from lognormal_ocp.integrand import Integers
from lognormal_ocp.io.meshes.contents import CELL_KINDS, CellBlock, DamageError, unsupported
from lognormal_ocp.io.meshes.parsing.lists import constant_runs, rows_at
from lognormal_ocp.io.meshes.parsing.text import check_count

XDMF_TYPES = {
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
"""For each of meshio's kinds of cell, its code in a mixed topology and then its names in XDMF."""
XDMF_KINDS: dict[object, str] = {key: kind for kind, keys in XDMF_TYPES.items() for key in keys}
"""meshio's kind of cell for each of those codes and names."""


def topology_type(topology: Element) -> str:
    """Returns the name of a topology's type in lower case, and refuses an unsupported one."""
    name = topology.get("TopologyType", topology.get("Type"))
    if name is None:
        raise DamageError("a Topology does not give its type")
    if "Order" in topology.attrib:
        raise unsupported(f"XDMF's type {name} with an Order")
    if name.lower() not in ("mixed", *XDMF_KINDS):
        raise unsupported(f"XDMF's type {name}")
    return name.lower()


def topology_blocks(topology: Element, numbers: Integers) -> list[CellBlock]:
    """Returns the cells of a Topology element whose data item holds `numbers`."""
    name = topology_type(topology)
    base = int(topology.get("BaseOffset", 0))
    runs = _mixed(numbers.ravel()) if name == "mixed" else [_uniform(XDMF_KINDS[name], numbers)]
    declared = topology.get("NumberOfElements", topology.get("Dimensions"))
    # In Dimensions, OpenGeoSys gives the length of the list and not the number of its cells.
    is_length = "NumberOfElements" not in topology.attrib and declared == str(numbers.size)
    if declared and not is_length:
        check_count("cells", sum(len(cells) for _, cells in runs), int(declared.split()[0]))
    return [CellBlock(kind, cells - base) for kind, cells in runs]


def _uniform(kind: str, numbers: Integers) -> tuple[str, Integers]:
    """Returns the kind of a uniform topology's cells, and their points with a row for each."""
    size = CELL_KINDS[kind].num_points
    if kind == "line" and numbers.ndim == 2 and numbers.shape[1] > size:
        raise unsupported(f"XDMF's type Polyline with {numbers.shape[1]} points")
    if numbers.size % size:
        raise DamageError(f"a cell of the kind '{kind}' does not have {size} points")
    return kind, numbers.reshape(-1, size)


def _mixed(numbers: Integers) -> list[tuple[str, Integers]]:
    """Returns a pair like that of `_uniform` for each run of one type in a mixed topology."""
    view = numbers.data  # A memoryview is faster to index than an array.
    codes_and_starts, position = [], 0
    while position < len(view):
        code = view[position]
        position += 1
        if code not in XDMF_KINDS:
            raise unsupported("XDMF's type 3 (polygon)" if code == 3 else f"XDMF's type {code}")
        size = CELL_KINDS[XDMF_KINDS[code]].num_points
        if code <= 2:  # A Polyvertex or a Polyline gives its number of points.
            if list(view[position : position + 1]) != [size]:
                raise unsupported("XDMF's types Polyvertex and Polyline with further points")
            position += 1
        codes_and_starts.append((code, position))
        position += size
    codes, starts = np.array(codes_and_starts, dtype=int).reshape(-1, 2).T
    runs = [(XDMF_KINDS[int(codes[run.start])], starts[run]) for run in constant_runs(codes)]
    return [(kind, rows_at(numbers, first, CELL_KINDS[kind].num_points)) for kind, first in runs]
