"""A user's table: named columns of cells, which are refused with their line."""

import hashlib
import json
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

import numpy as np

from lognormal_ocp.decimals import marks_in, number
from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array


@dataclass(frozen=True)
class Form:
    """What a table is read for."""

    key: str
    """The argument, with which messages begin."""
    known: Collection[str]
    """The columns that matter, in lower case. All others are ignored."""
    most_rows: int


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    key: str
    header: str
    """Where the columns are named, as in "a.csv, line 2"; `places` tells the same of each row."""
    titles: Sequence[str]
    """Of all columns, as they were written."""
    places: Sequence[str]
    columns: Mapping[str, Sequence[str]]
    """The known ones. An empty cell is the empty text."""
    delimiter: str = ","
    other_marks: frozenset[str] = frozenset()
    """The decimal marks that the ignored columns show."""

    @classmethod
    def of_rows(
        cls, form: Form, rows: Iterable[tuple[str, Sequence[str]]], delimiter: str = ","
    ) -> "Table":
        """From places with their cells, the header first. Rows that say nothing are left out."""
        rows = iter(rows)
        header, titles = next(rows)
        names, kept = [column_name(each) for each in titles], dict[str, list[str]]()
        for name in (each for each in form.known if names.count(each) > 1):
            raise InputError(f"{form.key}: {header}: there are two columns {name}")
        known = {name: i for i, name in enumerate(names) if name in form.known}
        other_marks: set[str] = set()
        for place, row in rows:
            other_marks |= marks_in(cell.strip() for cell in row)
            if any(cells := [row[i].strip() if i < len(row) else "" for i in known.values()]):
                kept[place] = cells
            if len(kept) > form.most_rows:
                raise InputError(f"{form.key}: {place}: past the limit of {form.most_rows:,} rows")
        if known and not kept:
            raise InputError(f"{form.key}: {header}: there are no rows of values")
        columns = {name: [row[i] for row in kept.values()] for i, name in enumerate(known)}
        return cls(form.key, header, titles, list(kept), columns, delimiter, frozenset(other_marks))

    def __repr__(self) -> str:
        return f"<Table: {len(self.places)} rows>"

    def refuse(self, why: str, row: int | None = None) -> NoReturn:
        """Without a `row`, the header is at fault."""
        raise InputError(f"{self.key}: {self.header if row is None else self.places[row]}: {why}")

    def lacks(self, what: str) -> NoReturn:
        titles = [repr(each.strip()[:30]) for each in self.titles if each.strip()]
        shown = ", ".join(titles[:12]) + ", ..." * (len(titles) > 12)
        advice = "; leave the units out of their names" * any(c in shown for c in "([")
        self.refuse(f"there is no column {what}, only {shown}{advice}")

    def texts(self, name: str) -> Sequence[str]:
        return self.columns[name] if name in self.columns else self.lacks(name)

    def numbers(self, name: str, may_be_empty: bool = False) -> Array:
        """An empty cell is NaN, if it is allowed."""
        cells = self.texts(name)
        values, mark = np.full(len(cells), math.nan), self._decimal_mark(cells)
        for row, cell in enumerate(cells):
            try:
                if cell or not may_be_empty:
                    values[row] = number(cell, mark)
            except ValueError as error:
                self.refuse(f"{name} {error}", row)
        return values

    def digest(self) -> str:
        """Of what the known columns say, however the table was saved or named."""
        return hashlib.sha256(json.dumps(self.columns, sort_keys=True).encode()).hexdigest()

    def _decimal_mark(self, cells: Sequence[str]) -> str | None:
        """How to read a cell like 1,234 in this column; None where that would be a guess."""
        if self.delimiter == "," and "," not in self._marks:
            return "."
        if self._marks:
            return next(iter(self._marks)) if len(self._marks) == 1 else None
        # Spreadsheets use semicolons where the comma is the decimal mark. Beside whole numbers,
        # though, a mark may as well set off thousands.
        usual = "," if self.delimiter == ";" else "."
        is_usual = self.other_marks <= {usual} and all(usual in cell for cell in cells if cell)
        return usual if is_usual else None

    @cached_property
    def _marks(self) -> set[str]:
        return marks_in(cell for cells in self.columns.values() for cell in cells)


def column_name(title: str) -> str:
    return title.strip().removeprefix("#").strip().lower()  # NumPy writes a # before its header
