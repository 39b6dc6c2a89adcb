"""The points and cells that VTK's structured grids imply. x runs fastest in both."""

import math
from collections.abc import Sequence

import numpy as np

from lognormal_ocp.integrand import Array
from lognormal_ocp.io.meshes.vtk.cells import Cells

TYPES = [1, 3, 8, 11]
"""By dimension: the vertex, the line, the pixel and the voxel."""


def grid_points(axes: Sequence[Array]) -> Array:
    return np.column_stack([each.ravel("F") for each in np.meshgrid(*axes, indexing="ij")])


def even_axes(shape: Sequence[int], origin: Array, spacing: Array) -> list[Array]:
    rows = zip(shape, origin, spacing, strict=True)
    return [np.linspace(start, start + (count - 1) * step, count) for count, start, step in rows]


def grid_cells(shape: Sequence[int]) -> Cells:
    counts = [count for count in reversed(shape) if count != 1]
    numbers = np.arange(math.prod(counts)).reshape(counts)
    corners = np.lib.stride_tricks.sliding_window_view(numbers, [2] * len(counts)).ravel()
    size = 2 ** len(counts)
    ends = np.arange(size, len(corners) + 1, size)
    return Cells.from_ends(np.full_like(ends, TYPES[len(counts)]), ends, corners)
