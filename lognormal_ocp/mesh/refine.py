"""Uniform refinement of any cell type, which keeps curved cells curved and groups whole."""

from dataclasses import replace
from itertools import permutations, product

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh.arrays import MeshArrays, entities_of, lagrange, positions


def refined(coarse: MeshArrays) -> MeshArrays:
    """Halves every edge. The new points are the nodes of a space of twice the cells' degree."""
    mesh, kind = coarse.to_dolfinx(MPI.COMM_SELF), coarse.cell_type
    space = fem.functionspace(mesh, lagrange(kind, 2 * coarse.degree))
    fine_nodes = space.element.interpolation_points
    points = np.empty((space.dofmap.index_map.size_local, 3))
    points[space.dofmap.list.ravel()] = positions(mesh, fine_nodes).T

    children = _children(kind)
    own_nodes = lagrange(kind, coarse.degree).basix_element.points
    shapes = lagrange(kind, 1).basix_element.tabulate(0, own_nodes)[0, :, :, 0]
    distance = np.linalg.norm((shapes @ children)[:, :, None] - fine_nodes, axis=-1)
    by_input_order = space.dofmap.list[np.argsort(mesh.topology.original_cell_index)]
    cells = by_input_order[:, distance.argmin(axis=-1)].reshape(-1, len(own_nodes))

    groups = {g: _inherited(rows, kind, g.dim, children) for g, rows in coarse.groups.items()}
    return MeshArrays(points[:, : coarse.points.shape[1]], cells, kind, coarse.degree, groups)


def in_path_order(mesh: MeshArrays) -> MeshArrays:
    """Turns the tetrahedra of boxes that are cut in sixths, so that their children are like them.

    Each such cell is a path along three edges of its box. Any other mesh stays as it is.
    """
    if (mesh.cell_type, mesh.degree) != ("tetrahedron", 1):
        return mesh
    order = np.argsort(mesh.points.sum(axis=1)[mesh.cells], axis=1)
    cells = np.take_along_axis(mesh.cells, order, axis=1)
    steps = np.abs(np.diff(mesh.points[cells], axis=1))
    if np.any(steps.sum(axis=2) > (1 + 1e-9) * steps.max(axis=2)):
        return mesh
    groups = {}
    for label, (cell, within) in ((label, rows.T) for label, rows in mesh.groups.items()):
        entities = np.array(entities_of("tetrahedron")[label.dim])
        moved = np.sort(np.take_along_axis(np.argsort(order[cell]), entities[within], axis=1))
        groups[label] = np.c_[cell, (moved[:, None] == entities).all(axis=2).argmax(axis=1)]
    return replace(mesh, cells=cells, groups=groups)


def _children(kind: str) -> Array:
    """The vertices of each child, in the reference cell."""
    vertices = basix.geometry(basix.CellType[kind])
    dim = vertices.shape[1]
    corners = np.array(list(product([0, 1], repeat=dim)))
    if len(vertices) > dim + 1:
        return np.asarray((corners[:, None] + vertices) / 2)
    # Freudenthal: the paths along the edges of half-size cubes that keep x_1 >= x_2 >= ...
    # Their shapes repeat, so cells do not degenerate however often they are refined.
    steps = [np.cumsum([np.zeros(dim), *order], axis=0) for order in permutations(np.eye(dim))]
    paths = (corners[:, None, None] + np.array(steps)).reshape(-1, dim + 1, dim) / 2
    inside = paths[np.all(np.diff(paths, axis=2) <= 0, axis=(1, 2))]
    return np.asarray(-np.diff(inside, axis=2, append=0))


def _inherited(rows: Integers, kind: str, dim: int, children: Array) -> Integers:
    """The children's entities that lie in the listed entities of their parents."""
    vertices, entities = basix.geometry(basix.CellType[kind]), entities_of(kind)[dim]
    found = [np.empty((0, 2), dtype=int)]
    for number, entity in enumerate(entities):
        parents = rows[rows[:, 1] == number, 0]
        for (child, corners), (within, part) in product(enumerate(children), enumerate(entities)):
            span = np.vstack([vertices[entity], corners[part]]) - vertices[entity[0]]
            if np.linalg.matrix_rank(span, tol=1e-9) == dim:
                found.append(np.c_[parents * len(children) + child, np.full_like(parents, within)])
    return np.concatenate(found)
