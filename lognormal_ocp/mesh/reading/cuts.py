"""Looks for signs of a cut in a file that neither counts its cells nor marks their end."""

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.io.meshes.contents import Contents
from lognormal_ocp.mesh.arrays import MeshArrays
from lognormal_ocp.mesh.reading.slits import boundary_facets

HARMLESS_SHARE = 0.01
"""Of points in no cell, such as the centres of circles."""
RIDGES = {1: [], 2: [[0], [1]], 3: [[0, 1], [0, 2], [1, 2]], 4: [[0, 1], [0, 2], [1, 3], [2, 3]]}
"""What bounds a facet, by its number of vertices."""


def cut_doubts(contents: Contents, mesh: MeshArrays) -> list[str]:
    """A whole file may show any one sign, so it takes two to refuse it."""
    if contents.ending == "marked":
        return []
    signs = []
    if (spare := _spare_points(contents)) > HARMLESS_SHARE * len(contents.points):
        signs.append(f"{spare:,} of its points are in no cell")
    if _is_pinched(mesh):
        signs.append("some cells touch only at a corner or an edge")
    if signs and contents.ending == "within a line":
        signs.append("its last line has no end")
    evidence = f"nothing marks the end of its cells, and {', and '.join(signs)}"
    if len(signs) > 1:
        raise InputError(f"it is cut short: {evidence}")
    return [f"it may be cut short: {evidence}"] if signs else []


def _spare_points(contents: Contents) -> int:
    used = np.unique(np.concatenate([block.cells.ravel() for block in contents.blocks]))
    return len(contents.points) - len(used)


def _is_pinched(mesh: MeshArrays) -> bool:
    """Whether more than two facets of the boundary meet, as they do around missing cells."""
    facets = boundary_facets(mesh)[1]
    if not (ridges := RIDGES[facets.shape[1]]):
        return False
    rows = np.sort(facets[:, ridges]).reshape(-1, len(ridges[0]))
    return bool(np.unique(rows, axis=0, return_counts=True)[1].max(initial=0) > 2)
