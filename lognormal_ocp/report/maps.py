"""Maps of fields, and site plans: how their panels are put together."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import batched

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lognormal_ocp.basemap import Basemap
from lognormal_ocp.integrand import Array
from lognormal_ocp.report import profiles
from lognormal_ocp.report.figures import MOST_PANELS, Picture
from lognormal_ocp.report.panels import CONTROL, Panel
from lognormal_ocp.report.scales import Scale
from lognormal_ocp.report.sheets import Sheet
from lognormal_ocp.report.views import View, level_in, thinnest_axis, views_of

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
        shown = [each for i, each in enumerate(panels) if i < MOST_PANELS or each.title == CONTROL]
        places = [(panel, sheet) for panel in shown for sheet in self._sheets_for(panel)]
        zoom = PLAN_ZOOM if all(each.values is None for each in shown) else 1
        sizes = [zoom * np.array(sheet.inches if sheet else PROFILE) for _, sheet in places]
        figure, all_axes = _grid(sizes)
        for axes, (panel, sheet), size in zip(all_axes, places, sizes, strict=True):
            self._draw(axes, panel, sheet, size[0])
        if len(shown) < len(panels):
            figure.suptitle(f"{len(shown)} of {len(panels)} {what}")
        _add_legend(figure)
        return figure

    def draw(self, axes: Axes, panel: Panel) -> None:
        """One panel, without a legend, in a figure of the caller's."""
        self._draw(axes, panel, self._sheets_for(panel)[0], axes.bbox.width / axes.figure.dpi)

    def _draw(self, axes: Axes, panel: Panel, sheet: Sheet | None, inches: float) -> None:
        if sheet:
            sheet.draw(axes, panel, self._scale(panel), inches)
        else:
            profiles.draw(axes, self._basemap, panel, inches)

    def _scale(self, panel: Panel) -> Scale | None:
        """A plan and its section share one."""
        if panel.values is None:
            return None
        seen = [sheet.seen(panel.values) for sheet in self._sheets_for(panel) if sheet]
        return Scale.of(panel, np.concatenate(seen))

    def _sheets_for(self, panel: Panel) -> Sequence[Sheet | None]:
        if self._basemap.dimension == 1:
            return [None]
        if panel.values is None:
            return self._sheets[:1]
        return self._control_sheets if panel.of_control else self._sheets

    @cached_property
    def _sheets(self) -> list[Sheet]:
        basemap = self._basemap
        return [Sheet(basemap, view) for view in views_of(basemap.points, basemap.cells)]

    @cached_property
    def _control_sheets(self) -> list[Sheet]:
        """A solid is cut where the control acts. Faces are seen from outside, if they can be."""
        basemap, points, acts_on = self._basemap, self._basemap.points, self._basemap.acts_on
        if acts_on is None:
            return self._sheets
        views = [sheet.view for sheet in self._sheets]
        if basemap.dimension == 3 and acts_on.shape[1] == 3:
            across = thinnest_axis(points[acts_on.ravel()])
            face_on = View(points, across, level_in(points[basemap.cells, across]))
            faces = face_on.projected(acts_on)
            if not (faces.is_folded or faces.is_edge_on):
                return [Sheet(basemap, face_on, acts_on, is_projected=True)]
        if basemap.dimension == 3:
            levels = (level_in(points[acts_on, view.across], view.level) for view in views)
            views = [View(points, v.across, level) for v, level in zip(views, levels, strict=True)]
        return [Sheet(basemap, view, acts_on) for view in views]


def _grid(sizes: Sequence[Array]) -> tuple[Figure, list[Axes]]:
    """Wide maps are stacked, as on a page; others stand in pairs."""
    width, height = np.max(sizes, axis=0)
    columns = 1 if width > 1.6 * height and len(sizes) <= 3 else 2 if len(sizes) <= 8 else 4
    columns = min(columns, len(sizes))
    rows = [max(size[1] for size in row) for row in batched(sizes, columns)]
    inches = columns * (width + FRAME[0]), sum(rows) + len(rows) * FRAME[1]
    figure = Picture(inches, dpi=DPI, layout="compressed")
    cells = figure.add_gridspec(len(rows), columns, height_ratios=rows)
    return figure, [figure.add_subplot(cells[number]) for number in range(len(sizes))]


def _add_legend(figure: Figure) -> None:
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
