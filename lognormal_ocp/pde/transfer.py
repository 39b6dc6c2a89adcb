"""Interpolation from one mesh of a domain to a finer one. The meshes need not be nested.

A multilevel run uses it to compare the fields of two levels, and to carry a control to a finer one.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from scipy import sparse

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh.arrays import Mesh, geometry_element, midpoint, positions
from lognormal_ocp.mesh.probe import distance_outside_reference
from lognormal_ocp.pde.space import Space

MAX_POINTS_PER_SEARCH = 2**15
"""Points are located in chunks of this size, which bounds the memory for their candidate cells."""


def interpolation(coarse: Space, fine: Space) -> sparse.csr_array:
    """Returns the matrix that takes global arrays of `coarse` to global arrays of `fine`.

    A fine degree of freedom is evaluated in the coarse cell that contains the midpoint of one of
    its own cells. So it stays on its side of a slit. It may lie a little outside that coarse cell
    where the finer mesh follows a curved boundary better.
    """
    cells, distances = _closest_cells(coarse.mesh, _adjacent_midpoints(fine))
    # Each row is filled by the first of the ranks that have the closest cell.
    least_distances = distances.copy()
    coarse.comm.Allreduce(MPI.IN_PLACE, least_distances, MPI.MIN)
    owners = np.where(distances == least_distances, coarse.comm.rank, coarse.comm.size)
    coarse.comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
    rows = np.flatnonzero(owners == coarse.comm.rank)

    points = fine.to_global(fine.sites.x).T[rows]
    weights = coarse.basis_at(_reference_points(coarse.mesh, cells[rows], points))
    weights[np.abs(weights) < 1e-9] = 0  # These are rounding errors, and would fill the matrix.
    weights /= weights.sum(axis=1, keepdims=True)
    columns = coarse.numbering[coarse.cell_dofs[cells[rows]]]
    entries = weights.ravel(), (rows.repeat(weights.shape[1]), columns.ravel())
    part = sparse.csr_array(entries, shape=(fine.total, coarse.total))
    part.eliminate_zeros()
    return coarse.comm.allreduce(part)


def _adjacent_midpoints(space: Space) -> Array:
    """Returns, for each global degree of freedom, the midpoint of one of its cells, as a row."""
    midpoints = np.empty((space.size, 3))
    midpoints[space.cell_dofs] = positions(space.mesh, midpoint(space.mesh)).T[:, None]
    return space.to_global(midpoints.T).T


def _closest_cells(mesh: Mesh, points: Array) -> tuple[Integers, Array]:
    """Returns, for each point, this rank's cell that it is least outside of, and by how much.

    The `points` have the shape (n, 3), and the distances are taken in the reference cell.
    """
    from scipy.spatial import KDTree  # This module is slow to load.

    boxes = geometry.bb_tree(mesh, mesh.topology.dim)
    # The cell with the nearest midpoint is a candidate too, as a point may be in no bounding box.
    midpoints = KDTree(positions(mesh, midpoint(mesh)).T)
    cells, distances = np.empty(len(points), dtype=int), np.empty(len(points))
    for start in range(0, len(points), MAX_POINTS_PER_SEARCH):
        span = slice(start, start + MAX_POINTS_PER_SEARCH)
        chunk = np.ascontiguousarray(points[span])
        hits, numbers = geometry.compute_collisions_points(boxes, chunk), np.arange(len(chunk))
        candidates = np.append(hits.array, midpoints.query(chunk)[1])
        point_of_candidate = np.append(numbers.repeat(np.diff(hits.offsets)), numbers)
        reference = _reference_points(mesh, candidates, chunk[point_of_candidate])
        outside_by = distance_outside_reference(mesh, reference)
        # After sorting by point and then by distance, each point's first candidate is its best.
        order = np.lexsort([outside_by, point_of_candidate])
        best = order[np.searchsorted(point_of_candidate[order], numbers)]
        cells[span], distances[span] = candidates[best], outside_by[best]
    return cells, distances


def _reference_points(mesh: Mesh, cells: Integers, points: Array) -> Array:
    """Returns the reference coordinates of each row of `points` in its cell, by Gauss-Newton."""
    element = geometry_element(mesh)
    offsets = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]] - points[:, None]
    reference = np.tile(midpoint(mesh), (len(cells), 1))
    # One step is exact for an affine cell. Otherwise the 6 steps are a heuristic, as is the range
    # from -1 to 2, which keeps the iterates near the reference cell.
    for _ in range(1 if element.dim == mesh.topology.dim + 1 else 6):
        # For each cell, row 0 is the residual, and the other rows are its derivatives.
        mapped = element.tabulate(1, reference)[..., 0].swapaxes(0, 1) @ offsets
        slopes = mapped[:, 1:]
        normal_matrix, gradient = slopes @ slopes.swapaxes(1, 2), slopes @ mapped[:, 0, :, None]
        reference = np.clip(reference - np.linalg.solve(normal_matrix, gradient)[..., 0], -1, 2)
    return reference
