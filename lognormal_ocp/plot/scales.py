"""Chooses round numbers for maps: the levels and colours of a field, and the ticks of an axis.

`maps.py` makes a `ColourScale` for each panel, and `colouring.py` paints with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axis import Axis
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.ticker import Formatter, MaxNLocator

from lognormal_ocp.integrand import Array
from lognormal_ocp.plot.figures import tick_texts
from lognormal_ocp.plot.panels import Panel, PanelKind

PALETTES: dict[PanelKind, str] = {"value": "YlGnBu", "std": "Oranges", "probability": "YlOrRd"}
"""The Matplotlib colour map for each kind of panel."""
PALETTE_RANGE = 0.08, 0.65
"""The range of a colour map that is used: it differs from white, and black lines show on it."""
PROBABILITY_LEVELS = np.array([0, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 1])
"""The fixed levels of a map of probabilities."""

MAX_BANDS = 12
"""A colour scale has at most about this many bands between its levels."""
CONSTANT_FIELD_TOLERANCE = 1e-10
"""A field that varies by less than this share of its size is drawn as a constant."""
DIGIT_INCHES = 0.08
"""The width of one character of a tick label."""
X_LABEL_GAP_INCHES = 0.3
"""The smallest gap between two tick labels on a horizontal axis."""
Y_TICK_SPACING_INCHES = 0.55
"""The smallest distance between two ticks on a vertical axis."""


@dataclass(frozen=True)
class ColourScale:
    """A division of a field's range into bands, each of which has one colour."""

    levels: Array
    """The boundaries of the bands, in ascending order."""
    ticks: dict[float, str]
    """The labelled values on the colour bar, each with its text."""
    kind: PanelKind

    @classmethod
    def of(cls, panel: Panel, shown: Array) -> "ColourScale":
        """Returns the scale for a panel, given those of its values that are visible on the maps."""
        if panel.kind == "probability":
            return cls(PROBABILITY_LEVELS, {p: f"{p:.0%}" for p in PROBABILITY_LEVELS}, panel.kind)
        finite = shown[np.isfinite(shown)]
        low, high = panel.span or ((finite.min(), finite.max()) if len(finite) else (0, 0))
        if is_constant(low, high):
            ticks = {low: tick_texts([float(f"{low:.6g}")])[0]}
            return cls(low + np.array([-1, 1]) * (abs(low) or 1), ticks, panel.kind)
        # Rounding must not add a band, such as one below zero for a value of -1e-17.
        margin = 1e-6 * (high - low)
        locator = MaxNLocator(MAX_BANDS, steps=[1, 2, 2.5, 5, 10])
        # The range is scaled to about 1, since Matplotlib treats a tiny range as empty.
        unit = 10 ** np.floor(np.log10(high - low))
        scaled = locator.tick_values((low + margin) / unit, (high - margin) / unit)
        levels = np.asarray(scaled) * unit
        return cls(levels, dict(zip(levels, tick_texts(levels), strict=True)), panel.kind)

    @property
    def colours(self) -> ListedColormap:
        """A colour map with one colour for each band."""
        palette = colormaps[PALETTES[self.kind]]
        return ListedColormap(palette(np.linspace(*PALETTE_RANGE, self.bands)))

    @property
    def norm(self) -> BoundaryNorm:
        """The map from a value to the number of its band."""
        return BoundaryNorm(self.levels, self.bands)

    @property
    def bands(self) -> int:
        return len(self.levels) - 1

    def clipped(self, values: Array) -> Array:
        """Clips values to just inside the outer levels, on which they might get no colour."""
        margin = 1e-4 * np.diff(self.levels).min()
        return np.clip(np.nan_to_num(values), self.levels[0] + margin, self.levels[-1] - margin)


def is_constant(low: float, high: float) -> bool:
    """Returns whether the two ends of a range differ by no more than rounding."""
    return high - low <= CONSTANT_FIELD_TOLERANCE * max(abs(low), abs(high))


class FullFormatter(Formatter):
    """Writes the ticks of an axis in full, without an offset or a common factor."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return tick_texts([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        return tick_texts(values)


def set_ticks(axis: Axis, inches: float, is_vertical: bool) -> None:
    """Gives an axis that is `inches` long as many round ticks as its labels have space for."""
    for bins in range(8, 0, -1):
        locator = MaxNLocator(bins, steps=[1, 2, 5, 10], min_n_ticks=1)
        low, high = axis.get_view_interval()
        ticks = np.asarray(locator.tick_values(low, high))
        label_width = DIGIT_INCHES * max(map(len, tick_texts(ticks)))
        needed = Y_TICK_SPACING_INCHES if is_vertical else X_LABEL_GAP_INCHES + label_width
        if inches * (ticks[1] - ticks[0]) / (high - low) >= needed:
            break
    axis.set(major_locator=locator, major_formatter=FullFormatter())
