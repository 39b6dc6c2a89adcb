"""Reads, by meshio, the formats that have no reader in this package, such as Medit, OBJ and STL.

Groups come from meshio's cell sets, by name, and from integer cell data, by number. meshio passes
over the cells of some files without an error, so this module checks for the known cases. A file
that is cut short can make meshio hang, so this reader runs in a child process (see `child.py`).
"""

import io
import re
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import meshio
import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.io.meshes.contents import CellBlock, Contents, DamageError, check_kind
from lognormal_ocp.io.meshes.parsing.text import as_integers, file_bytes, unmarked_ending
from lognormal_ocp.io.meshes.tags import add_likeliest_groups

UNMARKED_SUFFIXES = (".obj", ".f3grid")
"""These formats neither count their cells nor mark their end, so a file may be cut unnoticed."""


def read(path: Path) -> Contents:
    """Returns a file's contents by meshio, with up to three of its warnings that suggest a loss."""
    mesh, warnings = _read_by_meshio(path)
    blocks = []
    for cells in mesh.cells:
        check_kind(cells.type)  # This comes first, as the data of polyhedra are not an array.
        blocks.append(CellBlock(cells.type, as_integers(cells.data)))
    integer_data = {
        name: as_integers(np.concatenate([array.ravel() for array in arrays]))
        for name, arrays in mesh.cell_data.items()
        if arrays and arrays[0].dtype.kind in "iu" and arrays[0].size == len(arrays[0])
    }
    add_likeliest_groups(blocks, integer_data)
    for name, members in mesh.cell_sets.items():
        for block, rows in zip(blocks, members, strict=True):
            if rows is not None and len(rows):
                block.set_group(name, None, as_integers(rows))
    contents = Contents(np.asarray(mesh.points, dtype=float), blocks)
    contents.warnings = [f"meshio says: {text}" for text in warnings if _reports_loss(text)][:3]
    if path.suffix.lower() in UNMARKED_SUFFIXES:
        contents.ending = unmarked_ending(path)  # This has the mesh checked for signs of a cut.
    _check_complete(path, contents)
    return contents


def _reports_loss(warning: str) -> bool:
    """Returns whether a warning of meshio's suggests that it has left out a part of the mesh."""
    # meshio also warns that it skips Fluent's zone specifications, which hold no cells.
    return bool(re.search("(?i)skip|know|expected", warning)) and "Zone spec" not in warning


def _check_complete(path: Path, contents: Contents) -> None:
    """Refuses the Tecplot, STL and Fluent files of which meshio silently reads only a part."""
    suffix, content = path.suffix.lower(), file_bytes(path)
    if suffix in (".dat", ".tec") and len(re.findall(rb"(?im)^\s*ZONE\b", content)) > 1:
        raise InputError("it holds several zones; save the mesh as one")
    # A text STL file ends in "endsolid" and a name, for which 200 bytes are allowed.
    is_text_stl = content.isascii() and content.lstrip().lower().startswith(b"solid")
    if suffix == ".stl" and is_text_stl and b"endsolid" not in content[-200:].lower():
        raise DamageError("it does not end in endsolid")
    # Fluent declares its cells as "(12 (0 1 <count> ...", with the count in hexadecimal.
    if suffix == ".msh" and (declared := re.search(rb"\(12\s*\(0 1 ([0-9a-fA-F]+)", content)):
        count = sum(len(block.cells) for block in contents.blocks if block.dim == contents.dim)
        if count != int(declared[1], 16):
            raise InputError("Fluent's cells are read only if they list their points, not faces")


def _read_by_meshio(path: Path) -> tuple[meshio.Mesh, list[str]]:
    """Returns meshio's mesh, and the warnings that meshio has printed."""
    printed = io.StringIO()
    try:
        with redirect_stdout(printed), redirect_stderr(printed):
            # Gmsh has its own reader, so a .msh file that gets here is Fluent's.
            mesh = meshio.read(path, "ansys" if path.suffix.lower() == ".msh" else None)
    except (ImportError, MemoryError, PermissionError):
        raise  # `child.reader_errors` has better messages for these.
    except (Exception, SystemExit) as error:
        # If meshio cannot read a file, it prints the reason and exits.
        words = (printed.getvalue() if isinstance(error, SystemExit) else str(error)).split()
        raise InputError(
            f"meshio cannot read it ({' '.join(words)[:200] or type(error).__name__}); it is "
            "damaged, cut short, or of a variant that meshio does not know"
        ) from None
    return mesh, [" ".join(text.split()) for text in printed.getvalue().split("Warning:")[1:]]
