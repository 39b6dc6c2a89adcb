"""The geometry that an untruncated field needs: isotropic coordinates, and smallest distances.

The synthesis in `lattices/` works in coordinates in which the Matern covariance is isotropic with
the correlation length 1. It has to resolve scales down to the smallest distance between any two
points at which the field will be evaluated, including those of refined meshes.
"""

from itertools import combinations, product

import numpy as np

from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.domain import Domain

MAX_CELL_HALVINGS = 18
"""A field is built for refinements of its mesh that halve a cell's volume up to this often."""


class Frame:
    """Maps points to isotropic coordinates, whose unit is the correlation length.

    The coordinates have only as many axes as the mesh and the `extra_points`, of the shape (3, m),
    span. In them the mesh lies within the box from 0 to `extent`. Sides below 1e-9 of the longest
    one are taken for rounding errors.
    """

    def __init__(self, covariance: Covariance, domain: Domain, extra_points: Array) -> None:
        (low, high), stretch = domain.box, covariance.isotropic(np.eye(3))
        spans = np.ptp(np.column_stack([low, high, extra_points]), axis=1)
        axes = np.flatnonzero(spans > 1e-9 * (high - low).max())
        # The factor R of a QR decomposition gives the same distances with fewer coordinates.
        triangle = np.linalg.qr(stretch[:, axes], mode="r")
        self._matrix = np.zeros((len(axes), 3))
        self._matrix[:, axes] = triangle * np.sign(triangle.diagonal())[:, None]
        corners = self._matrix @ np.array(list(product(*zip([0] * 3, high - low, strict=True)))).T
        self._low, self._start = low[:, None], corners.min(axis=1, keepdims=True)
        sides = np.ptp(corners, axis=1)
        self.extent: Array = np.maximum(sides, 1e-9 * sides.max())

    def __call__(self, x: Array) -> Array:
        """Maps points of the shape (3, n) to coordinates of the shape (len(extent), n)."""
        return np.asarray(self._matrix @ (x - self._low) - self._start)


def closest_in_refinements(domain: Domain, x: Array) -> float:
    """Estimates the shortest edge in the finest refinement that a field is built for.

    `x` is as for `shortest_edges`. All ranks that share the mesh call this together.
    """
    shortest = min(domain.mesh.comm.allgather(shortest_edges(domain, x).min(initial=np.inf)))
    return float(shortest / 2 ** (MAX_CELL_HALVINGS / domain.dimension))


def shortest_edges(domain: Domain, x: Array) -> Array:
    """Returns the length of the shortest edge of each cell on this rank.

    Any two distinct corners of a cell count as an edge. `x` holds this rank's geometry nodes in any
    coordinates, in the shape (dim, n).
    """
    # The vertices, at most 2^dim, come first among the geometry nodes of a cell.
    corners = domain.mesh.geometry.dofmaps[0].T[: 2**domain.dimension]
    shortest = np.full(corners.shape[1], np.inf)
    for a, b in combinations(corners, 2):
        edges = np.hypot.reduce(x[:, a] - x[:, b], initial=0)
        np.minimum(shortest, edges, out=shortest, where=edges > 0)
    return shortest


def closest_among(x: Array) -> float:
    """Returns the smallest distance between distinct columns of x, or else infinity."""
    from scipy.spatial import KDTree  # It is slow to load.

    points = np.unique(x.T, axis=0)
    # `query` gives the distances first. Their column 0 is that of each point to itself.
    return float(KDTree(points).query(points, k=2)[0][:, 1].min(initial=np.inf))
