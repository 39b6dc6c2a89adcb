"""Refines a mesh of any cell type uniformly, and keeps its groups and its curved cells.

`Domain` uses this for its argument `refine`, and for the finer meshes of a multilevel run. Each
cell is cut into 2^dim children. Simplices are cut by Freudenthal's rule, under which the children's
shapes repeat, so that they do not degenerate however often they are refined (Bey, "Simplicial grid
refinement: on Freudenthal's algorithm and the optimal number of congruence classes", 2000).

Groups are arrays of *entity rows*: a cell, and an entity's local index in it (see `arrays.py`).
"""

from dataclasses import replace
from itertools import permutations, product

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh.arrays import MeshArrays, entities_of, lagrange, positions


def refine_once(coarse: MeshArrays) -> MeshArrays:
    """Halves every edge. Child j of cell i becomes cell i * 2^dim + j.

    The new points are the nodes of a Lagrange space of twice the cells' degree. So DOLFINx numbers
    them consistently between neighbours, and they lie on the curved cells.
    """
    mesh, cell_type = coarse.to_dolfinx(MPI.COMM_SELF), coarse.cell_type
    space = fem.functionspace(mesh, lagrange(cell_type, 2 * coarse.degree))
    fine_nodes = space.element.interpolation_points
    points = np.empty((space.dofmap.index_map.size_local, 3))
    points[space.dofmap.list.ravel()] = positions(mesh, fine_nodes).T

    # In the reference cell, each node of each child coincides with one of the fine nodes.
    children = _children(cell_type)
    cell_nodes = lagrange(cell_type, coarse.degree).basix_element.points
    vertex_weights = lagrange(cell_type, 1).basix_element.tabulate(0, cell_nodes)[0, :, :, 0]
    distance = np.linalg.norm((vertex_weights @ children)[:, :, None] - fine_nodes, axis=-1)
    dofs_in_input_order = space.dofmap.list[np.argsort(mesh.topology.original_cell_index)]
    cells = dofs_in_input_order[:, distance.argmin(axis=-1)].reshape(-1, len(cell_nodes))

    groups = {g: _child_rows(rows, cell_type, g.dim, children) for g, rows in coarse.groups.items()}
    return replace(coarse, points=points[:, : coarse.points.shape[1]], cells=cells, groups=groups)


def in_path_order(mesh: MeshArrays) -> MeshArrays:
    """Reorders the vertices of Kuhn tetrahedra, so that their children are similar to them.

    A Kuhn tetrahedron is one of the six into which a box is cut along its diagonal. Its vertices
    lie on a path along three edges of the box, and Freudenthal's rule keeps its shape if they are
    listed in that order. Only paths that run in the positive direction of each axis are
    recognised, as in DOLFINx's boxes. A mesh with any other cell is returned unchanged.
    """
    if (mesh.cell_type, mesh.degree) != ("tetrahedron", 1):
        return mesh
    # Along a path in the positive directions, the sum of the coordinates increases.
    order = np.argsort(mesh.points.sum(axis=1)[mesh.cells], axis=1)
    cells = np.take_along_axis(mesh.cells, order, axis=1)
    steps = np.abs(np.diff(mesh.points[cells], axis=1))
    if np.any(steps.sum(axis=2) > (1 + 1e-9) * steps.max(axis=2)):  # A step is not along an axis.
        return mesh
    groups = {}
    for label, rows in mesh.groups.items():
        cell, local_index = rows.T
        entities = np.array(entities_of("tetrahedron")[label.dim])
        moved = np.sort(np.take_along_axis(np.argsort(order[cell]), entities[local_index], axis=1))
        groups[label] = np.c_[cell, (moved[:, None] == entities).all(axis=2).argmax(axis=1)]
    return replace(mesh, cells=cells, groups=groups)


def _children(cell_type: str) -> Array:
    """Returns the vertices of the reference cell's children, of shape (2^dim, vertices, dim)."""
    vertices = basix.geometry(basix.CellType[cell_type])
    dim = vertices.shape[1]
    corners = np.array(list(product([0, 1], repeat=dim)))
    if len(vertices) > dim + 1:  # The cell is a square or a cube.
        return (corners[:, None] + vertices) / 2
    # The children of the simplex x_1 >= x_2 >= ... in the unit cube are the paths along the edges
    # of half-size cubes that stay in it. The last line maps that simplex to the reference cell.
    steps = [np.cumsum([np.zeros(dim), *order], axis=0) for order in permutations(np.eye(dim))]
    paths = (corners[:, None, None] + np.array(steps)).reshape(-1, dim + 1, dim) / 2
    inside = paths[np.all(np.diff(paths, axis=2) <= 0, axis=(1, 2))]
    return -np.diff(inside, axis=2, append=0)


def _child_rows(rows: Integers, cell_type: str, dim: int, children: Array) -> Integers:
    """Returns the entity rows of the children's entities that lie in their parents' `rows`.

    The entities have the dimension `dim`, and `children` is the result of `_children`.
    """
    vertices, entities = basix.geometry(basix.CellType[cell_type]), entities_of(cell_type)[dim]
    child_rows = [np.empty((0, 2), dtype=int)]
    for parent_index, entity in enumerate(entities):
        first_child = rows[rows[:, 1] == parent_index, 0] * len(children)
        for (child, corners), (index, part) in product(enumerate(children), enumerate(entities)):
            # A child's entity lies in the parent's if the two together span no more dimensions.
            span = np.vstack([vertices[entity], corners[part]]) - vertices[entity[0]]
            if np.linalg.matrix_rank(span, tol=1e-9) == dim:
                child_rows.append(np.c_[first_child + child, np.full_like(first_child, index)])
    return np.concatenate(child_rows)
