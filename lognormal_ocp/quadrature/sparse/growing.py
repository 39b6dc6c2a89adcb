"""Matrices that gain rows, and do not need twice their memory to do so."""

import tempfile
import weakref
from typing import BinaryIO

import numpy as np

from lognormal_ocp.integrand import Array

WIDE = 4096
"""A table with more columns than this is kept on disk."""


class Growing:
    """Stays in memory, and may be written to."""

    def __init__(self, width: int) -> None:
        self.array: Array = np.zeros((0, width))

    def pad(self, rows: int) -> None:
        """With zeros, up to so many rows."""
        try:
            self.array.resize(rows, self.array.shape[1])
        except ValueError:  # someone holds a view of it
            self.array = np.pad(self.array, [(0, rows - len(self.array)), (0, 0)])


class GrowingTable:
    """Rows that never change. Of a wide table, memory holds only what a caller is reading."""

    def __init__(self, width: int) -> None:
        self._width, self._rows, self._memory = width, 0, Growing(width)
        self._file: BinaryIO | None = None
        if width > WIDE:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115  (closed with the table)
            weakref.finalize(self, self._file.close)

    def append(self, rows: Array) -> None:
        first, self._rows = self._rows, self._rows + len(rows)
        if self._file is None:
            self._memory.pad(self._rows)
            self._memory.array[first:] = rows
            return
        try:
            rows.tofile(self._file)
        except OSError as error:
            raise OSError(f"{tempfile.gettempdir()} is full ({error}); set TMPDIR") from None

    @property
    def array(self) -> Array:
        if self._file is None:
            return self._memory.array
        return np.asarray(np.memmap(self._file, float, "r", shape=(self._rows, self._width)))
