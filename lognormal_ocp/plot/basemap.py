"""The background of a map, as plain arrays: the mesh, its named groups, and marked points.

`io/results/field_file.py` makes a `Basemap` from the global mesh, and `api/marks.py` adds the
wells, limits and measurements. `maps.py` draws fields on it. This file imports no Matplotlib, so a
basemap can be made without loading it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from lognormal_ocp.integrand import Array, Integers

type MarkKind = Literal[
    "well", "well on a group", "idle well", "binding limit", "limit", "borehole"
]
"""What a mark stands for, which decides its symbol and is its text in the legend.

An idle well has the rate zero, a binding limit is an active constraint, and a borehole is a point
at which kappa was measured.
"""


@dataclass(frozen=True)
class Mark:
    """A point that is marked on the maps."""

    kind: MarkKind
    at: Array
    """Its coordinates, of the shape (3,)."""
    name: str = ""
    note: str = ""
    """A rate or a bound. It is shown only on the site plan, the map without a field."""
    is_focus: bool = False
    """Whether a close-up must include it, as is the case for controlled wells and limits."""


@dataclass(frozen=True)
class MapGroup:
    """A named set of cells or facets. A row of `simplices` holds indices of a basemap's points."""

    name: str
    simplices: Integers


@dataclass(frozen=True)
class Basemap:
    """A mesh and its marks.

    All cells and facets are split into simplices, which are rows of indices into `points`.
    """

    points: Array
    """The coordinates, of the shape (n, 3), in the order in which a result's fields have values."""
    cells: Integers
    """The vertices of each simplex, of the shape (simplices, dimension + 1)."""
    cell_groups: Sequence[MapGroup] = ()
    facet_groups: Sequence[MapGroup] = ()
    acts_on: Integers | None = None
    """The cells or facets on which the control acts, or None if it acts everywhere."""
    marks: Sequence[Mark] = ()

    @property
    def dimension(self) -> int:
        return int(self.cells.shape[1]) - 1
