"""Matrices that gain rows as a sparse grid grows, without needing twice their memory to do so.

`surpluses.py` keeps its values and coefficients in the dense ones, and `margin.py` keeps the
relations between multi-indices in the sparse one.
"""

import tempfile
import weakref
from array import array
from collections.abc import Iterable
from typing import BinaryIO

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array

MAX_COLUMNS_IN_MEMORY = 4096
"""A `GrowingTable` with more columns than this is kept in a temporary file."""


class GrowingArray:
    """A dense matrix in memory, whose entries may be changed through `array`."""

    def __init__(self, columns: int) -> None:
        self.array: Array = np.zeros((0, columns))

    def pad(self, rows: int) -> None:
        """Appends rows of zeros until there are `rows` in all, in place where that is possible."""
        try:
            self.array.resize(rows, self.array.shape[1])
        except ValueError:  # NumPy refuses while a view of the array exists.
            self.array = np.pad(self.array, [(0, rows - len(self.array)), (0, 0)])


class GrowingTable:
    """A dense matrix whose rows never change. A wide one lies on disk, and is mapped to memory."""

    def __init__(self, columns: int) -> None:
        self._columns, self._rows, self._in_memory = columns, 0, GrowingArray(columns)
        self._file: BinaryIO | None = None
        if columns > MAX_COLUMNS_IN_MEMORY:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115  (closed with the table)
            weakref.finalize(self, self._file.close)

    def append(self, rows: Array) -> None:
        first, self._rows = self._rows, self._rows + len(rows)
        if self._file is None:
            self._in_memory.pad(self._rows)
            self._in_memory.array[first:] = rows
            return
        try:
            rows.tofile(self._file)
        except OSError as error:
            raise OSError(f"{tempfile.gettempdir()} is full ({error}); set TMPDIR") from None

    @property
    def array(self) -> Array:
        """All rows so far. Of a table on disk, only the part that is read takes memory."""
        if self._file is None:
            return self._in_memory.array
        return np.asarray(np.memmap(self._file, float, "r", shape=(self._rows, self._columns)))


class GrowingSparseMatrix:
    """A matrix in compressed sparse row format that gains one row at a time."""

    def __init__(self) -> None:
        self._data, self._columns, self._row_starts = array("d"), array("q"), array("q", [0])

    def append(self, columns: Iterable[int], values: Iterable[float]) -> None:
        """Appends a row that has these `values` in these `columns`."""
        self._columns.extend(columns)
        self._data.extend(values)
        self._row_starts.append(len(self._data))

    def to_csr(self, columns: int) -> sparse.csr_array:
        """Returns a copy of the rows so far, as a SciPy matrix with this many `columns`."""
        parts = tuple(np.array(part) for part in (self._data, self._columns, self._row_starts))
        return sparse.csr_array(parts, shape=(len(self._row_starts) - 1, columns))
