"""A field on a line, as a graph."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.plot import overlay
from lognormal_ocp.plot.basemap import Basemap
from lognormal_ocp.plot.figures import set_title
from lognormal_ocp.plot.labels import Labels
from lognormal_ocp.plot.panels import Panel
from lognormal_ocp.plot.scales import InFull, is_constant, set_ticks

MARKS_AT, NAMES_AT = 0.05, 0.95
"""Shares of the panel's height."""


def draw(axes: Axes, basemap: Basemap, panel: Panel, inches: float) -> None:
    along = int(np.ptp(basemap.points, axis=0).argmax())
    x = basemap.points[:, along]
    if panel.values is None:
        axes.set(yticks=[])
    else:
        acts_on = basemap.acts_on if panel.of_control else None
        _draw_graph(axes, x, basemap.cells if acts_on is None else acts_on, panel, panel.values)
    margin = 0.03 * np.ptp(x)
    axes.set(xlim=(x.min() - margin, x.max() + margin), ylim=axes.get_ylim(), xlabel="xyz"[along])
    set_ticks(axes.xaxis, inches, is_upright=False)
    axes.grid(alpha=0.3)
    _draw_overlay(axes, basemap, along, is_plan=panel.values is None)
    set_title(axes, panel.title)


def _draw_graph(axes: Axes, x: Array, simplices: Integers, panel: Panel, values: Array) -> None:
    if simplices.shape[1] == 1:
        axes.plot(x[simplices[:, 0]], values[simplices[:, 0]], "o")
    else:
        axes.plot(*_runs(x, simplices, values))
    low, high = panel.span or (np.min(values[simplices]), np.max(values[simplices]))
    if panel.kind == "probability":
        low, high = 0, 1
    if np.isfinite(high - low):
        margin = 0.12 * ((abs(low) or 1) if is_constant(low, high) else high - low)
        axes.set(ylim=(low - margin, high + margin))
    axes.yaxis.set_major_formatter(PercentFormatter(1) if panel.kind == "probability" else InFull())


def _runs(x: Array, segments: Integers, values: Array) -> Array:
    """The x and the values of a line through the segments, with NaN in each gap between them."""
    rightwards = np.take_along_axis(segments, np.argsort(x[segments]), axis=1)
    ordered = rightwards[np.argsort(x[rightwards[:, 0]])]
    gaps = np.flatnonzero(ordered[1:, 0] != ordered[:-1, 1]) + 1
    return np.insert(np.array([x, values])[:, ordered.ravel()], 2 * gaps, np.nan, axis=1)


def _draw_overlay(axes: Axes, basemap: Basemap, along: int, is_plan: bool) -> None:
    """The ends and the names of the groups, and the marks along the foot."""
    x, (low, high) = basemap.points[:, along], axes.get_ylim()
    groups, names = [*basemap.cell_groups, *basemap.facet_groups], []
    for group in groups:
        nodes, counts = np.unique(group.simplices, return_counts=True)
        axes.vlines(x[nodes[counts == 1]], low, high, color="0.4", lw=0.7, linestyles="dashed")
        if len(groups) <= overlay.MOST_NAMED_GROUPS:
            centres = np.sort(x[group.simplices].mean(axis=1))
            at = np.array([centres[len(centres) // 2], low + NAMES_AT * (high - low)])
            names.append(overlay.name_group(axes, group.name, at))
    marks = [mark for mark in basemap.marks if x.min() <= mark.at[along] <= x.max()]
    places = np.reshape(
        [(each.at[along], low + MARKS_AT * (high - low)) for each in marks], (-1, 2)
    )
    overlay.draw_marks(axes, marks, places)
    axes.add_artist(Labels(axes, places, overlay.name_marks(axes, marks, places, is_plan) + names))
