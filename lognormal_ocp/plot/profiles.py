"""Draws a field on a one-dimensional mesh as a graph, with the mesh's groups and marked points.

`maps.py` uses this in place of a map.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.plot import overlay
from lognormal_ocp.plot.basemap import Basemap
from lognormal_ocp.plot.figures import set_title
from lognormal_ocp.plot.labels import Labels
from lognormal_ocp.plot.panels import Panel
from lognormal_ocp.plot.scales import FullFormatter, is_constant, set_ticks

MARKS_HEIGHT = 0.05
"""The markers of wells and limits stand at this share of the panel's height."""
NAMES_HEIGHT = 0.95
"""The names of groups stand at this share of the panel's height."""


def draw(axes: Axes, basemap: Basemap, panel: Panel, inches: float) -> None:
    """Draws a panel as a graph over the mesh's longest axis. `inches` is the graph's width."""
    along = int(np.ptp(basemap.points, axis=0).argmax())
    x = basemap.points[:, along]
    if panel.values is None:
        axes.set(yticks=[])
    else:
        acts_on = basemap.acts_on if panel.of_control else None
        _draw_graph(axes, x, basemap.cells if acts_on is None else acts_on, panel, panel.values)
    margin = 0.03 * np.ptp(x)
    axes.set(xlim=(x.min() - margin, x.max() + margin), ylim=axes.get_ylim(), xlabel="xyz"[along])
    set_ticks(axes.xaxis, inches, is_vertical=False)
    axes.grid(alpha=0.3)
    _draw_overlay(axes, basemap, along, is_plan=panel.values is None)
    set_title(axes, panel.title)


def _draw_graph(axes: Axes, x: Array, simplices: Integers, panel: Panel, values: Array) -> None:
    """Plots the values over the given segments, or as dots if the simplices are single points."""
    if simplices.shape[1] == 1:
        axes.plot(x[simplices[:, 0]], values[simplices[:, 0]], "o")
    else:
        axes.plot(*_polyline(x, simplices, values))
    low, high = panel.span or (np.min(values[simplices]), np.max(values[simplices]))
    axes.yaxis.set_major_formatter(FullFormatter())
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
    return np.insert(np.array([x, values])[:, ordered.ravel()], 2 * gaps, np.nan, axis=1)


def _draw_overlay(axes: Axes, basemap: Basemap, along: int, is_plan: bool) -> None:
    """Draws the ends and the names of the groups, and the markers along the bottom of the graph."""
    x, (low, high) = basemap.points[:, along], axes.get_ylim()
    groups, names = [*basemap.cell_groups, *basemap.facet_groups], []
    for group in groups:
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
    axes.add_artist(Labels(axes, places, overlay.name_marks(axes, marks, places, is_plan) + names))
