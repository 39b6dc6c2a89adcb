"""Whole fields as a VTU file for ParaView, and as simplices for plotting."""

from collections.abc import Collection, Mapping
from itertools import islice
from pathlib import Path
from xml.sax.saxutils import escape

import basix
import dolfinx
import meshio
import numpy as np

from lognormal_ocp.integrand import Array, Flags, Integers
from lognormal_ocp.mesh.arrays import entities_of, members
from lognormal_ocp.mesh.blocks import KINDS, simplices
from lognormal_ocp.mesh.groups import Region
from lognormal_ocp.mesh.label import Label
from lognormal_ocp.names import distinct, printable
from lognormal_ocp.pde.space import Space

MIRRORED = [1, 0, 2, 3, 4, 6, 5, 8, 7, 9]
"""VTK's nodes of a tetrahedron, with its first two vertices exchanged."""
MOST_MASKS = 50
"""So many cell groups get an array of their own."""


class WholeMesh:
    """The points and cells to which whole arrays belong. All ranks of the mesh make it together."""

    def __init__(self, space: Space, acts_on: Region | None = None) -> None:
        self._space, topology = space, space.mesh.topology
        owned = topology.index_map(topology.dim).size_local
        self._names = np.concatenate(space.comm.allgather(topology.original_cell_index[:owned]))
        cells = np.concatenate(space.comm.allgather(space.numbering[space.cell_dofs[:owned]]))
        self.points = space.whole(space.sites.x).T
        self._cells, self._names = cells[np.argsort(self._names)], np.sort(self._names)
        self._cell_type = topology.cell_name()
        groups = space.domain.regions.members.items()
        self._groups: dict[Label, Integers] = {
            label: self._members(Region(label.dim, entities))[:, 0]
            for label, entities in groups
            if label.dim == topology.dim
        }
        self._acts_on = acts_on and (acts_on.dim, self._members(acts_on))

    def simplices(self) -> Integers:
        if self._cell_type == "interval":
            return self._cells[:, :2]
        return simplices(self._cells[:, : len(entities_of(self._cell_type)[0])], self._cell_type)[0]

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
        draft = path.with_name(f".{path.name}.part")
        mesh.write(draft, file_format="vtu")
        draft.replace(path)

    def _members(self, region: Region) -> Integers:
        """Rows of a cell, and the number of the entity within it."""
        mine = members(self._space.mesh, region.dim, region.entities)
        rows = np.unique(np.concatenate(self._space.comm.allgather(mine)), axis=0)
        return np.column_stack([np.searchsorted(self._names, rows[:, 0]), rows[:, 1]])

    def _group_arrays(self) -> dict[str, Integers]:
        """Each cell's group by number. Groups may overlap, so each also gets a mask."""
        numbers = np.zeros(len(self._cells), dtype=np.int64)
        for label, cells in self._groups.items():
            numbers[cells] = numbers[cells] if label.number is None else label.number
        arrays: dict[str, Integers] = {"group": numbers} if numbers.any() else {}
        for label, cells in islice(self._groups.items(), MOST_MASKS):
            mask = np.bincount(cells, minlength=len(numbers)).astype(np.uint8)
            arrays[f"group_{label.name or label.number}"] = mask
        return arrays

    def _cut_around_control(
        self, dim: int, rows: Integers
    ) -> tuple[list[tuple[str, Integers]], Integers, Flags]:
        """Cells outside the control's region get copies of its points. Facets become cells.

        Returns the blocks of cells, the points that are copied, and where the control acts.
        """
        layout, acts = self._space.V.dofmap.dof_layout, np.zeros(len(self._cells), dtype=bool)
        entities = range(len(entities_of(self._cell_type)[dim]))
        closures = np.array([layout.entity_closure_dofs(dim, each) for each in entities])
        own = self._cells[rows[:, :1], closures[rows[:, 1]]]
        acts[rows[:, 0]] = dim == self._space.dimension
        shared = np.isin(self._cells, own) & ~acts[:, None]
        copied, numbers = np.unique(self._cells[shared], return_inverse=True)
        cells = self._cells.copy()
        cells[shared] = len(self.points) + numbers
        if dim == self._space.dimension:
            return [(self._cell_type, cells)], copied, acts
        facet = basix.cell.subentity_types(self._space.mesh.basix_cell())[dim][0].name
        return [(self._cell_type, cells), (facet, own)], copied, np.append(acts, [True] * len(own))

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
