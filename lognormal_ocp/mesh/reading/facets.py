"""Lays the facet groups of a second file on the mesh of the first."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import Block, Contents, in_space
from lognormal_ocp.io.meshes.label import Label

OFF_THE_MESH = "its facets do not lie on the mesh; do both files come from the same one?"


def facet_blocks(mesh: Contents, tagged: Contents) -> list[Block]:
    """The blocks of `tagged` that are in groups and are no cells, on the points of `mesh`."""
    blocks = [block for block in tagged.blocks if block.dim < mesh.dim and block.groups]
    if not blocks:
        why = f"; {tagged.why_no_groups}" if tagged.why_no_groups else ""
        raise InputError(f"it holds no groups of facets for a mesh of dimension {mesh.dim}{why}")
    numbers = _same_points(mesh, in_space(tagged.points))
    blocks = [block.renumbered(numbers) for block in blocks]
    if any((block.cells < 0).any() for block in blocks):
        raise InputError(OFF_THE_MESH)
    return blocks


def with_facets(mesh: Contents, facets: list[Block]) -> Contents:
    """Their groups take the place of those of the same dimension and number, or name."""
    taken = {_key(label) for block in facets for label in block.groups}
    kept = [
        replace(block, groups={g: rows for g, rows in block.groups.items() if _key(g) not in taken})
        for block in mesh.blocks
    ]
    return replace(mesh, blocks=kept + facets)


def _key(label: Label) -> tuple[int, int | str | None]:
    return label.dim, label.name if label.number is None else label.number


def _same_points(mesh: Contents, points: Array) -> Integers:
    """The mesh's number of each point, or -1. A file without points uses the mesh's numbers."""
    own = in_space(mesh.points)
    if not len(points) or np.array_equal(points, own):
        return np.arange(len(own))
    cells = [block.cells.ravel() for block in mesh.blocks if block.dim == mesh.dim]
    used = np.unique(np.concatenate(cells))
    distances, nearest = KDTree(own[used]).query(points)
    # One of the files may have single precision.
    return np.where(distances <= 1e-6 * np.abs(own[used]).max(), used[nearest], -1)
