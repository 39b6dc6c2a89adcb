"""Gathers a distributed mesh, to write fields on it for ParaView or to draw maps of them.

The fields of a result are global arrays: they have one value for each degree of freedom of the
entire mesh, in an order that does not depend on the ranks. `GlobalMesh` holds the points and cells
that go with that order. In this file a node is always a mesh node, the point of a degree of
freedom, and a group is a named part of the mesh.
"""

from collections.abc import Collection, Mapping
from itertools import islice
from pathlib import Path
from xml.sax.saxutils import escape

import basix
import dolfinx
import meshio
import numpy as np

from lognormal_ocp.integrand import Array, Flags, Integers
from lognormal_ocp.io.atomic import replacing
from lognormal_ocp.io.meshes.contents import CELL_KINDS
from lognormal_ocp.io.names import distinct, printable
from lognormal_ocp.mesh.arrays import entities_of, entity_rows, lagrange
from lognormal_ocp.mesh.domain import UNIT_BOX_SIDES
from lognormal_ocp.mesh.groups import Region
from lognormal_ocp.mesh.reading.blocks import SIMPLICES, split_into_simplices
from lognormal_ocp.pde.space import Space
from lognormal_ocp.plot.basemap import Basemap, MapGroup

MIRRORED_TETRAHEDRON = [1, 0, 2, 3, 4, 6, 5, 8, 7, 9]
"""The permutation of a tetrahedron's nodes, in VTK's order, that swaps its first two vertices."""
MAX_GROUP_MASKS = 50
"""The most groups of cells that get an array of their own in the file, which bounds its size."""
INNER_SIMPLICES = {
    "triangle": [[3, 4, 5]],
    "tetrahedron": [[4, 9, 5, 6], [4, 9, 6, 8], [4, 9, 8, 7], [4, 9, 7, 5]],
}
"""The simplices that fill a quadratic simplex once its corners are cut off, by Basix's node order.

What remains of a triangle is one triangle, and of a tetrahedron an octahedron in four parts.
"""

type NodeBlock = tuple[str, Integers]
"""The name of a cell type, and a row of nodes for each cell of that type."""


class GlobalMesh:
    """A copy of the entire mesh on each rank. All ranks of the mesh must construct it together.

    A set of cells, facets or vertices is held as its members: an array of shape (count, 2), whose
    rows give the index of a cell and the local number of the entity within that cell.

    Args:
        space: The finite element space of the fields.
        acts_on: The region to which the control is confined, if there is one.
    """

    def __init__(self, space: Space, acts_on: Region | None = None) -> None:
        self._space = space
        topology, dim = space.mesh.topology, space.dimension
        owned = topology.index_map(dim).size_local
        cell_ids = np.concatenate(space.comm.allgather(topology.original_cell_index[:owned]))
        # `cell_dofs` has each cell's local nodes, and `numbering` their places in a global array.
        cells = np.concatenate(space.comm.allgather(space.numbering[space.cell_dofs[:owned]]))
        self.points = space.to_global(space.sites.x).T
        """The coordinates of the nodes, of shape (nodes, 3)."""
        # The cells are put in the order of the input, which no partition of the mesh changes.
        self._cells, self._cell_ids = cells[np.argsort(cell_ids)], np.sort(cell_ids)
        self._cell_type = topology.cell_name()
        is_unit_box = np.isin(space.domain.box, [0, 1]).all()
        hidden = UNIT_BOX_SIDES if is_unit_box else []
        self._groups = {
            label: self._members(Region(label.dim, entities))
            for label, entities in space.domain.regions.members.items()
            if label.dim == dim or (label.dim == dim - 1 and label.name not in hidden)
        }
        """The members of each group of cells or facets. A unit box's sides would clutter a map."""
        self._acts_on = acts_on and (acts_on.dim, self._members(acts_on))
        """The dimension and the members of the control's region, or None if it acts everywhere."""

    def basemap(self) -> Basemap:
        """Returns the mesh, its groups and the control's region as simplices, for drawing maps."""

        def groups(dim: int) -> list[MapGroup]:
            return [
                MapGroup(label.name or str(label.number), self._simplices(dim, rows))
                for label, rows in self._groups.items()
                if label.dim == dim and len(rows)
            ]

        dim = self._space.dimension
        cells = _linear_pieces(self._cells, self._cell_type, self._space.degree)
        acts_on = self._simplices(*self._acts_on) if self._acts_on else None
        return Basemap(self.points, cells, groups(dim), groups(dim - 1), acts_on)

    def write(self, path: Path, fields: Mapping[str, Array], controls: Collection[str]) -> None:
        """Writes a VTU file with the fields, whose last axis runs over the nodes.

        The groups of cells are written too. The fields named in `controls` drop to zero sharply at
        the edge of the control's region.
        """
        blocks, copied = [(self._cell_type, self._cells)], np.empty(0, dtype=int)
        cell_data = self._group_arrays()
        if self._acts_on and not fields.keys().isdisjoint(controls):
            blocks, copied, acts = self._cut_out_control(*self._acts_on)
            padding = 0, len(acts) - len(self._cells)  # Facets that became cells are in no group.
            cell_data = {name: np.pad(array, padding) for name, array in cell_data.items()}
            cell_data["control_acts"] = acts.astype(np.uint8)
        points = np.vstack([self.points, self.points[copied]])
        # The copied nodes lie outside the control's region, where a control is zero.
        point_data = {
            name: np.concatenate([values.T, values.T[copied] * (name not in controls)])
            for name, values in fields.items()
        }
        ends = np.cumsum([len(cells) for _, cells in blocks])[:-1]
        data_by_block = {name: np.split(array, ends) for name, array in cell_data.items()}
        vtk_blocks = [self._vtk_block(cell_type, cells, points) for cell_type, cells in blocks]
        mesh = meshio.Mesh(points, vtk_blocks, _xml_safe(point_data), _xml_safe(data_by_block))
        with replacing(path) as draft:
            mesh.write(draft, file_format="vtu")

    def _members(self, region: Region) -> Integers:
        """Returns the members of a region, gathered from all ranks."""
        local_rows = entity_rows(self._space.mesh, region.dim, region.entities)
        rows = np.unique(np.concatenate(self._space.comm.allgather(local_rows)), axis=0)
        return np.column_stack([np.searchsorted(self._cell_ids, rows[:, 0]), rows[:, 1]])

    def _entities(self, dim: int, rows: Integers) -> NodeBlock:
        """Returns the cell type of these members of dimension `dim`, and the nodes of each."""
        layout = self._space.V.dofmap.dof_layout
        entities = range(len(entities_of(self._cell_type)[dim]))
        closures = np.array([layout.entity_closure_dofs(dim, entity) for entity in entities])
        entity_type = basix.cell.subentity_types(self._space.mesh.basix_cell())[dim][0].name
        return entity_type, self._cells[rows[:, :1], closures[rows[:, 1]]]

    def _simplices(self, dim: int, rows: Integers) -> Integers:
        """Returns the nodes of the linear simplices that fill these members."""
        entity_type, nodes = self._entities(dim, rows)
        if dim < self._space.dimension:  # An interior facet is listed once for each of its cells.
            nodes = nodes[np.unique(np.sort(nodes), axis=0, return_index=True)[1]]
        return _linear_pieces(nodes, entity_type, self._space.degree)

    def _group_arrays(self) -> dict[str, Integers]:
        """Returns arrays with an entry for each cell, by their names in the file.

        "group" has the number of a cell's last numbered group, and is left out if all are 0. As
        groups may overlap, each of the first `MAX_GROUP_MASKS` groups also gets a mask.
        """
        numbers = np.zeros(len(self._cells), dtype=np.int64)
        dim = self._space.dimension
        groups = {label: rows[:, 0] for label, rows in self._groups.items() if label.dim == dim}
        for label, cells in groups.items():
            numbers[cells] = numbers[cells] if label.number is None else label.number
        arrays: dict[str, Integers] = {"group": numbers} if numbers.any() else {}
        for label, cells in islice(groups.items(), MAX_GROUP_MASKS):
            mask = np.bincount(cells, minlength=len(numbers)).astype(np.uint8)
            arrays[f"group_{label.name or label.number}"] = mask
        return arrays

    def _cut_out_control(self, dim: int, rows: Integers) -> tuple[list[NodeBlock], Integers, Flags]:
        """Disconnects the control's region, with these members, from the cells around it.

        The cells outside get copies of the region's nodes, so that a field can jump there. A region
        of lower dimension, such as one of facets, becomes a second block of cells.

        Returns:
            The blocks, the nodes that were copied, and for each cell of the blocks whether the
            control acts on it. The copies are numbered after all other nodes.
        """
        entity_type, region_nodes = self._entities(dim, rows)
        acts = np.zeros(len(self._cells), dtype=bool)
        acts[rows[:, 0]] = dim == self._space.dimension
        is_shared = np.isin(self._cells, region_nodes) & ~acts[:, None]
        copied, copy_numbers = np.unique(self._cells[is_shared], return_inverse=True)
        cells = self._cells.copy()
        cells[is_shared] = len(self.points) + copy_numbers
        if dim == self._space.dimension:
            return [(self._cell_type, cells)], copied, acts
        blocks = [(self._cell_type, cells), (entity_type, region_nodes)]
        return blocks, copied, np.append(acts, [True] * len(region_nodes))

    def _vtk_block(self, cell_type: str, cells: Integers, points: Array) -> NodeBlock:
        """Returns meshio's name for the cell type, and the cells with nodes in VTK's order."""
        if cell_type == "point":
            return "vertex", cells
        names = {(kind.cell_type, kind.num_points): name for name, kind in CELL_KINDS.items()}
        order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(cell_type), cells.shape[1])
        cells = cells[:, np.argsort(order)]
        if cell_type == "tetrahedron":  # ParaView integrates with signed volumes.
            inverted = np.linalg.det(points[cells[:, 1:4]] - points[cells[:, :1]]) < 0
            cells[inverted] = cells[inverted][:, MIRRORED_TETRAHEDRON[: cells.shape[1]]]
        return names[cell_type, cells.shape[1]], cells


def _xml_safe[T](arrays: Mapping[str, T]) -> dict[str, T]:
    """Returns the arrays under distinct names that an XML attribute can hold."""
    spellings = distinct({name: printable(name) for name in arrays})
    return {escape(spellings[name], {'"': "&quot;"}): array for name, array in arrays.items()}


def _linear_pieces(nodes: Integers, cell_type: str, degree: int) -> Integers:
    """Splits cells of degree 1 or 2 into linear simplices, on which maps are drawn.

    `nodes` has a row for each cell, and the result one for each simplex. Every node becomes a
    vertex, so that no value is lost.
    """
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
