"""The round levels of a field, their colours, and the ticks of an axis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axis import Axis
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.ticker import Formatter, MaxNLocator

from lognormal_ocp.integrand import Array
from lognormal_ocp.plot.figures import in_full
from lognormal_ocp.plot.panels import Kind, Panel

PALETTES: dict[Kind, str] = {"value": "YlGnBu", "spread": "Oranges", "probability": "YlOrRd"}
SHADES = 0.08, 0.65
"""The part of a palette that differs from white paper, and on which black lines show."""
PROBABILITIES = np.array([0, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 1])
ROUND_STEPS = [1, 2, 2.5, 5, 10]
MOST_BANDS = 12
ROUNDING = 1e-10
"""A field that varies by less than this share of its size is constant."""
DIGIT, GAP, LINE = 0.08, 0.3, 0.55
"""In inches: a character of a tick label, the gap to the next label, and that on the y axis."""


@dataclass(frozen=True)
class Scale:
    levels: Array
    """The bounds of the bands of colour."""
    ticks: dict[float, str]
    kind: Kind

    @classmethod
    def of(cls, panel: Panel, shown: Array) -> "Scale":
        """For the values of a panel that can be seen."""
        if panel.kind == "probability":
            return cls(PROBABILITIES, {p: f"{p:.0%}" for p in PROBABILITIES}, panel.kind)
        finite = shown[np.isfinite(shown)]
        low, high = panel.span or ((finite.min(), finite.max()) if len(finite) else (0, 0))
        if is_constant(low, high):
            ticks = {low: in_full([float(f"{low:.6g}")])[0]}
            return cls(low + np.array([-1, 1]) * (abs(low) or 1), ticks, panel.kind)
        # Rounding must not add a band, such as one below zero for a value of -1e-17.
        margin = 1e-6 * (high - low)
        locator = MaxNLocator(MOST_BANDS, steps=ROUND_STEPS)
        unit = 10 ** np.floor(np.log10(high - low))  # Matplotlib takes a tiny range for none
        levels = np.asarray(locator.tick_values((low + margin) / unit, (high - margin) / unit))
        levels = levels * unit
        return cls(levels, dict(zip(levels, in_full(levels), strict=True)), panel.kind)

    @property
    def colours(self) -> ListedColormap:
        return ListedColormap(colormaps[PALETTES[self.kind]](np.linspace(*SHADES, self.bands)))

    @property
    def norm(self) -> BoundaryNorm:
        return BoundaryNorm(self.levels, self.bands)

    @property
    def bands(self) -> int:
        return len(self.levels) - 1

    def clipped(self, values: Array) -> Array:
        """Strictly within the levels, as a value on the outer ones might get no colour."""
        margin = 1e-4 * np.diff(self.levels).min()
        return np.clip(np.nan_to_num(values), self.levels[0] + margin, self.levels[-1] - margin)


def is_constant(low: float, high: float) -> bool:
    return high - low <= ROUNDING * max(abs(low), abs(high))


class InFull(Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return in_full([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        return in_full(values)


def set_ticks(axis: Axis, inches: float, is_upright: bool) -> None:
    """As many coordinates in full as there is room for."""
    for bins in range(8, 0, -1):
        locator = MaxNLocator(bins, steps=[1, 2, 5, 10], min_n_ticks=1)
        low, high = axis.get_view_interval()
        ticks = np.asarray(locator.tick_values(low, high))
        needed = LINE if is_upright else GAP + DIGIT * max(map(len, in_full(ticks)))
        if inches * (ticks[1] - ticks[0]) / (high - low) >= needed:
            break
    axis.set(major_locator=locator, major_formatter=InFull())
