"""`Sheet`, one view of a surface or a solid, on which any number of panels can be drawn.

A sheet holds all of a map that does not depend on the field: its limits, and the mesh and its
groups as projected or cut by `views.py`. `maps.py` makes the sheets, and calls `Sheet.draw` for
each panel. A panel without values is a *site plan*, which shows only groups and marked points.
A view's `stretch` holds the factors by which the map's two axes are exaggerated.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.text import Text

from lognormal_ocp.integrand import Array
from lognormal_ocp.plot import overlay
from lognormal_ocp.plot.basemap import Basemap, MapGroup, Mark
from lognormal_ocp.plot.colouring import ColourScale, add_colour_bar, paint
from lognormal_ocp.plot.figures import set_ticks, set_title, tick_texts
from lognormal_ocp.plot.panels import Panel
from lognormal_ocp.plot.views import PlanarMesh, View

MAP_AREA = 17.0
"""The area of a map in square inches, unless it would be too wide or too tall."""
MAX_MAP_INCHES = 6.5, 6.0
"""The largest width and height of a map."""
MAP_MARGIN = 0.025
"""The margin around the mesh, as a share of its longer side."""
MIN_CLOSE_UP_MARKS = 4
"""A close-up is added only for at least this many controlled wells and limits."""
MAX_CLOSE_UP_SHARE = 0.5
"""A close-up is added only if those marks span less than this share of each side of the map."""


@dataclass(frozen=True, eq=False)
class Sheet:
    """The geometry of one map."""

    view: View
    limits: Array
    """The lower left and the upper right corner of the map, as two rows."""
    whole: PlanarMesh
    """The whole mesh in this view, whose outline is drawn."""
    coloured: PlanarMesh
    """The part that is coloured by a field: the whole mesh, or the region of a control."""
    cell_groups: Sequence[tuple[str, PlanarMesh]]
    facet_groups: Sequence[tuple[str, PlanarMesh]]
    all_marks: Sequence[Mark]
    """All marks of the basemap, including those beyond the limits."""
    remark: str
    """A text that is appended to the title, such as " at z = 20"."""
    close_up: Array | None = None
    """The limits of a close-up of this sheet. The marks within them are named only on the close-up.
    """

    @classmethod
    def of(cls, basemap: Basemap, view: View) -> "Sheet":
        """Returns the sheet that shows all of a basemap in a view."""

        def in_view(groups: Sequence[MapGroup]) -> list[tuple[str, PlanarMesh]]:
            return [(group.name, view.flat(group.simplices)) for group in groups]

        sides = np.ptp(view.box, axis=0) * view.stretch
        limits = view.box + np.outer([-1, 1], MAP_MARGIN * sides.max() / view.stretch)
        whole = view.flat(basemap.cells)
        # A group of all cells would only repeat the outline.
        parts = [part for part in basemap.cell_groups if len(part.simplices) < len(basemap.cells)]
        groups = in_view(parts), in_view(basemap.facet_groups)
        return cls(view, limits, whole, whole, *groups, basemap.marks, _place_of_cut(view))

    @property
    def inches(self) -> Array:
        """The width and the height at which the map is drawn."""
        sides = np.ptp(self.limits, axis=0) * self.view.stretch
        return np.asarray(sides * min((MAP_AREA / sides.prod()) ** 0.5, *MAX_MAP_INCHES / sides))

    def with_close_up(self) -> list["Sheet"]:
        """Returns an overview and a close-up if the important marks are crowded, or else itself."""
        # The marks in focus are the controlled wells and the limits.
        focus = self._places[[mark.is_focus for mark in self._marks]]
        if len(focus) < MIN_CLOSE_UP_MARKS:
            return [self]
        span, stretch = np.ptp(focus, axis=0), self.view.stretch
        if not 0 < np.max(span / np.ptp(self.limits, axis=0)) < MAX_CLOSE_UP_SHARE:
            return [self]
        # The close-up leaves space for the names, and is never a narrow strip. The factors are
        # heuristics.
        sides = 1.8 * np.maximum(span, 0.8 * np.max(span * stretch) / stretch)
        limits = focus.min(axis=0) + span / 2 + np.outer([-0.5, 0.5], sides)
        return [replace(self, close_up=limits), replace(self, limits=limits, remark=", close-up")]

    def draw(self, axes: Axes, panel: Panel, scale: ColourScale | None, width: float) -> None:
        """Draws a panel on this sheet. `width` is in inches. A site plan has no `scale`."""
        inches, is_plan = self.inches * width / self.inches[0], panel.values is None
        self._set_axes(axes, inches)
        contour_labels = []
        if scale and panel.values is not None:
            values = self.coloured.values(panel.values)
            contour_labels = paint(axes, self.coloured, values, scale)
            add_colour_bar(axes, scale, inches[1])
        group_names = self._draw_groups(axes, is_plan)
        overlay.draw_marks(axes, self._marks, self._places)
        is_named = np.ones(len(self._marks), dtype=bool)
        if self.close_up is not None:
            low, high = self.close_up
            is_named = np.any((self._places < low) | (self._places > high), axis=1)
            axes.add_patch(Rectangle(tuple(low), *(high - low), fill=False, ls="--", ec="0.2"))
        marks = list(compress(self._marks, is_named))
        names = overlay.name_marks(axes, marks, self._places[is_named], is_plan)
        axes.add_artist(overlay.Labels(axes, self._places, names + group_names + contour_labels))
        set_title(axes, panel.title, self.remark)

    @cached_property
    def _marks(self) -> list[Mark]:
        """The marks within the limits."""
        (low, high), axes = self.limits, self.view.axes
        return [m for m in self.all_marks if np.all((low <= m.at[axes]) & (m.at[axes] <= high))]

    @cached_property
    def _places(self) -> Array:
        """The coordinates of those marks on the map, of the shape (marks, 2)."""
        return np.reshape([mark.at[self.view.axes] for mark in self._marks], (-1, 2))

    def _draw_groups(self, axes: Axes, is_plan: bool) -> list[Text]:
        """Outlines the mesh and its groups, and returns the labels of the cell groups."""
        overlay.draw_outline(axes, self.whole, 1.0)
        overlay.draw_facet_groups(axes, self.facet_groups)
        # A group with the name of a mark, such as a well, gets no label, so that the name does not
        # appear twice.
        taken = {mark.name for mark in self._marks}
        groups = [("" if name in taken else name, mesh) for name, mesh in self.cell_groups]
        avoid = np.vstack([self._places, *(mesh.xy for _, mesh in self.facet_groups)])
        return overlay.draw_cell_groups(axes, groups, avoid, is_plan)

    def _set_axes(self, axes: Axes, inches: Array) -> None:
        """Sets the limits, the aspect ratio, the ticks and the labels of the two axes."""
        stretch = self.view.stretch
        axes.set(xlim=self.limits[:, 0], ylim=self.limits[:, 1], aspect=stretch[1] / stretch[0])
        axes.tick_params(labelsize=9)
        for i, axis in enumerate((axes.xaxis, axes.yaxis)):
            exaggeration = f" (exaggerated {stretch[i]:,.0f}x)" if stretch[i] > 1 else ""
            axis.set_label_text("xyz"[self.view.axes[i]] + exaggeration)
            set_ticks(axis, inches[i], is_vertical=bool(i))


def _place_of_cut(view: View) -> str:
    """Returns the end of the title that says where a solid is cut, or "" for a projection."""
    if view.cut_at is None:
        return ""
    # The position is rounded to about a thousandth of the solid's thickness.
    decimals = 3 - int(np.log10(np.ptp(view.points[:, view.across])))
    return f" at {'xyz'[view.across]} = {tick_texts([round(view.cut_at, decimals)])[0]}"
