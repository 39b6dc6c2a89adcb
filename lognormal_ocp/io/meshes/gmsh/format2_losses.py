"""Gmsh's format 2 does not list the model's entities, so what was not saved must be inferred."""

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array
from lognormal_ocp.io.meshes.contents import Contents
from lognormal_ocp.io.meshes.gmsh.cells import IN_ONE_FILE, ONLY_BOUNDARY
from lognormal_ocp.io.meshes.pieces import linked_sets

SAVE_ALL = (
    "Mesh.SaveAll=1 (-save_all) drops the groups in Gmsh's format 2.2; save the mesh without it, "
    "or in format 4.1"
)
MAYBE_BOUNDARY = (
    "the cells may be the boundary of a domain that Gmsh did not save, as it was in no physical "
    "group. If they are meant as they are, save them in format 4.1, which leaves no doubt"
)


def check_what_was_saved(contents: Contents, names: list[str], partitions: set[int]) -> None:
    """Refuses what is plainly a boundary, and adds the doubts to `contents`."""
    if len(partitions) == 1 and min(partitions) > 0:
        contents.doubts.append(f"it may hold just one partition of a mesh; {IN_ONE_FILE}")
    grouped = {label.dim for block in contents.blocks for label in block.groups}
    if names and not grouped:
        contents.why_no_groups = SAVE_ALL
        listed = ", ".join(map(repr, names))
        contents.doubts.append(f"no element is in the groups {listed}: {SAVE_ALL}")
    elif grouped == {contents.dim} and _rises_above(contents.points, contents.dim):
        if _are_faces_apart(contents):
            raise InputError(f"{ONLY_BOUNDARY}. If these cells are the domain, save format 4.1")
        contents.doubts.append(MAYBE_BOUNDARY)


def _rises_above(points: Array, dim: int) -> bool:
    """Whether the points need more coordinates than the cells have dimensions."""
    extent = np.ptp(points, axis=0).max()
    return bool(dim and np.abs(points[:, dim:]).max(initial=0) > 1e-12 * extent)


def _are_faces_apart(contents: Contents) -> bool:
    """Like an inlet and an outlet: pieces that do not touch, nor lie in one plane."""
    cells = [block.cells for block in contents.blocks if block.dim == contents.dim]
    links = np.concatenate([np.c_[c[:, 0].repeat(c.shape[1]), c.ravel()] for c in cells])
    used = np.unique(links)
    points = contents.points[used]
    bent = np.linalg.matrix_rank(points - points[0], rtol=1e-9) > contents.dim
    return bool(bent and np.ptp(linked_sets(len(contents.points), links)[used]))
