"""Numbers as text, with the digits that their errors support."""

import math
from collections.abc import Sequence

import numpy as np

from lognormal_ocp.integrand import Value

MOST_DIGITS, DIGITS_OF_RANGES, DIGITS_OF_SPREADS, DIGITS_IF_UNKNOWN = 12, 4, 2, 3
DIGITS_IF_EXACT = 6
"""An error of 0 leaves out the mesh and the solver, so it does not vouch for more."""
LARGEST_PLAIN = 1e6


def rounded(value: float, error: float, most: int = MOST_DIGITS) -> str:
    """The last digit is in the place of the error's first. Zeros may fill a whole number."""
    if error == 0 or value == 0 or not math.isfinite(value):
        return f"{value + 0.0:.{min(most, DIGITS_IF_EXACT)}g}"  # The sum turns -0.0 into 0.0.
    if abs(value) < error / 10:
        return "0"
    digits = _place(value) - _place(error) + 1 if math.isfinite(error) else DIGITS_IF_UNKNOWN
    text = f"{value:#.{min(max(digits, 1), most)}g}"
    if "e+" in text and abs(value) < LARGEST_PLAIN:
        return f"{float(text):.0f}"
    return text.replace(".e", "e").removesuffix(".")


def error_text(error: float) -> str:
    return f"{error:.1e}" if error else "0"


def solves(count: int) -> str:
    return f"{count} solve{'s' * (count != 1)}"


def with_error(value: float, error: float) -> str:
    return rounded(value, error) + f" +- {error_text(error)}" * (not math.isnan(error))


def columns(values: Value, errors: Value, rms: float | None, is_spread: bool) -> tuple[str, str]:
    """A value and its error. An array shows its range, or of a spread its largest entry.

    A field's error is shown as its root mean square, `rms`, where it has one.
    """
    if not np.ndim(values):
        # A spread of 0 would say that nothing varies.
        error = min(float(errors), abs(float(values))) if is_spread else float(errors)
        return rounded(float(values), error), error_text(float(errors))
    flat = np.ravel(values)
    if np.ndim(errors):
        each, words = np.ravel(errors), f"up to {error_text(np.max(errors))}"
    else:  # An error over the whole domain says nothing of the digits at one point.
        each = np.zeros(len(flat))
        words = f"{error_text(float(errors))} in norm" if rms is None else f"{error_text(rms)} rms"
    most = DIGITS_OF_SPREADS if is_spread and not np.ndim(errors) else DIGITS_OF_RANGES
    low, high = (rounded(flat[i], each[i], most) for i in (flat.argmin(), flat.argmax()))
    return f"{'up' if is_spread else low} to {high}", words


def aligned(rows: Sequence[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _place(number: float) -> int:
    return math.floor(math.log10(abs(number)))
