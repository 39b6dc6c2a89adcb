"""A mesh as it lies on the paper: a surface seen from above, or a plane cut through a solid."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from matplotlib.tri import Triangulation

from lognormal_ocp.integrand import Array, Flags, Integers

THIN = 0.2
"""A solid with a smaller ratio of thickness to length gets a section too."""
FLATTEST, EXAGGERATED = 1 / 8, 0.45
"""A view with a smaller ratio of its sides than the first is stretched up to the second."""
NUDGE = 1e-7
"""Of the thickness. A plane through vertices would leave triangles without area."""


@dataclass(frozen=True)
class Flat:
    """Triangles or segments on the paper. Each vertex lies between two points of the mesh."""

    xy: Array
    simplices: Integers
    ends: Integers
    shares: Array

    def values(self, at_points: Array) -> Array:
        first, second = at_points[self.ends.T]
        return np.asarray(first + self.shares * (second - first))

    @property
    def corners(self) -> Array:
        return self.xy[self.simplices]

    @cached_property
    def triangulation(self) -> Triangulation:
        return Triangulation(self.xy[:, 0], self.xy[:, 1], self.simplices)

    @cached_property
    def outline(self) -> Array:
        """The segments that belong to one triangle only."""
        start, end = self._edges
        keys = np.minimum(start, end) * len(self.xy) + np.maximum(start, end)
        keys, counts = np.unique(keys, return_counts=True)
        return self.xy.take(np.column_stack(np.divmod(keys[counts == 1], len(self.xy))), axis=0)

    @cached_property
    def is_folded(self) -> bool:
        """Whether triangles hide each other, as those of a sphere do."""
        start, end = self._edges
        return bool(np.any(np.diff(np.sort(start * len(self.xy) + end)) == 0))

    @property
    def is_edge_on(self) -> bool:
        """Whether a triangle stands upright on the paper, so that it cannot be seen."""
        sizes = np.ptp(self.corners, axis=1).max(axis=1)
        return bool(np.any(np.abs(self._signed_areas) <= 1e-6 * sizes**2))

    @property
    def _signed_areas(self) -> Array:
        corners = self.corners
        (ax, ay), (bx, by) = (corners[:, 1:] - corners[:, :1]).transpose(1, 2, 0)
        return np.asarray((ax * by - ay * bx) / 2)

    @cached_property
    def _edges(self) -> tuple[Integers, Integers]:
        """Where they start and end, anticlockwise about each triangle."""
        turned = np.where(self._signed_areas[:, None] < 0, self.simplices[:, ::-1], self.simplices)
        return turned.ravel(), np.roll(turned, 1, axis=1).ravel()


@dataclass(frozen=True, eq=False)
class View:
    points: Array
    across: int
    """The axis along which one looks."""
    level: float | None = None
    """Where on that axis a solid is cut."""

    @property
    def axes(self) -> list[int]:
        return [axis for axis in range(3) if axis != self.across]

    @cached_property
    def box(self) -> Array:
        """The lower left and the upper right corner."""
        return np.array([self.points.min(axis=0), self.points.max(axis=0)])[:, self.axes]

    @property
    def stretch(self) -> Array:
        """The round factors by which the two axes are exaggerated."""
        sides = np.ptp(self.box, axis=0)
        ratios = sides / sides.max()
        factors = np.outer(10.0 ** np.arange(12), [1, 2, 5]).ravel()
        fitting = factors[np.searchsorted(factors, EXAGGERATED / ratios, side="right") - 1]
        return np.where(ratios < FLATTEST, fitting, 1)

    @property
    def sides(self) -> Array:
        """The width and the height on the paper, up to a common factor."""
        return np.asarray(np.ptp(self.box, axis=0) * self.stretch)

    def through(self, simplices: Integers) -> "View":
        """A cut that meets these: the present one, or else one at or near their middle."""
        heights = self.points[simplices, self.across]
        low, high, centres = heights.min(axis=1), heights.max(axis=1), heights.mean(axis=1)
        middle = (low.min() + high.max()) / 2
        for level in [middle] if self.level is None else [self.level, middle]:
            if np.any((low < level + self._nudge) & (level + self._nudge < high)):
                return replace(self, level=level)
        return replace(self, level=centres[np.abs(centres - middle).argmin()])

    def flat(self, simplices: Integers) -> Flat:
        return self.projected(simplices) if self.level is None else self._cut(simplices, self.level)

    def projected(self, simplices: Integers) -> Flat:
        """The farthest come first, so that nearer ones are painted over them."""
        depths = self.points[simplices, self.across].sum(axis=1)
        used, numbers = np.unique(simplices[np.argsort(depths, stable=True)], return_inverse=True)
        xy, ends = self.points[used][:, self.axes], np.column_stack([used, used])
        return Flat(xy, numbers.reshape(simplices.shape), ends, np.zeros(len(used)))

    @cached_property
    def _nudge(self) -> float:
        return NUDGE * float(np.ptp(self.points[:, self.across]))

    def _cut(self, simplices: Integers, level: float) -> Flat:
        along = self.points[:, self.across]
        heights = along - level - self._nudge
        edges = _crossed_edges(simplices, heights > 0).astype(np.int64)
        keys, numbers = np.unique(edges.min(2) * len(along) + edges.max(2), return_inverse=True)
        a, b = np.divmod(keys, len(along))
        shares = heights[a] / (heights[a] - heights[b])
        xy = self.points[a] + shares[:, None] * (self.points[b] - self.points[a])
        return Flat(xy[:, self.axes], numbers.reshape(edges.shape[:2]), np.c_[a, b], shares)


def views_of(points: Array, cells: Integers) -> list[View]:
    """A plan; and for a thin solid, a section along its length."""
    extents, across = np.ptp(points, axis=0), thinnest_axis(points)
    if cells.shape[1] < 4:
        return [View(points, across)]
    middle = next(axis for axis in (1, 0, 2) if axis not in (across, extents.argmax()))
    directions = [across, middle] if extents[across] < THIN * extents[middle] else [across]
    return [View(points, axis).through(cells) for axis in directions]


def thinnest_axis(points: Array) -> int:
    """Of several alike, the last."""
    extents = np.ptp(points, axis=0)
    return 2 - int(np.round(extents[::-1] / extents.max(), 6).argmin())


def _crossed_edges(simplices: Integers, is_above: Flags) -> Integers:
    """A plane cuts tetrahedra in triangles, and triangles in segments: each vertex's edge."""
    size, above = simplices.shape[1], is_above[simplices]
    cut = simplices[above.any(axis=1) & ~above.all(axis=1)]
    edges = cut[:, list(combinations(range(size), 2))]
    crosses = is_above[edges[..., 0]] != is_above[edges[..., 1]]
    crossed = np.take_along_axis(edges, np.argsort(~crosses, stable=True)[..., None], axis=1)
    # With four crossings, the first and the last edge in this order are opposite corners.
    return np.concatenate([crossed[:, : size - 1], crossed[crosses.sum(axis=1) == 4, 1:size]])
