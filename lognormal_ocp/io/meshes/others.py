"""Reads the remaining formats by meshio. For child processes only: a cut file can hang it."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import meshio
import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.io.meshes.contents import (
    CELL_KINDS,
    Block,
    Contents,
    DamageError,
    unsupported,
)
from lognormal_ocp.io.meshes.label import Label
from lognormal_ocp.io.meshes.parsing.text import content_of, unmarked_ending, whole
from lognormal_ocp.io.meshes.tags import add_likeliest_groups

UNMARKED = (".obj", ".f3grid")
"""The formats that neither count their cells nor mark their end."""


def read(path: Path) -> Contents:
    mesh, complaints = _by_meshio(path)
    blocks = [_block(each) for each in mesh.cells]
    data = {
        name: whole(np.concatenate([each.ravel() for each in arrays]))
        for name, arrays in mesh.cell_data.items()
        if arrays and arrays[0].dtype.kind in "iu" and arrays[0].size == len(arrays[0])
    }
    add_likeliest_groups(blocks, data)
    for name, members in mesh.cell_sets.items():
        for block, rows in zip(blocks, members, strict=True):
            if rows is not None and len(rows):
                block.groups[Label(name, None, block.dim)] = whole(rows)
    contents = Contents(np.asarray(mesh.points, dtype=float), blocks)
    contents.doubts = [f"meshio says: {each}" for each in complaints if _is_a_loss(each)][:3]
    if path.suffix.lower() in UNMARKED:
        contents.ending = unmarked_ending(path)
    _check_whole(path, contents)
    return contents


def _is_a_loss(complaint: str) -> bool:
    return bool(re.search("(?i)skip|know|expected", complaint)) and "Zone spec" not in complaint


def _check_whole(path: Path, contents: Contents) -> None:
    """Where meshio is known to pass over cells in silence."""
    suffix, content = path.suffix.lower(), content_of(path)
    if suffix in (".dat", ".tec") and len(re.findall(rb"(?im)^\s*ZONE\b", content)) > 1:
        raise InputError("it holds several zones; save the mesh as one")
    is_text = content.isascii() and content.lstrip().lower().startswith(b"solid")
    if suffix == ".stl" and is_text and b"endsolid" not in content[-200:].lower():
        raise DamageError("it does not end in endsolid")
    if suffix == ".msh" and (total := re.search(rb"\(12\s*\(0 1 ([0-9a-fA-F]+)", content)):
        found = sum(len(block.cells) for block in contents.blocks if block.dim == contents.dim)
        if found != int(total[1], 16):
            raise InputError("Fluent's cells are read only if they list their points, not faces")


def _by_meshio(path: Path) -> tuple[meshio.Mesh, list[str]]:
    """Also, its warnings."""
    said = io.StringIO()
    try:
        # meshio prints its complaints, and exits if it cannot read a file.
        with redirect_stdout(said), redirect_stderr(said):
            mesh = meshio.read(path, "ansys" if path.suffix.lower() == ".msh" else None)
    except (ImportError, MemoryError, PermissionError):
        raise
    except (Exception, SystemExit) as error:
        words = (said.getvalue() if isinstance(error, SystemExit) else str(error)).split()
        raise InputError(
            f"meshio cannot read it ({' '.join(words)[:200] or type(error).__name__}); it is "
            "damaged, cut short, or of a variant that meshio does not know"
        ) from None
    return mesh, [" ".join(each.split()) for each in said.getvalue().split("Warning:")[1:]]


def _block(cells: meshio.CellBlock) -> Block:
    if cells.type not in CELL_KINDS:
        raise unsupported(f"the kind '{cells.type}'")
    return Block(cells.type, whole(cells.data))
