"""Numbers with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable

NUMBER = re.compile(r"[-+\u2212]?(\d+[.,]?\d*|[.,]\d+)([eE][-+\u2212]?\d+)?", re.ASCII)
AMBIGUOUS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
"""The mark may be a decimal one, or set off thousands."""
GROUPED = re.compile(r"[-+\u2212]?\d{1,3}([.,' \u2019\u202f]\d{3})+([.,]\d*)?", re.ASCII)
MISSING = re.compile(r"#?n[/.]?a\.?|<na>|nan|null|none|[-\u2013\u2014]*", re.IGNORECASE)
"""How spreadsheets, R and NumPy write that there is no value."""


def is_missing(cell: str) -> bool:
    return bool(MISSING.fullmatch(cell))


def marks_in(cells: Iterable[str]) -> set[str]:
    """The decimal marks of those cells that can be read in only one way."""
    clear = [cell for cell in cells if NUMBER.fullmatch(cell) and not AMBIGUOUS.fullmatch(cell)]
    return {mark for mark in ".," if any(mark in cell for cell in clear)}


def number(cell: str, mark: str | None) -> float:
    """`mark` is the decimal one, if that is known. A ValueError's text continues a name."""
    if not cell:
        raise ValueError("is empty")
    if not NUMBER.fullmatch(cell):
        if GROUPED.fullmatch(cell):
            raise ValueError(f"is {cell}; save the numbers without separators of thousands")
        raise ValueError(f"is {cell[:40]!r}, which is not a number")
    if (doubtful := AMBIGUOUS.fullmatch(cell)) and doubtful[1] != mark:
        whole = cell.replace(doubtful[1], "")
        raise ValueError(f"is {cell}, which can be read in two ways; write {whole} or {cell}0")
    value = float(cell.replace(",", ".").replace("\u2212", "-"))
    if not math.isfinite(value):
        raise ValueError(f"is {cell[:40]}, which is too large")
    return value
