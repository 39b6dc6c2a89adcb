"""Turns a mesh into a planar one that can be drawn, by a projection or by a plane cut.

A surface is projected along one coordinate axis. A solid is cut by a plane normal to one, which
intersects its tetrahedra in triangles, and its facets in segments. `sheets.py` draws the result.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from matplotlib.tri import Triangulation

from lognormal_ocp.integrand import Array, Flags, Integers

THIN_SOLID_RATIO = 0.2
"""A solid whose ratio of thickness to width is below this gets a section as well as a plan view."""
MIN_SIDE_RATIO = 1 / 8
"""A view with a smaller ratio of its short to its long side is stretched along the short one."""
STRETCHED_SIDE_RATIO = 0.45
"""The stretch is the largest round factor that does not take the ratio above this."""
CUT_OFFSET = 1e-7
"""A cut is moved by this share of the thickness, as one through vertices gives empty triangles."""


@dataclass(frozen=True)
class PlanarMesh:
    """A mesh of triangles or of segments in the plane of a map.

    Each vertex lies on the line between two points of the original mesh, so that fields can be
    interpolated to it. In a projection these two points are the same.
    """

    xy: Array
    """The coordinates of the vertices, of the shape (n, 2)."""
    simplices: Integers
    """The vertex numbers of each triangle or segment."""
    ends: Integers
    """For each vertex, the numbers of the two original points between which it lies."""
    shares: Array
    """For each vertex, its position between them, from 0 at the first to 1 at the second."""

    def values(self, at_points: Array) -> Array:
        """Interpolates values at the points of the original mesh to the vertices."""
        first, second = at_points[self.ends.T]
        return np.asarray(first + self.shares * (second - first))

    @property
    def corners(self) -> Array:
        """The coordinates of each simplex's vertices, of the shape (simplices, 2 or 3, 2)."""
        return self.xy[self.simplices]

    @cached_property
    def triangulation(self) -> Triangulation:
        return Triangulation(self.xy[:, 0], self.xy[:, 1], self.simplices)

    @cached_property
    def outline(self) -> Array:
        """The boundary edges, which belong to one triangle only, in the shape (edges, 2, 2)."""
        start, end = self._edges
        # One integer encodes both vertices of an edge, and `divmod` decodes it.
        keys = np.minimum(start, end) * len(self.xy) + np.maximum(start, end)
        keys, counts = np.unique(keys, return_counts=True)
        return self.xy.take(np.column_stack(np.divmod(keys[counts == 1], len(self.xy))), axis=0)

    @cached_property
    def is_folded(self) -> bool:
        """Whether triangles overlap, as those of a projected sphere do.

        Two triangles then lie on the same side of an edge, and so traverse it in the same
        direction.
        """
        start, end = self._edges
        return bool(np.any(np.diff(np.sort(start * len(self.xy) + end)) == 0))

    @property
    def is_edge_on(self) -> bool:
        """Whether some triangle is seen edge-on, and so has almost no area in the plane."""
        sizes = np.ptp(self.corners, axis=1).max(axis=1)
        return bool(np.any(np.abs(self._signed_areas) <= 1e-6 * sizes**2))

    @property
    def _signed_areas(self) -> Array:
        """The area of each triangle, which is negative if its vertices run clockwise."""
        corners = self.corners
        (ax, ay), (bx, by) = (corners[:, 1:] - corners[:, :1]).transpose(1, 2, 0)
        return np.asarray((ax * by - ay * bx) / 2)

    @cached_property
    def _edges(self) -> tuple[Integers, Integers]:
        """The start and the end vertex of each edge, going clockwise around each triangle."""
        is_clockwise = self._signed_areas[:, None] < 0
        anticlockwise = np.where(is_clockwise, self.simplices[:, ::-1], self.simplices)
        return anticlockwise.ravel(), np.roll(anticlockwise, 1, axis=1).ravel()


@dataclass(frozen=True, eq=False)
class View:
    """A direction from which a mesh is seen, and for a solid the plane at which it is cut."""

    points: Array
    """The points of the mesh, of the shape (n, 3)."""
    across: int
    """The number of the axis along which the viewer looks."""
    cut_at: float | None = None
    """The coordinate on that axis at which a solid is cut, or None for a projection."""

    @property
    def axes(self) -> list[int]:
        """The numbers of the two axes that the map shows."""
        return [axis for axis in range(3) if axis != self.across]

    @cached_property
    def box(self) -> Array:
        """The lower left and the upper right corner of the projected mesh, as two rows."""
        return np.array([self.points.min(axis=0), self.points.max(axis=0)])[:, self.axes]

    @property
    def stretch(self) -> Array:
        """The round factors by which the two axes are exaggerated."""
        sides = np.ptp(self.box, axis=0)
        ratios = sides / sides.max()
        # The round factors are 1, 2, 5, 10, 20 and so on.
        factors = np.outer(10.0 ** np.arange(12), [1, 2, 5]).ravel()
        fitting = factors[np.searchsorted(factors, STRETCHED_SIDE_RATIO / ratios, side="right") - 1]
        return np.where(ratios < MIN_SIDE_RATIO, fitting, 1)

    def through(self, simplices: Integers) -> "View":
        """Returns a view whose cut meets these simplices.

        It keeps the present cut if that does, and otherwise cuts at or near their middle.
        """
        heights = self.points[simplices, self.across]
        low, high, centres = heights.min(axis=1), heights.max(axis=1), heights.mean(axis=1)
        middle = (low.min() + high.max()) / 2
        for height in [middle] if self.cut_at is None else [self.cut_at, middle]:
            if np.any((low < height + self._offset) & (height + self._offset < high)):
                return replace(self, cut_at=height)
        return replace(self, cut_at=centres[np.abs(centres - middle).argmin()])

    def flat(self, cells: Integers) -> PlanarMesh:
        """Returns simplices, which may be cells or facets, as this view cuts or projects them."""
        return self.projected(cells) if self.cut_at is None else self._cut(cells, self.cut_at)

    def projected(self, simplices: Integers) -> PlanarMesh:
        """Projects the simplices, the farthest first, so that nearer ones are painted on top."""
        depths = self.points[simplices, self.across].sum(axis=1)
        used, numbers = np.unique(simplices[np.argsort(depths, stable=True)], return_inverse=True)
        xy, ends = self.points[used][:, self.axes], np.column_stack([used, used])
        return PlanarMesh(xy, numbers.reshape(simplices.shape), ends, np.zeros(len(used)))

    @cached_property
    def _offset(self) -> float:
        """The small distance by which a cut is moved off `cut_at`; see `CUT_OFFSET`."""
        return CUT_OFFSET * float(np.ptp(self.points[:, self.across]))

    def _cut(self, simplices: Integers, cut_at: float) -> PlanarMesh:
        """Returns the intersection of the simplices with the plane of the cut."""
        along = self.points[:, self.across]
        heights = along - cut_at - self._offset
        edges = _crossed_edges(simplices, heights > 0).astype(np.int64)
        # Each crossed edge gives one vertex, which all simplices around that edge share. One
        # integer encodes both ends of an edge.
        keys, numbers = np.unique(edges.min(2) * len(along) + edges.max(2), return_inverse=True)
        a, b = np.divmod(keys, len(along))
        shares = heights[a] / (heights[a] - heights[b])
        xy = self.points[a] + shares[:, None] * (self.points[b] - self.points[a])
        return PlanarMesh(xy[:, self.axes], numbers.reshape(edges.shape[:2]), np.c_[a, b], shares)


def views_of(points: Array, cells: Integers) -> list[View]:
    """Returns a plan view of the mesh, and for a thin solid also a section along its length."""
    extents, across = np.ptp(points, axis=0), thinnest_axis(points)
    # Only the cells of a solid, which are tetrahedra, have four vertices.
    if cells.shape[1] < 4:
        return [View(points, across)]
    # The section looks along the axis that is neither the thinnest nor the longest, y in a tie.
    sideways = next(axis for axis in (1, 0, 2) if axis not in (across, extents.argmax()))
    is_thin = extents[across] < THIN_SOLID_RATIO * extents[sideways]
    directions = [across, sideways] if is_thin else [across]
    return [View(points, axis).through(cells) for axis in directions]


def thinnest_axis(points: Array) -> int:
    """Returns the axis along which the points extend least. In a tie it is the last one."""
    extents = np.ptp(points, axis=0)
    # Reversing the axes makes `argmin` find the last one. Extents that agree to 6 digits are tied.
    return 2 - int(np.round(extents[::-1] / extents.max(), 6).argmin())


def _crossed_edges(simplices: Integers, is_above: Flags) -> Integers:
    """Returns the pieces in which a plane cuts the simplices, given which points lie above it.

    Tetrahedra are cut in triangles, and triangles in segments. Each vertex of a piece is given by
    the two ends of the edge on which it lies, so the shape is (pieces, vertices, 2).
    """
    corners, above = simplices.shape[1], is_above[simplices]
    cut = simplices[above.any(axis=1) & ~above.all(axis=1)]
    edges = cut[:, list(combinations(range(corners), 2))]
    crosses = is_above[edges[..., 0]] != is_above[edges[..., 1]]
    crossed = np.take_along_axis(edges, np.argsort(~crosses, stable=True)[..., None], axis=1)
    # Four crossings form a quadrilateral, which is split into two triangles. In this order of the
    # edges, the first and the last crossing are opposite corners.
    return np.concatenate([crossed[:, : corners - 1], crossed[crosses.sum(axis=1) == 4, 1:corners]])
