"""Reads a table as spreadsheets save it, or as Python holds it."""

import csv
import io
import math
import os
from collections.abc import Iterator, Mapping
from itertools import chain, islice
from pathlib import Path
from typing import cast

import numpy as np

from lognormal_ocp.decoding import decoded
from lognormal_ocp.errors import InputError
from lognormal_ocp.tables import Form, Table, column_name

MOST_BYTES = 16_000_000
MOST_TITLE_ROWS = 200
DELIMITERS = ",;\t"
WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
"""How .xlsx and .ods files begin, and how .xls files do."""


def as_table(form: Form, given: object) -> Table:
    """From a path, or from columns by name: a mapping, a data frame or a structured array."""
    if isinstance(given, Table):
        return given
    if isinstance(given, str | os.PathLike):
        return read_table(form, Path(given).expanduser())
    names = given if isinstance(given, Mapping) else getattr(given, "columns", None)
    names = given.dtype.names if isinstance(given, np.ndarray) else names
    if names is None:
        kind = type(given).__name__
        raise InputError(f"{form.key}: needs a path, or columns by name; not a plain {kind}")
    return _of_columns(form, {name: cast(Mapping[str, object], given)[name] for name in names})


def read_table(form: Form, path: Path) -> Table:
    lines = io.StringIO(_text(form, path)).readlines()
    delimiter, start = _header(form, lines)
    return Table.of_rows(form, _rows(form, path.name, lines, delimiter, start), delimiter)


def _text(form: Form, path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{form.key}: {path} cannot be read: {error.strerror}") from None
    if content.startswith(WORKBOOKS) or "\0" in (text := decoded(content)):
        raise InputError(
            f'{form.key}: {path.name} is not text; save the sheet with "Save As", as CSV'
        )
    if len(content) > MOST_BYTES:
        raise InputError(f"{form.key}: {path.name} is past the limit of {MOST_BYTES:,} bytes")
    if not text.strip():
        raise InputError(f"{form.key}: {path.name} is empty")
    return text


def _header(form: Form, lines: list[str]) -> tuple[str, int]:
    """The delimiter and the line that name the most known columns, or else have the most cells."""
    announced = lines[0].strip(' "\n').lower()  # by Excel's "sep=;"
    delimiters = announced[4] if announced[:4] == "sep=" and announced[4:] else DELIMITERS
    best, found = (0, 0), (delimiters[0], 0)
    for delimiter in delimiters:
        reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
        try:
            for row in islice(reader, MOST_TITLE_ROWS):
                known = len({column_name(cell) for cell in row} & set(form.known))
                if (score := (known, 0 if known else sum(map(bool, row)))) > best:
                    best, found = score, (delimiter, start)
                start = reader.line_num
        except csv.Error:
            continue  # with the right delimiter, `_rows` tells of it
    return found


def _rows(
    form: Form, name: str, lines: list[str], delimiter: str, start: int
) -> Iterator[tuple[str, list[str]]]:
    # Strict, or an open quote would swallow the rows after it.
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True, strict=True)
    place, width = f"{name}, line {start + 1}", 0
    try:
        for row in reader:
            width = width or len(row)
            if delimiter == "," and any(cell.strip() for cell in row[width:]):
                raise InputError(
                    f"{form.key}: {place}: has {len(row)} cells, and the header {width}; "
                    "with decimal commas, part the cells by semicolons"
                )
            yield place, row
            place = f"{name}, line {start + reader.line_num + 1}"
    except csv.Error as error:
        raise InputError(f"{form.key}: {place}: a quote is out of place ({error})") from None


def _of_columns(form: Form, columns: Mapping[str, object]) -> Table:
    cells = {
        str(title): np.atleast_1d(np.ma.asarray(values, dtype=object).filled(math.nan))
        for title, values in columns.items()
        if column_name(str(title)) in form.known
    }
    shapes = {title: each.shape for title, each in cells.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
        raise InputError(f"{form.key}: the columns must be flat and equally long, not {shapes}")
    titles = [*cells, *(str(title) for title in columns if str(title) not in cells)]
    rows = (
        (f"row {i}", [_as_text(cell) for cell in row])
        for i, row in enumerate(zip(*cells.values(), strict=True))
    )
    return Table.of_rows(form, chain([("the table", titles)], rows))


def _as_text(cell: object) -> str:
    if isinstance(cell, float | np.floating):
        return "" if math.isnan(cell) else repr(float(cell))
    return "" if cell is None else str(cell)
