"""Turns the cell blocks of a mesh file into one checked mesh of one cell type."""

from collections import defaultdict

import dolfinx
import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import CELL_KINDS, MISSING_POINT, Block, Contents, in_space
from lognormal_ocp.io.meshes.label import Label
from lognormal_ocp.mesh.arrays import MeshArrays, entities_of
from lognormal_ocp.mesh.reading.soundness import check_cells

# meshio's name: DOLFINx's cell type and degree
KINDS = {name: (kind.cell_type, kind.degree) for name, kind in CELL_KINDS.items()}
SIMPLICES = ["point", "interval", "triangle", "tetrahedron"]


def merged(contents: Contents) -> MeshArrays:
    dim = contents.dim
    blocks = [block for block in contents.blocks if len(block.cells)]
    if dim == 0:
        raise InputError(contents.no_cells if blocks else "the file holds no cells")
    points = in_space(contents.points)
    if any(b.cells.min() < 0 or b.cells.max() >= len(points) for b in blocks):
        raise InputError(MISSING_POINT)
    kinds = {block.kind for block in blocks if block.dim == dim}
    split = len(kinds) > 1 or bool(kinds & {"wedge", "pyramid"})
    if split and len({KINDS[kind][1] for kind in kinds}) > 1:
        raise InputError(f"cells of different orders are mixed: {', '.join(sorted(kinds))}")

    pieces, in_group = [], defaultdict(list)
    for block in blocks:
        nodes, source = _split(block) if split else (_nodes(block), np.arange(len(block.cells)))
        corners = block.dim + 1 if split or block.dim < 2 else len(entities_of(block.cell_type)[0])
        for label, rows in block.groups.items():
            in_group[label].append(nodes[np.isin(source, rows), :corners])
        if block.dim == dim:
            pieces.append(nodes)
    cells = np.concatenate(pieces)
    # Gmsh 2.2 repeats a cell for each group that it is in.
    cells = cells[np.sort(np.unique(_keys(cells), return_index=True)[1])]

    kind = min(kinds)
    cell_type = SIMPLICES[dim] if split else KINDS[kind][0]
    groups = {g: _find(cells, cell_type, g, np.concatenate(rows)) for g, rows in in_group.items()}
    used, renumbered = np.unique(cells, return_inverse=True)
    cells, points = renumbered.reshape(cells.shape), _flattened(points[used], dim)
    if dim == 1 and np.linalg.matrix_rank(points - points[0], rtol=1e-9) > 1:
        raise InputError(contents.no_cells)
    if kind in ("quad8", "hexahedron20"):
        points, cells = _completed(points, cells, cell_type)
    mesh = MeshArrays(points, cells, cell_type, KINDS[kind][1], groups)
    check_cells(mesh)
    return mesh


def stray_doubts(contents: Contents) -> list[str]:
    """Of lines and faces that are no part of any cell, such as the shells beside a solid."""
    dim, on_cells = contents.dim, np.zeros(len(contents.points), dtype=bool)
    for block in contents.blocks:
        if block.dim == dim:
            on_cells[block.cells] = True
    lower = [block.cells for block in contents.blocks if 0 < block.dim < dim]
    strays = sum(np.count_nonzero(~on_cells[cells].all(axis=1)) for cells in lower)
    doubt = f"{strays:,} of its lines or faces do not lie on its {dim}D cells, and are left out"
    return [doubt] if strays else []


def _nodes(block: Block) -> Integers:
    """The cells in DOLFINx's order of points, which has the vertices first."""
    if block.kind in ("vertex", "wedge"):
        return block.cells
    # A serendipity cell has the leading nodes of the complete one, in both orders.
    count = block.cells.shape[1]
    complete = {"quad8": 9, "hexahedron20": 27}.get(block.kind, count)
    order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(block.cell_type), complete)
    return block.cells[:, order[:count]]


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


def _split(block: Block) -> tuple[Integers, Integers]:
    """The block as simplices, and the cell that each came from."""
    nodes, numbers = _nodes(block), np.arange(len(block.cells))
    if block.cell_type in SIMPLICES:
        return nodes, numbers
    if block.kind == "quad9":
        return nodes[:, [0, 1, 3, 6, 8, 4, 0, 2, 3, 7, 8, 5]].reshape(-1, 6), numbers.repeat(2)
    if block.degree > 1:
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
    cell, within = np.nonzero(np.isin(cells, wanted)[:, entities].all(axis=2))
    candidates = _keys(cells[cell[:, None], entities[within]])
    hit = np.isin(candidates, _keys(wanted))
    # A group that lies partly off the cells is kept empty, and so refused only if it is used.
    complete = len(np.unique(candidates[hit])) == len(np.unique(_keys(wanted)))
    return np.column_stack([cell, within])[np.flatnonzero(hit & complete)]


def _flattened(points: Array, dim: int) -> Array:
    """Drops trailing coordinates that are zero throughout."""
    if not np.isfinite(points).all():
        raise InputError("a point has a coordinate that is not finite")
    extent = np.ptp(points, axis=0).max()
    while points.shape[1] > dim and np.abs(points[:, -1]).max() <= 1e-12 * extent:
        points = points[:, :-1]
    return points
