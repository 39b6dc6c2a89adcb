"""Steps through a file in which lines of text alternate with arrays of numbers.

Gmsh's files and VTK's legacy files are laid out in this way, and store the arrays either as text or
in binary. With a `Cursor`, one reader serves both variants.
"""

import re
from typing import Literal

import numpy as np

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import DamageError
from lognormal_ocp.io.meshes.parsing.text import as_integers, decode_text, parse_numbers

ENDS_EARLY = "it ends before the numbers that it declares"
"""The message for a count that is larger than the data that follow it."""


class Cursor:
    """A position in a file's bytes, which each method advances past what it reads.

    A `dtype` is NumPy's code for a number in a binary file, such as "i4", without the byte order.
    It has no effect on a text file. Every count is checked against the length of the file before
    any memory is allocated for it, since a damaged count can be huge.
    """

    def __init__(self, content: bytes, binary: bool = False, big_endian: bool = False) -> None:
        self.content = content
        self.position = 0
        self.binary = binary
        self.byte_order: Literal["<", ">"] = ">" if big_endian else "<"

    @property
    def is_in_last_word(self) -> bool:
        """Whether the file ends here with no white space, so that the last word may be cut."""
        return self.position == len(self.content) and not self.content[-1:].isspace()

    def line(self) -> str:
        """Reads the next line that is not blank. At the end of the file, it returns ""."""
        return decode_text((self.match(rb"\s*[^\n]*\n?") or b"").strip())

    def match(self, pattern: bytes) -> bytes | None:
        """Reads the bytes that match a regular expression here, or returns None if none do."""
        match = re.compile(pattern).match(self.content, self.position)
        if match is None:
            return None
        self.position = match.end()
        return match[0]

    def take(self, size: int) -> bytes:
        """Reads `size` bytes."""
        self._check_remaining(size)
        self.position += size
        return self.content[self.position - size : self.position]

    def numbers(self, dtype: str, count: int) -> Array:
        """Reads `count` numbers, and returns them as floats."""
        if self.binary:
            raw = self.take(count * np.dtype(dtype).itemsize)
            return np.frombuffer(raw, self.byte_order + dtype).astype(float)
        self._check_remaining(count)  # Each number takes at least one byte.
        # The quantifiers are possessive, so that a failed match does not backtrack.
        words = self.match(rb"(?:\s*+\S++){%d}+" % count)
        if words is None or len(numbers := parse_numbers(words)) != count:
            raise DamageError(ENDS_EARLY)
        return numbers

    def integers(self, dtype: str, count: int) -> Integers:
        """Reads `count` integers into an array."""
        return as_integers(self.numbers(dtype, count))

    def int_list(self, dtype: str, count: int) -> list[int]:
        """Reads `count` integers as Python's ints, whose products cannot overflow."""
        return self.integers(dtype, count).tolist()

    def counted_list(self, count_dtype: str, dtype: str) -> list[int]:
        """Reads a count, and then a list of that many integers."""
        return self.int_list(dtype, *self.int_list(count_dtype, 1))

    def numbered_rows(self, count: int, columns: int) -> tuple[Integers, Array]:
        """Reads rows of an integer and doubles. Their shapes are (count,) and (count, columns)."""
        if not self.binary:
            rows = self.numbers("f8", count * (1 + columns)).reshape(count, 1 + columns)
            return as_integers(rows[:, 0]), rows[:, 1:]
        row = np.dtype([("number", "i4"), ("x", "f8", (columns,))]).newbyteorder(self.byte_order)
        records = np.frombuffer(self.take(count * row.itemsize), row)
        return as_integers(records["number"]), records["x"].astype(float)

    def _check_remaining(self, size: int) -> None:
        """Checks that at least `size` bytes are left."""
        if not 0 <= size <= len(self.content) - self.position:
            raise DamageError(ENDS_EARLY)
