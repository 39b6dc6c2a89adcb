"""What is drawn over a field: outlines, lines of facets, marks, and their names."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.text import Text
from scipy.spatial import KDTree

from lognormal_ocp.integrand import Array
from lognormal_ocp.plot.basemap import Mark, MarkKind
from lognormal_ocp.plot.figures import shortened
from lognormal_ocp.plot.labels import HALO, MARK_SIZE
from lognormal_ocp.plot.views import Flat

LINE_COLOURS = ["#0b4fd1", "#8c510a", "#c51b8a", "#1b7837", "#6a3d9a", "#e66101", "#01a2ac", "k"]
MOST_NAMED_GROUPS, MOST_NAMED_MARKS, LONGEST_NAME = 20, 100, 24
MOST_CANDIDATES = 2000
"""Of places for a group's name."""
ROOM = 0.04
"""The radius that a name takes, as a share of the map's size."""
MARKERS: dict[MarkKind, tuple[str, str, float]] = {
    "borehole": ("P", "white", 0.9),
    "limit": ("D", "white", 0.6),
    "binding limit": ("D", "#e31a1c", 0.75),
    "idle well": ("o", "white", 0.9),
    "well on a group": ("s", "black", 0.8),
    "well": ("o", "black", 0.9),
}
"""The shape, the filling and the relative size. Later kinds are drawn on top."""


def draw_outline(axes: Axes, flat: Flat, width: float, colour: str = "0.1") -> None:
    lines = LineCollection(list(flat.outline), color=colour, lw=width, capstyle="round", zorder=2.2)
    axes.add_collection(lines)


def draw_cell_groups(
    axes: Axes, groups: Sequence[tuple[str, Flat]], avoid: Array, is_plan: bool
) -> list[Text]:
    """Returns their names, placed away from the points `avoid`. Many groups get no names."""
    are_few = len(groups) <= MOST_NAMED_GROUPS
    for _, flat in groups:
        draw_outline(axes, flat, 1.0 if are_few else 0.4, "0.7" if is_plan else "0.1")
    named = [(name, flat) for name, flat in groups if name and are_few and len(flat.simplices)]
    return [name_group(axes, name, _place_of_name(axes, flat, avoid)) for name, flat in named]


def draw_facet_groups(axes: Axes, groups: Sequence[tuple[str, Flat]]) -> None:
    """Each has a colour in the legend, unless there are more groups than colours."""
    are_few = len(groups) <= len(LINE_COLOURS)
    for number, (name, flat) in enumerate(groups):
        if len(flat.simplices):
            lines = LineCollection(list(flat.corners), capstyle="round", zorder=2.4)
            lines.set(color="0.2", lw=1.2)
            if are_few:
                lines.set(color=LINE_COLOURS[number], lw=2.5, gid=shortened(name, LONGEST_NAME))
            axes.add_collection(lines)


def draw_marks(axes: Axes, marks: Sequence[Mark], places: Array) -> None:
    for kind, (shape, filling, size) in MARKERS.items():
        if len(xy := places[[mark.kind == kind for mark in marks]]):
            size *= MARK_SIZE * (1 if len(xy) <= MOST_NAMED_MARKS else 0.5)
            edge = "white" if filling == "black" else "black"
            axes.plot(*xy.T, shape, mfc=filling, mec=edge, mew=0.7, ms=size, zorder=2.6, gid=kind)


def name_marks(axes: Axes, marks: Sequence[Mark], places: Array, is_plan: bool) -> list[Text]:
    """A field leaves room for the names of the wells only."""
    named = [
        (mark, place)
        for mark, place in zip(marks, places, strict=True)
        if mark.name and (is_plan or "well" in mark.kind)
    ]
    return [_name_mark(axes, *each, is_plan) for each in named[:MOST_NAMED_MARKS]]


def name_group(axes: Axes, name: str, at: Array) -> Text:
    label = _label(axes, shortened(name, LONGEST_NAME), at)
    label.set(fontsize=9, fontstyle="italic", color="0.2")
    return label


def _name_mark(axes: Axes, mark: Mark, at: Array, with_note: bool) -> Text:
    note = f"\n{mark.note}".replace("-", "\N{MINUS SIGN}") if with_note and mark.note else ""
    label = _label(axes, shortened(mark.name, LONGEST_NAME) + note, at)
    if "limit" in mark.kind:
        label.set(fontsize=7, color="#b10026" if mark.kind == "binding limit" else "0.35")
    else:
        label.set(fontsize=8, fontweight="normal" if mark.kind == "idle well" else "bold")
    return label


def _label(axes: Axes, text: str, at: Array) -> Text:
    return axes.annotate(
        text, tuple(at), (0, 0), textcoords="offset points", parse_math=False, path_effects=HALO
    )


def _place_of_name(axes: Axes, flat: Flat, avoid: Array) -> Array:
    """Far inside a group, whose centroid may lie in a hole; or above one that it would hide."""
    centres = flat.xy[flat.simplices[:: len(flat.simplices) // MOST_CANDIDATES + 1]].mean(axis=1)
    stretch = np.array([1, axes.get_aspect()])
    outline, room = flat.outline.mean(axis=1), ROOM * np.max(axes.viewLim.size * stretch)
    clearances, _ = KDTree(np.vstack([outline, avoid]) * stretch).query(centres * stretch)
    best = centres[np.argmax(clearances)]
    around = outline[np.linalg.norm((outline - best) * stretch, axis=1) < 2 * room]
    is_small = len(around) > 0 and np.all(np.ptp(around, axis=0) * stretch < 2 * room)
    if is_small and clearances.max() < room:
        return np.array([best[0], around[:, 1].max() + 0.4 * room / stretch[1]])
    return np.asarray(best)
