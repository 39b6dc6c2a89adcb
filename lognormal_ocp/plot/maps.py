"""Maps of fields, and site plans: how their panels are put together."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import batched

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.plot import profiles
from lognormal_ocp.plot.basemap import Basemap
from lognormal_ocp.plot.figures import MOST_PANELS, Picture
from lognormal_ocp.plot.panels import CONTROL, PLAN, Panel
from lognormal_ocp.plot.scales import Scale
from lognormal_ocp.plot.sheets import Sheet
from lognormal_ocp.plot.views import View, thinnest_axis, views_of

PROFILE = 3.6, 2.8
"""The width and the height of a graph, in inches as all sizes here."""
PLAN_ZOOM = 1.35
"""A site plan on its own is larger, as it has more to say in words."""
FRAME = 1.9, 0.9
"""The width and the height that the axes, the title and the colour bar add."""
LEGEND_ENTRY = 1.5, 0.25
DPI = 150


class Atlas:
    """Draws any number of maps of one mesh, which is cut and outlined only once."""

    def __init__(self, basemap: Basemap) -> None:
        self._basemap = basemap

    def figure(
        self, panels: Sequence[Panel], what: str = "panels; problem.write saves all fields"
    ) -> Figure:
        shown = [
            each
            for i, each in enumerate(panels)
            if i < MOST_PANELS or each.title in (CONTROL, PLAN)
        ]
        places = [(panel, sheet) for panel in shown for sheet in self._sheets_for(panel)]
        zoom = PLAN_ZOOM if len(places) == 1 and shown[0].values is None else 1
        sizes = [zoom * np.array(sheet.inches if sheet else PROFILE) for _, sheet in places]
        figure, all_axes = _grid(sizes)
        for axes, (panel, sheet), size in zip(all_axes, places, sizes, strict=True):
            self._draw(axes, panel, sheet, size[0])
        if len(shown) < len(panels):
            figure.suptitle(f"{len(shown)} of {len(panels)} {what}")
        add_legend(figure)
        return figure

    def draw(self, axes: Axes, panel: Panel) -> None:
        """One panel, without a legend, in a figure of the caller's."""
        sheets = self._sheets_for(panel)
        sheet = sheets[-1] if panel.values is None else sheets[0]  # the one that names the marks
        self._draw(axes, panel, sheet, axes.bbox.width / axes.figure.dpi)

    def _draw(self, axes: Axes, panel: Panel, sheet: Sheet | None, inches: float) -> None:
        if sheet:
            sheet.draw(axes, panel, self._scale(panel), inches)
        else:
            profiles.draw(axes, self._basemap, panel, inches)

    def _scale(self, panel: Panel) -> Scale | None:
        """A plan and its section share one."""
        if panel.values is None:
            return None
        seen = [sheet.coloured.values(panel.values) for sheet in self._sheets_for(panel) if sheet]
        return Scale.of(panel, np.concatenate(seen))

    def _sheets_for(self, panel: Panel) -> Sequence[Sheet | None]:
        if self._basemap.dimension == 1:
            return [None]
        if panel.values is None:
            return self._sheets[0].with_close_up()
        plan, *sections = self._control_sheets if panel.of_control else self._sheets
        return [*(plan.with_close_up() if panel.kind == "probability" else [plan]), *sections]

    @cached_property
    def _sheets(self) -> list[Sheet]:
        basemap = self._basemap
        return [Sheet.of(basemap, view) for view in views_of(basemap.points, basemap.cells)]

    @cached_property
    def _control_sheets(self) -> list[Sheet]:
        basemap, acts_on = self._basemap, self._basemap.acts_on
        if acts_on is None:
            return self._sheets
        sheets = self._sheets
        if basemap.dimension == 3:
            if face_on := _face_on(basemap, acts_on):
                return [face_on]
            sheets = [Sheet.of(basemap, each.view.through(acts_on)) for each in sheets]
        return [replace(each, coloured=each.view.flat(acts_on)) for each in sheets]


def _face_on(basemap: Basemap, simplices: Integers) -> Sheet | None:
    """Faces of a solid as seen from outside, if all of them can be seen at once."""
    if simplices.shape[1] != 3:
        return None
    across = thinnest_axis(basemap.points[simplices.ravel()])
    view = View(basemap.points, across).through(basemap.cells)
    faces = view.projected(simplices)
    if faces.is_folded or faces.is_edge_on:
        return None
    return replace(Sheet.of(basemap, view), coloured=faces, remark=f", seen along {'xyz'[across]}")


def _grid(sizes: Sequence[Array]) -> tuple[Figure, list[Axes]]:
    """Wide maps are stacked, as on a page; others stand in pairs."""
    are_wide = all(width > 1.6 * height for width, height in sizes)
    columns = 1 if are_wide and len(sizes) <= 3 else 2 if len(sizes) <= 8 else 4
    columns = min(columns, len(sizes))
    heights = [max(size[1] for size in row) for row in batched(sizes, columns)]
    widths = [max(size[0] for size in sizes[column::columns]) for column in range(columns)]
    inches = sum(widths) + columns * FRAME[0], sum(heights) + len(heights) * FRAME[1]
    figure = Picture(inches, dpi=DPI, layout="compressed")
    cells = figure.add_gridspec(len(heights), columns, height_ratios=heights, width_ratios=widths)
    return figure, [figure.add_subplot(cells[number]) for number in range(len(sizes))]


def add_legend(figure: Figure) -> None:
    """One for all panels. Names are kept as ids, since a label may not start with "_"."""
    keys = {
        name: artist
        for axes in figure.axes
        for artist in (*axes.collections, *reversed(axes.lines))
        if (name := artist.get_gid())
    }
    if keys:
        rows = math.ceil(len(keys) / (figure.get_figwidth() // LEGEND_ENTRY[0]))
        figure.set_figheight(figure.get_figheight() + rows * LEGEND_ENTRY[1])
        legend = figure.legend(
            list(keys.values()),
            [" "] * len(keys),
            loc="outside lower center",
            ncols=math.ceil(len(keys) / rows),
            frameon=False,
            fontsize=9,
        )
        for text, name in zip(legend.get_texts(), keys, strict=True):
            text.set(text=name, parse_math=False)
