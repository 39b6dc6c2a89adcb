"""Chooses the reader for a mesh file, and the process in which that reader runs.

`read` is the entry point of this package, and is called by `mesh.reading.files`. A format is
recognised by the file's first bytes where these are distinctive, and otherwise by its suffix.
"""

import re
from pathlib import Path
from typing import NamedTuple

import meshio

from lognormal_ocp.errors import InputError
from lognormal_ocp.io.meshes.child import read_here, read_in_child, reader_errors
from lognormal_ocp.io.meshes.contents import Contents
from lognormal_ocp.io.meshes.parsing.text import file_bytes
from lognormal_ocp.io.meshes.xdmf.items import XdmfFile


class MeshFormat(NamedTuple):
    """A file format, and how it is read."""

    name: str
    """The format's name in messages."""
    reader: str
    """The name of a module of this package that has a function `read(path)`."""
    in_child: bool = False
    """Whether the reader must run in a child process, for the reasons given in `child.py`."""


GMSH = MeshFormat("Gmsh", "gmsh.reader")
"""Gmsh's format, of any version."""
XDMF = MeshFormat("XDMF", "xdmf.reader")
"""XDMF, which is read in a child process only if the file keeps its arrays in other files."""
FORMAT_BY_SUFFIX = {
    ".msh": GMSH,
    **dict.fromkeys([".xdmf", ".xmf"], XDMF),
    **dict.fromkeys([".vtu", ".pvtu"], MeshFormat("VTU", "vtk.vtu")),
    ".vtk": MeshFormat("VTK", "vtk.legacy"),
    ".inp": MeshFormat("Abaqus", "abaqus.reader"),
    ".med": MeshFormat("MED", "med", in_child=True),
    **dict.fromkeys([".e", ".exo", ".ex2", ".g", ".gen"], MeshFormat("Exodus", "exodus", True)),
}
"""The formats that have a reader in this package."""
STRUCTURED_VTK_HEADER = rb"(?i)\s*# vtk .*\n.*\n\s*\w+\s+DATASET\s+(STRUCTURED|RECTI)"
"""A few bytes of such a file can declare a grid of any size, so its reader needs a memory limit."""
FORMAT_BY_HEADER = {
    rb"\s*\$(MeshFormat|Comments|NOD)\s": GMSH,
    rb"\s*\(\d+ ": MeshFormat("Fluent", "others", in_child=True),
    STRUCTURED_VTK_HEADER: MeshFormat("VTK", "vtk.legacy", in_child=True),
}
"""Patterns for a file's first bytes. They overrule the suffix: Fluent, like Gmsh, uses .msh."""


def read(path: Path) -> Contents:
    """Returns the contents of a mesh file of any format, or raises an `InputError`."""
    mesh_format = format_of(path)
    with reader_errors(mesh_format.name):
        # These are the HDF5 and binary files in which an XDMF file keeps its arrays.
        data_files = XdmfFile(path).data_files() if mesh_format == XDMF else set()
        if not mesh_format.in_child and not data_files:
            return read_here(mesh_format.reader, mesh_format.name, path)
        size = sum(file.stat().st_size for file in {path, *data_files})
        return read_in_child(mesh_format.reader, mesh_format.name, path, size)


def format_of(path: Path) -> MeshFormat:
    """Returns the format of a file, and refuses a file that cannot be a mesh."""
    with reader_errors("mesh"):
        header = file_bytes(path, 1024)  # This is ample for the patterns in `FORMAT_BY_HEADER`.
    if not header:
        raise InputError("the file is empty")
    if header.startswith(b"version https://git-lfs"):
        raise InputError("the file is only a pointer of Git LFS; fetch it with git lfs pull")
    for pattern, mesh_format in FORMAT_BY_HEADER.items():
        if re.match(pattern, header):
            return mesh_format
    if path.suffix.lower() in FORMAT_BY_SUFFIX:
        return FORMAT_BY_SUFFIX[path.suffix.lower()]
    for suffix, names in meshio.extension_to_filetypes.items():
        if path.name.lower().endswith(suffix) and suffix != ".svg":  # meshio only writes SVG.
            return MeshFormat(names[0], "others", in_child=True)
    raise InputError(
        f"its suffix {path.suffix!r} is not that of a mesh format; known are "
        f"{', '.join(FORMAT_BY_SUFFIX)} and those of meshio"
    )
