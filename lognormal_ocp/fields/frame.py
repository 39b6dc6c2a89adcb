"""Coordinates in which a Matern field is isotropic, and how close points come in them."""

from itertools import combinations, product

import numpy as np

from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.domain import Domain

MOST_HALVINGS = 18
"""A field serves refinements of its mesh with up to 2^18 times the cells."""


class Frame:
    """In lengths, with as few axes as the mesh and `also_at` span. The mesh's box starts at 0."""

    def __init__(self, covariance: Covariance, domain: Domain, also_at: Array) -> None:
        (low, high), stretch = domain.box, covariance.isotropic(np.eye(3))
        spans = np.ptp(np.column_stack([low, high, also_at]), axis=1)
        axes = np.flatnonzero(spans > 1e-9 * (high - low).max())
        triangle = np.linalg.qr(stretch[:, axes], mode="r")
        self._matrix = np.zeros((len(axes), 3))
        self._matrix[:, axes] = triangle * np.sign(triangle.diagonal())[:, None]
        corners = self._matrix @ np.array(list(product(*zip([0] * 3, high - low, strict=True)))).T
        self._low, self._start = low[:, None], corners.min(axis=1, keepdims=True)
        sides = np.ptp(corners, axis=1)
        self.extent: Array = np.maximum(sides, 1e-9 * sides.max())

    def __call__(self, x: Array) -> Array:
        return np.asarray(self._matrix @ (x - self._low) - self._start)


def closest_in_refinements(domain: Domain, x: Array) -> float:
    """The shortest edge after all halvings. `x` is as for `shortest_edges`."""
    shortest = min(domain.mesh.comm.allgather(shortest_edges(domain, x).min(initial=np.inf)))
    return float(shortest / 2 ** (MOST_HALVINGS / domain.dimension))


def shortest_edges(domain: Domain, x: Array) -> Array:
    """Of each cell. `x` are this rank's geometry nodes in any coordinates, of shape (dim, n)."""
    corners = domain.mesh.geometry.dofmaps[0].T[: 2**domain.dimension]
    least = np.full(corners.shape[1], np.inf)
    for a, b in combinations(corners, 2):
        edges = np.hypot.reduce(x[:, a] - x[:, b], initial=0)
        np.minimum(least, edges, out=least, where=edges > 0)
    return least


def closest_among(x: Array) -> float:
    """Of distinct points; infinite with fewer than two."""
    from scipy.spatial import KDTree  # slow to load

    points = np.unique(x.T, axis=0)
    return float(KDTree(points).query(points, k=2)[0][:, 1].min(initial=np.inf))
