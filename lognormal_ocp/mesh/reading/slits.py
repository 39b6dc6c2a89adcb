"""Finds where the boundary of a mesh lies on itself, as where a line was drawn twice."""

import numpy as np
from scipy.spatial import KDTree

from lognormal_ocp.integrand import Array, Flags, Integers
from lognormal_ocp.mesh.arrays import MeshArrays, entities_of
from lognormal_ocp.mesh.reading.soundness import entity_keys

NEIGHBOURS = 6
"""How many facets near a facet's middle are tested; the two banks need not have the same points."""
WIDEST_GAP = 1e-3
"""As a share of the depth of the cell beside it."""


def slit_doubts(mesh: MeshArrays) -> list[str]:
    banks = _banks(mesh)
    if not len(banks):
        return []
    corners = banks.reshape(-1, banks.shape[2])
    low, high, example = map(
        _place, (corners.min(axis=0), corners.max(axis=0), banks[0].mean(axis=0))
    )
    return [
        f"the mesh has a slit: {len(banks):,} facets between {low} and {high}, as at {example}, "
        "touch other cells without sharing their points. They count as boundary, and nothing flows "
        "across. If that is not meant, merge the doubled points, lines or surfaces and mesh again"
    ]


def _place(point: Array) -> str:
    return f"({', '.join(f'{x:.6g}' for x in point)})"


def _banks(mesh: MeshArrays) -> Array:
    """The corners of the boundary facets whose middles lie on another one."""
    owners, facets = boundary_facets(mesh)
    if len(facets) < 2:
        return np.empty(0)
    corners = mesh.points[facets]
    middles = corners.mean(axis=1)
    vertices = len(entities_of(mesh.cell_type)[0])
    centres = mesh.points[mesh.cells[owners, :vertices]].mean(axis=1)
    nearest = KDTree(middles).query(middles, min(1 + NEIGHBOURS, len(facets)))[1]
    planes, on_another = _Planes(corners), np.zeros(len(facets), dtype=bool)
    for others in nearest.T:
        within, gap = planes.project(middles, others)
        depth = planes.project(centres, others)[1]
        on_another |= (owners[others] != owners) & within & (gap < WIDEST_GAP * depth)
    return corners[on_another]


def boundary_facets(mesh: MeshArrays) -> tuple[Integers, Integers]:
    """The cells and the vertices of the facets that belong to one cell only."""
    entities = entities_of(mesh.cell_type)
    sides, keys = np.array(entities[-2]), entity_keys(mesh, len(entities) - 2)
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    owners, within = np.divmod(np.sort(first[counts == 1]), len(sides))
    return owners, mesh.cells[owners[:, None], sides[within]]


class _Planes:
    """Facets as flat simplices, or as parallelograms if they have four corners."""

    def __init__(self, corners: Array) -> None:
        self._middles, self._is_simplex = corners.mean(axis=1), corners.shape[1] < 4
        self._edges = corners[:, 1:3] - corners[:, :1]
        self._inverses = np.linalg.pinv(self._edges)
        self._middle = 1 / corners.shape[1] if self._is_simplex else 1 / 2

    def project(self, points: Array, facets: Integers) -> tuple[Flags, Array]:
        """For each point, whether it falls within its facet, and how far it is from the plane."""
        offsets = (points - self._middles[facets])[:, None]
        steps = offsets @ self._inverses[facets]
        gaps = np.linalg.norm((offsets - steps @ self._edges[facets])[:, 0], axis=1)
        local = steps[:, 0] + self._middle
        reach = local.sum(axis=1) if self._is_simplex else local.max(axis=1)
        return (local > -1e-9).all(axis=1) & (reach < 1 + 1e-9), gaps
