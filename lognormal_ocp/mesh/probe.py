"""Finds the cells that contain given points, at any scale of the coordinates.

Wells, point quantities and measurements are located in this way. All tolerances are relative, so
the search works for a mesh in micrometres as for one in map coordinates. Bounding boxes give the
candidate cells. Newton's method then inverts each candidate's map from the reference cell, and the
cell contains the point if the result lies in the reference cell.
"""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import geometry

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh.arrays import Mesh, geometry_element, midpoint

IN_CELL_TOLERANCE = 1e-8
"""A cell still contains a point that is outside it by this fraction of the cell's size."""
COORDINATE_RELATIVE_ERROR = 1e-14
"""The relative accuracy of coordinates. It decides for small cells at large coordinates (UTM)."""
PULLBACK_NEWTON_STEPS = 20
"""This many Newton steps invert the map of a cell that is not a straight simplex. A heuristic."""
NEAREST_CELL_CANDIDATES = 64
"""A point outside the mesh is compared with this many cells, chosen by their bounding boxes."""


@dataclass(frozen=True)
class Hits:
    """Pairs of a point and a cell that contains it, sorted by the point.

    A point on a facet or a vertex has several pairs. The one that fits best comes first.
    """

    points: Integers
    """Each pair's row in the array of points that were sought."""
    cells: Integers
    reference: Array
    """Each pair's coordinates in the reference cell, of shape (pairs, dim)."""

    def best(self) -> "Hits":
        """Returns only the best pair of each point that was found."""
        first = np.unique(self.points, return_index=True)[1]
        return Hits(self.points[first], self.cells[first], self.reference[first])


class Locator:
    """Searches this rank's cells for points. It computes the cells' bounding boxes only once."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        nodes = mesh.geometry.dofmaps[0]
        # These are the corners of each cell's bounding box, both of shape (3, cells).
        self._low, self._high = np.empty((2, 3, len(nodes)))
        for axis, coordinates in enumerate(mesh.geometry.x.T):
            x = coordinates[nodes.T]
            self._low[axis], self._high[axis] = x.min(axis=0), x.max(axis=0)
        # The boxes are widened because a curved cell can bulge beyond its nodes. A quarter of the
        # longest side is a heuristic.
        margin = (self._high - self._low).max(axis=0) / 4
        self._low -= margin
        self._high += margin
        self._cache: dict[bytes, Hits] = {}

    def at(self, point: Array) -> Hits:
        """Returns the cells that contain one point. A probe is sought often, so this is cached."""
        if (key := point.tobytes()) not in self._cache:
            self._cache[key] = self.hits(point[None])
        return self._cache[key]

    def hits(self, points: Array, among: Integers | None = None) -> Hits:
        """Returns the cells that contain each row of `points`, from all cells or those in `among`.

        The points should lie close together, as each is compared with all cells near any of them.
        Points with fewer than three coordinates are sought in the mesh's projection on their axes.
        """
        rows, cells = self._candidates(points)
        if among is not None:
            is_allowed = np.isin(cells, among)
            rows, cells = rows[is_allowed], cells[is_allowed]
        nodes = self._relative_nodes(cells, points[rows])
        reference, maps = self._pull_back(nodes)
        sizes = np.ptp(nodes, axis=1).max(axis=1, initial=np.finfo(float).tiny)
        # The residual is not zero if the point lies off a surface, or Newton's method has failed.
        residual = np.linalg.norm(maps[..., 0], axis=1) / sizes
        outside = np.maximum(distance_outside_reference(self._mesh, reference), residual)
        tolerance = IN_CELL_TOLERANCE + COORDINATE_RELATIVE_ERROR * abs(points).max() / sizes
        order = np.lexsort([outside, rows])
        order = order[(outside <= tolerance)[order]]
        return Hits(rows[order], cells[order], reference[order])

    def nearest(self, point: Array) -> Array:
        """Returns the point of this rank's cells that is closest to a point outside them.

        It is approximate for cells that are not affine, and tries only `NEAREST_CELL_CANDIDATES`.
        """
        low, high, column = self._low[: len(point)], self._high[: len(point)], point[:, None]
        box_distances = np.linalg.norm(column.clip(low, high) - column, axis=0)
        cells = np.argsort(box_distances)[:NEAREST_CELL_CANDIDATES]
        reference, maps = self._pull_back(self._relative_nodes(cells, point[None]))
        # Each cell's map is linearised about the point, which makes the cell a convex polytope.
        offsets = basix.geometry(self._mesh.basix_cell()) - reference[:, None]
        hulls = maps[:, None, :, 0] + offsets @ maps[..., 1:].swapaxes(1, 2)
        steps = np.array([_step_to_hull(hull) for hull in hulls])
        return point + steps[np.linalg.norm(steps, axis=1).argmin()]

    def _candidates(self, points: Array) -> tuple[Integers, Integers]:
        """Returns all pairs of a row of `points` and a cell whose bounding box contains it."""
        num_axes = points.shape[1]
        lowest, highest = points.min(axis=0), points.max(axis=0)
        cells = np.flatnonzero((self._low[0] <= highest[0]) & (self._high[0] >= lowest[0]))
        for axis in range(1, num_axes):
            low, high = self._low[axis, cells], self._high[axis, cells]
            cells = cells[(low <= highest[axis]) & (high >= lowest[axis])]
        x = points[:, :, None]
        in_range = (self._low[:num_axes, cells] <= x) & (x <= self._high[:num_axes, cells])
        rows, columns = np.nonzero(in_range.all(axis=1))
        return rows, cells[columns]

    def _relative_nodes(self, cells: Integers, points: Array) -> Array:
        """Returns each cell's nodes minus its point, of shape (cells, nodes, axes).

        With the point as the origin, large coordinates cost the later steps no digits.
        """
        nodes = self._mesh.geometry.x[self._mesh.geometry.dofmaps[0][cells]]
        return nodes[..., : points.shape[1]] - points[:, None]

    def _pull_back(self, nodes: Array) -> tuple[Array, Array]:
        """Finds the reference point that each cell maps closest to the origin, by Gauss-Newton.

        It returns those points, of shape (cells, dim), and the maps there, of shape
        (cells, axes, 1 + dim): a map's value is in column 0, and its Jacobian in the others.
        """
        element, dim = geometry_element(self._mesh), self._mesh.topology.dim
        reference = np.tile(midpoint(self._mesh), (len(nodes), 1))
        if not len(nodes):
            return reference, np.empty((0, nodes.shape[2], dim + 1))

        def maps_at(reference: Array) -> Array:
            return np.einsum("dck,ckx->cxd", element.tabulate(1, reference)[..., 0], nodes)

        is_affine = element.dim == dim + 1  # `element.dim` counts the basis functions.
        for _ in range(1 if is_affine else PULLBACK_NEWTON_STEPS):
            maps = maps_at(reference)
            step = np.linalg.pinv(maps[..., 1:]) @ maps[..., :1]
            # The iterate is kept near the reference cell, as the map may fold far outside it.
            reference = np.clip(reference - step[..., 0], -0.5, 1.5)
        return reference, maps_at(reference)


def distance_outside_reference(mesh: Mesh, reference: Array) -> Array:
    """Returns how far each row of `reference` lies outside the reference cell; negative inside."""
    is_simplex = len(basix.geometry(mesh.basix_cell())) == mesh.topology.dim + 1
    upper = reference.sum(axis=1) if is_simplex else reference.max(axis=1)
    return np.maximum(-reference.min(axis=1), upper - 1)


def _step_to_hull(vertices: Array) -> Array:
    """Returns the shortest vector from the origin to the convex hull of the rows of `vertices`."""
    num_axes = vertices.shape[1]
    # DOLFINx's Gilbert-Johnson-Keerthi algorithm has absolute tolerances, so the hull is scaled.
    scale = np.abs(vertices).max() or 1.0
    hull = np.pad(vertices / scale, [(0, 0), (0, 3 - num_axes)])
    return scale * geometry.compute_distance_gjk(hull, np.zeros((1, 3)))[:num_axes]
