"""Files list cells of all sizes in one row of numbers, and call points by numbers of their own."""

from itertools import pairwise

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import MISSING_POINT, DamageError


def runs(*columns: Integers) -> list[slice]:
    """The stretches over which no column changes."""
    changes = np.flatnonzero(np.diff(columns, axis=1).any(axis=0)) + 1
    ends = [0, *changes.tolist(), len(columns[0])]
    return [slice(start, stop) for start, stop in pairwise(ends) if start < stop]


def rows_at(numbers: Integers, starts: Integers, width: int) -> Integers:
    if width < 0 or starts.min() < 0 or starts.max() + width > len(numbers):
        raise DamageError("the list of cells is shorter than it declares")
    return numbers[starts[:, None] + np.arange(width)]


class Numbering:
    """Finds rows by a file's own numbers, which may have gaps of any size."""

    def __init__(self, numbers: Integers) -> None:
        self._numbers, self._first_rows = np.unique(numbers, return_index=True)

    def rows(self, wanted: Integers) -> Integers:
        places = np.searchsorted(self._numbers, wanted)
        if (places == len(self._numbers)).any() or (self._numbers[places] != wanted).any():
            raise InputError(MISSING_POINT)
        return self._first_rows[places]


def point_numbering(numbers: Integers, points: Array) -> Numbering:
    numbering = Numbering(numbers)
    if not np.array_equal(points[numbering.rows(numbers)], points, equal_nan=True):
        raise InputError("two different points have the same number")
    return numbering
