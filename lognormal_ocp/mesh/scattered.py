"""Data at a few scattered points, which may lie outside the mesh."""

from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh.arrays import Mesh, midpoint, positions
from lognormal_ocp.mesh.probe import Locator
from lognormal_ocp.mesh.sites import Data, Sites, check_scalar
from lognormal_ocp.runtime.jit import compiled


def values_at(mesh: Mesh, key: str, data: Data, points: Array) -> Array:
    """The same on all ranks. Outside the mesh, a Function has the value of the nearest cell."""
    return sites_at(mesh, points).values(key, data)


def sites_at(mesh: Mesh, points: Array) -> Sites:
    return Sites(points, partial(_of_ufl, mesh, points), partial(_of_cells, mesh, points))


def _of_cells(mesh: Mesh, points: Array, numbers: Integers) -> Integers:
    cells, _, gaps = _nearest_cells(mesh, points)
    owners = np.argmin(mesh.comm.allgather(gaps), axis=0)
    return np.asarray(np.array(mesh.comm.allgather(numbers[cells]))[owners, np.arange(len(cells))])


def _of_ufl(mesh: Mesh, points: Array, data: Expr) -> Array:
    check_scalar(mesh, data)
    cells, references, gaps = _nearest_cells(mesh, points)
    owners = np.argmin(mesh.comm.allgather(gaps), axis=0)
    references = np.array(mesh.comm.allgather(references))[owners, np.arange(len(owners))]
    # The coordinates become a constant, which can be set to any point.
    place = fem.Constant(mesh, np.zeros(mesh.geometry.dim))
    moved = ufl.replace(expand_derivatives(data), {ufl.SpatialCoordinate(mesh): place})
    expression = compiled(
        mesh.comm, partial(fem.Expression[np.float64], moved, references, mesh.comm)
    )
    values = np.zeros(len(owners))
    for i in np.flatnonzero(owners == mesh.comm.rank):
        place.value[:] = points[: mesh.geometry.dim, i]
        values[i] = expression.eval(mesh, cells[i : i + 1].astype(np.int32)).ravel()[i]
    return np.asarray(mesh.comm.allreduce(values))


def _nearest_cells(mesh: Mesh, points: Array) -> tuple[Integers, Array, Array]:
    """Of this rank: each point's cell, its place there, and its distance if it lies in none."""
    from scipy.spatial import KDTree  # slow to load

    own = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
    middles = KDTree(positions(mesh, midpoint(mesh), own).T)
    gaps, cells = middles.query(points.T)
    locator, references = Locator(mesh), midpoint(mesh).repeat(len(cells), 0)
    for i, point in enumerate(points.T):
        if len((hits := locator.hits(point[None], own)).cells):
            cells[i], references[i], gaps[i] = hits.cells[0], hits.reference[0], -1
    return cells, references, gaps
