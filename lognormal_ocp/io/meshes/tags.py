"""Groups from the cell data of formats that do not say which data number the groups."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from lognormal_ocp.integrand import Integers
from lognormal_ocp.io.meshes.contents import Block
from lognormal_ocp.io.meshes.label import Label
from lognormal_ocp.io.meshes.parsing.text import check_count

MOST_GROUPS = 1000
FEW_CELLS = 16
"""In a mesh this small, each cell may well be a group of its own."""
BOOKKEEPING = re.compile(r"^vtk(original|ghost|process)|(cell|elem|element)[ _]?ids?$", re.I)


def likeliest_tags(data: Mapping[str, Integers], few_cells: int = FEW_CELLS) -> str | None:
    """The first array that does not seem to number the cells themselves."""
    suspect = {}
    for name, values in data.items():
        distinct = len(np.unique(values))
        all_differ = distinct == len(values) > 2
        # The cells' numbers repeat in ghosts and in split cells, and may start anew in each piece.
        most_differ = distinct > max(8, len(values) / 5)
        if not all_differ or len(values) <= few_cells:
            suspect[name] = all_differ or most_differ or bool(BOOKKEEPING.search(name))
    return min(suspect, key=suspect.__getitem__, default=None)


def add_groups(blocks: Sequence[Block], tags: Integers, *, zero_is_none: bool = False) -> None:
    """`tags` has a number for each cell of all the blocks."""
    ends = np.cumsum([0, *(len(block.cells) for block in blocks)])
    check_count("cells, each with a group's number", len(tags), int(ends[-1]))
    for block, own in zip(blocks, np.split(tags, ends[1:]), strict=False):
        for number in np.unique(own).tolist():
            if number or not zero_is_none:
                block.groups[Label(None, number, block.dim)] = np.flatnonzero(own == number)


def add_likeliest_groups(blocks: Sequence[Block], data: Mapping[str, Integers]) -> None:
    data = {name: each for name, each in data.items() if len(np.unique(each)) <= MOST_GROUPS}
    if "gmsh:physical" in data:  # meshio has converted the file
        add_groups(blocks, data["gmsh:physical"], zero_is_none=True)
    elif (name := likeliest_tags(data)) is not None:
        add_groups(blocks, data[name])
