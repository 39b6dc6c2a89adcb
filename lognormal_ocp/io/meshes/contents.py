"""The form in which every reader returns a mesh file: points, and blocks of cells with groups.

As in meshio, a *point* is a mesh node, and a *cell* is any element that the file lists, including
the lines and faces that only mark a boundary. A cell's *kind* is meshio's name for its shape and
its number of points, such as "triangle6". A *group* is a named or numbered set of cells, such as
one of Gmsh's physical groups. `mesh.reading.blocks` turns these contents into one checked mesh.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers


class CellKind(NamedTuple):
    """The shape, polynomial degree, dimension and number of points of one kind of cell."""

    cell_type: str
    """DOLFINx's name for the shape."""
    degree: int
    dim: int
    num_points: int
    vtk_type: int
    """VTK's number for this kind. meshio's kinds are VTK's cell types under other names."""


CELL_KINDS = {
    "vertex": CellKind("point", 1, 0, 1, vtk_type=1),
    "line": CellKind("interval", 1, 1, 2, vtk_type=3),
    "line3": CellKind("interval", 2, 1, 3, vtk_type=21),
    "triangle": CellKind("triangle", 1, 2, 3, vtk_type=5),
    "triangle6": CellKind("triangle", 2, 2, 6, vtk_type=22),
    "quad": CellKind("quadrilateral", 1, 2, 4, vtk_type=9),
    "quad8": CellKind("quadrilateral", 2, 2, 8, vtk_type=23),
    "quad9": CellKind("quadrilateral", 2, 2, 9, vtk_type=28),
    "tetra": CellKind("tetrahedron", 1, 3, 4, vtk_type=10),
    "tetra10": CellKind("tetrahedron", 2, 3, 10, vtk_type=24),
    "hexahedron": CellKind("hexahedron", 1, 3, 8, vtk_type=12),
    "hexahedron20": CellKind("hexahedron", 2, 3, 20, vtk_type=25),
    "hexahedron27": CellKind("hexahedron", 2, 3, 27, vtk_type=29),
    "wedge": CellKind("prism", 1, 3, 6, vtk_type=13),
    "pyramid": CellKind("pyramid", 1, 3, 5, vtk_type=14),
}
"""The supported kinds of cell, by meshio's names."""
NO_CELLS = "the file holds the boundary but no cells"
"""The message for a file that lists only points, or only lines that are not collinear."""
MISSING_POINT = "a cell refers to a point that the file does not hold"
"""The message for a point number that is out of range or undefined."""

type Ending = Literal["marked", "after a line", "within a line"]
"""How a file's list of cells ends.

It is "marked" if a count or a closing keyword proves that the list is complete. Otherwise the file
may have been cut short, and the value says whether its last line is complete.
"""


class DamageError(ValueError):
    """The file breaks the rules of its format. `child.reader_errors` words this for the user."""


@dataclass(frozen=True)
class Label:
    """A group's name and number, either of which may be missing, and its members' dimension.

    The readers create labels, and `mesh.groups` looks groups up by them.
    """

    name: str | None
    number: int | None
    dim: int

    def __str__(self) -> str:
        if self.name is None or self.number is None:
            return str(self.number) if self.name is None else repr(self.name)
        return f"{self.name!r} ({self.number})"


@dataclass(frozen=True)
class CellBlock:
    """Cells of one kind, and the groups that they belong to."""

    kind: str
    cells: Integers
    """Zero-based point numbers of shape (cells, points per cell), in meshio's order of points."""
    groups: dict[Label, Integers] = field(default_factory=dict)
    """The rows of `cells` that belong to each group."""

    def __post_init__(self) -> None:
        check_kind(self.kind)
        if self.cells.shape[1:] != (count := CELL_KINDS[self.kind].num_points,):
            raise DamageError(f"a cell of the kind '{self.kind}' does not have {count} points")

    @property
    def cell_type(self) -> str:
        """DOLFINx's name for the shape of the cells."""
        return CELL_KINDS[self.kind].cell_type

    @property
    def dim(self) -> int:
        """The topological dimension of the cells."""
        return CELL_KINDS[self.kind].dim

    def set_group(self, name: str | None, number: int | None, rows: Integers | None = None) -> None:
        """Sets which `rows` of this block, by default all, are in the group with this label."""
        label = Label(name, number, self.dim)
        self.groups[label] = np.arange(len(self.cells)) if rows is None else rows

    def renumbered(self, numbers: Integers) -> "CellBlock":
        """Returns the block with point i renumbered to `numbers[i]`, which must exist."""
        if self.cells.size and not 0 <= self.cells.min() <= self.cells.max() < len(numbers):
            raise InputError(MISSING_POINT)
        return replace(self, cells=numbers[self.cells])


@dataclass
class Contents:
    """All that a reader has found in a mesh file."""

    points: Array
    """Coordinates of shape (points, 1 to 3)."""
    blocks: list[CellBlock]
    warnings: list[str] = field(default_factory=list)
    """Warnings about the file, which `Domain.read` passes on to the user."""
    no_cells_message: str = NO_CELLS
    """The error message to give if the blocks turn out to be only the boundary of a domain."""
    why_no_groups: str = ""
    """The reason why the file has lost its groups, if the reader knows one."""
    ending: Ending = "marked"
    """How the list of cells ends, from which `mesh.reading.defects` judges if the file is cut."""

    @property
    def dim(self) -> int:
        """The highest dimension of any cell, or 0 if there are no cells."""
        return max((block.dim for block in self.blocks if len(block.cells)), default=0)


def block_offsets(blocks: Sequence[CellBlock]) -> Integers:
    """Returns the number of cells before each block, followed by the total number of cells."""
    return np.cumsum([0, *(len(block.cells) for block in blocks)])


def kind_of(dim: int, num_points: int) -> str | None:
    """Returns the kind of cell with this dimension and number of points, if one is supported."""
    by_size = {(kind.dim, kind.num_points): name for name, kind in CELL_KINDS.items()}
    return by_size.get((dim, num_points))


def check_kind(kind: str) -> None:
    """Refuses a kind of cell that is not supported."""
    if kind not in CELL_KINDS:
        raise unsupported(f"the kind '{kind}'")


def unsupported(description: str) -> InputError:
    """Returns the error for unsupported cells, described as in "Gmsh's type 21"."""
    return InputError(
        f"cells of {description} are not supported; save the mesh with lines, triangles, "
        "quadrilaterals, tetrahedra or hexahedra of first or second order, or prisms or pyramids "
        "of first order"
    )


def in_3d(points: Array) -> Array:
    """Returns the points as floats of shape (n, 3), with zeros for the missing coordinates."""
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise DamageError("the points do not have one, two or three coordinates")
    return np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])
