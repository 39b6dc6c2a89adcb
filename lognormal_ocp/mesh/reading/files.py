"""Reads a mesh file of any format into arrays, completely or not at all.

`Domain.read` calls `read` on one rank. `io.meshes.choice` parses the file, and `blocks.py` builds
and checks the mesh. `defects.py` then looks for defects that leave the mesh valid.

Meshes for FEniCS often come as two files, one with the cells and one with the tagged facets. The
second file may number its points differently, so they are matched by their coordinates. Its groups
of edges and vertices are added too.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes import choice
from lognormal_ocp.io.meshes.child import reader_errors
from lognormal_ocp.io.meshes.contents import Contents, Label, in_3d
from lognormal_ocp.mesh.arrays import MeshArrays
from lognormal_ocp.mesh.reading.blocks import build_mesh
from lognormal_ocp.mesh.reading.defects import cut_warnings, slit_warnings, stray_warnings

OFF_THE_MESH = "its facets do not lie on the mesh; do both files come from the same one?"
"""The message for a second file with a point or a facet that the mesh does not have."""


def read(path: Path, facets: Path | None = None) -> MeshArrays:
    """Returns the mesh of a file and its warnings, with the facet groups of any second file."""
    with _errors_naming("file", path):
        contents = choice.read(path)
        mesh = build_mesh(contents)
        warnings = contents.warnings + cut_warnings(contents, mesh)
        warnings += stray_warnings(contents) + slit_warnings(mesh)
    if facets is not None:
        with _errors_naming("facets", facets):
            mesh = _mesh_with_facets(contents, choice.read(facets))
    with _errors_naming("file", path):
        if choice.format_of(path) == choice.XDMF:
            mesh = _numbered_by_dolfinx(mesh)
    named = tuple(f"{path.name}: {warning}" for warning in warnings)
    return replace(mesh, warnings=named, why_no_groups=contents.why_no_groups)


@contextmanager
def _errors_naming(key: str, path: Path) -> Iterator[None]:
    """Checks that a file exists, and turns any error in the body into one that names that file."""
    if not path.is_file():
        raise InputError(f"{key}: there is no mesh file {path}")
    try:
        with reader_errors("mesh"):
            yield
    except InputError as error:
        raise InputError(f"{key}: {path}: {error}") from None


def _numbered_by_dolfinx(arrays: MeshArrays) -> MeshArrays:
    """Renumbers the points as DOLFINx's own XDMF reader does. Stored runs depend on that order."""
    mesh = arrays.to_dolfinx(MPI.COMM_SELF)
    cells = mesh.geometry.dofmaps[0][np.argsort(mesh.topology.original_cell_index)]
    return replace(arrays, points=mesh.geometry.x[:, : mesh.geometry.dim].copy(), cells=cells)


def _mesh_with_facets(contents: Contents, facet_file: Contents) -> MeshArrays:
    """Returns the mesh of `contents`, with the groups of lower dimension from `facet_file`.

    Each of those replaces a group of the mesh's own file that has the same `_identity`.
    """
    facets = [block for block in facet_file.blocks if block.dim < contents.dim and block.groups]
    if not facets:
        why = f"; {facet_file.why_no_groups}" if facet_file.why_no_groups else ""
        raise InputError(f"it holds no groups of facets for a {contents.dim}D mesh{why}")
    numbers = _matching_points(contents, in_3d(facet_file.points))
    facets = [block.renumbered(numbers) for block in facets]
    if any((block.cells < 0).any() for block in facets):
        raise InputError(OFF_THE_MESH)
    replaced = {_identity(label) for block in facets for label in block.groups}
    blocks = []
    for block in contents.blocks:
        kept = {g: rows for g, rows in block.groups.items() if _identity(g) not in replaced}
        blocks.append(replace(block, groups=kept))
    mesh = build_mesh(replace(contents, blocks=blocks + facets))
    # `build_mesh` leaves a group empty if any of its members is no part of a cell.
    if not all(len(mesh.groups[label]) for block in facets for label in block.groups):
        raise InputError(OFF_THE_MESH)
    return mesh


def _identity(label: Label) -> tuple[int, int | str | None]:
    """Returns a group's dimension with its number, or with its name if it has no number."""
    return label.dim, label.name if label.number is None else label.number


def _matching_points(contents: Contents, points: Array) -> Integers:
    """Returns the mesh's number for each of the second file's `points`, or -1 if none matches.

    A second file without points uses the mesh's own numbers.
    """
    mesh_points = in_3d(contents.points)
    if not len(points) or np.array_equal(points, mesh_points):
        return np.arange(len(mesh_points))
    cells = [block.cells.ravel() for block in contents.blocks if block.dim == contents.dim]
    used = np.unique(np.concatenate(cells))
    distances, nearest = KDTree(mesh_points[used]).query(points)
    # The tolerance allows for one of the files being in single precision.
    return np.where(distances <= 1e-6 * np.abs(mesh_points[used]).max(), used[nearest], -1)
