"""Turns VTK's list of cells into blocks of one kind each, for both the XML and the legacy reader.

VTK gives each cell a type number and any number of points. Most types are one cell of a fixed size.
A *chain* (a poly-vertex, a poly-line or a triangle strip) stands for several cells, one for each
window of 1, 2 or 3 consecutive points. Polygons and Lagrange cells are recognised by their size.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lognormal_ocp.integrand import Integers
from lognormal_ocp.io.meshes import contents
from lognormal_ocp.io.meshes.contents import CellBlock, DamageError, kind_of, unsupported
from lognormal_ocp.io.meshes.parsing.lists import constant_runs, rows_at
from lognormal_ocp.io.meshes.parsing.text import check_count

VTK_KINDS = {kind.vtk_type: name for name, kind in contents.CELL_KINDS.items()}
VTK_KINDS |= {8: "quad", 11: "hexahedron"}
"""meshio's name for each supported type of a fixed size. Type 8 is the pixel, and 11 the voxel."""
VTK_POINT_ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6], 13: [0, 2, 1, 3, 5, 4]}
"""The columns that put VTK's points into meshio's order, for the types that need it."""
CHAIN_TYPES = {2: ("vertex", 1), 4: ("line", 2), 6: ("triangle", 3)}
"""The kind of cell that each type of chain consists of, and that cell's number of points."""
FREE_TYPES = {7: (2, 3, 4), 68: (1, 2, 3), 69: (2, 3, 6), 70: (2, 4, 9), 71: (3, 4, 10), 72: (3, 8)}
"""The types whose size is free: the polygon (7) and the Lagrange cells.

Each has its dimension, followed by the numbers of points that we support.
"""
VTK_TYPE_NAMES = {7: "polygon", 26: "quadratic wedge", 27: "quadratic pyramid", 42: "polyhedron"}
"""The names of common types that may be refused, for the message."""


@dataclass(frozen=True)
class VtkCells:
    """A list of cells. Cell i has the type `types[i]` and the next `sizes[i]` of `connectivity`."""

    types: Integers
    sizes: Integers
    connectivity: Integers
    """The point numbers of all cells, one cell after the other."""

    @classmethod
    def of_grid(cls, shape: Sequence[int]) -> "VtkCells":
        """Returns the cells of a structured grid of `shape` points, in which x runs fastest."""
        counts = [count for count in reversed(shape) if count != 1]
        numbers = np.arange(math.prod(counts)).reshape(counts)
        connectivity = sliding_window_view(numbers, [2] * len(counts)).ravel()
        size = 2 ** len(counts)
        sizes = np.full(len(connectivity) // size, size)
        vtk_type = (1, 3, 8, 11)[len(counts)]  # These are the vertex, line, pixel and voxel.
        return cls(np.full_like(sizes, vtk_type), sizes, connectivity)

    def blocks(self, data: Mapping[str, Integers]) -> tuple[list[CellBlock], dict[str, Integers]]:
        """Returns the cells as blocks, in order, and the cell `data` with an entry for each cell.

        A chain's entry is repeated for all the cells that it stands for.
        """
        check_count("points of cells", len(self.connectivity), int(self.sizes.sum()))
        starts = np.cumsum(self.sizes) - self.sizes
        for values in (self.types, *data.values()):
            check_count("cells with their types and data", len(values), len(starts))
        blocks, origins = [], [np.empty(0, dtype=int)]
        for run in constant_runs(self.types, self.sizes):
            rows = rows_at(self.connectivity, starts[run], int(self.sizes[run.start]))
            if rows.size or self.types[run.start]:  # Type 0 is the empty cell, which is dropped.
                block, origin = _block(int(self.types[run.start]), rows)
                blocks.append(block)
                origins.append(run.start + origin)
        origin = np.concatenate(origins)
        return blocks, {name: values[origin] for name, values in data.items()}


def _block(vtk_type: int, rows: Integers) -> tuple[CellBlock, Integers]:
    """Returns cells of one type and size as a block, and the row that each cell comes from."""
    if vtk_type in CHAIN_TYPES:
        return _split_chains(*CHAIN_TYPES[vtk_type], rows)
    size, kind = rows.shape[1], VTK_KINDS.get(vtk_type)
    if vtk_type in FREE_TYPES and size in FREE_TYPES[vtk_type][1:]:
        kind = kind_of(FREE_TYPES[vtk_type][0], size)
    if kind is None:
        name = VTK_TYPE_NAMES.get(vtk_type, "Lagrange cell" if vtk_type in FREE_TYPES else "cell")
        raise unsupported(f"VTK's type {vtk_type} (a {name} of {size} points)")
    # A cell with a wrong number of points is left as it is, for `CellBlock` to refuse.
    if size == len(VTK_POINT_ORDERS.get(vtk_type, [])):
        rows = rows[:, VTK_POINT_ORDERS[vtk_type]]
    return CellBlock(kind, rows), np.arange(len(rows))


def _split_chains(kind: str, size: int, chains: Integers) -> tuple[CellBlock, Integers]:
    """Splits the rows of `chains` into cells of `size` points. Returns these, and their rows."""
    if chains.shape[1] < size:
        raise DamageError(f"a strip or chain has fewer than {size} points")
    windows = sliding_window_view(chains, size, axis=1)
    # A strip turns a corner by repeating a point. The windows with a repeated point are no cells.
    chain, window = np.nonzero(np.diff(np.sort(windows), axis=2).all(axis=2))
    return CellBlock(kind, windows[chain, window]), chain
