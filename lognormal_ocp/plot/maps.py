"""Arranges maps of fields into a figure. `Problem.plot` and the command start here.

A `Panel` is one field to show, or a *site plan*, which shows only the mesh's groups and the marked
points. A `Sheet` is one view of the mesh. Most panels are drawn on one sheet, but a thin solid gets
a vertical section too, and crowded wells get a close-up. On a one-dimensional mesh there are no
sheets, and a graph of the values, a *profile*, takes the place of the map.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import batched

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.plot import figures, overlay
from lognormal_ocp.plot.basemap import Basemap
from lognormal_ocp.plot.colouring import ColourScale, is_constant
from lognormal_ocp.plot.figures import MAX_PANELS
from lognormal_ocp.plot.panels import CONTROL_TITLE, PLAN_TITLE, Panel
from lognormal_ocp.plot.sheets import Sheet
from lognormal_ocp.plot.views import View, thinnest_axis, views_of

PROFILE_INCHES = 3.6, 2.8
"""The width and the height of a graph on a one-dimensional mesh."""
MARKS_HEIGHT = 0.05
"""In a graph, the markers of wells and limits stand at this share of the panel's height."""
NAMES_HEIGHT = 0.95
"""In a graph, the names of groups stand at this share of the panel's height."""
PLAN_ZOOM = 1.35
"""A site plan that stands alone is enlarged by this factor, since it has more text."""
FRAME_INCHES = 1.9, 0.9
"""The width and the height that the tick labels, the title and the colour bar add to a map."""
LEGEND_INCHES = 1.5, 0.25
"""The width and the height that are reserved for one entry of the legend."""
DPI = 150
"""The resolution of a figure of maps, in dots per inch."""


class MapPlotter:
    """Draws any number of figures on one mesh, whose sections and outlines are computed once."""

    def __init__(self, basemap: Basemap) -> None:
        self._basemap = basemap

    def figure(
        self, panels: Sequence[Panel], what: str = "panels; problem.write saves all fields"
    ) -> Figure:
        """Returns a figure of the first `MAX_PANELS` panels, and of any panel of a shared control.

        If some are left out, its title counts them, as "12 of 30" followed by `what`.
        """
        controls = [p for p in panels[MAX_PANELS:] if p.title in (CONTROL_TITLE, PLAN_TITLE)]
        shown = [*panels[:MAX_PANELS], *controls]
        maps = [(panel, sheet) for panel in shown for sheet in self._sheets_for(panel)]
        zoom = PLAN_ZOOM if len(maps) == 1 and shown[0].values is None else 1
        sizes = [zoom * np.array(sheet.inches if sheet else PROFILE_INCHES) for _, sheet in maps]
        figure, all_axes = _grid(sizes)
        for axes, (panel, sheet), size in zip(all_axes, maps, sizes, strict=True):
            if sheet:
                sheet.draw(axes, panel, self._scale(panel), size[0])
            else:
                _draw_profile(axes, self._basemap, panel, size[0])
        if len(shown) < len(panels):
            figure.suptitle(f"{len(shown)} of {len(panels)} {what}")
        _add_legend(figure)
        return figure

    def _scale(self, panel: Panel) -> ColourScale | None:
        """Returns the colour scale that all sheets of a panel share, or None for a site plan."""
        if panel.values is None:
            return None
        meshes = [sheet.coloured for sheet in self._sheets_for(panel) if sheet]
        return ColourScale.of(panel, np.concatenate([m.values(panel.values) for m in meshes]))

    def _sheets_for(self, panel: Panel) -> Sequence[Sheet | None]:
        """Returns the sheets on which a panel is drawn. None stands for a graph."""
        if self._basemap.dimension == 1:
            return [None]
        if panel.values is None:
            return self._sheets[0].with_close_up()
        # Of the fields, only probabilities get a close-up.
        plan, *sections = self._control_sheets if panel.of_control else self._sheets
        return [*(plan.with_close_up() if panel.kind == "probability" else [plan]), *sections]

    @cached_property
    def _sheets(self) -> list[Sheet]:
        """The sheets of the whole mesh: a plan view, and for a thin solid also a section."""
        basemap = self._basemap
        return [Sheet.of(basemap, view) for view in views_of(basemap.points, basemap.cells)]

    @cached_property
    def _control_sheets(self) -> list[Sheet]:
        """The sheets for a control, which are coloured only where it acts.

        If it acts on faces of a solid that can be seen from one direction, the sheet looks at them.
        Otherwise a solid is cut through the control's region.
        """
        basemap, acts_on, sheets = self._basemap, self._basemap.acts_on, self._sheets
        if acts_on is None:
            return sheets
        if basemap.dimension == 3:
            if face_on := _face_on(basemap, acts_on):
                return [face_on]
            sheets = [Sheet.of(basemap, sheet.view.through(acts_on)) for sheet in sheets]
        return [replace(sheet, coloured=sheet.view.flat(acts_on)) for sheet in sheets]


def _face_on(basemap: Basemap, simplices: Integers) -> Sheet | None:
    """Returns a sheet that looks straight at these faces of a solid.

    Returns None if the simplices are not faces, or if they cannot all be seen from one direction.
    """
    # A face is a triangle.
    if simplices.shape[1] != 3:
        return None
    across = thinnest_axis(basemap.points[simplices.ravel()])
    view = View(basemap.points, across).through(basemap.cells)
    faces = view.projected(simplices)
    if faces.is_folded or faces.is_edge_on:
        return None
    return replace(Sheet.of(basemap, view), coloured=faces, remark=f", seen along {'xyz'[across]}")


def _grid(sizes: Sequence[Array]) -> tuple[Figure, list[Axes]]:
    """Returns a figure with axes for maps of these sizes, each a width and a height in inches.

    Up to three wide maps are stacked. Otherwise there are two columns, or four for more than eight
    maps. These limits, and the ratio 1.6 from which a map is wide, are heuristics.
    """
    are_wide = all(width > 1.6 * height for width, height in sizes)
    columns = 1 if are_wide and len(sizes) <= 3 else 2 if len(sizes) <= 8 else 4
    columns = min(columns, len(sizes))
    heights = [max(size[1] for size in row) for row in batched(sizes, columns)]
    widths = [max(size[0] for size in sizes[column::columns]) for column in range(columns)]
    inches = sum(widths) + columns * FRAME_INCHES[0], sum(heights) + len(heights) * FRAME_INCHES[1]
    figure = figures.NotebookFigure(inches, dpi=DPI, layout="compressed")
    slots = figure.add_gridspec(len(heights), columns, height_ratios=heights, width_ratios=widths)
    return figure, [figure.add_subplot(slots[number]) for number in range(len(sizes))]


def _add_legend(figure: Figure) -> None:
    """Adds one legend for all maps below them.

    The names come from the artists' ids, since Matplotlib ignores a label that starts with "_".
    """
    artists = [a for axes in figure.axes for a in (*axes.collections, *reversed(axes.lines))]
    entries = {name: artist for artist in artists if (name := artist.get_gid())}
    if entries:
        rows = math.ceil(len(entries) / (figure.get_figwidth() // LEGEND_INCHES[0]))
        figure.set_figheight(figure.get_figheight() + rows * LEGEND_INCHES[1])
        ncols = math.ceil(len(entries) / rows)
        handles, blanks = list(entries.values()), [" "] * len(entries)
        legend = figure.legend(
            handles, blanks, loc="outside lower center", ncols=ncols, frameon=False, fontsize=9
        )
        for text, name in zip(legend.get_texts(), entries, strict=True):
            text.set(text=name, parse_math=False)


def _draw_profile(axes: Axes, basemap: Basemap, panel: Panel, inches: float) -> None:
    """Draws a panel as a graph over the mesh's longest axis. `inches` is the graph's width.

    The graph of a control covers only `basemap.acts_on`, the region where the control acts.
    """
    along = int(np.ptp(basemap.points, axis=0).argmax())
    x = basemap.points[:, along]
    if panel.values is None:
        axes.set(yticks=[])
    else:
        acts_on = basemap.acts_on if panel.of_control else None
        _draw_graph(axes, x, basemap.cells if acts_on is None else acts_on, panel, panel.values)
    margin = 0.03 * np.ptp(x)
    axes.set(xlim=(x.min() - margin, x.max() + margin), ylim=axes.get_ylim(), xlabel="xyz"[along])
    figures.set_ticks(axes.xaxis, inches, is_vertical=False)
    axes.grid(alpha=0.3)
    _mark_graph(axes, basemap, along, is_plan=panel.values is None)
    figures.set_title(axes, panel.title)


def _draw_graph(axes: Axes, x: Array, simplices: Integers, panel: Panel, values: Array) -> None:
    """Plots the values over the given segments, or as dots if the simplices are single points."""
    if simplices.shape[1] == 1:
        axes.plot(x[simplices[:, 0]], values[simplices[:, 0]], "o")
    else:
        axes.plot(*_polyline(x, simplices, values))
    # A panel's `span` is the range of values that it shares with other panels.
    low, high = panel.span or (np.min(values[simplices]), np.max(values[simplices]))
    axes.yaxis.set_major_formatter(figures.FullFormatter())
    if panel.kind == "probability":
        low, high = 0, 1
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    if np.isfinite(high - low):
        margin = 0.12 * ((abs(low) or 1) if is_constant(low, high) else high - low)
        axes.set(ylim=(low - margin, high + margin))


def _polyline(x: Array, segments: Integers, values: Array) -> Array:
    """Returns a row of x and a row of values that trace the segments from left to right.

    A column of NaN interrupts the line wherever two segments do not join.
    """
    rightwards = np.take_along_axis(segments, np.argsort(x[segments]), axis=1)
    ordered = rightwards[np.argsort(x[rightwards[:, 0]])]
    gaps = np.flatnonzero(ordered[1:, 0] != ordered[:-1, 1]) + 1
    # Each segment has two columns.
    return np.insert(np.array([x, values])[:, ordered.ravel()], 2 * gaps, np.nan, axis=1)


def _mark_graph(axes: Axes, basemap: Basemap, along: int, is_plan: bool) -> None:
    """Draws the ends and the names of the groups, and the markers along the bottom of the graph."""
    x, (low, high) = basemap.points[:, along], axes.get_ylim()
    groups, names = [*basemap.cell_groups, *basemap.facet_groups], []
    for group in groups:
        # A vertex at an end of a group belongs to only one of its simplices.
        vertices, counts = np.unique(group.simplices, return_counts=True)
        axes.vlines(x[vertices[counts == 1]], low, high, color="0.4", lw=0.7, linestyles="dashed")
        if len(groups) <= overlay.MAX_NAMED_GROUPS:
            centres = np.sort(x[group.simplices].mean(axis=1))
            at = np.array([centres[len(centres) // 2], low + NAMES_HEIGHT * (high - low)])
            names.append(overlay.name_group(axes, group.name, at))
    marks = [mark for mark in basemap.marks if x.min() <= mark.at[along] <= x.max()]
    height = low + MARKS_HEIGHT * (high - low)
    places = np.reshape([(mark.at[along], height) for mark in marks], (-1, 2))
    overlay.draw_marks(axes, marks, places)
    names = overlay.name_marks(axes, marks, places, is_plan) + names
    axes.add_artist(overlay.Labels(axes, places, names))
