"""The sheets of an .xlsx workbook, as rows of text."""

import io
import warnings
import zipfile
from contextlib import closing
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

MOST_UNPACKED = 64_000_000
"""Bytes. openpyxl takes about a second for each 5 MB, and tables of a legal size are far below."""


def sheets_of(content: bytes) -> dict[str, list[list[str]]]:
    """The visible sheets by name. A ValueError's text continues the file's name."""
    import openpyxl  # It is slow to load, and most tables are text.

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(each.file_size for each in archive.infolist())
        if size > MOST_UNPACKED:
            raise ValueError(f"it unpacks to more than {MOST_UNPACKED:,} bytes")
        # openpyxl warns of styles and extensions, which do not bear on the values.
        with (
            warnings.catch_warnings(action="ignore"),
            closing(openpyxl.load_workbook(io.BytesIO(content), True, data_only=True)) as values,
            closing(openpyxl.load_workbook(io.BytesIO(content), True)) as formulas,
        ):
            visible = (each for each in values.worksheets if each.sheet_state == "visible")
            return {each.title: _rows(each, formulas[each.title]) for each in visible}
    except Exception as error:  # A damaged workbook fails in zipfile, zlib, XML or openpyxl.
        raise ValueError(f"cannot be read as an .xlsx workbook ({error})") from None


def _rows(values: "Worksheet", formulas: "Worksheet") -> list[list[str]]:
    """A formula that was saved without its value is shown itself, lest it pass for empty."""
    for sheet in values, formulas:
        # Some programs state a wrong size, at which openpyxl would stop.
        sheet.reset_dimensions()  # type: ignore[attr-defined]
    rows = []
    for row, typed in zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True):
        shown = [
            formula if cell.value is None and cell.data_type == "n" else cell.value
            for cell, formula in zip(row, typed, strict=True)
        ]
        rows.append(["" if each is None else str(each) for each in shown])
    return rows
