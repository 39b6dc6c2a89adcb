"""Writes numbers as text, with only the digits that their errors support.

The reprs of results, the terminal's closing table and the display of the progress all use this.
"""

import math
from collections.abc import Sequence

import numpy as np

from lognormal_ocp.integrand import Value

MAX_PRINTED_DIGITS = 12
"""No number gets more significant digits than this, however small its error is."""
DIGITS_OF_RANGES = 4
"""The ends of an array's range get at most this many digits, as they only give an overview."""
DIGITS_OF_FIELD_STD = 2
"""The largest standard deviation of a field gets this many digits."""
DIGITS_IF_UNKNOWN = 3
"""A number whose error is infinite or NaN gets this many digits."""
DIGITS_IF_EXACT = 6
"""An error of 0 leaves out the mesh and the solver, so it does not support more digits."""
MAX_WITHOUT_EXPONENT = 1e6
"""A smaller number is filled with zeros where it needs them, as in 12300 for 1.23e+04."""


def rounded(value: float, error: float, max_digits: int = MAX_PRINTED_DIGITS) -> str:
    """Returns a value as text, with its last digit in the place of the error's first digit.

    It gets from one to `max_digits` digits. A value below a tenth of its error is written as 0.
    """
    if error == 0 or value == 0 or not math.isfinite(value):
        return f"{value + 0.0:.{min(max_digits, DIGITS_IF_EXACT)}g}"  # The sum turns -0.0 into 0.0.
    if abs(value) < error / 10:
        return "0"
    digits = _exponent(value) - _exponent(error) + 1 if math.isfinite(error) else DIGITS_IF_UNKNOWN
    text = f"{value:#.{min(max(digits, 1), max_digits)}g}"
    if "e+" in text and abs(value) < MAX_WITHOUT_EXPONENT:
        return f"{float(text):.0f}"
    return text.replace(".e", "e").removesuffix(".")


def error_text(error: float) -> str:
    """Returns an error with two digits, such as "3.0e-04"."""
    return f"{error:.1e}" if error else "0"


def solves(count: int) -> str:
    """Returns a count with its noun, such as "1 solve" or "2 solves"."""
    return "1 solve" if count == 1 else f"{count} solves"


def with_error(value: float, error: float) -> str:
    """Returns a text such as "1.2346 +- 3.0e-04", or the value alone if the error is NaN."""
    return rounded(value, error) + ("" if math.isnan(error) else f" +- {error_text(error)}")


def table_cells(values: Value, errors: Value, rms: float | None, is_std: bool) -> tuple[str, str]:
    """Returns the texts of a mean or a standard deviation, and of its error.

    An array of means shows its range, and one of standard deviations its largest entry. A field has
    one error, a norm, which is shown as the root mean square `rms` if that is given.
    """
    if not np.ndim(values):
        # A standard deviation that is rounded to 0 would say that nothing varies.
        error = min(float(errors), abs(float(values))) if is_std else float(errors)
        return rounded(float(values), error), error_text(float(errors))
    flat = np.ravel(values)
    if np.ndim(errors):
        entry_errors = np.ravel(errors)
        text = f"up to {error_text(np.max(errors))}"
    else:  # An error over the whole domain says nothing of the digits at one point.
        entry_errors = np.zeros(len(flat))
        text = f"{error_text(float(errors))} in norm" if rms is None else f"{error_text(rms)} rms"
    digits = DIGITS_OF_FIELD_STD if is_std and not np.ndim(errors) else DIGITS_OF_RANGES
    low, high = (rounded(flat[i], entry_errors[i], digits) for i in (flat.argmin(), flat.argmax()))
    return f"{'up' if is_std else low} to {high}", text


def aligned(rows: Sequence[tuple[str, ...]]) -> list[str]:
    """Returns the lines of a table whose columns are aligned on the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _exponent(number: float) -> int:
    return math.floor(math.log10(abs(number)))
