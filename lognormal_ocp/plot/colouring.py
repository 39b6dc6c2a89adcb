"""A field on the paper: bands of colour, contour lines, and the colour bar."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.text import Text
from matplotlib.transforms import BboxTransformTo, ScaledTranslation, blended_transform_factory

from lognormal_ocp.integrand import Array
from lognormal_ocp.plot.labels import HALO
from lognormal_ocp.plot.scales import Scale
from lognormal_ocp.plot.views import Flat

LONGEST_CONTOURS = 30
"""In units of the map's size. Longer ones would hide a rough field, and are left out."""
BAR_GAP, BAR_WIDTH, BAR_LINE = 0.12, 0.16, 0.17
"""In inches; the last is the least distance of two ticks."""
PARTS = 8
"""Of a facet, each with a colour of its own."""


def paint(axes: Axes, flat: Flat, values: Array, scale: Scale) -> list[Text]:
    """Returns the labels of the contour lines."""
    values = scale.clipped(values)
    if flat.simplices.shape[1] == 2:
        _paint_lines(axes, flat, values, scale)
    elif flat.is_folded:  # contours need a surface that lies flat
        axes.tripcolor(flat.triangulation, values, cmap=scale.colours, norm=scale.norm)
    else:
        colours = scale.colours(range(scale.bands))
        axes.tricontourf(flat.triangulation, values, levels=scale.levels, colors=colours)
        return _contour_lines(axes, flat, values, scale)
    return []


def add_colour_bar(axes: Axes, scale: Scale, height: float) -> None:
    """As high as the map, whatever its shape."""
    figure = axes.figure
    beside = figure.dpi_scale_trans + ScaledTranslation(1, 0, BboxTransformTo(axes.bbox))
    place = blended_transform_factory(beside, axes.transAxes)
    bar_axes = axes.inset_axes((BAR_GAP, 0, BAR_WIDTH, 1), transform=place)
    bar = figure.colorbar(ScalarMappable(scale.norm, scale.colours), cax=bar_axes)
    ticks = list(scale.ticks)[:: math.ceil(scale.bands * BAR_LINE / height)]
    bar.set_ticks(ticks, labels=[scale.ticks[each] for each in ticks], fontsize=8)
    bar.minorticks_off()


def _paint_lines(axes: Axes, flat: Flat, values: Array, scale: Scale) -> None:
    """A ribbon over the outlines. Its dark edge sets the palest colour off from the paper."""
    ends = np.dstack([flat.corners, values[flat.simplices]])
    steps = np.linspace(ends[:, 0], ends[:, 1], PARTS + 1)
    parts = np.stack([steps[:-1], steps[1:]], axis=2).reshape(-1, 2, 3)
    edge = LineCollection(list(flat.corners), color="0.2", lw=8.5)
    ribbon = LineCollection(list(parts[..., :2]), lw=7, cmap=scale.colours, norm=scale.norm)
    ribbon.set_array(parts[..., 2].mean(axis=1))
    for lines in (edge, ribbon):
        lines.set(capstyle="round", zorder=2.5, clip_on=False, in_layout=False)
        axes.add_collection(lines)


def _contour_lines(axes: Axes, flat: Flat, values: Array, scale: Scale) -> list[Text]:
    levels = scale.levels[(values.min() < scale.levels) & (scale.levels < values.max())]
    if not len(levels):
        return []
    lines = axes.tricontour(
        flat.triangulation, values, levels=levels, colors="0.25", linewidths=0.5, linestyles="-"
    )
    if (
        _length_in_view(axes, [line for level in lines.allsegs for line in level])
        > LONGEST_CONTOURS
    ):
        lines.remove()
        return []
    labels = lines.clabel(fmt=scale.ticks, fontsize=7, inline=False, colors="0.1")
    for label in labels:
        label.set(path_effects=HALO)
    return list(labels)


def _length_in_view(axes: Axes, lines: Sequence[Array]) -> float:
    length = 0.0
    for line in lines:
        points = (line - axes.viewLim.min) / np.abs(axes.viewLim.size)
        is_seen = np.all((points >= 0) & (points <= 1), axis=1)[1:]
        length += float(np.linalg.norm(np.diff(points, axis=0), axis=1) @ is_seen)
    return length
