"""Draws what lies over the colours of a map: outlines, facet groups, markers, and their names.

`sheets.py` and `maps.py` call these functions. `is_plan` is true on a site plan, which shows no
field and so has space for more text. A larger `zorder` puts a thing on top of others.

The size of a text is known only when the figure is rendered. So the functions that make names
return them, and an invisible artist, `Labels`, moves or hides them just before they are drawn.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import LineCollection
from matplotlib.patheffects import AbstractPathEffect, withStroke
from matplotlib.text import Annotation, Text
from matplotlib.transforms import Bbox
from scipy.spatial import KDTree

from lognormal_ocp.integrand import Array
from lognormal_ocp.plot.basemap import Mark, MarkKind
from lognormal_ocp.plot.figures import shortened
from lognormal_ocp.plot.views import PlanarMesh

HALO: list[AbstractPathEffect] = [withStroke(linewidth=2, foreground="white", alpha=0.8)]
"""A white outline that keeps a text legible over colours and lines."""
MARK_SIZE = 8
"""The diameter of a marker, in typographic points."""
LABEL_DIRECTIONS = [(1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1)]
"""The directions from its point in which a label is tried, in the order of preference."""
LINE_COLOURS = ["#0b4fd1", "#8c510a", "#c51b8a", "#1b7837", "#6a3d9a", "#e66101", "#01a2ac", "k"]
"""The colours of the facet groups, in their order."""
MAX_NAMED_GROUPS = 20
"""With more cell groups than this, none is named, since the names would cover the map."""
MAX_NAMED_MARKS = 100
"""At most this many marks are named. A kind with more marks also gets smaller markers."""
MAX_NAME_LENGTH = 24
"""A name with more characters is shortened."""
MAX_POSITIONS = 2000
"""At most this many cells of a group are tried as the position of its name."""
NAME_RADIUS = 0.04
"""The radius that a name is assumed to cover, as a share of the map's longer side."""
MARKERS: dict[MarkKind, tuple[str, str, float]] = {
    "borehole": ("P", "white", 0.9),
    "limit": ("D", "white", 0.6),
    "binding limit": ("D", "#e31a1c", 0.75),
    "idle well": ("o", "white", 0.9),
    "well on a group": ("s", "black", 0.8),
    "well": ("o", "black", 0.9),
}
"""The marker, the fill colour and the relative size for each kind. Later kinds are drawn on top."""


def draw_outline(axes: Axes, mesh: PlanarMesh, width: float, colour: str = "0.1") -> None:
    """Draws the boundary of a planar mesh, with a line `width` in points."""
    lines = LineCollection(list(mesh.outline), color=colour, lw=width, capstyle="round", zorder=2.2)
    axes.add_collection(lines)


def draw_cell_groups(
    axes: Axes, groups: Sequence[tuple[str, PlanarMesh]], avoid: Array, is_plan: bool
) -> list[Text]:
    """Outlines the named cell groups, and returns their labels.

    The labels keep away from the points `avoid`, of the shape (n, 2). A group gets none if its name
    is empty, if the view misses it, or if there are more than `MAX_NAMED_GROUPS`.
    """
    are_few = len(groups) <= MAX_NAMED_GROUPS
    for _, mesh in groups:
        draw_outline(axes, mesh, 1.0 if are_few else 0.4, "0.7" if is_plan else "0.1")
    named = [(name, mesh) for name, mesh in groups if name and are_few and len(mesh.simplices)]
    return [name_group(axes, name, _place_of_name(axes, mesh, avoid)) for name, mesh in named]


def draw_facet_groups(axes: Axes, groups: Sequence[tuple[str, PlanarMesh]]) -> None:
    """Draws the named facet groups as lines.

    Each gets a colour and an entry in the legend, unless there are more groups than colours.
    """
    # `maps.py` makes the legend from the `gid` of each artist that has one.
    are_few = len(groups) <= len(LINE_COLOURS)
    for number, (name, mesh) in enumerate(groups):
        if len(mesh.simplices):
            lines = LineCollection(list(mesh.corners), capstyle="round", zorder=2.4)
            lines.set(color="0.2", lw=1.2)
            if are_few:
                lines.set(color=LINE_COLOURS[number], lw=2.5, gid=shortened(name, MAX_NAME_LENGTH))
            axes.add_collection(lines)


def draw_marks(axes: Axes, marks: Sequence[Mark], places: Array) -> None:
    """Draws the markers at `places`, which holds their map coordinates in the shape (marks, 2)."""
    for kind, (shape, fill, size) in MARKERS.items():
        if len(xy := places[[mark.kind == kind for mark in marks]]):
            size *= MARK_SIZE * (1 if len(xy) <= MAX_NAMED_MARKS else 0.5)
            edge = "white" if fill == "black" else "black"
            axes.plot(*xy.T, shape, mfc=fill, mec=edge, mew=0.7, ms=size, zorder=2.6, gid=kind)


def name_marks(axes: Axes, marks: Sequence[Mark], places: Array, is_plan: bool) -> list[Text]:
    """Returns labels for the marks: for all on a site plan, and only for wells over a field.

    Only the first `MAX_NAMED_MARKS` marks that have a name get one. `places` is as in `draw_marks`.
    """
    named = [i for i, mark in enumerate(marks) if mark.name and (is_plan or "well" in mark.kind)]
    return [_name_mark(axes, marks[i], places[i], is_plan) for i in named[:MAX_NAMED_MARKS]]


def name_group(axes: Axes, name: str, at: Array) -> Text:
    """Returns a label with a group's name, in italics."""
    label = _label(axes, shortened(name, MAX_NAME_LENGTH), at)
    label.set(fontsize=9, fontstyle="italic", color="0.2")
    return label


def _name_mark(axes: Axes, mark: Mark, at: Array, with_note: bool) -> Text:
    """Returns a label with a mark's name, and optionally its rate or bound, in its kind's style."""
    note = f"\n{mark.note}".replace("-", "\N{MINUS SIGN}") if with_note and mark.note else ""
    label = _label(axes, shortened(mark.name, MAX_NAME_LENGTH) + note, at)
    if "limit" in mark.kind:
        label.set(fontsize=7, color="#b10026" if mark.kind == "binding limit" else "0.35")
    else:
        label.set(fontsize=8, fontweight="normal" if mark.kind == "idle well" else "bold")
    return label


def _label(axes: Axes, text: str, at: Array) -> Text:
    """Adds a text with a white halo at a point, from which `Labels` may later move it aside."""
    return axes.annotate(
        text, tuple(at), (0, 0), textcoords="offset points", parse_math=False, path_effects=HALO
    )


def _place_of_name(axes: Axes, mesh: PlanarMesh, avoid: Array) -> Array:
    """Returns the map coordinates for a group's name, of the shape (2,).

    This is the cell centre that is farthest from the outline and from the points `avoid`. The
    centroid would not do, as it may lie in a hole. A group so small that its name would hide it
    gets the name just above it, at a heuristic distance.
    """
    centres = mesh.xy[mesh.simplices[:: len(mesh.simplices) // MAX_POSITIONS + 1]].mean(axis=1)
    stretch = np.array([1, axes.get_aspect()])
    outline, radius = mesh.outline.mean(axis=1), NAME_RADIUS * np.max(axes.viewLim.size * stretch)
    clearances, _ = KDTree(np.vstack([outline, avoid]) * stretch).query(centres * stretch)
    best = centres[np.argmax(clearances)]
    around = outline[np.linalg.norm((outline - best) * stretch, axis=1) < 2 * radius]
    is_small = len(around) > 0 and np.all(np.ptp(around, axis=0) * stretch < 2 * radius)
    if is_small and clearances.max() < radius:
        return np.array([best[0], around[:, 1].max() + 0.4 * radius / stretch[1]])
    return np.asarray(best)


class Labels(Artist):
    """Gives each text in turn the first free position, and hides it if there is none.

    Args:
        axes: The map.
        marks: The map coordinates of the markers to keep clear of, of the shape (n, 2).
        texts: The texts, the most important first. An annotation may move around its point, and any
            other text, such as a contour's label, stays where it is.
    """

    zorder = 2.9
    """This makes Matplotlib call `draw` before it draws the texts."""

    def __init__(self, axes: Axes, marks: Array, texts: Sequence[Text]) -> None:
        super().__init__()
        self._map, self._marks, self._texts = axes, marks, texts
        for artist in (self, *texts):
            artist.set_in_layout(False)
        for text in texts:
            text.set_zorder(5)

    def draw(self, renderer: RendererBase) -> None:
        radius = renderer.points_to_pixels(MARK_SIZE / 2)
        centres = self._map.transData.transform(self._marks)
        taken = [Bbox([centre - radius, centre + radius]) for centre in centres]
        for text in self._texts:
            text.set_visible(True)
            if (box := self._place(text, taken, renderer)) is None:
                text.set_visible(False)
            else:
                taken.append(box)

    def _place(self, text: Text, taken: list[Bbox], renderer: RendererBase) -> Bbox | None:
        """Moves a text to a position inside the map that overlaps none of the `taken` boxes.

        Returns the box that it then covers, in pixels, or None if there is no such position.
        """
        directions = [(0, 0), *LABEL_DIRECTIONS] if isinstance(text, Annotation) else [(0, 0)]
        for x, y in directions:
            if isinstance(text, Annotation):
                # The text clears the marker. The direction -1 picks the last alignment of a list.
                text.xyann = tuple(np.multiply((x, y), MARK_SIZE * (0.6 if x and y else 0.75)))
                text.set(ha=["center", "left", "right"][x], va=["center", "bottom", "top"][y])
            box = text.get_window_extent(renderer)
            # All four corners of the box must lie on the map.
            is_inside = self._map.bbox.count_contains(box.corners()) == 4
            if is_inside and not box.count_overlaps(taken):
                return box.padded(1)
        return None
