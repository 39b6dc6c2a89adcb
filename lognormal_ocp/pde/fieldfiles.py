"""Whole fields as a VTU file for ParaView, and as simplices for plotting."""

from collections.abc import Mapping
from pathlib import Path
from xml.sax.saxutils import escape

import dolfinx
import meshio
import numpy as np

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh.arrays import entities_of
from lognormal_ocp.mesh.blocks import KINDS, simplices
from lognormal_ocp.pde.space import Space

MIRRORED = [1, 0, 2, 3, 4, 6, 5, 8, 7, 9]
"""VTK's nodes of a tetrahedron, with its first two vertices exchanged."""


class WholeMesh:
    """The points and cells to which whole arrays belong. All ranks of the mesh make it together."""

    def __init__(self, space: Space) -> None:
        topology = space.mesh.topology
        owned = topology.index_map(topology.dim).size_local
        order = np.concatenate(space.comm.allgather(topology.original_cell_index[:owned]))
        cells = np.concatenate(space.comm.allgather(space.numbering[space.cell_dofs[:owned]]))
        self.points = space.whole(space.sites.x).T
        self._cells = cells[np.argsort(order)]
        self._cell_type, self._degree = topology.cell_name(), space.degree

    def simplices(self) -> Integers:
        if self._cell_type == "interval":
            return self._cells[:, :2]
        return simplices(self._cells[:, : len(entities_of(self._cell_type)[0])], self._cell_type)[0]

    def write(self, path: Path, fields: Mapping[str, Array]) -> None:
        # Of two kinds of one degree, the later has the inner nodes too.
        kind = [name for name, k in KINDS.items() if k == (self._cell_type, self._degree)][-1]
        order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(self._cell_type), self._cells.shape[1])
        cells = self._cells[:, np.argsort(order)]
        if self._cell_type == "tetrahedron":  # ParaView integrates with signed volumes
            inverted = np.linalg.det(self.points[cells[:, 1:4]] - self.points[cells[:, :1]]) < 0
            cells[inverted] = cells[inverted][:, MIRRORED[: cells.shape[1]]]
        data = {escape(name, {'"': "&quot;"}): values.T for name, values in fields.items()}
        draft = path.with_name(f".{path.name}.part")
        meshio.Mesh(self.points, [(kind, cells)], point_data=data).write(draft, file_format="vtu")
        draft.replace(path)
