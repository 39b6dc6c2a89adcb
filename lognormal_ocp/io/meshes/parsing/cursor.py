"""Steps through a file in which lines of text alternate with numbers, as text or in binary."""

import re
from typing import Literal

import numpy as np

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import DamageError
from lognormal_ocp.io.meshes.parsing.text import decoded, numbers_in, whole

NEXT_LINE = re.compile(rb"\s*([^\n]*)\n?")
ENDS_EARLY = "it ends before the numbers that it declares"


class Cursor:
    """No count is believed before the file is seen to be long enough for it.

    Each `dtype` is that of a number in a binary file, without its byte order.
    """

    def __init__(self, content: bytes) -> None:
        self.content, self.at = content, 0
        self.binary = False
        self.byte_order: Literal["<", ">"] = "<"

    @property
    def is_in_last_word(self) -> bool:
        """Whether the file ends here without a line break, so that the word may be cut."""
        return self.at == len(self.content) and not self.content[-1:].isspace()

    def line(self) -> str:
        """The next that is not blank; at the end of the file, an empty one."""
        return decoded((self.match(NEXT_LINE) or b"").strip())

    def match(self, pattern: bytes | re.Pattern[bytes]) -> bytes | None:
        """Steps over the pattern if it comes next, and gives what it matched."""
        found = re.compile(pattern).match(self.content, self.at)
        if found is None:
            return None
        self.at = found.end()
        return found[0]

    def take(self, size: int) -> bytes:
        """So many bytes."""
        self._check_room(size)
        self.at += size
        return self.content[self.at - size : self.at]

    def numbers(self, dtype: str, count: int) -> Array:
        if self.binary:
            raw = self.take(count * np.dtype(dtype).itemsize)
            return np.frombuffer(raw, self.byte_order + dtype).astype(float)
        self._check_room(count)
        words = self.match(rb"(?:\s*+\S++){%d}+" % count)
        if words is None or len(numbers := numbers_in(words)) != count:
            raise DamageError(ENDS_EARLY)
        return numbers

    def integers(self, dtype: str, count: int) -> Integers:
        return whole(self.numbers(dtype, count))

    def few(self, dtype: str, count: int) -> list[int]:
        return [int(each) for each in self.integers(dtype, count)]

    def counted(self, count_dtype: str, dtype: str) -> list[int]:
        """A list that is preceded by its length."""
        return self.few(dtype, *self.few(count_dtype, 1))

    def numbered_rows(self, count: int, width: int) -> tuple[Integers, Array]:
        """Rows of one integer and `width` doubles."""
        if not self.binary:
            rows = self.numbers("f8", count * (1 + width)).reshape(count, 1 + width)
            return whole(rows[:, 0]), rows[:, 1:]
        row = np.dtype([("tag", "i4"), ("x", "f8", (width,))]).newbyteorder(self.byte_order)
        records = np.frombuffer(self.take(count * row.itemsize), row)
        return whole(records["tag"]), records["x"].astype(float)

    def _check_room(self, size: int) -> None:
        if not 0 <= size <= len(self.content) - self.at:
            raise DamageError(ENDS_EARLY)
