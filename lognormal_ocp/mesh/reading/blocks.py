"""Turns the cell blocks of a mesh file into one checked mesh of one cell type, for `files.py`.

A file lists its cells in *blocks*, each of one *kind* such as "triangle6" (see
`io/meshes/contents.py`). The blocks of the highest dimension become the mesh, and the others only
define groups of its facets, edges and vertices. If the mesh has several kinds of cell, or prisms or
pyramids, all its cells are split into simplices.
"""

from collections import defaultdict

import dolfinx
import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import CELL_KINDS, MISSING_POINT, CellBlock, Contents, in_3d
from lognormal_ocp.mesh.arrays import MeshArrays, entities_of
from lognormal_ocp.mesh.reading.soundness import check_cells

SIMPLICES = ["point", "interval", "triangle", "tetrahedron"]
"""DOLFINx's name for the simplex of each dimension."""
SERENDIPITY_KINDS = {"quad8": 9, "hexahedron20": 27}
"""The kinds that have no nodes inside faces or volumes, and the size of their complete cell."""


def build_mesh(contents: Contents) -> MeshArrays:
    """Returns the checked mesh of a file's contents, without repeated cells or unused points."""
    dim = contents.dim
    blocks = [block for block in contents.blocks if len(block.cells)]
    if dim == 0:
        raise InputError(contents.no_cells_message if blocks else "the file holds no cells")
    points = in_3d(contents.points)
    if any(block.cells.min() < 0 or block.cells.max() >= len(points) for block in blocks):
        raise InputError(MISSING_POINT)
    kinds = {block.kind for block in blocks if block.dim == dim}
    must_split = len(kinds) > 1 or bool(kinds & {"wedge", "pyramid"})
    if len({CELL_KINDS[kind].degree for kind in kinds}) > 1:
        raise InputError(f"cells of different orders are mixed: {', '.join(sorted(kinds))}")

    cell_arrays, group_vertices = [], defaultdict(list)
    for block in blocks:
        nodes, origin = _dolfinx_cells(block, must_split)
        is_simplex = must_split or block.dim < 2
        num_vertices = block.dim + 1 if is_simplex else len(entities_of(block.cell_type)[0])
        for label, rows in block.groups.items():
            group_vertices[label].append(nodes[np.isin(origin, rows), :num_vertices])
        if block.dim == dim:
            cell_arrays.append(nodes)
    cells = np.concatenate(cell_arrays)
    # Gmsh's format 2.2 repeats a cell for each group that it is in.
    cells = cells[np.sort(np.unique(_set_keys(cells), return_index=True)[1])]

    kind = min(kinds)  # Any would do: several kinds are all split, and all have the same degree.
    cell_type = SIMPLICES[dim] if must_split else CELL_KINDS[kind].cell_type
    groups = {g: _entity_rows(cells, cell_type, g.dim, v) for g, v in group_vertices.items()}
    used, renumbered = np.unique(cells, return_inverse=True)
    cells, points = renumbered.reshape(cells.shape), _without_zero_axes(points[used], dim)
    # Lines that are not collinear are taken for the boundary of a domain that was not saved. The
    # tolerance is a heuristic bound on the rounding errors of the file's coordinates.
    if dim == 1 and np.linalg.matrix_rank(points - points[0], rtol=1e-9) > 1:
        raise InputError(contents.no_cells_message)
    if kind in SERENDIPITY_KINDS:
        points, cells = _complete_serendipity(points, cells, cell_type)
    mesh = MeshArrays(points, cells, cell_type, CELL_KINDS[kind].degree, groups)
    check_cells(mesh)
    return mesh


def _dolfinx_cells(block: CellBlock, split: bool) -> tuple[Integers, Integers]:
    """Returns a block's cells in DOLFINx's order of nodes, and the row that each comes from.

    With `split`, the cells are cut into simplices.
    """
    nodes, origin = block.cells, np.arange(len(block.cells))
    if block.kind not in ("vertex", "wedge"):  # meshio orders these two as DOLFINx does.
        # A serendipity cell has the leading nodes of the complete cell, in both orders.
        complete_size = SERENDIPITY_KINDS.get(block.kind, nodes.shape[1])
        order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(block.cell_type), complete_size)
        nodes = nodes[:, order[: nodes.shape[1]]]
    if not split or block.cell_type in SIMPLICES:
        return nodes, origin
    if block.kind == "quad9":  # It gives two triangles, whose common edge has the centre node.
        return nodes[:, [0, 1, 3, 6, 8, 4, 0, 2, 3, 7, 8, 5]].reshape(-1, 6), origin.repeat(2)
    if CELL_KINDS[block.kind].degree > 1:
        raise InputError(f"'{block.kind}' cells cannot be mixed with others; save at first order")
    return split_into_simplices(nodes, block.cell_type)


def _complete_serendipity(points: Array, cells: Integers, cell_type: str) -> tuple[Array, Integers]:
    """Returns the points and cells with a new node at the centre of each face and volume."""
    entities = entities_of(cell_type)  # Entry [dim][i] lists the vertices of entity i of a cell.
    for dim in range(2, len(entities)):
        vertices = np.array(entities[dim])
        edge_nodes = [
            [len(entities[0]) + i for i, edge in enumerate(entities[1]) if set(edge) <= set(entity)]
            for entity in entities[dim]
        ]
        # The weights are the serendipity shape functions at the centre of a square or a cube.
        centres = points[cells[:, edge_nodes]].sum(axis=2) / 2 ** (dim - 1)
        centres -= points[cells[:, vertices]].sum(axis=2) / 4
        keys = _set_keys(cells[:, vertices].reshape(-1, vertices.shape[1]))
        _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
        cells = np.c_[cells, len(points) + numbers.reshape(len(cells), -1)]
        points = np.vstack([points, centres.reshape(len(keys), -1)[first]])
    return points, cells


def split_into_simplices(nodes: Integers, cell_type: str) -> tuple[Integers, Integers]:
    """Splits first-order cells into simplices. Returns these, and the cell that each comes from.

    `nodes` and the simplices have a row of vertices for each cell, in DOLFINx's order.

    This is the pulling triangulation: an entity's lowest-numbered vertex is joined to the simplices
    of those of its sides that do not contain that vertex. A face is therefore split in the same way
    by both of its cells, so the result is conforming.
    """
    entities = entities_of(cell_type)

    def split(dim: int, entity: list[int], rows: Integers) -> list[Integers]:
        """Splits one entity of the cells in `rows`. A result's row is (cell, vertices...)."""
        if len(entity) == dim + 1:
            return [np.c_[rows, nodes[rows][:, entity]]]
        apex = np.array(entity)[nodes[rows][:, entity].argmin(axis=1)]
        return [
            np.c_[base, nodes[base[:, 0]][:, entity].min(axis=1)]
            for side in entities[dim - 1]
            if set(side) <= set(entity)
            for base in split(dim - 1, side, rows[~np.isin(apex, side)])
        ]

    parts = np.concatenate(split(len(entities) - 1, entities[-1][0], np.arange(len(nodes))))
    return parts[:, 1:], parts[:, 0]


def _set_keys(rows: Integers) -> Integers:
    """Returns one sortable item for each row, which is equal for rows with the same points.

    The item is the bytes of the sorted row, 8 for each point.
    """
    ordered = np.ascontiguousarray(np.sort(rows, axis=1), dtype=np.int64)
    return ordered.view(f"V{8 * rows.shape[1]}").ravel()


def _entity_rows(cells: Integers, cell_type: str, dim: int, members: list[Integers]) -> Integers:
    """Returns a row (cell, local index in that cell) for each cell that has a group's member.

    `members` are arrays with a row of vertices for each of the group's entities of dimension `dim`.
    """
    wanted = np.concatenate(members)
    entities = np.array(entities_of(cell_type)[dim])
    cell, local_index = np.nonzero(np.isin(cells, wanted)[:, entities].all(axis=2))
    candidates = _set_keys(cells[cell[:, None], entities[local_index]])
    is_member = np.isin(candidates, _set_keys(wanted))
    # A group that lies partly off the cells is left empty, and so is refused only if it is used.
    is_complete = len(np.unique(candidates[is_member])) == len(np.unique(_set_keys(wanted)))
    return np.column_stack([cell, local_index])[is_member & is_complete]


def _without_zero_axes(points: Array, dim: int) -> Array:
    """Drops the trailing coordinates that are zero at all points, but keeps at least `dim`.

    Zero allows for rounding errors, relative to the mesh's extent. The points must be finite.
    """
    if not np.isfinite(points).all():
        raise InputError("a point has a coordinate that is not finite")
    extent = np.ptp(points, axis=0).max()
    while points.shape[1] > dim and np.abs(points[:, -1]).max() <= 1e-12 * extent:
        points = points[:, :-1]
    return points
