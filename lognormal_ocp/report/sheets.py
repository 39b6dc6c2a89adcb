"""One view of a surface or a solid, on which panels are drawn."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Text

from lognormal_ocp.basemap import Basemap, Group
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.report import colouring, overlay
from lognormal_ocp.report.figures import in_full, set_title
from lognormal_ocp.report.labels import Labels
from lognormal_ocp.report.panels import Panel
from lognormal_ocp.report.scales import Scale, set_ticks
from lognormal_ocp.report.views import Flat, View

AREA, WIDEST, TALLEST = 17.0, 6.5, 6.0
"""Of a map, in inches."""
MARGIN = 0.025
"""Around the mesh, as a share of its longer side."""


class Sheet:
    """Only the simplices `coloured` get colour; by default all. They are cut, or `is_projected`."""

    def __init__(
        self,
        basemap: Basemap,
        view: View,
        coloured: Integers | None = None,
        is_projected: bool = False,
    ) -> None:
        self.view, self._is_projected = view, is_projected
        self._whole = self._coloured = view.flat(basemap.cells)
        if coloured is not None:
            self._coloured = view.projected(coloured) if is_projected else view.flat(coloured)
        parts = [g for g in basemap.cell_groups if len(g.simplices) < len(basemap.cells)]
        self._cell_groups, self._facet_groups = (
            self._flats(parts),
            self._flats(basemap.facet_groups),
        )
        margins = MARGIN * view.sides.max() / view.stretch
        low, high = self._limits = view.box + np.outer([-1, 1], margins)
        self._marks = [
            mark
            for mark in basemap.marks
            if np.all((low <= mark.at[view.axes]) & (mark.at[view.axes] <= high))
        ]

    @property
    def inches(self) -> Array:
        """The width and the height that suit it."""
        sides = np.ptp(self._limits, axis=0) * self.view.stretch
        return np.asarray(sides * min((AREA / sides.prod()) ** 0.5, *(WIDEST, TALLEST) / sides))

    def seen(self, values: Array) -> Array:
        return self._coloured.values(values)

    def draw(self, axes: Axes, panel: Panel, scale: Scale | None, width: float) -> None:
        inches = self.inches * width / self.inches[0]
        self._set_axes(axes, inches)
        contour_labels: list[Text] = []
        if scale and panel.values is not None:
            contour_labels = colouring.paint(axes, self._coloured, self.seen(panel.values), scale)
            colouring.add_colour_bar(axes, scale, inches[1])
        places = np.reshape([mark.at[self.view.axes] for mark in self._marks], (-1, 2))
        group_names = self._draw_groups(axes, places)
        names = overlay.draw_marks(axes, self._marks, places, is_plan=panel.values is None)
        axes.add_artist(Labels(axes, places, [*names, *group_names, *contour_labels]))
        set_title(axes, panel.title, self._remark())

    def _draw_groups(self, axes: Axes, places: Array) -> list[Text]:
        overlay.draw_outline(axes, self._whole, 1.0)
        overlay.draw_facet_groups(axes, self._facet_groups)
        wells = {mark.name for mark in self._marks}  # one named like its group is named once
        groups = [("" if name in wells else name, flat) for name, flat in self._cell_groups]
        avoid = np.vstack([places, *(flat.xy for _, flat in self._facet_groups)])
        return overlay.draw_cell_groups(axes, groups, avoid)

    def _flats(self, groups: Sequence[Group]) -> list[tuple[str, Flat]]:
        return [(group.name, self.view.flat(group.simplices)) for group in groups]

    def _set_axes(self, axes: Axes, inches: Array) -> None:
        stretch = self.view.stretch
        axes.set(xlim=self._limits[:, 0], ylim=self._limits[:, 1], aspect=stretch[1] / stretch[0])
        axes.tick_params(labelsize=9)
        for i, axis in enumerate((axes.xaxis, axes.yaxis)):
            exaggeration = f" (exaggerated {stretch[i]:,.0f}x)" if stretch[i] > 1 else ""
            axis.set_label_text("xyz"[self.view.axes[i]] + exaggeration)
            set_ticks(axis, inches[i], is_upright=bool(i))

    def _remark(self) -> str:
        view, axis = self.view, "xyz"[self.view.across]
        if view.level is None:
            return ""
        if self._is_projected:
            return f", seen along {axis}"
        decimals = 3 - int(np.log10(np.ptp(view.points[:, view.across])))
        return f" at {axis} = {in_full([round(view.level, decimals)])[0]}"
