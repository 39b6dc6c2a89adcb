"""Reads the sheets of an .xlsx workbook as rows of text, with openpyxl.

`spreadsheets.py` then treats those rows like the rows of a CSV file.
"""

import io
import warnings
import zipfile
from contextlib import closing

import openpyxl
from openpyxl.worksheet.worksheet import Worksheet

MAX_UNPACKED_BYTES = 64_000_000
"""A workbook that unpacks to more is refused, as openpyxl takes about a second for each 5 MB.

A table with an allowed number of rows is far smaller.
"""


def read_sheets(content: bytes) -> dict[str, list[list[str]]]:
    """Returns the rows of each visible sheet by the sheet's name, given the file's content.

    The text of a ValueError is worded to follow the file's name.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_UNPACKED_BYTES:,} bytes")
        # openpyxl warns of styles and extensions, which do not affect the values. It gives either
        # the saved values of formulas or their text, so the workbook is opened twice, read-only.
        with (
            warnings.catch_warnings(action="ignore"),
            closing(openpyxl.load_workbook(io.BytesIO(content), True, data_only=True)) as values,
            closing(openpyxl.load_workbook(io.BytesIO(content), True)) as formulas,
        ):
            visible = (sheet for sheet in values.worksheets if sheet.sheet_state == "visible")
            return {sheet.title: _rows(sheet, formulas[sheet.title]) for sheet in visible}
    except Exception as error:  # A damaged workbook can fail in zipfile, zlib, XML or openpyxl.
        raise ValueError(f"cannot be read as an .xlsx workbook ({error})") from None


def _rows(values: Worksheet, formulas: Worksheet) -> list[list[str]]:
    """Returns the cells of a sheet as text, row by row.

    A formula that was saved without its value gives its own text, so that it is not taken for an
    empty cell.
    """
    for sheet in values, formulas:
        # Some programs state too small a size, at which openpyxl would stop reading.
        sheet.reset_dimensions()  # type: ignore[attr-defined]
    rows = []
    for row, typed in zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True):
        # An empty cell and a formula without a saved value both have the data type "n".
        contents = [
            formula if cell.value is None and cell.data_type == "n" else cell.value
            for cell, formula in zip(row, typed, strict=True)
        ]
        rows.append(["" if content is None else str(content) for content in contents])
    return rows
