"""Whole fields as a VTU file for ParaView, and the whole mesh as a base for maps."""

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
from lognormal_ocp.io.meshes.label import Label
from lognormal_ocp.io.names import distinct, printable
from lognormal_ocp.io.results.linear_pieces import linear_pieces
from lognormal_ocp.mesh.arrays import entities_of, members
from lognormal_ocp.mesh.domain import SIDES
from lognormal_ocp.mesh.groups import Region
from lognormal_ocp.mesh.reading.blocks import KINDS
from lognormal_ocp.pde.space import Space
from lognormal_ocp.plot.basemap import Basemap, Group

MIRRORED = [1, 0, 2, 3, 4, 6, 5, 8, 7, 9]
"""VTK's nodes of a tetrahedron, with its first two vertices exchanged."""
MOST_MASKS = 50
"""So many cell groups get an array of their own."""


class GlobalMesh:
    """The points and cells to which whole arrays belong. All ranks of the mesh make it together."""

    def __init__(self, space: Space, acts_on: Region | None = None) -> None:
        self._space, topology = space, space.mesh.topology
        owned = topology.index_map(topology.dim).size_local
        self._names = np.concatenate(space.comm.allgather(topology.original_cell_index[:owned]))
        cells = np.concatenate(space.comm.allgather(space.numbering[space.cell_dofs[:owned]]))
        self.points = space.to_global(space.sites.x).T
        self._cells, self._names = cells[np.argsort(self._names)], np.sort(self._names)
        self._cell_type = topology.cell_name()
        is_unit_box = np.isin(space.domain.box, [0, 1]).all()
        self._groups: dict[Label, Integers] = {
            label: self._members(Region(label.dim, entities))
            for label, entities in space.domain.regions.members.items()
            if label.dim == topology.dim
            or (label.dim == topology.dim - 1 and not (is_unit_box and label.name in SIDES))
        }
        """Those of cells and of facets. The sides of the unit box would only clutter a map."""
        self._acts_on = acts_on and (acts_on.dim, self._members(acts_on))

    def basemap(self) -> Basemap:
        def groups(dim: int) -> list[Group]:
            return [
                Group(label.name or str(label.number), self._pieces(dim, rows))
                for label, rows in self._groups.items()
                if label.dim == dim and len(rows)
            ]

        dim = self._space.dimension
        cells = linear_pieces(self._cells, self._cell_type, self._space.degree)
        acts_on = self._pieces(*self._acts_on) if self._acts_on else None
        return Basemap(self.points, cells, groups(dim), groups(dim - 1), acts_on)

    def write(
        self, path: Path, fields: Mapping[str, Array], controls: Collection[str] = ()
    ) -> None:
        """The fields named in `controls` end sharply where the control does."""
        blocks, copied = [(self._cell_type, self._cells)], np.empty(0, dtype=int)
        cell_data = self._group_arrays()
        if self._acts_on and not fields.keys().isdisjoint(controls):
            blocks, copied, acts = self._cut_around_control(*self._acts_on)
            cell_data = {n: np.pad(a, (0, len(acts) - len(a))) for n, a in cell_data.items()}
            cell_data["control_acts"] = acts.astype(np.uint8)
        points = np.vstack([self.points, self.points[copied]])
        point_data = {
            name: np.concatenate([values.T, values.T[copied] * (name not in controls)])
            for name, values in fields.items()
        }
        ends = np.cumsum([len(cells) for _, cells in blocks])[:-1]
        mesh = meshio.Mesh(
            points,
            [self._for_vtk(kind, cells, points) for kind, cells in blocks],
            point_data=_for_xml(point_data),
            cell_data=_for_xml({name: np.split(each, ends) for name, each in cell_data.items()}),
        )
        with replacing(path) as draft:
            mesh.write(draft, file_format="vtu")

    def _members(self, region: Region) -> Integers:
        """Rows of a cell, and the number of the entity within it."""
        mine = members(self._space.mesh, region.dim, region.entities)
        rows = np.unique(np.concatenate(self._space.comm.allgather(mine)), axis=0)
        return np.column_stack([np.searchsorted(self._names, rows[:, 0]), rows[:, 1]])

    def _entities(self, dim: int, rows: Integers) -> tuple[str, Integers]:
        """The cell type and the nodes of these members."""
        layout = self._space.V.dofmap.dof_layout
        entities = range(len(entities_of(self._cell_type)[dim]))
        closures = np.array([layout.entity_closure_dofs(dim, each) for each in entities])
        kind = basix.cell.subentity_types(self._space.mesh.basix_cell())[dim][0].name
        return kind, self._cells[rows[:, :1], closures[rows[:, 1]]]

    def _pieces(self, dim: int, rows: Integers) -> Integers:
        kind, nodes = self._entities(dim, rows)
        if dim < self._space.dimension:  # an inner facet is a member through both of its cells
            nodes = nodes[np.unique(np.sort(nodes), axis=0, return_index=True)[1]]
        return linear_pieces(nodes, kind, self._space.degree)

    def _group_arrays(self) -> dict[str, Integers]:
        """Each cell's group by number. Groups may overlap, so each also gets a mask."""
        numbers = np.zeros(len(self._cells), dtype=np.int64)
        dim = self._space.dimension
        groups = {label: rows[:, 0] for label, rows in self._groups.items() if label.dim == dim}
        for label, cells in groups.items():
            numbers[cells] = numbers[cells] if label.number is None else label.number
        arrays: dict[str, Integers] = {"group": numbers} if numbers.any() else {}
        for label, cells in islice(groups.items(), MOST_MASKS):
            mask = np.bincount(cells, minlength=len(numbers)).astype(np.uint8)
            arrays[f"group_{label.name or label.number}"] = mask
        return arrays

    def _cut_around_control(
        self, dim: int, rows: Integers
    ) -> tuple[list[tuple[str, Integers]], Integers, Flags]:
        """Cells outside the control's region get copies of its points. Facets become cells.

        Returns the blocks of cells, the points that are copied, and where the control acts.
        """
        kind, own = self._entities(dim, rows)
        acts = np.zeros(len(self._cells), dtype=bool)
        acts[rows[:, 0]] = dim == self._space.dimension
        shared = np.isin(self._cells, own) & ~acts[:, None]
        copied, numbers = np.unique(self._cells[shared], return_inverse=True)
        cells = self._cells.copy()
        cells[shared] = len(self.points) + numbers
        if dim == self._space.dimension:
            return [(self._cell_type, cells)], copied, acts
        return [(self._cell_type, cells), (kind, own)], copied, np.append(acts, [True] * len(own))

    def _for_vtk(self, cell_type: str, cells: Integers, points: Array) -> tuple[str, Integers]:
        if cell_type == "point":
            return "vertex", cells
        # Of two kinds of one degree, the later has the inner nodes too.
        kind = [name for name, k in KINDS.items() if k == (cell_type, self._space.degree)][-1]
        order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(cell_type), cells.shape[1])
        cells = cells[:, np.argsort(order)]
        if cell_type == "tetrahedron":  # ParaView integrates with signed volumes
            inverted = np.linalg.det(points[cells[:, 1:4]] - points[cells[:, :1]]) < 0
            cells[inverted] = cells[inverted][:, MIRRORED[: cells.shape[1]]]
        return kind, cells


def _for_xml[T](arrays: Mapping[str, T]) -> dict[str, T]:
    spellings = distinct({name: printable(name) for name in arrays})
    return {escape(spellings[name], {'"': "&quot;"}): each for name, each in arrays.items()}
