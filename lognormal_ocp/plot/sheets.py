"""One view of a surface or a solid, on which panels are drawn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.text import Text

from lognormal_ocp.integrand import Array
from lognormal_ocp.plot import colouring, overlay
from lognormal_ocp.plot.basemap import Basemap, Group, Mark
from lognormal_ocp.plot.figures import in_full, set_title
from lognormal_ocp.plot.labels import Labels
from lognormal_ocp.plot.panels import Panel
from lognormal_ocp.plot.scales import Scale, set_ticks
from lognormal_ocp.plot.views import Flat, View

AREA, WIDEST, TALLEST = 17.0, 6.5, 6.0
"""Of a map, in inches."""
MARGIN = 0.025
"""Around the mesh, as a share of its longer side."""
CROWD, CLOSE = 4, 0.5
"""So many controlled wells and limits, within this share of the site's sides, get a close-up."""


@dataclass(frozen=True, eq=False)
class Sheet:
    view: View
    limits: Array
    """The lower left and the upper right corner."""
    whole: Flat
    coloured: Flat
    cell_groups: Sequence[tuple[str, Flat]]
    facet_groups: Sequence[tuple[str, Flat]]
    all_marks: Sequence[Mark]
    remark: str
    """Ends the title."""
    close_up: Array | None = None
    """The limits of another sheet, which names the marks within it in place of this one."""

    @classmethod
    def of(cls, basemap: Basemap, view: View) -> "Sheet":
        def flats(groups: Sequence[Group]) -> list[tuple[str, Flat]]:
            return [(group.name, view.flat(group.simplices)) for group in groups]

        limits = view.box + np.outer([-1, 1], MARGIN * view.sides.max() / view.stretch)
        whole = view.flat(basemap.cells)
        parts = [each for each in basemap.cell_groups if len(each.simplices) < len(basemap.cells)]
        groups = flats(parts), flats(basemap.facet_groups)
        return cls(view, limits, whole, whole, *groups, basemap.marks, _place_of_cut(view))

    @property
    def inches(self) -> Array:
        """The width and the height that suit it."""
        sides = np.ptp(self.limits, axis=0) * self.view.stretch
        return np.asarray(sides * min((AREA / sides.prod()) ** 0.5, *(WIDEST, TALLEST) / sides))

    def with_close_up(self) -> list["Sheet"]:
        """Itself; or if the marks crowd together, an overview and a close-up."""
        named = self._places[[mark.is_focus for mark in self._marks]]
        if len(named) < CROWD:
            return [self]
        spread, stretch = np.ptp(named, axis=0), self.view.stretch
        if not 0 < np.max(spread / np.ptp(self.limits, axis=0)) < CLOSE:
            return [self]
        # With room for the names, and never a narrow strip.
        sides = 1.8 * np.maximum(spread, 0.8 * np.max(spread * stretch) / stretch)
        limits = named.min(axis=0) + spread / 2 + np.outer([-0.5, 0.5], sides)
        return [replace(self, close_up=limits), replace(self, limits=limits, remark=", close-up")]

    def draw(self, axes: Axes, panel: Panel, scale: Scale | None, width: float) -> None:
        inches, is_plan = self.inches * width / self.inches[0], panel.values is None
        self._set_axes(axes, inches)
        contour_labels: list[Text] = []
        if scale and panel.values is not None:
            values = self.coloured.values(panel.values)
            contour_labels = colouring.paint(axes, self.coloured, values, scale)
            colouring.add_colour_bar(axes, scale, inches[1])
        group_names = self._draw_groups(axes, is_plan)
        overlay.draw_marks(axes, self._marks, self._places)
        own = np.ones(len(self._marks), dtype=bool)
        if self.close_up is not None:
            own = np.any((self._places < self.close_up[0]) | (self._places > self.close_up[1]), 1)
            corner, sides = tuple(self.close_up[0]), np.ptp(self.close_up, axis=0)
            axes.add_patch(Rectangle(corner, sides[0], sides[1], fill=False, ls="--", ec="0.2"))
        marks = list(compress(self._marks, own))
        names = overlay.name_marks(axes, marks, self._places[own], is_plan)
        axes.add_artist(Labels(axes, self._places, [*names, *group_names, *contour_labels]))
        set_title(axes, panel.title, self.remark)

    @cached_property
    def _marks(self) -> list[Mark]:
        (low, high), axes = self.limits, self.view.axes
        return [m for m in self.all_marks if np.all((low <= m.at[axes]) & (m.at[axes] <= high))]

    @cached_property
    def _places(self) -> Array:
        return np.reshape([mark.at[self.view.axes] for mark in self._marks], (-1, 2))

    def _draw_groups(self, axes: Axes, is_plan: bool) -> list[Text]:
        overlay.draw_outline(axes, self.whole, 1.0)
        overlay.draw_facet_groups(axes, self.facet_groups)
        wells = {mark.name for mark in self._marks}  # one named like its group is named once
        groups = [("" if name in wells else name, flat) for name, flat in self.cell_groups]
        avoid = np.vstack([self._places, *(flat.xy for _, flat in self.facet_groups)])
        return overlay.draw_cell_groups(axes, groups, avoid, is_plan)

    def _set_axes(self, axes: Axes, inches: Array) -> None:
        stretch = self.view.stretch
        axes.set(xlim=self.limits[:, 0], ylim=self.limits[:, 1], aspect=stretch[1] / stretch[0])
        axes.tick_params(labelsize=9)
        for i, axis in enumerate((axes.xaxis, axes.yaxis)):
            exaggeration = f" (exaggerated {stretch[i]:,.0f}x)" if stretch[i] > 1 else ""
            axis.set_label_text("xyz"[self.view.axes[i]] + exaggeration)
            set_ticks(axis, inches[i], is_upright=bool(i))


def _place_of_cut(view: View) -> str:
    if view.level is None:
        return ""
    decimals = 3 - int(np.log10(np.ptp(view.points[:, view.across])))
    return f" at {'xyz'[view.across]} = {in_full([round(view.level, decimals)])[0]}"
