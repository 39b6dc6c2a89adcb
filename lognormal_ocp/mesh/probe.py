"""Finds the cells that hold points, at any scale of coordinates."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import geometry

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh.arrays import Mesh, geometry_element, midpoint

SLACK = 1e-8
"""A point still lies in a cell if it is outside by this share of the cell's size."""
COORDINATE_ROUNDING = 1e-14
"""The relative accuracy of coordinates, which exceeds the slack of small cells in UTM."""
NEWTON_STEPS = 20
"""They invert the map of a curved or a quadrilateral cell. A straight simplex needs one."""
NEAREST_CELLS = 64
"""A point outside the mesh is compared with so many cells, chosen by their bounding boxes."""


@dataclass(frozen=True)
class Hits:
    """Pairs of a point and a cell that holds it. A point's best fit comes first."""

    points: Integers
    """Their rows among the points that were sought."""
    cells: Integers
    reference: Array
    """Each point's place in the reference cell."""

    def best(self) -> "Hits":
        """One for each point that was found."""
        first = np.unique(self.points, return_index=True)[1]
        return Hits(self.points[first], self.cells[first], self.reference[first])


class Locator:
    """Searches the cells on this rank. It keeps their bounding boxes, for the next point."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, nodes = mesh, mesh.geometry.dofmaps[0]
        self._low, self._high = np.empty((2, 3, len(nodes)))
        for axis, coordinates in enumerate(mesh.geometry.x.T):
            x = coordinates[nodes.T]
            self._low[axis], self._high[axis] = x.min(axis=0), x.max(axis=0)
        margin = (self._high - self._low).max(axis=0) / 4  # curved cells bulge past their nodes
        self._low -= margin
        self._high += margin
        self._known: dict[bytes, Hits] = {}

    def at(self, point: Array) -> Hits:
        """For one point, in all cells. A probe is sought several times, so the answer is kept."""
        if (key := point.tobytes()) not in self._known:
            self._known[key] = self.hits(point[None])
        return self._known[key]

    def hits(self, points: Array, among: Integers | None = None) -> Hits:
        """For rows of `points` that lie close together, in all cells or `among` some.

        Points with fewer than three coordinates are sought in the mesh as it is seen along the
        axes that they lack.
        """
        rows, cells = self._candidates(points)
        if among is not None:
            is_allowed = np.isin(cells, among)
            rows, cells = rows[is_allowed], cells[is_allowed]
        corners = self._corners(cells, points[rows])
        reference, mapped = self._pulled_back(corners)
        sizes = np.ptp(corners, axis=1).max(axis=1, initial=np.finfo(float).tiny)
        off_cell = np.linalg.norm(mapped[..., 0], axis=1) / sizes
        outside = np.maximum(beyond(self._mesh, reference), off_cell)
        order = np.lexsort([outside, rows])
        order = order[(outside <= SLACK + COORDINATE_ROUNDING * abs(points).max() / sizes)[order]]
        return Hits(rows[order], cells[order], reference[order])

    def nearest(self, point: Array) -> Array:
        """The point of these cells that is closest to one that lies in none of them."""
        low, high, column = self._low[: len(point)], self._high[: len(point)], point[:, None]
        to_boxes = np.linalg.norm(column.clip(low, high) - column, axis=0)
        cells = np.argsort(to_boxes)[:NEAREST_CELLS]
        corners = self._corners(cells, point[None])
        reference, mapped = self._pulled_back(corners)
        # Each cell is replaced by its tangent cell about the point, which is convex.
        offsets = basix.geometry(self._mesh.basix_cell()) - reference[:, None]
        hulls = mapped[:, None, :, 0] + offsets @ mapped[..., 1:].swapaxes(1, 2)
        steps = np.array([_step_to_hull(each) for each in hulls])
        return np.asarray(point + steps[np.linalg.norm(steps, axis=1).argmin()])

    def _candidates(self, points: Array) -> tuple[Integers, Integers]:
        """The rows of points, each with a cell whose box holds it."""
        axes, least, most = points.shape[1], points.min(axis=0), points.max(axis=0)
        cells = np.flatnonzero((self._low[0] <= most[0]) & (self._high[0] >= least[0]))
        for axis in range(1, axes):
            low, high = self._low[axis, cells], self._high[axis, cells]
            cells = cells[(low <= most[axis]) & (high >= least[axis])]
        x = points[:, :, None]
        holds = (self._low[:axes, cells] <= x) & (x <= self._high[:axes, cells])
        rows, columns = np.nonzero(holds.all(axis=1))
        return rows, cells[columns]

    def _corners(self, cells: Integers, points: Array) -> Array:
        """Each cell's nodes, measured from its point so that large coordinates lose no digits."""
        nodes = self._mesh.geometry.x[self._mesh.geometry.dofmaps[0][cells]]
        return np.asarray(nodes[..., : points.shape[1]] - points[:, None])

    def _pulled_back(self, corners: Array) -> tuple[Array, Array]:
        """Where each cell's map comes closest to the origin; with its value and slopes there."""
        element, mesh = geometry_element(self._mesh), self._mesh
        reference = np.tile(midpoint(mesh), (len(corners), 1))
        if not len(corners):
            return reference, np.empty((0, corners.shape[2], mesh.topology.dim + 1))

        def mapped() -> Array:
            shapes = element.tabulate(1, reference)[..., 0]
            return np.asarray(np.einsum("dck,ckx->cxd", shapes, corners))

        for _ in range(1 if element.dim == mesh.topology.dim + 1 else NEWTON_STEPS):
            now = mapped()
            step = np.linalg.pinv(now[..., 1:]) @ now[..., :1]
            reference = np.clip(reference - step[..., 0], -0.5, 1.5)
        return reference, mapped()


def beyond(mesh: Mesh, reference: Array) -> Array:
    """How far each point lies outside the reference cell. It is negative inside."""
    is_simplex = len(basix.geometry(mesh.basix_cell())) == mesh.topology.dim + 1
    reach = reference.sum(axis=1) if is_simplex else reference.max(axis=1)
    return np.asarray(np.maximum(-reference.min(axis=1), reach - 1))


def _step_to_hull(vertices: Array) -> Array:
    """The shortest vector from the origin to the convex hull of rows of `vertices`."""
    axes, unit = vertices.shape[1], np.abs(vertices).max() or 1.0
    hull = np.pad(vertices / unit, [(0, 0), (0, 3 - axes)])  # GJK has absolute tolerances
    return np.asarray(unit * geometry.compute_distance_gjk(hull, np.zeros((1, 3)))[:axes])
