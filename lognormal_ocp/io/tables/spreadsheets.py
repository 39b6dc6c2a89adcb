"""Reads a table as spreadsheets and scripts save it, or as Python holds it."""

import csv
import io
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import chain, islice
from pathlib import Path
from typing import NoReturn, cast

import numpy as np

from lognormal_ocp.errors import InputError, check_choice, check_keys
from lognormal_ocp.io.decoding import decoded, unicode_encoding
from lognormal_ocp.io.tables.decimals import NUMBER
from lognormal_ocp.io.tables.table import Row, Table, listed
from lognormal_ocp.io.tables.titles import TableSchema, column_name
from lognormal_ocp.io.tables.workbooks import sheets_of

type Score = tuple[int, int, int]
"""How much a row looks like the header; see `TableFile._score`."""

MOST_BYTES = 16_000_000
MOST_TITLE_ROWS = 200
DELIMITERS = ",;\t"
ZIP_ARCHIVE = b"PK\x03\x04"
"""How an .xlsx file begins."""
SAVE_AS = 'save the sheet with "Save As", as CSV or .xlsx'
COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")
"""A spreadsheet's errors, such as #REF!, also start with this sign."""
NUMBERED = re.compile(r"\s*#\s?\d+[A-Za-z]?(?![\w.])")
"""A name such as #12."""
WORD = re.compile(r'"[^"]*"|\S+(?:\s+(?:\([^)]*\)|\[[^]]*\]))?')
"""A title between spaces, which keeps a unit in brackets that follows it."""


def as_table(form: TableSchema, given: object) -> Table:
    """From a path, the keys of a `TableFile`, a mapping, a data frame or a structured array."""
    if isinstance(given, Table):
        return given
    if isinstance(given, str | os.PathLike):
        return TableFile(form, given).read()
    if isinstance(given, Mapping) and _names_a_file(given):
        check_keys(form.key, given, [each.name for each in fields(TableFile)[1:]])
        return TableFile(form, **given).read()
    names = given if isinstance(given, Mapping) else getattr(given, "columns", None)
    names = given.dtype.names if isinstance(given, np.ndarray) else names
    if names is None:
        kind = type(given).__name__
        raise InputError(f"{form.key}: needs a path, or columns by name; not a plain {kind}")
    columns = {str(name): cast(Mapping[str, object], given)[name] for name in names}
    return _of_columns(form, columns | _index_columns(form, given, columns))


def _names_a_file(given: Mapping[str, object]) -> bool:
    """Whether these are the keys of a `TableFile`, and neither named entries nor columns."""
    titles = {column_name(str(key)) for key, each in given.items() if not isinstance(each, str)}
    return isinstance(given.get("file"), str | os.PathLike) and not titles & {"x", "y", "z", "on"}


@dataclass(frozen=True)
class TableFile:
    """All but the `form` are keys that users may give in place of a path."""

    form: TableSchema
    file: str | os.PathLike[str]
    columns: Mapping[str, str] = field(default_factory=dict)
    """The titles of some columns."""
    sheet: str | None = None
    encoding: str | None = None

    def read(self) -> Table:
        check_keys(f"{self.form.key}.columns", self.columns, self.form.names)
        for name, title in self.columns.items():
            if not isinstance(title, str):
                raise InputError(f"{self.form.key}.columns.{name}: must be a title, not {title!r}")
        content = self._content()
        if content.startswith(ZIP_ARCHIVE):
            return self._table(self._sheet_rows(content))
        if self.sheet is not None:
            self._refuse("is no workbook, and so has no sheet")
        lines = io.StringIO(self._text(content)).readlines()
        delimiter, start = self._header(lines)
        is_guessed = not (self.encoding or unicode_encoding(content))
        table = self._table(self._text_rows(lines, delimiter, start), delimiter)
        return replace(table, encoding_is_guessed=is_guessed)

    @property
    def _name(self) -> str:
        return Path(self.file).name

    def _refuse(self, why: str) -> NoReturn:
        raise InputError(f"{self.form.key}: {self._name} {why}") from None

    def _content(self) -> bytes:
        path = Path(self.file).expanduser()
        try:
            with path.open("rb") as file:
                content = file.read(MOST_BYTES + 1)
        except OSError as error:
            raise InputError(f"{self.form.key}: {path} cannot be read: {error.strerror}") from None
        if len(content) > MOST_BYTES:
            self._refuse(f"is past the limit of {MOST_BYTES:,} bytes")
        return content

    def _text(self, content: bytes) -> str:
        try:
            text = decoded(content, self.encoding)
        except (LookupError, TypeError, UnicodeError) as error:
            self._refuse(f"cannot be read in the encoding {self.encoding!r}: {error}")
        if "\0" in text:
            self._refuse(f"is not text; {SAVE_AS}")
        if not text.strip():
            self._refuse("is empty")
        return text

    def _table(self, rows: Iterable[Row], delimiter: str | None = None) -> Table:
        """The header comes first. A workbook has no `delimiter`."""
        header, *others = rows
        kept = _without_comments(others)
        for place, row in kept if delimiter else ():
            _check_width(f"{self.form.key}: {place}", row, len(header[1]), delimiter)
        table = Table.of_rows(self.form, [header, *kept], self.columns)
        return replace(table, delimiter=delimiter or ",", comments=len(others) - len(kept))

    def _score(self, row: Sequence[str]) -> Score:
        """Two exact names make a header. Else synonyms count too, and failing those, cells."""
        chosen = set(map(column_name, self.columns.values()))
        exact = len(set(map(column_name, row)) & (chosen | set(self.form.known)))
        if exact > 1:
            return exact, exact, not COMMENT.match(row[0])
        names = {column_name(c) if column_name(c) in chosen else self.form.meaning(c) for c in row}
        known = len(names - {None})
        return 0, known, exact if known else sum(map(bool, row))

    def _header(self, lines: list[str]) -> tuple[str, int]:
        """The delimiter, and the line that looks most like a header with it."""
        announced = lines[0].strip(' "\n').lower()  # Excel writes "sep=;".
        delimiters = announced[4] if announced[:4] == "sep=" and announced[4:] else DELIMITERS
        found = [((0, 0, 0), delimiters[0], 0)]
        for delimiter in delimiters:
            reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
            try:
                for row in islice(reader, MOST_TITLE_ROWS):
                    found.append((self._score(row), delimiter, start))
                    start = reader.line_num
            except csv.Error:
                continue  # If this is the right delimiter, `_text_rows` reports the fault.
        score, delimiter, start = max(found, key=lambda each: each[0])
        # Spaces count only where no cell is a name, as any sentence above the header has them.
        if score[1] == 0 or score == (0, 1, 0):
            scores = [self._score(_titles(line)) for line in lines[:MOST_TITLE_ROWS]]
            if max(scores)[1] > 1:
                return " ", scores.index(max(scores))
        return delimiter, start

    def _text_rows(self, lines: list[str], delimiter: str, start: int) -> Iterator[Row]:
        remaining, number = iter(lines[start:]), start + 1
        for line in remaining:
            place, count = f"{self._name}, line {number}", 1
            if number > start + 1 and COMMENT.match(line) and not NUMBERED.match(line):
                yield place, [line]  # A comment's quotes need not match.
            elif delimiter == " " and number == start + 1:
                yield place, _titles(line)
            elif delimiter == " " or _is_from_savetxt(lines[start], line, delimiter):
                yield place, _words(line)
            else:
                # The reader is strict, or an open quote would swallow the rows after it.
                source = chain([line], remaining)
                reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
                try:
                    yield place, next(reader)
                except csv.Error as error:
                    why = f"a quote is out of place ({error})"
                    raise InputError(f"{self.form.key}: {place}: {why}") from None
                count = reader.line_num
            number += count

    def _sheet_rows(self, content: bytes) -> Iterator[Row]:
        try:
            sheets = sheets_of(content)
        except ValueError as error:
            self._refuse(f"{error}; {SAVE_AS}")
        scores = {
            name: [self._score(row) for row in rows[:MOST_TITLE_ROWS]]
            for name, rows in sheets.items()
            if any(map(any, rows[:MOST_TITLE_ROWS]))
        }
        name = self._sheet({name: max(each) for name, each in scores.items()})
        start, width = scores[name].index(max(scores[name])), max(map(len, sheets[name]))
        sheets[name][start] += [""] * (width - len(sheets[name][start]))
        for number, row in enumerate(sheets[name][start:], start + 1):
            yield f"{self._name}, sheet {name}, row {number}", row

    def _sheet(self, scores: Mapping[str, Score]) -> str:
        """Without `sheet`, the only one that has a header, or the one that is named as the key."""
        if self.sheet is not None:
            check_choice(f"{self.form.key}.sheet", self.sheet, scores)
            return self.sheet
        if not scores:
            self._refuse("is empty")
        tables = [name for name, score in scores.items() if score[1] > 1]
        tables = [name for name in tables if name.lower() == self.form.key] or tables
        if len(tables) > 1:
            choice = f'{self.form.key} = {{ file = ..., sheet = "{tables[0]}" }}'
            self._refuse(f"has tables on the sheets {listed(tables)}; choose one with {choice}")
        return tables[0] if tables else max(scores, key=scores.__getitem__)


def _words(line: str) -> list[str]:
    return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]


def _titles(line: str) -> list[str]:
    """Between spaces. `numpy.savetxt` starts them with a #."""
    return [word.strip('"') for word in WORD.findall(line.strip().removeprefix("#"))]


def _is_from_savetxt(header: str, line: str, delimiter: str) -> bool:
    """It parts the numbers by spaces, whatever parts the titles in the header that it is given."""
    if not header.startswith("#") or delimiter in line:
        return False
    words = line.split()
    is_numeric = all(NUMBER.fullmatch(word) or word == "nan" for word in words)
    return is_numeric and len(words) == header.count(delimiter) + 1


def _without_comments(rows: Sequence[Row]) -> list[Row]:
    """A first cell such as #12 is a name, unless other rows begin with a bare number."""
    firsts = [row[0].strip() if row else "" for _, row in rows]
    has_numbers = any(map(NUMBER.fullmatch, firsts))
    return [
        row
        for row, first in zip(rows, firsts, strict=True)
        if not COMMENT.match(first) or (NUMBERED.fullmatch(first) and not has_numbers)
    ]


def _check_width(place: str, row: Sequence[str], width: int, delimiter: str | None) -> None:
    """Between spaces an empty cell leaves no trace, so a short row is as doubtful as a long one."""
    if any(cell.strip() for cell in row[width:]) or (delimiter == " " and 0 < len(row) < width):
        advice = {
            ",": "with decimal commas, part the cells by semicolons",
            " ": "between spaces, write NA for an empty cell, and quote what has a space in it",
        }.get(delimiter or "", "give each column a title")
        raise InputError(f"{place}: has {len(row)} cells, and the header {width}; {advice}")


def _index_columns(form: TableSchema, frame: object, columns: Iterable[str]) -> dict[str, object]:
    """A data frame's index holds columns too. One of distinct texts holds the rows' names."""
    index, taken = getattr(frame, "index", None), set(map(column_name, columns))
    if index is None or not hasattr(index, "get_level_values"):
        return {}
    found = dict[str, object]()
    for level, title in enumerate(map(str, index.names)):
        values = index.get_level_values(level)
        is_names = values.is_unique and all(isinstance(each, str) for each in values)
        name = title if form.meaning(title) or not is_names else "name"
        has_names = name in form.texts and bool(taken & set(form.texts) - {"on"})
        if form.meaning(name) and column_name(name) not in taken and not has_names:
            found[name] = values
    return found


def _of_columns(form: TableSchema, columns: Mapping[str, object]) -> Table:
    cells = {
        title: np.atleast_1d(np.ma.asarray(values, dtype=object).filled(math.nan))
        for title, values in columns.items()
        if form.meaning(title) or np.ndim(np.asarray(values, dtype=object)) == 1
    }
    read = [title for title in cells if column_name(title) in form.known]
    shapes = {title: cells[title].shape for title in read or filter(form.meaning, cells)}
    if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
        raise InputError(f"{form.key}: the columns must be flat and equally long, not {shapes}")
    titles = [title for title, each in cells.items() if each.shape in shapes.values()]
    rows = (
        (f"row {i}", [_as_text(cell) for cell in row])
        for i, row in enumerate(zip(*(cells[title] for title in titles), strict=True))
    )
    header = "the table", [*titles, *(title for title in columns if title not in titles)]
    return Table.of_rows(form, chain([header], rows), {})


def _as_text(cell: object) -> str:
    if isinstance(cell, float | np.floating):
        return "" if math.isnan(cell) else repr(float(cell))
    # pandas need not be installed, so its missing value is known by its name.
    return "" if cell is None or type(cell).__name__ == "NAType" else str(cell)
