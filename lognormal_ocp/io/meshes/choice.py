"""Chooses the reader for a file, and the process that it runs in."""

import re
from pathlib import Path
from typing import NamedTuple

import meshio

from lognormal_ocp.errors import InputError
from lognormal_ocp.io.meshes.child import read_here, read_in_child
from lognormal_ocp.io.meshes.contents import Contents
from lognormal_ocp.io.meshes.faults import explained
from lognormal_ocp.io.meshes.parsing.text import content_of
from lognormal_ocp.io.meshes.xdmf.items import XdmfFile


class Format(NamedTuple):
    title: str
    reader: str
    """A module of this package, with a function `read`."""
    risky: bool = False


GMSH = Format("Gmsh", "gmsh.reader")
XDMF = Format("XDMF", "xdmf.reader")
BY_SUFFIX = {
    ".msh": GMSH,
    **dict.fromkeys([".xdmf", ".xmf"], XDMF),
    **dict.fromkeys([".vtu", ".pvtu"], Format("VTU", "vtk.vtu")),
    ".vtk": Format("VTK", "vtk.legacy"),
    ".inp": Format("Abaqus", "abaqus.reader"),
    ".med": Format("MED", "med", risky=True),
    **dict.fromkeys([".e", ".exo", ".ex2", ".g", ".gen"], Format("Exodus", "exodus", risky=True)),
}
BY_BEGINNING = {
    rb"\s*\$(MeshFormat|Comments|NOD)\s": GMSH,
    rb"\s*\(\d+ ": Format("Fluent", "others", risky=True),
    # A few bytes can declare a structured grid of any size.
    rb"(?i)\s*# vtk .*\n.*\n\s*\w+\s+DATASET\s+(STRUCTURED|RECTI)": Format(
        "VTK", "vtk.legacy", risky=True
    ),
}


def read(path: Path) -> Contents:
    chosen = format_of(path)
    with explained(chosen.title):
        data_files = XdmfFile(path).data_files() if chosen == XDMF else set()
        if not chosen.risky and not data_files:
            return read_here(chosen.reader, chosen.title, path)
        size = sum(each.stat().st_size for each in {path, *data_files})
        return read_in_child(chosen.reader, chosen.title, path, size)


def format_of(path: Path) -> Format:
    with explained("mesh"):
        beginning = content_of(path, 1024)
    if not beginning:
        raise InputError("the file is empty")
    if beginning.startswith(b"version https://git-lfs"):
        raise InputError("the file is only a pointer of Git LFS; fetch it with git lfs pull")
    for pattern, chosen in BY_BEGINNING.items():
        if re.match(pattern, beginning):
            return chosen
    if path.suffix.lower() in BY_SUFFIX:
        return BY_SUFFIX[path.suffix.lower()]
    for suffix, names in meshio.extension_to_filetypes.items():
        if path.name.lower().endswith(suffix) and suffix != ".svg":
            return Format(names[0], "others", risky=True)
    raise InputError(
        f"its suffix {path.suffix!r} is not that of a mesh format; known are "
        f"{', '.join(BY_SUFFIX)} and those of meshio"
    )
