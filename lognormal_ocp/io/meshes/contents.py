"""What every reader makes of a file: points, and blocks of cells with their groups."""

from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.label import Label


class Kind(NamedTuple):
    cell_type: str
    """DOLFINx's name."""
    degree: int
    dim: int
    points: int


# By meshio's names.
CELL_KINDS = {
    "vertex": Kind("point", 1, 0, 1),
    "line": Kind("interval", 1, 1, 2),
    "line3": Kind("interval", 2, 1, 3),
    "triangle": Kind("triangle", 1, 2, 3),
    "triangle6": Kind("triangle", 2, 2, 6),
    "quad": Kind("quadrilateral", 1, 2, 4),
    "quad8": Kind("quadrilateral", 2, 2, 8),
    "quad9": Kind("quadrilateral", 2, 2, 9),
    "tetra": Kind("tetrahedron", 1, 3, 4),
    "tetra10": Kind("tetrahedron", 2, 3, 10),
    "hexahedron": Kind("hexahedron", 1, 3, 8),
    "hexahedron20": Kind("hexahedron", 2, 3, 20),
    "hexahedron27": Kind("hexahedron", 2, 3, 27),
    "wedge": Kind("prism", 1, 3, 6),
    "pyramid": Kind("pyramid", 1, 3, 5),
}
NO_CELLS = "the file holds the boundary but no cells"
MISSING_POINT = "a cell refers to a point that the file does not hold"


type Ending = Literal["marked", "after a line", "within a line"]
"""Where the list of cells stops, unless a count or a mark shows that it is complete."""


class DamageError(ValueError):
    """The file breaks the rules of its format."""


@dataclass(frozen=True)
class Block:
    """Cells of one kind, in meshio's order of points, and the rows in each group."""

    kind: str
    cells: Integers
    groups: dict[Label, Integers] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.kind not in CELL_KINDS:
            raise unsupported(f"the kind '{self.kind}'")
        if self.cells.shape[1:] != (points := CELL_KINDS[self.kind].points,):
            raise DamageError(f"a cell of the kind '{self.kind}' does not have {points} points")

    @property
    def cell_type(self) -> str:
        return CELL_KINDS[self.kind].cell_type

    @property
    def degree(self) -> int:
        return CELL_KINDS[self.kind].degree

    @property
    def dim(self) -> int:
        return CELL_KINDS[self.kind].dim

    def add_to_group(self, name: str | None, number: int | None) -> None:
        self.groups[Label(name, number, self.dim)] = np.arange(len(self.cells))

    def renumbered(self, numbers: Integers) -> "Block":
        """The same cells, with `numbers[i]` for point i."""
        if self.cells.size and not 0 <= self.cells.min() <= self.cells.max() < len(numbers):
            raise InputError(MISSING_POINT)
        return replace(self, cells=numbers[self.cells])


@dataclass
class Contents:
    points: Array
    blocks: list[Block]
    doubts: list[str] = field(default_factory=list)
    """What the user is warned of."""
    no_cells: str = NO_CELLS
    """The refusal, should the blocks turn out to be a mere boundary."""
    why_no_groups: str = ""
    ending: Ending = "marked"

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks if len(block.cells)), default=0)


def kind_with(dim: int, points: int) -> str | None:
    fitting = (
        name for name, kind in CELL_KINDS.items() if (kind.dim, kind.points) == (dim, points)
    )
    return next(fitting, None)


def unsupported(what: str) -> InputError:
    return InputError(
        f"cells of {what} are not supported; save the mesh with lines, triangles, quadrilaterals, "
        "tetrahedra or hexahedra of first or second order, or prisms or pyramids of first order"
    )


def in_space(points: Array) -> Array:
    """With three coordinates each."""
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise DamageError("the points do not have one, two or three coordinates")
    return np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])
