"""Finds the cell that holds a point, at any scale of coordinates."""

import basix
import numpy as np

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh.arrays import Mesh, geometry_element

SLACK = 1e-8
"""How far outside a cell a point may be, in units of the cell."""


def locate(mesh: Mesh, point: Array, cells: Integers) -> tuple[int, Array] | None:
    """One of `cells` that holds the point, and the point's place in the reference cell."""
    nodes = mesh.geometry.dofmaps[0][cells]
    near = np.ones(len(cells), dtype=bool)
    for axis, coordinate in enumerate(point):
        x = mesh.geometry.x[:, axis][nodes[near]] - coordinate
        low, high = x.min(axis=1), x.max(axis=1)
        margin = (high - low) / 2 + 1e-12 * abs(coordinate)  # curved cells bulge
        near[near] = (low <= margin) & (high >= -margin)
    if not near.any():
        return None

    element, corners = geometry_element(mesh), mesh.geometry.x[nodes[near]] - point
    vertices = basix.geometry(element.cell_type)
    reference = np.tile(vertices.mean(axis=0), (len(corners), 1))
    for _ in range(20):  # Newton's method, in all candidates at once
        mapped = np.einsum("dck,ckx->cxd", element.tabulate(1, reference)[..., 0], corners)
        step = np.linalg.pinv(mapped[..., 1:]) @ mapped[..., :1]
        reference = np.clip(reference - step[..., 0], -0.5, 1.5)
    size = np.ptp(corners, axis=1).max(axis=1)
    is_simplex = len(vertices) == vertices.shape[1] + 1
    reach = reference.sum(axis=1) if is_simplex else reference.max(axis=1)
    off_cell = np.linalg.norm(mapped[..., 0], axis=1) / size
    outside = np.max([-reference.min(axis=1), reach - 1, off_cell], axis=0)
    best = int(outside.argmin())
    if outside[best] > SLACK + 1e-14 * np.abs(point).max() / size[best]:
        return None
    return int(cells[near][best]), reference[best]
