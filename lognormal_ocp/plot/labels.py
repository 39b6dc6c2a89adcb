"""Names on a map, which keep clear of each other and of the marks."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.patheffects import AbstractPathEffect, withStroke
from matplotlib.text import Annotation, Text
from matplotlib.transforms import Bbox

from lognormal_ocp.integrand import Array

HALO: list[AbstractPathEffect] = [withStroke(linewidth=2, foreground="white", alpha=0.8)]
MARK_SIZE = 8
"""In points."""
AROUND = [(1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1)]
"""The sides of its point on which a label is tried."""


class Labels(Artist):
    """Places texts at the time of drawing, when their sizes are known, and hides those that find
    no room. The earlier ones have the first choice. An annotation may move about its point.
    """

    zorder = 2.9  # just before the texts

    def __init__(self, axes: Axes, marks: Array, texts: Sequence[Text]) -> None:
        super().__init__()
        self._map, self._marks, self._texts = axes, marks, texts
        for each in (self, *texts):
            each.set_in_layout(False)
        for text in texts:
            text.set_zorder(5)

    def draw(self, renderer: RendererBase) -> None:
        radius = renderer.points_to_pixels(MARK_SIZE / 2)
        centres = self._map.transData.transform(self._marks)
        taken = [Bbox([centre - radius, centre + radius]) for centre in centres]
        for text in self._texts:
            text.set_visible(True)
            box = self._room_for(text, taken, renderer)
            text.set_visible(box is not None)
            taken += [] if box is None else [box]

    def _room_for(self, text: Text, taken: list[Bbox], renderer: RendererBase) -> Bbox | None:
        for x, y in [(0, 0), *AROUND] if isinstance(text, Annotation) else [(0, 0)]:
            if isinstance(text, Annotation):
                text.xyann = tuple(np.multiply((x, y), MARK_SIZE * (0.6 if x and y else 0.75)))
                text.set(ha=["center", "left", "right"][x], va=["center", "bottom", "top"][y])
            box = text.get_window_extent(renderer)
            is_inside = self._map.bbox.count_contains(box.corners()) == 4
            if is_inside and not box.count_overlaps(taken):
                return box.padded(1)
        return None
