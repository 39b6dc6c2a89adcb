"""What all pictures share. They need no display."""

import io
import math
from collections.abc import Iterable

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lognormal_ocp.io.names import printable

MOST_PANELS = 12
"""For the quantities in one picture. A shared control's panel comes on top of these."""
LONGEST_TITLE = 44


class Picture(Figure):
    """A notebook shows this by itself; a plain figure needs pyplot to have been started."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=max(figure.dpi, 110))
    return buffer.getvalue()


def grid(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    rows, columns = math.ceil(count / columns), min(count, columns)
    figure = Picture((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def set_title(axes: Axes, title: str, remark: str = "") -> None:
    axes.set_title(shortened(title, LONGEST_TITLE) + remark, parse_math=False)


def shortened(name: str, longest: int) -> str:
    """One line. Its end stays, which tells a mean from a deviation."""
    line, half = printable(str(name)), longest // 2
    return line if len(line) <= longest else f"{line[: half - 3]}...{line[-half:]}"


def in_full(ticks: Iterable[float]) -> list[str]:
    """Round numbers without an offset or a common factor: 612,500, or 0.25 and 0.50, or 2e-6."""
    ticks = list(ticks)
    largest = max(map(abs, ticks), default=0) or 1
    ticks = [tick if abs(tick) > 1e-12 * largest else 0 for tick in ticks]
    if 1e-3 <= largest < 1e9:
        exact = (n for n in range(15) if all(abs(round(t, n) - t) < 1e-13 * largest for t in ticks))
        decimals = next(exact, 15)
        texts = [f"{tick:,.{decimals}f}" for tick in ticks]
    else:
        texts = [_scientific(tick) if tick else "0" for tick in ticks]
    return [text.replace("-", "\N{MINUS SIGN}") for text in texts]


def _scientific(number: float) -> str:
    digits, _, exponent = f"{number:.11e}".partition("e")
    return f"{digits.rstrip('0').rstrip('.')}e{int(exponent)}"
