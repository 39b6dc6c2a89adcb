"""Places the texts on a map so that they overlap neither each other nor the markers.

The size of a text is known only when the figure is rendered. So `sheets.py` and `profiles.py` add
an invisible artist, `Labels`, which moves or hides the texts just before they are drawn.
"""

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
"""A white outline that keeps a text legible over colours and lines."""
MARK_SIZE = 8
"""The diameter of a marker, in typographic points."""
LABEL_DIRECTIONS = [(1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1)]
"""The directions from its point in which a label is tried, in the order of preference."""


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
                text.xyann = tuple(np.multiply((x, y), MARK_SIZE * (0.6 if x and y else 0.75)))
                text.set(ha=["center", "left", "right"][x], va=["center", "bottom", "top"][y])
            box = text.get_window_extent(renderer)
            is_inside = self._map.bbox.count_contains(box.corners()) == 4
            if is_inside and not box.count_overlaps(taken):
                return box.padded(1)
        return None
