"""A user's table: named columns of cells, which are refused with their line."""

import hashlib
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from typing import NoReturn

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array
from lognormal_ocp.io.decoding import warn_if_garbled
from lognormal_ocp.io.tables.decimals import NUMBER, is_missing, marks_in, number
from lognormal_ocp.io.tables.titles import TableSchema, column_name, is_unit, stem

type Row = tuple[str, Sequence[str]]
"""A place, as in "a.csv, line 2", and the cells there."""

MOST_LISTED = 20
"""A message names no more titles or rows than this, so that it can still be read."""


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    form: TableSchema
    header: str
    """The place where the columns are named."""
    titles: Sequence[str]
    """Of all columns, as they were written, with the units from a row of units."""
    cells: Mapping[str, Sequence[str]]
    """For the place of each row, a cell under each title."""
    positions: Mapping[str, int]
    """Among the titles, of the columns that are read."""
    chosen: frozenset[str] = frozenset()
    """The columns whose titles the user has given."""
    delimiter: str = ","
    comments: int = 0
    """How many rows were left out as comments."""
    encoding_is_guessed: bool = False

    @classmethod
    def of_rows(cls, form: TableSchema, rows: Iterable[Row], chosen: Mapping[str, str]) -> "Table":
        """The header comes first. `chosen` has the titles that the user gives for some columns."""
        (header, titles), *others = rows
        blanks = [""] * len(titles)
        cells = {
            place: [cell.strip() for cell in islice(chain(row, blanks), len(titles))]
            for place, row in others
            if any(map(str.strip, row))
        }
        table = _with_chosen(cls(form, header, titles, cells, {}), chosen)
        return _with_known(_with_units_in_titles(table))

    def __repr__(self) -> str:
        return f"<Table: {len(self.places)} rows>"

    @cached_property
    def places(self) -> Sequence[str]:
        """Of the rows that have something in a column that is read."""
        read = self.positions.values()
        return [place for place, row in self.cells.items() if any(row[i] for i in read)]

    @cached_property
    def columns(self) -> Mapping[str, Sequence[str]]:
        """Those that are read. An empty cell is the empty text."""
        return {name: self.column(position) for name, position in self.positions.items()}

    @property
    def ignored(self) -> list[int]:
        """The positions of the other columns."""
        return sorted(set(range(len(self.titles))) - set(self.positions.values()))

    def column(self, position: int) -> list[str]:
        return [self.cells[place][position] for place in self.places]

    def title(self, position: int) -> str:
        """In quotes, for messages. A column without a title is known by its number."""
        title = self.titles[position].strip()
        return repr(title[:40]) if title else f"number {position + 1}"

    def with_column(self, *names: str) -> "Table":
        """If none of these is read, takes one from a title that has a unit or is a synonym.

        Callers ask only for what they need, so that a table which is complete without such a
        title is never read otherwise because of it.
        """
        if self.positions.keys() & names:
            return self
        meanings = {i: self.form.meaning(self.titles[i]) for i in self.ignored}
        found = [(name, i) for i, name in meanings.items() if name is not None and name in names]
        found = [(name, i) for name, i in found if stem(self.titles[i]) == name] or found
        if len(found) > 1:
            (name, first), (_, second) = found[:2]
            self.refuse(
                f"the columns {self.title(first)} and {self.title(second)} could both be meant; "
                f"{self.how_to_choose(name, first)}"
            )
        return self.also_reading(dict(found)) if found else self

    def also_reading(self, positions: Mapping[str, int]) -> "Table":
        table, most = replace(self, positions={**self.positions, **positions}), self.form.most_rows
        if len(table.places) > most:
            table.refuse(f"past the limit of {most:,} rows", most)
        if table.positions and not table.cells:
            table.refuse("there are no rows of values")
        return table

    def without(self, rows: Iterable[int]) -> "Table":
        gone = {self.places[row] for row in rows}
        return replace(self, cells={p: row for p, row in self.cells.items() if p not in gone})

    def refuse(self, why: str, row: int | None = None) -> NoReturn:
        """Without a `row`, the header is at fault."""
        place = self.header if row is None else self.places[row]
        raise InputError(f"{self.form.key}: {place}: {why}")

    def lacks(self, name: str, or_else: str = "") -> NoReturn:
        titles = [self.title(i) for i, each in enumerate(self.titles) if each.strip()]
        words = " ".join(self.titles).split()
        has_header = not all(NUMBER.fullmatch(word) for word in words)
        advice = self.how_to_choose(name) if has_header else "put a line of titles above the rows"
        self.refuse(f"there is no column {name}{or_else}, only {listed(titles)}; {advice}")

    def how_to_choose(self, name: str, position: int | None = None) -> str:
        """The end of a message."""
        title = "TITLE" if position is None else self.titles[position].strip()
        choice = f'{{ file = ..., columns = {{ {name} = "{title}" }} }}'
        return f"name the right column {name}, or choose it with {self.form.key} = {choice}"

    def texts(self, name: str) -> Sequence[str]:
        cells = self._cells_of(name)
        if self.encoding_is_guessed:
            remedy = "save it as UTF-8, or give its encoding beside the file"
            places = (f"{self.form.key}: {place}" for place in self.places)
            warn_if_garbled(zip(places, cells, strict=True), remedy)
        return cells

    def numbers(self, name: str, may_be_empty: bool = False) -> Array:
        """If it is allowed, a cell that is empty or says NA gives NaN."""
        cells = self._cells_of(name)
        values, mark = np.full(len(cells), math.nan), self._decimal_mark(cells)
        for row, cell in enumerate(cells):
            try:
                if not (may_be_empty and is_missing(cell)):
                    values[row] = number(cell, mark)
            except ValueError as error:
                self.refuse(f"{name} {error}", row)
        return values

    def digest(self) -> str:
        """Of what the columns that are read say, however the table was saved or named."""
        return hashlib.sha256(json.dumps(self.columns, sort_keys=True).encode()).hexdigest()

    def description(self) -> str:
        """How the columns were read, in one line."""
        read = [
            name if self.titles[i].strip() == name else f"{name} from {self.title(i)}"
            for name, i in sorted(self.positions.items(), key=lambda pair: pair[1])
        ]
        ignored = [self.title(i) for i in self.ignored if any(self.column(i))]
        parts = [f"{self.header}: {', '.join(read)}"]
        parts += [f"ignored: {listed(ignored)}"] * bool(ignored)
        parts += [f"{self.comments} comment{'s' * (self.comments > 1)}"] * bool(self.comments)
        return "; ".join(parts)

    def _cells_of(self, name: str) -> Sequence[str]:
        return self.columns[name] if name in self.columns else self.lacks(name)

    def _decimal_mark(self, cells: Sequence[str]) -> str | None:
        """How to read a cell like 1,234 in this column; None where that would be a guess."""
        marks = marks_in(cell for column in self.columns.values() for cell in column)
        if self.delimiter in ", " and "," not in marks:
            return "."
        if marks:
            return marks.pop() if len(marks) == 1 else None
        # Spreadsheets use semicolons where the comma is the decimal mark. Beside whole numbers,
        # though, a mark may as well set off thousands.
        usual = "," if self.delimiter == ";" else "."
        others = marks_in(cell for row in self.cells.values() for cell in row)
        has_usual = all(usual in cell for cell in cells if not is_missing(cell))
        return usual if others <= {usual} and has_usual else None


def listed(names: Sequence[str]) -> str:
    more = len(names) - MOST_LISTED
    return ", ".join(names[:MOST_LISTED]) + f" and {more} more" * (more > 0)


def _with_chosen(table: Table, chosen: Mapping[str, str]) -> Table:
    positions = {name: _position_of(table, title) for name, title in chosen.items()}
    if len(set(positions.values())) < len(positions):
        table.refuse("columns has one title twice")
    return replace(table, positions=positions, chosen=frozenset(chosen))


def _position_of(table: Table, title: str) -> int:
    for spelled in str.strip, column_name:
        found = [i for i, each in enumerate(table.titles) if spelled(each) == spelled(title)]
        if len(found) == 1:
            return found[0]
    titles = listed([table.title(i) for i in range(len(table.titles))])
    table.refuse(f"there are two columns {title!r}" if found else f"no {title!r} among {titles}")


def _with_units_in_titles(table: Table) -> Table:
    """The first row is one of units if it has a unit and no number or name, or only dashes."""
    place, row = next(iter(table.cells.items()), ("", [""] * len(table.titles)))
    meanings = dict(enumerate(map(table.form.meaning, table.titles)))
    meanings |= {i: name for name, i in table.positions.items()}
    said = [i for i, cell in enumerate(row) if not is_missing(cell.strip("()[]"))]
    texts = [i for i in said if meanings[i] in table.form.texts]
    numeric = [row[i] for i in said if meanings[i] and i not in texts]
    has_values = any(map(NUMBER.fullmatch, numeric)) or not all(is_unit(row[i]) for i in texts)
    if said and (has_values or not any(map(is_unit, numeric))):
        return table
    titles = list(table.titles)
    for i in set(said) - set(texts):
        titles[i] = f"{titles[i].strip()} " + (row[i] if row[i][0] in "([" else f"({row[i]})")
    cells = {each: row for each, row in table.cells.items() if each != place}
    return replace(table, titles=titles, cells=cells)


def _with_known(table: Table) -> Table:
    alternatives = set(table.form.alternatives)
    settled = table.chosen | (alternatives if table.chosen & alternatives else set())
    positions = dict[str, int]()
    for i in table.ignored:
        if (name := column_name(table.titles[i])) in positions:
            table.refuse(f"there are two columns {name}")
        if name in table.form.known and name not in settled:
            positions[name] = i
    return table.also_reading(positions)
