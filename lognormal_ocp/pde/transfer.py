"""Interpolation from one mesh of a domain to a finer one. They need not be nested."""

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from scipy import sparse

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh.arrays import Mesh, geometry_element, midpoint, positions
from lognormal_ocp.mesh.probe import beyond
from lognormal_ocp.pde.space import Space

POINTS_AT_A_TIME = 2**15


def interpolation(coarse: Space, fine: Space) -> sparse.csr_array:
    """The matrix that takes whole arrays of `coarse` to those of `fine`.

    A point takes the coarse cell that holds the middle of one of its own cells. So it stays on its
    side of a slit, and may lie a little outside where the finer mesh follows a curve better.
    """
    points, middles = fine.to_global(fine.sites.x).T, _middles(fine)
    cells, outside = _holders(coarse.mesh, middles)
    best = outside.copy()
    coarse.comm.Allreduce(MPI.IN_PLACE, best, MPI.MIN)
    speakers = np.where(outside == best, coarse.comm.rank, coarse.comm.size)
    coarse.comm.Allreduce(MPI.IN_PLACE, speakers, MPI.MIN)
    mine = np.flatnonzero(speakers == coarse.comm.rank)
    reference = _pulled_back(coarse.mesh, cells[mine], points[mine])
    shapes = coarse.V.element.basix_element.tabulate(0, reference)[0, :, :, 0]
    shapes[np.abs(shapes) < 1e-9] = 0
    shapes /= shapes.sum(axis=1, keepdims=True)
    columns = coarse.numbering[coarse.cell_dofs[cells[mine]]]
    entries = shapes.ravel(), (mine.repeat(shapes.shape[1]), columns.ravel())
    part = sparse.csr_array(entries, shape=(fine.total, coarse.total))
    part.eliminate_zeros()
    return coarse.comm.allreduce(part)


def _middles(space: Space) -> Array:
    """For each entry of a whole array, that of a cell that has it."""
    middles = np.empty((space.size, 3))
    middles[space.cell_dofs] = positions(space.mesh, midpoint(space.mesh)).T[:, None]
    return space.to_global(middles.T).T


def _holders(mesh: Mesh, points: Array) -> tuple[Integers, Array]:
    """For each point, this rank's cell that it is least outside of, and by how much."""
    from scipy.spatial import KDTree  # slow to load

    tree = geometry.bb_tree(mesh, mesh.topology.dim)
    nearest = KDTree(positions(mesh, midpoint(mesh)).T)  # for a point in no cell's box
    cells, outside = np.empty(len(points), dtype=int), np.empty(len(points))
    for start in range(0, len(points), POINTS_AT_A_TIME):
        span = slice(start, start + POINTS_AT_A_TIME)
        some = np.ascontiguousarray(points[span])
        boxes, numbers = geometry.compute_collisions_points(tree, some), np.arange(len(some))
        owners = np.append(numbers.repeat(np.diff(boxes.offsets)), numbers)
        candidates = np.append(boxes.array, nearest.query(some)[1])
        excess = beyond(mesh, _pulled_back(mesh, candidates, some[owners]))
        order = np.lexsort([excess, owners])
        first = order[np.searchsorted(owners[order], numbers)]
        cells[span], outside[span] = candidates[first], excess[first]
    return cells, outside


def _pulled_back(mesh: Mesh, cells: Integers, points: Array) -> Array:
    """Each point's place in the reference cell, by Newton's method."""
    element, dim = geometry_element(mesh), mesh.topology.dim
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]] - points[:, None]
    reference = np.tile(midpoint(mesh), (len(cells), 1))
    for _ in range(1 if element.dim == dim + 1 else 6):
        mapped = element.tabulate(1, reference)[..., 0].swapaxes(0, 1) @ corners
        slopes = mapped[:, 1:]
        normal, gap = slopes @ slopes.swapaxes(1, 2), slopes @ mapped[:, 0, :, None]
        reference = np.clip(reference - np.linalg.solve(normal, gap)[..., 0], -1, 2)
    return reference
