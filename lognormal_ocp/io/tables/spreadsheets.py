"""Reads a user's table of wells, limits or measurements, from a file or from a Python object.

`as_table` is the entry point. A file may be an .xlsx workbook, or text whose cells are separated by
commas, semicolons, tabs or spaces. It may have remarks above its header, and comments between its
rows. The header and the delimiter are found together, by a heuristic of our own: each of the first
rows is split at each delimiter, and the split in which most cells name a known column wins.

A title is what the user wrote above a column, and a name is what the `TableSchema` calls it.
`column_name` puts a title in lower case and drops a leading #. `schema.meaning` goes further: it
drops the unit and allows synonyms, and returns a name or None. A row is a pair of its place, such
as "a.csv, line 2", and its cells.
"""

import csv
import io
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from pathlib import Path
from typing import NoReturn, cast

import numpy as np

from lognormal_ocp.errors import InputError, check_choice, check_keys
from lognormal_ocp.io.decoding import decoded, unicode_encoding
from lognormal_ocp.io.tables.decimals import NUMBER
from lognormal_ocp.io.tables.table import Table, TableRow, listed
from lognormal_ocp.io.tables.titles import TableSchema, column_name

type HeaderScore = tuple[int, int, int]
"""How much a row looks like the header. `TableFile._header_score` explains the three numbers."""

MAX_TABLE_BYTES = 16_000_000
"""A larger file is refused. A table with an allowed number of rows is far smaller."""
MAX_HEADER_ROW = 200
"""The header is looked for in this many rows at the top of a file or sheet. A heuristic."""
DELIMITERS = ",;\t"
"""The delimiters that are tried, in order of preference. Spaces are a last resort."""
ZIP_SIGNATURE = b"PK\x03\x04"
"""The first bytes of a ZIP archive, and thus of an .xlsx file."""
SAVE_AS_ADVICE = 'save the sheet with "Save As", as CSV or .xlsx'
"""The remedy for a file that is neither text nor a readable workbook."""
COMMENT_START = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")
"""A # that starts a comment, and not one of a spreadsheet's error values such as #REF!."""
NUMBERED_LABEL = re.compile(r"\s*#\s?\d+[A-Za-z]?(?![\w.])")
"""A row's label such as #12, which looks like a comment."""
SPACED_TITLE = re.compile(r'"[^"]*"|\S+(?:\s+(?:\([^)]*\)|\[[^]]*\]))?')
"""One title in a header that is separated by spaces, with any unit in brackets after it."""


def as_table(schema: TableSchema, source: object) -> Table:
    """Returns the table that the user has given in any of the accepted ways.

    `source` is a path, a mapping with the keys of a `TableFile`, a mapping of columns, a data
    frame, a structured array, or a `Table` that was read before.
    """
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        return TableFile(schema, source).read()
    if isinstance(source, Mapping) and _describes_a_file(source):
        check_keys(schema.key, source, ["file", "columns", "sheet", "encoding"])
        return TableFile(schema, **source).read()
    titles = source if isinstance(source, Mapping) else getattr(source, "columns", None)
    titles = source.dtype.names if isinstance(source, np.ndarray) else titles
    if titles is None:
        type_name = type(source).__name__
        raise InputError(f"{schema.key}: needs a path, or columns by name; not a plain {type_name}")
    columns = {str(title): cast(Mapping[str, object], source)[title] for title in titles}
    return _table_of_columns(schema, columns | _index_columns(schema, source, columns))


def _describes_a_file(source: Mapping[str, object]) -> bool:
    """Returns whether the mapping has the keys of a `TableFile`, and not columns or named rows."""
    # A mapping with a column of coordinates or of groups ("on") is a table, even if it has "file".
    names = {column_name(str(key)) for key, value in source.items() if not isinstance(value, str)}
    return isinstance(source.get("file"), str | os.PathLike) and not names & {"x", "y", "z", "on"}


@dataclass(frozen=True)
class TableFile:
    """A file that holds a table. Users may give the fields after `schema` in place of a path."""

    schema: TableSchema
    file: str | os.PathLike[str]
    columns: Mapping[str, str] = field(default_factory=dict)
    """The titles that the user has chosen for some columns, by the columns' names."""
    sheet: str | None = None
    encoding: str | None = None

    def read(self) -> Table:
        """Returns the table. An `InputError` names the file, and where possible the line."""
        key = self.schema.key
        check_keys(f"{key}.columns", self.columns, self.schema.names)
        for name, title in self.columns.items():
            if not isinstance(title, str):
                raise InputError(f"{key}.columns.{name}: must be a title, not {title!r}")
        content = self._read_bytes()
        if content.startswith(ZIP_SIGNATURE):
            return self._table(self._sheet_rows(content))
        if self.sheet is not None:
            self._refuse("is no workbook, and so has no sheet")
        lines = self._decode_lines(content)
        delimiter, start = self._find_header(lines)
        table = self._table(self._text_rows(lines, delimiter, start), delimiter)
        return replace(table, encoding_is_guessed=not (self.encoding or unicode_encoding(content)))

    def _refuse(self, reason: str) -> NoReturn:
        raise InputError(f"{self.schema.key}: {Path(self.file).name} {reason}") from None

    def _read_bytes(self) -> bytes:
        key, path = self.schema.key, Path(self.file).expanduser()
        try:
            with path.open("rb") as file:
                content = file.read(MAX_TABLE_BYTES + 1)
        except OSError as error:
            raise InputError(f"{key}: {path} cannot be read: {error.strerror}") from None
        if len(content) > MAX_TABLE_BYTES:
            self._refuse(f"is past the limit of {MAX_TABLE_BYTES:,} bytes")
        return content

    def _decode_lines(self, content: bytes) -> list[str]:
        """Returns the lines of a text file, each with its line end."""
        try:
            text = decoded(content, self.encoding)
        except (LookupError, TypeError, UnicodeError) as error:
            self._refuse(f"cannot be read in the encoding {self.encoding!r}: {error}")
        if "\0" in text:
            self._refuse(f"is not text; {SAVE_AS_ADVICE}")
        if not text.strip():
            self._refuse("is empty")
        return io.StringIO(text).readlines()

    def _table(self, rows: Iterable[TableRow], delimiter: str | None = None) -> Table:
        """Returns the table of these rows, the header first. A workbook has no `delimiter`."""
        (header_place, titles), *body = rows
        kept = _without_comments(body)
        if delimiter:
            for place, row in kept:
                _check_width(f"{self.schema.key}: {place}", row, len(titles), delimiter)
        table = Table.from_rows(self.schema, [(header_place, titles), *kept], self.columns)
        return replace(table, delimiter=delimiter or ",", comments=len(body) - len(kept))

    def _header_score(self, row: Sequence[str]) -> HeaderScore:
        """Returns three numbers by which rows are ranked as the header, in order of importance.

        The first counts the exact titles, whose `column_name` is a known name or a chosen title,
        but is 0 if there are fewer than two. In that case the second counts the columns that are
        recognised, if need be by synonyms, and otherwise it repeats the first. The third breaks
        ties. With two or more exact titles it prefers a row that is no comment, with fewer a row
        that has one, and without any recognised column the row with the most cells.
        """
        chosen = set(map(column_name, self.columns.values()))
        exact = len(set(map(column_name, row)) & (chosen | set(self.schema.known)))
        if exact > 1:
            return exact, exact, not COMMENT_START.match(row[0])
        meaning = self.schema.meaning
        names = {column_name(c) if column_name(c) in chosen else meaning(c) for c in row}
        recognised = len(names - {None})
        return 0, recognised, exact if recognised else sum(map(bool, row))

    def _find_header(self, lines: list[str]) -> tuple[str, int]:
        """Returns the delimiter and the index of the line that together make the best header."""
        first = lines[0].strip(' "\n').lower()  # Excel may state the delimiter here, as "sep=;".
        delimiters = first[4] if first[:4] == "sep=" and first[4:] else DELIMITERS
        candidates = [((0, 0, 0), delimiters[0], 0)]
        for delimiter in delimiters:
            reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
            try:
                for row in islice(reader, MAX_HEADER_ROW):
                    candidates.append((self._header_score(row), delimiter, start))
                    start = reader.line_num
            except csv.Error:
                continue  # If this is the right delimiter, `_text_rows` reports the fault.
        score, delimiter, start = max(candidates, key=lambda candidate: candidate[0])
        # Spaces are tried only if the other delimiters yield no more than one synonym, because any
        # sentence above the header has spaces too.
        if score[1] == 0 or score == (0, 1, 0):
            scores = [self._header_score(_spaced_titles(line)) for line in lines[:MAX_HEADER_ROW]]
            if max(scores)[1] > 1:
                return " ", scores.index(max(scores))
        return delimiter, start

    def _text_rows(self, lines: list[str], delimiter: str, start: int) -> Iterator[TableRow]:
        """Yields the rows of a text file, beginning with the header in `lines[start]`."""
        remaining, number = iter(lines[start:]), start + 1
        for line in remaining:
            place = f"{Path(self.file).name}, line {number}"
            if number > start + 1 and COMMENT_START.match(line) and not NUMBERED_LABEL.match(line):
                yield place, [line]  # A comment is not split, as its quotes need not match.
            elif delimiter == " " and number == start + 1:
                yield place, _spaced_titles(line)
            elif delimiter == " " or _is_from_savetxt(lines[start], line, delimiter):
                yield place, [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]
            else:
                # The reader is strict, or an open quote would swallow the rows after it.
                source = chain([line], remaining)
                reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
                try:
                    yield place, next(reader)
                except csv.Error as error:
                    reason = f"a quote is out of place ({error})"
                    raise InputError(f"{self.schema.key}: {place}: {reason}") from None
                number += reader.line_num - 1  # A quoted cell may span several lines.
            number += 1

    def _sheet_rows(self, content: bytes) -> Iterator[TableRow]:
        """Yields the rows of the workbook's sheet that has the table, beginning with the header."""
        # This loads openpyxl, which is slow to load, and most tables are text files.
        from lognormal_ocp.io.tables.workbooks import read_sheets

        try:
            sheets = read_sheets(content)
        except ValueError as error:
            self._refuse(f"{error}; {SAVE_AS_ADVICE}")
        tops = {name: rows[:MAX_HEADER_ROW] for name, rows in sheets.items()}
        scores = {name: list(map(self._header_score, top)) for name, top in tops.items()}
        name = self._choose_sheet({n: max(scores[n]) for n in tops if any(map(any, tops[n]))})
        start, width = scores[name].index(max(scores[name])), max(map(len, sheets[name]))
        # The header is padded to the widest row, since cells beyond it would be dropped.
        sheets[name][start] += [""] * (width - len(sheets[name][start]))
        for number, row in enumerate(sheets[name][start:], start + 1):
            yield f"{Path(self.file).name}, sheet {name}, row {number}", row

    def _choose_sheet(self, scores: Mapping[str, HeaderScore]) -> str:
        """Returns the name of the sheet to read, given the best score of each that is not empty.

        Unless the user has chosen one, it is the only sheet with two or more recognised columns, or
        among several such sheets the one that is named after the table, such as "wells". If there
        is no such sheet, it is the one with the best score.
        """
        if self.sheet is not None:
            check_choice(f"{self.schema.key}.sheet", self.sheet, scores)
            return self.sheet
        if not scores:
            self._refuse("is empty")
        sheets = [name for name, score in scores.items() if score[1] > 1]
        sheets = [name for name in sheets if name.lower() == self.schema.key] or sheets
        if len(sheets) > 1:
            choice = f'{self.schema.key} = {{ file = ..., sheet = "{sheets[0]}" }}'
            self._refuse(f"has tables on the sheets {listed(sheets)}; choose one with {choice}")
        return sheets[0] if sheets else max(scores, key=scores.__getitem__)


def _spaced_titles(line: str) -> list[str]:
    """Splits a header at spaces, and drops the # with which `numpy.savetxt` starts it."""
    return [title.strip('"') for title in SPACED_TITLE.findall(line.strip().removeprefix("#"))]


def _is_from_savetxt(header_line: str, line: str, delimiter: str) -> bool:
    """Returns whether a line looks like a row that `numpy.savetxt` wrote under this header.

    That function separates the numbers by spaces, whatever separates the titles in its header.
    """
    if not header_line.startswith("#") or delimiter in line:
        return False
    words = line.split()
    is_numeric = all(NUMBER.fullmatch(word) or word == "nan" for word in words)
    return is_numeric and len(words) == header_line.count(delimiter) + 1


def _without_comments(rows: Sequence[TableRow]) -> list[TableRow]:
    """Returns the rows that are not comments.

    A first cell such as #12 counts as the row's label, unless other rows begin with a bare number.
    """
    first_cells = [cells[0].strip() if cells else "" for _, cells in rows]
    has_numbers = any(map(NUMBER.fullmatch, first_cells))
    labels = set() if has_numbers else set(filter(NUMBERED_LABEL.fullmatch, first_cells))
    pairs = zip(rows, first_cells, strict=True)
    return [row for row, first in pairs if first in labels or not COMMENT_START.match(first)]


def _check_width(place: str, row: Sequence[str], width: int, delimiter: str) -> None:
    """Checks that a row has no more cells than the header, whose number of titles is `width`.

    Between spaces an empty cell leaves no trace, so there a row with fewer cells is refused too.
    """
    if any(cell.strip() for cell in row[width:]) or (delimiter == " " and 0 < len(row) < width):
        advice = {
            ",": "with decimal commas, separate the cells by semicolons",
            " ": "between spaces, write NA for an empty cell, and quote what has a space in it",
        }.get(delimiter, "give each column a title")
        raise InputError(f"{place}: has {len(row)} cells, and the header {width}; {advice}")


def _index_columns(schema: TableSchema, frame: object, titles: Iterable[str]) -> dict[str, object]:
    """Returns the levels of a pandas index that supply columns which the frame's `titles` lack.

    A level of distinct strings whose own title is not recognised is taken for the rows' names.
    """
    index, taken = getattr(frame, "index", None), set(map(column_name, titles))
    if index is None or not hasattr(index, "get_level_values"):
        return {}
    columns = {}
    for level, title in enumerate(map(str, index.names)):
        values = index.get_level_values(level)
        is_names = values.is_unique and all(isinstance(value, str) for value in values)
        name = title if schema.meaning(title) or not is_names else "name"
        # The frame may name its rows already, by any column of text but "on", which gives a group.
        repeats_names = name in schema.texts and bool(taken & set(schema.texts) - {"on"})
        if schema.meaning(name) and column_name(name) not in taken and not repeats_names:
            columns[name] = values
    return columns


def _table_of_columns(schema: TableSchema, columns: Mapping[str, object]) -> Table:
    """Returns the table of arrays or sequences by title, with each value turned into text.

    The columns that will be read must be flat and equally long. Any other that does not fit them
    is left empty.
    """
    arrays = {
        title: np.atleast_1d(np.ma.asarray(values, dtype=object).filled(math.nan))
        for title, values in columns.items()
        if schema.meaning(title) or np.ndim(np.asarray(values, dtype=object)) == 1
    }
    exact = [title for title in arrays if column_name(title) in schema.known]
    shapes = {title: arrays[title].shape for title in exact or filter(schema.meaning, arrays)}
    if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
        raise InputError(f"{schema.key}: the columns must be flat and equally long, not {shapes}")
    titles = [title for title, array in arrays.items() if array.shape in shapes.values()]
    values_by_row = zip(*(arrays[title] for title in titles), strict=True)
    rows = [(f"row {i}", list(map(_cell_text, values))) for i, values in enumerate(values_by_row)]
    header = "the table", [*titles, *(title for title in columns if title not in titles)]
    return Table.from_rows(schema, [header, *rows], {})


def _cell_text(value: object) -> str:
    """Returns a Python value as the text of a cell, which is empty for a missing value."""
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else repr(float(value))
    # pandas need not be installed, so its missing value is recognised by the name of its class.
    return "" if value is None or type(value).__name__ == "NAType" else str(value)
