"""VTK's types of cells, which its XML format shares with its legacy format."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lognormal_ocp.integrand import Integers
from lognormal_ocp.io.meshes.contents import Block, DamageError, kind_with, unsupported
from lognormal_ocp.io.meshes.parsing.lists import rows_at, runs
from lognormal_ocp.io.meshes.parsing.text import check_count

FIXED = {
    1: "vertex",
    3: "line",
    5: "triangle",
    8: "quad",
    9: "quad",
    10: "tetra",
    11: "hexahedron",
    12: "hexahedron",
    13: "wedge",
    14: "pyramid",
    21: "line3",
    22: "triangle6",
    23: "quad8",
    24: "tetra10",
    25: "hexahedron20",
    28: "quad9",
    29: "hexahedron27",
}
ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6], 13: [0, 2, 1, 3, 5, 4]}
CHAINS = {2: ("vertex", 1), 4: ("line", 2), 6: ("triangle", 3)}
"""Poly-vertices, poly-lines and triangle strips: the kind of their links, and its points."""
BY_SIZE = {7: (2, 3, 4), 68: (1, 2, 3), 69: (2, 3, 6), 70: (2, 4, 9), 71: (3, 4, 10), 72: (3, 8)}
"""Polygons and Lagrange cells: their dimension, and the numbers of points that are supported."""
NAMES = {7: "polygon", 26: "quadratic wedge", 27: "quadratic pyramid", 42: "polyhedron"}


@dataclass(frozen=True)
class Cells:
    """Cell i has the `sizes[i]` points that begin at `points[starts[i]]`."""

    types: Integers
    starts: Integers
    sizes: Integers
    points: Integers

    @classmethod
    def from_ends(cls, types: Integers, ends: Integers, points: Integers) -> "Cells":
        sizes = np.diff(ends, prepend=0)
        check_count("points of cells", len(points), int(sizes.sum()))
        return cls(types, ends - sizes, sizes, points)

    def blocks(self, data: Mapping[str, Integers]) -> tuple[list[Block], dict[str, Integers]]:
        """The cells in their order, and their data with an entry for each link of a chain."""
        for each in (self.types, *data.values()):
            check_count("cells with their types and data", len(each), len(self.starts))
        blocks, sources = [], [np.empty(0, dtype=int)]
        for run in runs(self.types, self.sizes):
            rows = rows_at(self.points, self.starts[run], int(self.sizes[run.start]))
            if rows.size or self.types[run.start]:  # type 0 is the empty cell
                block, source = _block(int(self.types[run.start]), rows)
                blocks.append(block)
                sources.append(run.start + source)
        origin = np.concatenate(sources)
        return blocks, {name: values[origin] for name, values in data.items()}


def _block(vtk_type: int, rows: Integers) -> tuple[Block, Integers]:
    """Also, the row that each cell came from."""
    if vtk_type in CHAINS:
        return _links(*CHAINS[vtk_type], rows)
    size, kind = rows.shape[1], FIXED.get(vtk_type)
    if vtk_type in BY_SIZE and size in BY_SIZE[vtk_type][1:]:
        kind = kind_with(BY_SIZE[vtk_type][0], size)
    if kind is None:
        name = NAMES.get(vtk_type, "Lagrange cell" if vtk_type in BY_SIZE else "cell")
        raise unsupported(f"VTK's type {vtk_type} (a {name} of {size} points)")
    if size == len(ORDERS.get(vtk_type, [])):
        rows = rows[:, ORDERS[vtk_type]]
    return Block(kind, rows), np.arange(len(rows))


def _links(kind: str, size: int, chains: Integers) -> tuple[Block, Integers]:
    if chains.shape[1] < size:
        raise DamageError(f"a strip or chain has fewer than {size} points")
    links = sliding_window_view(chains, size, axis=1)
    # A strip turns a corner by repeating a point.
    source, place = np.nonzero(np.diff(np.sort(links), axis=2).all(axis=2))
    return Block(kind, links[source, place]), source
