"""What a map shows besides a field, as plain arrays: the mesh, its groups, and marked points."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from lognormal_ocp.integrand import Array, Integers

type MarkKind = Literal[
    "well", "well on a group", "idle well", "binding limit", "limit", "borehole"
]


@dataclass(frozen=True)
class Mark:
    kind: MarkKind
    at: Array
    """Of the shape (3,)."""
    name: str = ""
    note: str = ""
    """A rate or a bound, which only the site plan shows."""
    is_focus: bool = False
    """Whether a close-up has to show it, as a controlled well or a limit."""


@dataclass(frozen=True)
class Group:
    name: str
    simplices: Integers


@dataclass(frozen=True)
class Basemap:
    """Every part of the mesh is given as simplices, which are rows of numbers of `points`."""

    points: Array
    """Of the shape (n, 3), in the order of a result's fields."""
    cells: Integers
    cell_groups: Sequence[Group] = ()
    facet_groups: Sequence[Group] = ()
    acts_on: Integers | None = None
    """The cells or facets of the control; None if it acts everywhere."""
    marks: Sequence[Mark] = ()

    @property
    def dimension(self) -> int:
        return int(self.cells.shape[1]) - 1
