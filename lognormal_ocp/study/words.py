"""Numbers as text, with the digits that their errors support."""

import math

import numpy as np

from lognormal_ocp.integrand import Value

MOST_DIGITS, DIGITS_OF_RANGES, DIGITS_IF_UNKNOWN = 12, 4, 3


def rounded(value: float, error: float, most: int = MOST_DIGITS) -> str:
    """The last digit is in the place of the error's first."""
    if error == 0 or value == 0 or not math.isfinite(value):
        return f"{value:.{most}g}"
    if abs(value) < error / 10:
        return "0"
    digits = _place(value) - _place(error) + 1 if math.isfinite(error) else DIGITS_IF_UNKNOWN
    text = f"{value:#.{min(max(digits, 1), most)}g}"
    return text.replace(".e", "e").removesuffix(".")


def with_error(value: float, error: float) -> str:
    return rounded(value, error) + f" +- {error:.1e}" * (not math.isnan(error))


def columns(values: Value, errors: Value, span: bool) -> tuple[str, str]:
    """A value and its error. An array shows its largest entry, or with `span` its range."""
    if not np.ndim(values):
        return rounded(float(values), float(errors)), f"{errors:.1e}"
    flat, each = np.ravel(values), np.broadcast_to(errors, np.shape(values)).ravel()
    low, high = (
        rounded(flat[i], each[i], DIGITS_OF_RANGES) for i in (flat.argmin(), flat.argmax())
    )
    error = f"up to {np.max(errors):.1e}" if np.ndim(errors) else f"{errors:.1e} in norm"
    return f"{low if span else 'up'} to {high}", error


def aligned(rows: list[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _place(number: float) -> int:
    return math.floor(math.log10(abs(number)))
