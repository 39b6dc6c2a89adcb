"""Draws the values of a field on a map: filled contours, contour lines, and the colour bar.

`maps.py` makes a `ColourScale` with round levels for each panel, which is one field to be shown.
`sheets.py` then calls `paint` with a mesh that is already projected onto the plane of the map.
"""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import BboxTransformTo, ScaledTranslation, blended_transform_factory

from lognormal_ocp.integrand import Array
from lognormal_ocp.plot.figures import tick_texts
from lognormal_ocp.plot.overlay import HALO
from lognormal_ocp.plot.panels import Panel, PanelKind
from lognormal_ocp.plot.views import PlanarMesh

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
MAX_CONTOUR_LENGTH = 30
"""Contour lines are left out if their total length exceeds this multiple of the map's side.

So many lines would hide the colours of a rough field.
"""
BAR_GAP = 0.12
"""The distance between a map and its colour bar, in inches."""
BAR_WIDTH = 0.16
"""The width of the colour bar, in inches."""
BAR_TICK_SPACING = 0.17
"""The smallest distance between two ticks of the colour bar, in inches."""
RIBBON_PARTS = 8
"""A facet that is drawn as a line is divided into this many parts, each with its own colour."""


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
        """Returns the scale for a panel, given its values on the maps, which may cut a solid.

        A panel's `span`, the range that it shares with other panels, takes the place of theirs.
        """
        if panel.kind == "probability":
            return cls(PROBABILITY_LEVELS, {p: f"{p:.0%}" for p in PROBABILITY_LEVELS}, panel.kind)
        finite = shown[np.isfinite(shown)]
        low, high = panel.span or ((finite.min(), finite.max()) if len(finite) else (0, 0))
        if is_constant(low, high):
            # A constant gets one band around it, and one tick with 6 significant digits.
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


def paint(axes: Axes, mesh: PlanarMesh, values: Array, scale: ColourScale) -> list[Text]:
    """Colours a planar mesh by `values` at its vertices, and returns the labels of the contours."""
    values = scale.clipped(values)
    # Simplices with two vertices are segments.
    if mesh.simplices.shape[1] == 2:
        _paint_lines(axes, mesh, values, scale)
    # Contours cannot be drawn on triangles that overlap.
    elif mesh.is_folded:
        axes.tripcolor(mesh.triangulation, values, cmap=scale.colours, norm=scale.norm)
    else:
        colours = scale.colours(range(scale.bands))
        axes.tricontourf(mesh.triangulation, values, levels=scale.levels, colors=colours)
        return _contour_lines(axes, mesh, values, scale)
    return []


def add_colour_bar(axes: Axes, scale: ColourScale, height: float) -> None:
    """Adds a colour bar to the right of a map, with the map's `height` in inches."""
    figure = axes.figure
    beside = figure.dpi_scale_trans + ScaledTranslation(1, 0, BboxTransformTo(axes.bbox))
    transform = blended_transform_factory(beside, axes.transAxes)
    bar_axes = axes.inset_axes((BAR_GAP, 0, BAR_WIDTH, 1), transform=transform)
    bar = figure.colorbar(ScalarMappable(scale.norm, scale.colours), cax=bar_axes)
    # Only every n-th tick is kept if they would be too close.
    ticks = list(scale.ticks)[:: math.ceil(scale.bands * BAR_TICK_SPACING / height)]
    bar.set_ticks(ticks, labels=[scale.ticks[tick] for tick in ticks], fontsize=8)
    bar.minorticks_off()


def _paint_lines(axes: Axes, mesh: PlanarMesh, values: Array, scale: ColourScale) -> None:
    """Draws values on segments, such as a control on the boundary, as a ribbon over the outlines.

    The ribbon has a dark edge, so that its palest colour stands out from the white background.
    """
    # The last axis holds x, y and the value. `parts` has the shape (parts, 2 ends, 3).
    ends = np.dstack([mesh.corners, values[mesh.simplices]])
    steps = np.linspace(ends[:, 0], ends[:, 1], RIBBON_PARTS + 1)
    parts = np.stack([steps[:-1], steps[1:]], axis=2).reshape(-1, 2, 3)
    edge = LineCollection(list(mesh.corners), color="0.2", lw=8.5)
    ribbon = LineCollection(list(parts[..., :2]), lw=7, cmap=scale.colours, norm=scale.norm)
    ribbon.set_array(parts[..., 2].mean(axis=1))
    for lines in (edge, ribbon):
        lines.set(capstyle="round", zorder=2.5, clip_on=False, in_layout=False)
        axes.add_collection(lines)


def _contour_lines(axes: Axes, mesh: PlanarMesh, values: Array, scale: ColourScale) -> list[Text]:
    """Draws labelled contour lines unless they would crowd the map, and returns their labels."""
    levels = scale.levels[(values.min() < scale.levels) & (scale.levels < values.max())]
    if not len(levels):
        return []
    lines = axes.tricontour(
        mesh.triangulation, values, levels=levels, colors="0.25", linewidths=0.5, linestyles="-"
    )
    length = sum(_length_in_view(axes, line) for level in lines.allsegs for line in level)
    if length > MAX_CONTOUR_LENGTH:
        lines.remove()
        return []
    labels = lines.clabel(fmt=scale.ticks, fontsize=7, inline=False, colors="0.1")
    for label in labels:
        label.set(path_effects=HALO)
    return list(labels)


def _length_in_view(axes: Axes, line: Array) -> float:
    """Returns the length of the visible part of a polyline, where the map is the unit square."""
    points = (line - axes.viewLim.min) / np.abs(axes.viewLim.size)
    # A segment counts as visible if its end point is.
    is_visible = np.all((points >= 0) & (points <= 1), axis=1)[1:]
    return float(np.linalg.norm(np.diff(points, axis=0), axis=1) @ is_visible)
