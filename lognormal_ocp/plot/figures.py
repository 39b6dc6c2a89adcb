"""Helpers that all plots share: figures that need no display, titles, and the ticks of axes."""

import io
import math
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, MaxNLocator

from lognormal_ocp.io.names import printable

MAX_PANELS = 12
"""A figure shows at most this many panels of quantities. That of a shared control is extra."""
MAX_TITLE_LENGTH = 44
"""A title with more characters is shortened, so that it fits above its panel."""
DIGIT_INCHES = 0.08
"""The width of one character of a tick label."""
X_LABEL_GAP_INCHES = 0.3
"""The smallest gap between two tick labels on a horizontal axis."""
Y_TICK_SPACING_INCHES = 0.55
"""The smallest distance between two ticks on a vertical axis."""


class NotebookFigure(Figure):
    """A figure that a notebook displays by itself. A plain one needs pyplot to have been loaded."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    """Returns the figure as the contents of a PNG file, with at least 110 dots per inch."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=max(figure.dpi, 110))
    return buffer.getvalue()


def grid(count: int) -> tuple[Figure, list[Axes]]:
    """Returns a figure and the axes of `count` graphs, which stand in rows of up to three."""
    rows, columns = math.ceil(count / 3), min(count, 3)
    # Each graph gets 4.8 by 3.6 inches.
    figure = NotebookFigure((4.8 * columns, 3.6 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def set_title(axes: Axes, title: str, remark: str = "") -> None:
    """Sets a shortened title, followed by a `remark` in full. Dollar signs start no formula."""
    axes.set_title(shortened(title, MAX_TITLE_LENGTH) + remark, parse_math=False)


def shortened(name: str, max_length: int) -> str:
    """Returns a name as one printable line of at most `max_length` characters.

    The middle is cut out, since the end distinguishes a mean from a standard deviation.
    """
    line, half = printable(str(name)), max_length // 2
    return line if len(line) <= max_length else f"{line[: half - 3]}...{line[-half:]}"


def tick_texts(ticks: Iterable[float]) -> list[str]:
    """Formats round numbers in full, without the offset or common factor that Matplotlib would use.

    All get the same number of decimals, as in 612,500 or in 0.25 and 0.50. Very large and very
    small ones are written like 2e-6.
    """
    ticks = list(ticks)
    largest = max(map(abs, ticks), default=0) or 1
    # A tick that is tiny against the largest one is zero with a rounding error.
    ticks = [tick if abs(tick) > 1e-12 * largest else 0 for tick in ticks]
    if 1e-3 <= largest < 1e9:
        # These are the numbers of decimals that show all ticks up to rounding errors.
        exact = (n for n in range(15) if all(abs(round(t, n) - t) < 1e-13 * largest for t in ticks))
        decimals = next(exact, 15)
        texts = [f"{tick:,.{decimals}f}" for tick in ticks]
    else:
        texts = [_scientific(tick) if tick else "0" for tick in ticks]
    return [text.replace("-", "\N{MINUS SIGN}") for text in texts]


def _scientific(number: float) -> str:
    """Formats a number like 2.5e-6, without trailing zeros."""
    digits, _, exponent = f"{number:.11e}".partition("e")
    return f"{digits.rstrip('0').rstrip('.')}e{int(exponent)}"


class FullFormatter(Formatter):
    """Writes the ticks of an axis in full, without an offset or a common factor."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return tick_texts([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        return tick_texts(values)


def set_ticks(axis: Axis, inches: float, is_vertical: bool) -> None:
    """Gives an axis that is `inches` long as many round ticks as its labels have space for.

    They divide it into about 8 intervals at most.
    """
    for bins in range(8, 0, -1):
        locator = MaxNLocator(bins, steps=[1, 2, 5, 10], min_n_ticks=1)
        low, high = axis.get_view_interval()
        ticks = np.asarray(locator.tick_values(low, high))
        label_width = DIGIT_INCHES * max(map(len, tick_texts(ticks)))
        needed = Y_TICK_SPACING_INCHES if is_vertical else X_LABEL_GAP_INCHES + label_width
        if inches * (ticks[1] - ticks[0]) / (high - low) >= needed:
            break
    axis.set(major_locator=locator, major_formatter=FullFormatter())
