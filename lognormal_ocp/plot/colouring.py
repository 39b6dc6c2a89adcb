"""Draws the values of a field on a map: filled contours, contour lines, and the colour bar.

`sheets.py` calls this with a mesh that is already projected onto the plane of the map, and with the
colour levels that `scales.py` has chosen.
"""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.text import Text
from matplotlib.transforms import BboxTransformTo, ScaledTranslation, blended_transform_factory

from lognormal_ocp.integrand import Array
from lognormal_ocp.plot.labels import HALO
from lognormal_ocp.plot.scales import ColourScale
from lognormal_ocp.plot.views import PlanarMesh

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


def paint(axes: Axes, mesh: PlanarMesh, values: Array, scale: ColourScale) -> list[Text]:
    """Colours a planar mesh by `values` at its vertices, and returns the labels of the contours."""
    values = scale.clipped(values)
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
    ticks = list(scale.ticks)[:: math.ceil(scale.bands * BAR_TICK_SPACING / height)]
    bar.set_ticks(ticks, labels=[scale.ticks[tick] for tick in ticks], fontsize=8)
    bar.minorticks_off()


def _paint_lines(axes: Axes, mesh: PlanarMesh, values: Array, scale: ColourScale) -> None:
    """Draws values on segments, such as a control on the boundary, as a ribbon over the outlines.

    The ribbon has a dark edge, so that its palest colour stands out from the white background.
    """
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
    is_visible = np.all((points >= 0) & (points <= 1), axis=1)[1:]
    return float(np.linalg.norm(np.diff(points, axis=0), axis=1) @ is_visible)
