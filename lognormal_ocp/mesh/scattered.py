"""Evaluates a user's data at a few scattered points, which may lie outside the mesh.

Kriging needs the field's mean at the measurements in this way, and some quantities need data at
their probe. A function of x has a value anywhere. Data that exist only on the mesh, such as a
DOLFINx Function or a table by cell group, are taken from the cell with the nearest midpoint if no
cell contains the point. Points have the shape (3, n), and all ranks get the same values.
"""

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
    """Returns the values of `data` at the points. `key` names the data in error messages."""
    return sites_at(mesh, points).values(key, data)


def sites_at(mesh: Mesh, points: Array) -> Sites:
    """Returns the points as `Sites`, at which any kind of data can be evaluated."""
    return Sites(points, partial(_ufl_values, mesh, points), partial(_cell_values, mesh, points))


def _cell_values(mesh: Mesh, points: Array, per_cell: Integers) -> Integers:
    """Returns the entry of `per_cell` for each point's cell, from the rank that owns that cell."""
    cells, _, owners = _locate(mesh, points)
    return np.array(mesh.comm.allgather(per_cell[cells]))[owners, np.arange(len(cells))]


def _ufl_values(mesh: Mesh, points: Array, data: Expr) -> Array:
    """Returns the values of a scalar UFL expression at the points."""
    check_scalar(mesh, data)
    cells, reference, owners = _locate(mesh, points)
    # All ranks must compile the same expression, so they all take the owners' reference points.
    reference = np.array(mesh.comm.allgather(reference))[owners, np.arange(len(owners))]
    # A constant replaces the coordinates, so that they can be set to a point outside the mesh.
    x = fem.Constant(mesh, np.zeros(mesh.geometry.dim))
    at_x = ufl.replace(expand_derivatives(data), {ufl.SpatialCoordinate(mesh): x})
    evaluator = compiled(mesh.comm, partial(fem.Expression[np.float64], at_x, reference, mesh.comm))
    values = np.zeros(len(owners))
    for i in np.flatnonzero(owners == mesh.comm.rank):
        x.value[:] = points[: mesh.geometry.dim, i]
        # The evaluator gives the values at all reference points in this cell; point i's is kept.
        values[i] = evaluator.eval(mesh, cells[i : i + 1].astype(np.int32)).ravel()[i]
    return np.asarray(mesh.comm.allreduce(values))


def _locate(mesh: Mesh, points: Array) -> tuple[Integers, Array, Integers]:
    """Returns each point's best cell on this rank, its reference point there, and the best rank.

    The best cell contains the point. If none does, it is the cell with the nearest midpoint, and
    the reference point is that midpoint. The shapes are (n,), (n, dim) and (n,).
    """
    from scipy.spatial import KDTree  # It is imported here because it is slow to load.

    owned = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
    distances, cells = KDTree(positions(mesh, midpoint(mesh), owned).T).query(points.T)
    reference = midpoint(mesh).repeat(len(cells), 0)
    locator = Locator(mesh)
    for i, point in enumerate(points.T):
        if len((hits := locator.hits(point[None], owned)).cells):
            cells[i], reference[i] = hits.cells[0], hits.reference[0]
            distances[i] = -1  # A containing cell wins against any other rank's nearest cell.
    return cells, reference, np.argmin(mesh.comm.allgather(distances), axis=0)
