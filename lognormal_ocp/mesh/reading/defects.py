"""Looks for three defects that leave a mesh valid, but probably not as the user meant it.

`files.read` passes the warnings on to the user. The tests are our own heuristics.

- A file may be *cut short*. Flat Abaqus files, OBJ files and FLAC3D files neither count their cells
  nor mark the end of the list, so their readers cannot tell. The signs are points that are in no
  cell, cells that touch only at a corner or an edge, and a last line that is incomplete.
- *Stray* lines or faces have a point that is in no cell, like shells beside a solid. They are left
  out.
- A *slit* is a place where cells touch without sharing their points, as where a line was drawn
  twice. Both its sides count as boundary. We look for boundary facets whose midpoint lies on
  another boundary facet, which works even if the two sides have different points.
"""

import numpy as np
from scipy.spatial import KDTree

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Flags, Integers
from lognormal_ocp.io.meshes.contents import Contents
from lognormal_ocp.mesh.arrays import MeshArrays, entities_of
from lognormal_ocp.mesh.reading.soundness import entity_keys

MAX_UNUSED_FRACTION = 0.01
"""A complete file may have this fraction of points in no cell, such as centres of circles."""
FACET_RIDGES = {2: [[0], [1]], 3: [[0, 1], [0, 2], [1, 2]], 4: [[0, 1], [0, 2], [1, 3], [2, 3]]}
"""The *ridges* of a facet, which are its end points or its edges, by its number of vertices."""
SLIT_NEIGHBOURS = 6
"""Each boundary facet is compared with this many of the nearest other ones. A heuristic."""
MAX_SLIT_WIDTH = 1e-3
"""A gap is a slit if it is below this fraction of the distance to the adjacent cell's centre."""


def cut_warnings(contents: Contents, mesh: MeshArrays) -> list[str]:
    """Returns a warning for one sign of a cut, and refuses the file if it shows two.

    A complete file may show any one sign. An incomplete last line counts only as a second sign.
    """
    if contents.ending == "marked":  # A count or a closing keyword proves the list complete.
        return []
    signs = []
    used = np.unique(np.concatenate([block.cells.ravel() for block in contents.blocks]))
    if (unused := len(contents.points) - len(used)) > MAX_UNUSED_FRACTION * len(contents.points):
        signs.append(f"{unused:,} of its points are in no cell")
    if mesh.dim > 1 and _is_pinched(mesh):
        signs.append("some cells touch only at a corner or an edge")
    if signs and contents.ending == "within a line":
        signs.append("its last line has no end")
    evidence = f"nothing marks the end of its cells, and {', and '.join(signs)}"
    if len(signs) > 1:
        raise InputError(f"it is cut short: {evidence}")
    return [f"it may be cut short: {evidence}"] if signs else []


def _is_pinched(mesh: MeshArrays) -> bool:
    """Returns whether more than two boundary facets share a ridge, as around missing cells."""
    facets = _boundary_facets(mesh)[1]
    ridges = FACET_RIDGES[facets.shape[1]]
    rows = np.sort(facets[:, ridges]).reshape(-1, len(ridges[0]))
    return bool(np.unique(rows, axis=0, return_counts=True)[1].max(initial=0) > 2)


def stray_warnings(contents: Contents) -> list[str]:
    """Returns a warning if lines or faces have points that are in no cell of the mesh."""
    dim, on_cells = contents.dim, np.zeros(len(contents.points), dtype=bool)
    for block in contents.blocks:
        if block.dim == dim:
            on_cells[block.cells] = True
    lower = [block.cells for block in contents.blocks if 0 < block.dim < dim]
    strays = sum(np.count_nonzero(~on_cells[cells].all(axis=1)) for cells in lower)
    text = f"{strays:,} of its lines or faces do not lie on its {dim}D cells, and are left out"
    return [text] if strays else []


def slit_warnings(mesh: MeshArrays) -> list[str]:
    """Returns a warning that says where the mesh has slits, or an empty list if it has none."""
    facets = _slit_facets(mesh)
    if not len(facets):
        return []
    low, high = _point_text(facets.min(axis=(0, 1))), _point_text(facets.max(axis=(0, 1)))
    example = _point_text(facets[0].mean(axis=0))
    return [
        f"the mesh has a slit: {len(facets):,} facets between {low} and {high}, as at {example}, "
        "touch other cells without sharing their points. They count as boundary, and nothing flows "
        "across. If that is not meant, merge the doubled points, lines or surfaces and mesh again"
    ]


def _point_text(point: Array) -> str:
    return f"({', '.join(f'{x:.6g}' for x in point)})"


def _slit_facets(mesh: MeshArrays) -> Array:
    """Returns the coordinates of the facets on slits, of shape (facets, vertices, axes)."""
    cells, facets = _boundary_facets(mesh)
    if len(facets) < 2:
        return np.empty(0)
    corners = mesh.points[facets]
    midpoints = corners.mean(axis=1)
    edges = corners[:, 1:3] - corners[:, :1]  # Up to two edges at the first vertex span a facet.
    inverses = np.linalg.pinv(edges)
    is_simplex = facets.shape[1] < 4

    def project(points: Array, onto: Integers) -> tuple[Flags, Array]:
        """Returns whether each point projects into its facet, and its distance from that plane.

        A facet is taken for a flat simplex, or for a parallelogram if it has four vertices.
        """
        offsets = (points - midpoints[onto])[:, None]
        steps = offsets @ inverses[onto]
        distances = np.linalg.norm((offsets - steps @ edges[onto])[:, 0], axis=1)
        # The steps start at the midpoint, whose coordinates in the reference facet are added.
        reference = steps[:, 0] + (1 / facets.shape[1] if is_simplex else 1 / 2)
        upper = reference.sum(axis=1) if is_simplex else reference.max(axis=1)
        return (reference > -1e-9).all(axis=1) & (upper < 1 + 1e-9), distances

    num_vertices = len(entities_of(mesh.cell_type)[0])
    cell_centres = mesh.points[mesh.cells[cells, :num_vertices]].mean(axis=1)
    # Each row has the indices of the nearest midpoints, one of which is the facet's own.
    nearest = KDTree(midpoints).query(midpoints, min(1 + SLIT_NEIGHBOURS, len(facets)))[1]
    on_slit = np.zeros(len(facets), dtype=bool)
    for neighbours in nearest.T:
        is_within, gap = project(midpoints, neighbours)
        depth = project(cell_centres, neighbours)[1]
        on_slit |= (cells[neighbours] != cells) & is_within & (gap < MAX_SLIT_WIDTH * depth)
    return corners[on_slit]


def _boundary_facets(mesh: MeshArrays) -> tuple[Integers, Integers]:
    """Returns the cell of each facet that has only one, and the facets' vertices in rows."""
    local_facets = np.array(entities_of(mesh.cell_type)[mesh.dim - 1])
    keys = entity_keys(mesh, mesh.dim - 1)  # Two cells have the same key for a facet they share.
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    cells, local_index = np.divmod(np.sort(first[counts == 1]), len(local_facets))
    return cells, mesh.cells[cells[:, None], local_facets[local_index]]
