"""Parses the numbers in a table's cells, which may have a decimal point or a decimal comma.

A cell such as 1,234 means 1.234 in some countries and 1234 in others. `table.py` infers the decimal
mark from the rest of the table, and such a cell is refused where that fails.
"""

import math
import re
from collections.abc import Iterable

NUMBER = re.compile(r"[-+\u2212]?(\d+[.,]?\d*|[.,]\d+)([eE][-+\u2212]?\d+)?", re.ASCII)
"""A number with either decimal mark. U+2212 is the typographic minus sign."""
AMBIGUOUS_NUMBER = re.compile(r"[-+\u2212]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
"""A number such as 1,234, whose mark may be a decimal mark or a separator of thousands."""
GROUPED_NUMBER = re.compile(r"[-+\u2212]?\d{1,3}([.,' \u2019\u202f]\d{3})+([.,]\d*)?", re.ASCII)
"""A number with separators of thousands, such as 1.234,5. It is refused with advice."""
MISSING_VALUE = re.compile(r"#?n[/.]?a\.?|<na>|nan|null|none|[-\u2013\u2014]*", re.IGNORECASE)
"""The ways in which spreadsheets, R and NumPy write that there is no value."""


def is_missing(cell: str) -> bool:
    """Returns whether the cell is empty, or holds a placeholder such as NA or a dash."""
    return bool(MISSING_VALUE.fullmatch(cell))


def decimal_marks_in(cells: Iterable[str]) -> set[str]:
    """Returns the decimal marks that occur in those cells that can be read in only one way."""
    clear = [c for c in cells if NUMBER.fullmatch(c) and not AMBIGUOUS_NUMBER.fullmatch(c)]
    return {mark for mark in ".," if any(mark in cell for cell in clear)}


def parse_number(cell: str, decimal_mark: str | None) -> float:
    """Returns the finite number in a cell. `decimal_mark` is None if the table leaves it open.

    Either mark is accepted, except that an `AMBIGUOUS_NUMBER` must have the `decimal_mark`.
    The text of a ValueError is worded to follow the column's name, as in "x is empty".
    """
    if not cell:
        raise ValueError("is empty")
    if not NUMBER.fullmatch(cell):
        if GROUPED_NUMBER.fullmatch(cell):
            raise ValueError(f"is {cell}; save the numbers without separators of thousands")
        raise ValueError(f"is {cell[:40]!r}, which is not a number")
    if (ambiguous := AMBIGUOUS_NUMBER.fullmatch(cell)) and ambiguous[1] != decimal_mark:
        integer = cell.replace(ambiguous[1], "")
        raise ValueError(f"is {cell}, which can be read in two ways; write {integer} or {cell}0")
    value = float(cell.replace(",", ".").replace("\u2212", "-"))
    if not math.isfinite(value):
        raise ValueError(f"is {cell[:40]}, which is too large")
    return value
