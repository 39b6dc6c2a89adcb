"""A user's table as cells of text, from which columns are read as numbers or as strings.

`spreadsheets.py` makes a `Table`, and the readers of measurements, wells and limits take their
columns from it. Three words recur. A title is what the user wrote above a column. A name is what
the `TableSchema` calls that column. A place says where a row stands, as in "a.csv, line 2", so that
every message can point to the row at fault.

At first only those columns are read whose title is a name that the schema knows, apart from letter
case and a leading #, or was chosen by the user. A caller that misses a column can ask `with_column`
to look further, by `schema.meaning(title)`. That is the name for which a title may stand once its
unit is dropped and synonyms are allowed, such as "x" for "Easting (m)", or else None.
"""

import hashlib
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array
from lognormal_ocp.io.decoding import warn_if_garbled
from lognormal_ocp.io.tables.decimals import NUMBER, decimal_marks_in, is_missing, parse_number
from lognormal_ocp.io.tables.titles import TableSchema, column_name, is_unit, stem

type TableRow = tuple[str, Sequence[str]]
"""The place of a row, and its cells."""

MAX_LISTED_ITEMS = 20
"""A message lists no more titles or rows than this, so that it stays readable."""


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """An immutable table, which knows which of its columns are read and under which names."""

    schema: TableSchema
    """The columns that this sort of table may have."""
    header_place: str
    """The place of the row of titles."""
    titles: Sequence[str]
    """The titles of all columns as they were written, each with its unit from a row of units."""
    cells: Mapping[str, Sequence[str]]
    """The cells of each row, one for each title, by the row's place."""
    positions: Mapping[str, int]
    """The index into `titles` of each column that is read, by the column's name."""
    chosen: frozenset[str] = frozenset()
    """The names of the columns whose titles the user has chosen."""
    delimiter: str = ","
    """What separated the cells in the file, which hints at the decimal mark."""
    comments: int = 0
    """The number of rows that were left out as comments."""
    encoding_is_guessed: bool = False
    """Whether the file was read as Windows-1252 only because it is not Unicode."""

    @staticmethod
    def from_rows(schema: TableSchema, rows: list[TableRow], chosen: Mapping[str, str]) -> "Table":
        """Returns the table of these rows, of which the first is the header.

        `chosen` has the titles that the user gives for some columns, by name. Blank rows are
        dropped, the others are padded or cut to the header's width, and a row of units joins the
        titles.
        """
        (header_place, titles), *body = rows
        blanks = [""] * len(titles)
        stripped = {place: [cell.strip() for cell in row] for place, row in body}
        cells = {p: (row + blanks)[: len(titles)] for p, row in stripped.items() if any(row)}
        table = _with_chosen_columns(Table(schema, header_place, titles, cells, {}), chosen)
        return _with_known_columns(_with_units_in_titles(table))

    def __repr__(self) -> str:
        return f"<Table: {len(self.places)} rows>"

    @cached_property
    def places(self) -> Sequence[str]:
        """The places of the rows that count, which have something in a column that is read."""
        read = self.positions.values()
        return [place for place, row in self.cells.items() if any(row[i] for i in read)]

    @cached_property
    def columns(self) -> Mapping[str, Sequence[str]]:
        """The cells of the columns that are read, by name. An empty cell is the empty string."""
        return {name: self.column(position) for name, position in self.positions.items()}

    @property
    def ignored(self) -> list[int]:
        """The positions of the columns that are not read."""
        return sorted(set(range(len(self.titles))) - set(self.positions.values()))

    def column(self, position: int) -> list[str]:
        """Returns the cells of any column, one for each of the `places`."""
        return [self.cells[place][position] for place in self.places]

    def title(self, position: int) -> str:
        """Returns a column's title for a message, shortened and quoted, or else its number."""
        title = self.titles[position].strip()
        return repr(title[:40]) if title else f"number {position + 1}"

    def with_column(self, *names: str) -> "Table":
        """Returns a table that reads one of these columns, if a title can be found for it.

        If none of them is read yet, a title whose `stem` is the name, as "x (m)" has the stem "x",
        is preferred to a synonym. Two equally good titles are refused. Callers ask only for the
        columns that they need, so an extra column never changes how a complete table is read.
        """
        if self.positions.keys() & names:
            return self
        meanings = {i: self.schema.meaning(self.titles[i]) for i in self.ignored}
        matches = [(name, i) for i, name in meanings.items() if name is not None and name in names]
        matches = [(name, i) for name, i in matches if stem(self.titles[i]) == name] or matches
        if len(matches) > 1:
            (name, first), (_, second) = matches[:2]
            both = f"the columns {self.title(first)} and {self.title(second)}"
            self.refuse(f"{both} could both be meant; {self.how_to_choose(name, first)}")
        return self.also_reading(dict(matches)) if matches else self

    def also_reading(self, positions: Mapping[str, int]) -> "Table":
        """Returns a table that reads these columns too. It refuses too many rows, or none."""
        table = replace(self, positions={**self.positions, **positions})
        if len(table.places) > (max_rows := self.schema.max_rows):
            table.refuse(f"past the limit of {max_rows:,} rows", max_rows)
        if table.positions and not table.cells:
            table.refuse("there are no rows of values")
        return table

    def without(self, rows: Iterable[int]) -> "Table":
        """Returns the table without these rows, which are given as indices into `places`."""
        dropped = {self.places[row] for row in rows}
        return replace(self, cells={p: row for p, row in self.cells.items() if p not in dropped})

    def refuse(self, reason: str, row: int | None = None) -> NoReturn:
        """Raises an `InputError` that points to this row, or to the header if none is given."""
        place = self.header_place if row is None else self.places[row]
        raise InputError(f"{self.schema.key}: {place}: {reason}")

    def refuse_missing_column(self, name: str, or_else: str = "") -> NoReturn:
        """Raises an `InputError` for a missing column. `or_else` reads like " or kappa"."""
        titles = [self.title(i) for i, title in enumerate(self.titles) if title.strip()]
        # If all titles are numbers, the first row of values has been taken for the header.
        has_header = not all(map(NUMBER.fullmatch, " ".join(self.titles).split()))
        advice = self.how_to_choose(name) if has_header else "put a line of titles above the rows"
        self.refuse(f"there is no column {name}{or_else}, only {listed(titles)}; {advice}")

    def how_to_choose(self, name: str, position: int | None = None) -> str:
        """Returns advice on how to have the column at `position`, or any, read as `name`."""
        title = "TITLE" if position is None else self.titles[position].strip()
        choice = f'{{ file = ..., columns = {{ {name} = "{title}" }} }}'
        return f"name the right column {name}, or choose it with {self.schema.key} = {choice}"

    def texts(self, name: str) -> Sequence[str]:
        """Returns a column as strings, and warns if a guessed encoding seems to garble them."""
        cells = self._required_column(name)
        if self.encoding_is_guessed:
            remedy = "save it as UTF-8, or give its encoding beside the file"
            places = (f"{self.schema.key}: {place}" for place in self.places)
            warn_if_garbled(zip(places, cells, strict=True), remedy)
        return cells

    def numbers(self, name: str, may_be_empty: bool = False) -> Array:
        """Returns a column as floats. If `may_be_empty`, a missing value such as NA gives NaN."""
        cells = self._required_column(name)
        values, decimal_mark = np.full(len(cells), math.nan), self._decimal_mark(cells)
        for row, cell in enumerate(cells):
            try:
                if not (may_be_empty and is_missing(cell)):
                    values[row] = parse_number(cell, decimal_mark)
            except ValueError as error:
                self.refuse(f"{name} {error}", row)
        return values

    def digest(self) -> str:
        """Returns a hash of the columns that are read, whatever the file's name and format."""
        return hashlib.sha256(json.dumps(self.columns, sort_keys=True).encode()).hexdigest()

    def description(self) -> str:
        """Returns one line for `lognormal-ocp check` that says how the columns were read."""
        read = [
            name if self.titles[i].strip() == name else f"{name} from {self.title(i)}"
            for name, i in sorted(self.positions.items(), key=lambda pair: pair[1])
        ]
        line = f"{self.header_place}: {', '.join(read)}"
        if ignored := [self.title(i) for i in self.ignored if any(self.column(i))]:
            line += f"; ignored: {listed(ignored)}"
        if self.comments:
            line += f"; {self.comments} comment{'s' if self.comments > 1 else ''}"
        return line

    def _required_column(self, name: str) -> Sequence[str]:
        return self.columns[name] if name in self.columns else self.refuse_missing_column(name)

    def _decimal_mark(self, cells: Sequence[str]) -> str | None:
        """Returns the decimal mark for the column of these cells, or None if it is uncertain."""
        marks = decimal_marks_in(cell for column in self.columns.values() for cell in column)
        # Where commas or spaces separate the cells, the point is the default.
        if self.delimiter in (",", " ") and "," not in marks:
            return "."
        if marks:
            return marks.pop() if len(marks) == 1 else None
        # Spreadsheets separate cells by semicolons where the comma is the decimal mark. In a column
        # that also has integers, though, a mark may just as well separate thousands.
        usual = "," if self.delimiter == ";" else "."
        marks_anywhere = decimal_marks_in(cell for row in self.cells.values() for cell in row)
        all_have_usual = all(usual in cell for cell in cells if not is_missing(cell))
        return usual if marks_anywhere <= {usual} and all_have_usual else None


def listed(names: Sequence[str]) -> str:
    """Joins names with commas for a message, and ends a long list with "and N more"."""
    excess = len(names) - MAX_LISTED_ITEMS
    return ", ".join(names[:MAX_LISTED_ITEMS]) + (f" and {excess} more" if excess > 0 else "")


def _with_chosen_columns(table: Table, chosen: Mapping[str, str]) -> Table:
    """Returns a table that reads the columns whose titles the user has chosen."""
    positions = {name: _position_of(table, title) for name, title in chosen.items()}
    if len(set(positions.values())) < len(positions):
        table.refuse("columns has one title twice")
    return replace(table, positions=positions, chosen=frozenset(chosen))


def _position_of(table: Table, title: str) -> int:
    """Returns the position of the one column with this title, if need be ignoring case and a #."""
    for normalise in str.strip, column_name:
        hits = [i for i, other in enumerate(table.titles) if normalise(other) == normalise(title)]
        if len(hits) == 1:
            return hits[0]
    titles = listed([table.title(i) for i in range(len(table.titles))])
    table.refuse(f"there are two columns {title!r}" if hits else f"no {title!r} among {titles}")


def _with_units_in_titles(table: Table) -> Table:
    """Returns the table with a row of units, if it has one, merged into the titles.

    Only the first row can be one. Among the columns that the schema recognises, it must have a unit
    in a column of numbers, no number in such a column, and nothing but units in the columns of
    text. A first row of only missing values, such as dashes, NA, nan, null or none, is dropped too.
    """
    place, row = next(iter(table.cells.items()), ("", [""] * len(table.titles)))
    meanings = dict(enumerate(map(table.schema.meaning, table.titles)))
    meanings |= {i: name for name, i in table.positions.items()}
    filled = [i for i, cell in enumerate(row) if not is_missing(cell.strip("()[]"))]
    textual = [i for i in filled if meanings[i] in table.schema.texts]
    numeric = [row[i] for i in filled if meanings[i] and i not in textual]
    has_values = any(map(NUMBER.fullmatch, numeric)) or not all(is_unit(row[i]) for i in textual)
    if filled and (has_values or not any(map(is_unit, numeric))):
        return table
    titles = list(table.titles)
    for i in set(filled) - set(textual):
        titles[i] = f"{titles[i].strip()} " + (row[i] if row[i][0] in "([" else f"({row[i]})")
    cells = {other: row for other, row in table.cells.items() if other != place}
    return replace(table, titles=titles, cells=cells)


def _with_known_columns(table: Table) -> Table:
    """Returns a table that also reads each column whose title is a known name.

    Letter case and a leading # are ignored. A column is skipped if the user has chosen another
    title for it, or for an alternative to it, which is a column that gives the same thing.
    """
    alternatives = set(table.schema.alternatives)
    settled = table.chosen | (alternatives if table.chosen & alternatives else set())
    positions: dict[str, int] = {}
    for i in table.ignored:
        if (name := column_name(table.titles[i])) in positions:
            table.refuse(f"there are two columns {name}")
        if name in table.schema.known and name not in settled:
            positions[name] = i
    return table.also_reading(positions)
