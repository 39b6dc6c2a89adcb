"""Reads a mesh file of any format on one rank: whole, or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.io.meshes import choice
from lognormal_ocp.io.meshes.contents import Contents
from lognormal_ocp.io.meshes.faults import explained
from lognormal_ocp.mesh.arrays import MeshArrays
from lognormal_ocp.mesh.reading.blocks import merged, stray_doubts
from lognormal_ocp.mesh.reading.cuts import cut_doubts
from lognormal_ocp.mesh.reading.facets import OFF_THE_MESH, facet_blocks, with_facets
from lognormal_ocp.mesh.reading.slits import slit_doubts


@dataclass(frozen=True)
class Remarks:
    doubts: list[str]
    why_no_groups: str


def read(path: Path, facets: Path | None = None) -> tuple[MeshArrays, Remarks]:
    with _blamed_on("file", path):
        contents = choice.read(path)
        mesh = merged(contents)
        doubts = contents.doubts + cut_doubts(contents, mesh)
        doubts += stray_doubts(contents) + slit_doubts(mesh)
    if facets is not None:
        with _blamed_on("facets", facets):
            mesh = _merged_with_facets(contents, choice.read(facets))
    with _blamed_on("file", path):
        if choice.format_of(path) == choice.XDMF:
            mesh = _numbered_by_dolfinx(mesh)
    return mesh, Remarks([f"{path.name}: {doubt}" for doubt in doubts], contents.why_no_groups)


@contextmanager
def _blamed_on(key: str, path: Path) -> Iterator[None]:
    if not path.is_file():
        raise InputError(f"{key}: there is no mesh file {path}")
    try:
        with explained("mesh"):
            yield
    except InputError as error:
        raise InputError(f"{key}: {path}: {error}") from None


def _merged_with_facets(contents: Contents, tagged: Contents) -> MeshArrays:
    facets = facet_blocks(contents, tagged)
    mesh = merged(with_facets(contents, facets))
    if not all(len(mesh.groups[label]) for block in facets for label in block.groups):
        raise InputError(OFF_THE_MESH)
    return mesh


def _numbered_by_dolfinx(arrays: MeshArrays) -> MeshArrays:
    """The points as DOLFINx's own XDMF reader numbers them, on which stored runs depend."""
    mesh = arrays.to_dolfinx(MPI.COMM_SELF)
    cells = mesh.geometry.dofmaps[0][np.argsort(mesh.topology.original_cell_index)]
    return replace(arrays, points=mesh.geometry.x[:, : mesh.geometry.dim].copy(), cells=cells)
