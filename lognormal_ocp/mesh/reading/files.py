"""Reads a mesh file of any format into arrays, completely or not at all.

`Domain.read` calls `read` on one rank. `io.meshes.choice` parses the file, and `blocks.py` builds
and checks the mesh. `defects.py` then looks for defects that leave the mesh valid, and `facets.py`
adds the groups of a second file.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.io.meshes import choice
from lognormal_ocp.io.meshes.child import reader_errors
from lognormal_ocp.mesh.arrays import MeshArrays
from lognormal_ocp.mesh.reading.blocks import build_mesh
from lognormal_ocp.mesh.reading.defects import cut_warnings, slit_warnings, stray_warnings
from lognormal_ocp.mesh.reading.facets import build_mesh_with_facets

type Remarks = tuple[list[str], str]
"""The warnings about a mesh file, and the reason why it has lost its groups (often empty)."""


def read(path: Path, facets: Path | None = None) -> tuple[MeshArrays, Remarks]:
    """Returns the mesh of a file, with the facet groups of a second file if one is given."""
    with _errors_naming("file", path):
        contents = choice.read(path)
        mesh = build_mesh(contents)
        warnings = contents.warnings + cut_warnings(contents, mesh)
        warnings += stray_warnings(contents) + slit_warnings(mesh)
    if facets is not None:
        with _errors_naming("facets", facets):
            mesh = build_mesh_with_facets(contents, choice.read(facets))
    with _errors_naming("file", path):
        if choice.format_of(path) == choice.XDMF:
            mesh = _numbered_by_dolfinx(mesh)
    return mesh, ([f"{path.name}: {warning}" for warning in warnings], contents.why_no_groups)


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
