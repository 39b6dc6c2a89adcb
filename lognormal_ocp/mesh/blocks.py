"""Turns the cell blocks of a mesh file into one checked mesh of one cell type."""

from collections import defaultdict
from dataclasses import dataclass, field

import dolfinx
import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh.arrays import MeshArrays, entities_of
from lognormal_ocp.mesh.label import Label

# meshio's name: DOLFINx's cell type and degree
KINDS = {
    "vertex": ("point", 1),
    "line": ("interval", 1),
    "line3": ("interval", 2),
    "triangle": ("triangle", 1),
    "triangle6": ("triangle", 2),
    "quad": ("quadrilateral", 1),
    "quad8": ("quadrilateral", 2),
    "quad9": ("quadrilateral", 2),
    "tetra": ("tetrahedron", 1),
    "tetra10": ("tetrahedron", 2),
    "hexahedron": ("hexahedron", 1),
    "hexahedron20": ("hexahedron", 2),
    "hexahedron27": ("hexahedron", 2),
    "wedge": ("prism", 1),
    "pyramid": ("pyramid", 1),
}
SIMPLICES = ["point", "interval", "triangle", "tetrahedron"]

NO_CELLS = (
    "the file holds the boundary but no cells. Once any physical group exists, Gmsh saves only "
    "what is in a group: put the domain in one too (Physical Surface or Physical Volume), or save "
    "with Mesh.SaveAll=1"
)


@dataclass(frozen=True)
class Block:
    """Cells of one of meshio's kinds, in VTK's order of points, and the rows in each group."""

    kind: str
    cells: Integers
    groups: dict[Label, Integers] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(
                f"cells of the kind '{self.kind}' are not supported; save the mesh with "
                f"cells of first or second order ({', '.join(KINDS)})"
            )

    @property
    def cell_type(self) -> str:
        return KINDS[self.kind][0]

    @property
    def dim(self) -> int:
        return 0 if self.kind == "vertex" else len(entities_of(self.cell_type)) - 1

    @property
    def nodes(self) -> Integers:
        """The cells in DOLFINx's order of points, which has the vertices first."""
        if self.kind in ("vertex", "wedge"):
            return self.cells
        # A serendipity cell has the leading nodes of the complete one, in both orders.
        count = self.cells.shape[1]
        complete = {"quad8": 9, "hexahedron20": 27}.get(self.kind, count)
        order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(self.cell_type), complete)
        return self.cells[:, order[:count]]


def merged(points: Array, blocks: list[Block]) -> MeshArrays:
    blocks = [block for block in blocks if len(block.cells)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise InputError(NO_CELLS)
    if any(b.cells.min() < 0 or b.cells.max() >= len(points) for b in blocks):
        raise InputError("a cell refers to a point that the file does not hold")
    kinds = {block.kind for block in blocks if block.dim == dim}
    split = len(kinds) > 1 or bool(kinds & {"wedge", "pyramid"})
    if split and len({KINDS[kind][1] for kind in kinds}) > 1:
        raise InputError(f"cells of different orders are mixed: {', '.join(sorted(kinds))}")

    pieces, in_group = [], defaultdict(list)
    for block in blocks:
        nodes, source = split_cells(block) if split else (block.nodes, np.arange(len(block.cells)))
        for label, rows in block.groups.items():
            in_group[label].append(nodes[np.isin(source, rows)])
        if block.dim == dim:
            pieces.append(nodes)
    cells = np.concatenate(pieces)
    # Gmsh 2.2 repeats a cell for each group that it is in.
    cells = cells[np.sort(np.unique(_keys(cells), return_index=True)[1])]

    kind = min(kinds)
    cell_type = SIMPLICES[dim] if split else KINDS[kind][0]
    groups = {g: _find(cells, cell_type, g, np.concatenate(rows)) for g, rows in in_group.items()}
    used, renumbered = np.unique(cells, return_inverse=True)
    cells, points = renumbered.reshape(cells.shape), flattened(points[used], dim)
    check_cells(points, cells, cell_type)
    if kind in ("quad8", "hexahedron20"):
        points, cells = _completed(points, cells, cell_type)
    return MeshArrays(points, cells, cell_type, KINDS[kind][1], groups)


def _completed(points: Array, cells: Integers, cell_type: str) -> tuple[Array, Integers]:
    """Gives serendipity cells the nodes that they lack, in the middles of faces and volumes."""
    entities = entities_of(cell_type)
    for dim in range(2, len(entities)):
        sides = np.array(entities[dim])
        edges = [
            [len(entities[0]) + i for i, edge in enumerate(entities[1]) if set(edge) <= set(side)]
            for side in entities[dim]
        ]
        # The serendipity shape functions, in the middle of a square or a cube.
        middles = points[cells[:, edges]].sum(axis=2) / 2 ** (dim - 1)
        middles -= points[cells[:, sides]].sum(axis=2) / 4
        keys = _keys(cells[:, sides].reshape(-1, sides.shape[1]))
        _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
        cells = np.c_[cells, len(points) + numbers.reshape(len(cells), -1)]
        points = np.vstack([points, middles.reshape(len(keys), -1)[first]])
    return points, cells


def split_cells(block: Block) -> tuple[Integers, Integers]:
    """The block as simplices, and the cell that each came from."""
    nodes, numbers = block.nodes, np.arange(len(block.cells))
    if block.cell_type in SIMPLICES:
        return nodes, numbers
    if block.kind == "quad9":
        return nodes[:, [0, 1, 3, 6, 8, 4, 0, 2, 3, 7, 8, 5]].reshape(-1, 6), numbers.repeat(2)
    if KINDS[block.kind][1] > 1:
        raise InputError(f"'{block.kind}' cells cannot be mixed with others; save at first order")
    return simplices(nodes, block.cell_type)


def simplices(nodes: Integers, cell_type: str) -> tuple[Integers, Integers]:
    """Splits cells so that neighbours agree: each entity is a cone from its lowest vertex."""
    entities = entities_of(cell_type)

    def cones(dim: int, entity: list[int], rows: Integers) -> list[Integers]:
        if len(entity) == dim + 1:
            return [np.c_[rows, nodes[rows][:, entity]]]
        apex = np.array(entity)[nodes[rows][:, entity].argmin(axis=1)]
        return [
            np.c_[base, nodes[base[:, 0]][:, entity].min(axis=1)]
            for side in entities[dim - 1]
            if set(side) <= set(entity)
            for base in cones(dim - 1, side, rows[~np.isin(apex, side)])
        ]

    parts = np.concatenate(cones(len(entities) - 1, entities[-1][0], np.arange(len(nodes))))
    return parts[:, 1:], parts[:, 0]


def _keys(rows: Integers) -> Integers:
    """One comparable item for each set of points."""
    ordered = np.ascontiguousarray(np.sort(rows, axis=1), dtype=np.int64)
    return ordered.view(f"V{8 * rows.shape[1]}").ravel()


def _find(cells: Integers, cell_type: str, label: Label, wanted: Integers) -> Integers:
    entities = np.array(entities_of(cell_type)[label.dim])
    wanted = wanted[:, : entities.shape[1]]
    cell, within = np.nonzero(np.isin(cells, wanted)[:, entities].all(axis=2))
    candidates = _keys(cells[cell[:, None], entities[within]])
    hit = np.isin(candidates, _keys(wanted))
    # A group that lies partly off the cells is kept empty, and so refused only if it is used.
    complete = len(np.unique(candidates[hit])) == len(np.unique(_keys(wanted)))
    return np.column_stack([cell, within])[np.flatnonzero(hit & complete)]


def flattened(points: Array, dim: int) -> Array:
    """Drops trailing coordinates that are zero throughout."""
    if not np.isfinite(points).all():
        raise InputError("a point has a coordinate that is not finite")
    points, extent = points.astype(float), np.ptp(points, axis=0).max()
    while points.shape[1] > dim and np.abs(points[:, -1]).max() <= 1e-12 * extent:
        points = points[:, :-1]
    if dim == 1 and np.linalg.matrix_rank(points - points[0], rtol=1e-9) > 1:
        raise InputError(NO_CELLS)
    return points


def check_cells(points: Array, cells: Integers, cell_type: str) -> None:
    entities = entities_of(cell_type)
    dim = len(entities) - 1
    # The edges at vertex 0 span the cell.
    ends = [b for a, b in entities[1] if a == 0]
    edges = points[cells[:, ends]] - points[cells[:, :1]]
    volume = np.abs(np.linalg.qr(edges.transpose(0, 2, 1), mode="r").diagonal(0, 1, 2)).prod(axis=1)
    for cell in np.flatnonzero(volume <= 1e-13 * np.linalg.norm(edges, axis=2).max(axis=1) ** dim):
        place = tuple(points[cells[cell, 0]].tolist())
        raise InputError(f"the cell at {place} has no volume; mend or remake the mesh")
