"""Turns the cell lists of mesh files into rectangular arrays of zero-based point numbers.

Many formats put cells of all sizes into one flat list, which `constant_runs` and `rows_at` cut into
blocks. Gmsh and Abaqus also give the points arbitrary numbers, which `PointNumbering` translates.
"""

from itertools import pairwise

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import MISSING_POINT, DamageError


def constant_runs(*columns: Integers) -> list[slice]:
    """Splits arrays of equal length into the longest slices over which all of them are constant."""
    changes = np.flatnonzero(np.diff(columns, axis=1).any(axis=0)) + 1
    bounds = [0, *changes.tolist(), len(columns[0])]
    return [slice(start, stop) for start, stop in pairwise(bounds) if start < stop]


def rows_at(numbers: Integers, starts: Integers, length: int) -> Integers:
    """Returns an array with the row `numbers[start : start + length]` for each of `starts`."""
    if length < 0 or starts.min() < 0 or starts.max() + length > len(numbers):
        raise DamageError("the list of cells is shorter than it declares")
    return numbers[starts[:, None] + np.arange(length)]


class PointNumbering:
    """Finds the rows of `points` by the file's own `numbers`, one for each row, in any order.

    The numbers may have gaps, and may repeat if the coordinates are the same each time.
    """

    def __init__(self, numbers: Integers, points: Array) -> None:
        self._numbers, self._first_rows = np.unique(numbers, return_index=True)
        if not np.array_equal(points[self.rows(numbers)], points, equal_nan=True):
            raise InputError("two different points have the same number")

    def rows(self, numbers: Integers) -> Integers:
        """Returns the row of each point number, in an array of the same shape."""
        indices = np.searchsorted(self._numbers, numbers)
        if (indices == len(self._numbers)).any() or (self._numbers[indices] != numbers).any():
            raise InputError(MISSING_POINT)
        return self._first_rows[indices]
