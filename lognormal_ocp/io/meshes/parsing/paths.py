"""Finds the files that a mesh file refers to: Abaqus's includes, PVTU's pieces and XDMF's data."""

from pathlib import Path

from lognormal_ocp.errors import InputError


def referenced_file(mesh_file: Path, name: str) -> Path:
    """Returns the path of the file that `mesh_file` calls `name`.

    The name is relative to the mesh file's folder, and may have Windows's backslashes. If no file
    is there, it is sought directly beside the mesh file, in case both were moved.
    """
    reference = Path(name.strip().replace("\\", "/"))
    for path in (mesh_file.parent / reference, mesh_file.parent / reference.name):
        if path.is_file():
            return path
    raise InputError(f"its data file {name.strip()} is missing")
