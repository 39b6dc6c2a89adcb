"""The label that identifies a group of a mesh.

A group is a set of cells, facets, edges or vertices that the user can refer to, such as one of
Gmsh's physical groups. The file readers create labels, and `mesh.groups` looks groups up by them.
The class lives here so that a reader need not load DOLFINx.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Label:
    """A group's name and number, either of which may be missing, and its members' dimension."""

    name: str | None
    number: int | None
    dim: int

    def __str__(self) -> str:
        if self.name is None or self.number is None:
            return str(self.number) if self.name is None else repr(self.name)
        return f"{self.name!r} ({self.number})"
