"""Makes groups from tags, which are integer cell data that give each cell the number of its group.

VTK, XDMF and most of meshio's formats can hold several integer arrays, and do not say which of them
marks materials or boundaries. Others may merely number the cells. The choice among them is our own
heuristic, and is made by `likeliest_tags`.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from lognormal_ocp.integrand import Integers
from lognormal_ocp.io.meshes.contents import CellBlock, block_offsets
from lognormal_ocp.io.meshes.parsing.text import check_count

MAX_TAG_VALUES = 1000
"""An array with more distinct values than this is not taken for tags. A heuristic."""
TINY_MESH_CELLS = 16
"""In a mesh of at most this many cells, each cell may well be a group of its own. A heuristic."""
BOOKKEEPING_NAME = re.compile(r"^vtk(original|ghost|process)|(cell|elem|element)[ _]?ids?$", re.I)
"""This matches the names of arrays that programs add for their own use, such as vtkGhostType."""


def likeliest_tags(data: Mapping[str, Integers], tiny_mesh: int = TINY_MESH_CELLS) -> str | None:
    """Returns the name of the first array that does not seem to number the cells themselves.

    Each array has an integer for each cell. It is suspect if it has many distinct values, or a
    `BOOKKEEPING_NAME`. If all are suspect, the first is chosen. But an array whose values all
    differ is never chosen if it has more than `tiny_mesh` entries, so the result may be None.
    """
    is_suspect = {}
    for name, values in data.items():
        distinct = len(np.unique(values))
        all_differ = distinct == len(values) > 2
        # Cell numbers repeat in ghost cells and in split cells, and may restart in each piece. So
        # more than 8 values, with fewer than 5 cells each on average, are suspect too. A heuristic.
        many_differ = distinct > max(8, len(values) / 5)
        if not all_differ or len(values) <= tiny_mesh:
            is_suspect[name] = all_differ or many_differ or bool(BOOKKEEPING_NAME.search(name))
    return min(is_suspect, key=lambda name: is_suspect[name], default=None)


def add_groups(blocks: Sequence[CellBlock], tags: Integers, *, skip_zero: bool = False) -> None:
    """Adds a numbered group for each value of `tags`, which runs through the cells of all blocks.

    With `skip_zero`, the tag 0 means that a cell is in no group, as it does in Gmsh.
    """
    offsets = block_offsets(blocks)
    check_count("cells, each with a group's number", len(tags), int(offsets[-1]))
    # The split leaves an empty array after the last block's tags.
    for block, block_tags in zip(blocks, np.split(tags, offsets[1:]), strict=False):
        for number in np.unique(block_tags).tolist():
            if number or not skip_zero:
                block.set_group(None, number, np.flatnonzero(block_tags == number))


def add_likeliest_groups(blocks: Sequence[CellBlock], data: Mapping[str, Integers]) -> None:
    """Adds the groups of whichever array in `data` is most likely to hold tags, if any is."""
    data = {name: tags for name, tags in data.items() if len(np.unique(tags)) <= MAX_TAG_VALUES}
    if "gmsh:physical" in data:  # meshio writes this array when it converts a Gmsh file.
        add_groups(blocks, data["gmsh:physical"], skip_zero=True)
    elif (name := likeliest_tags(data)) is not None:
        add_groups(blocks, data[name])
