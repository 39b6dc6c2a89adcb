"""Finds the files that a mesh file names."""

from pathlib import Path

from lognormal_ocp.errors import InputError


def named_file(naming: Path, name: str) -> Path:
    """Relative to the file that names it; or beside that, if both were moved."""
    given = Path(name.strip().replace("\\", "/"))
    for path in (naming.parent / given, naming.parent / given.name):
        if path.is_file():
            return path
    raise InputError(f"its data file {name.strip()} is missing")
