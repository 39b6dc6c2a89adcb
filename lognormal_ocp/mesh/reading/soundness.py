"""Refuses cells on which DOLFINx would crash or compute nonsense.

`blocks.build_mesh` runs these checks on every mesh from a file, before DOLFINx sees it. An *entity*
is a vertex, an edge, a face or a cell.
"""

from itertools import combinations

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Flags, Integers
from lognormal_ocp.mesh.arrays import MeshArrays, entities_of, lagrange


def check_cells(mesh: MeshArrays) -> None:
    """Checks that every cell has a volume, and fits its neighbours."""
    _check_volumes(mesh)
    _check_shared_facets(mesh)
    if mesh.degree > 1:
        _check_higher_order_nodes(mesh)


def entity_keys(mesh: MeshArrays, dim: int) -> Integers:
    """Returns a hash of each cell's entities of one dimension, of shape (cells, entities).

    The hash is a sum of random numbers, one for each vertex. So the cells that share an entity
    agree on it, and it sorts much faster than rows of vertices do.
    """
    # A sum of at most 8 keys below 2**60 fits into an int64.
    vertex_keys = np.random.default_rng(0).integers(2**60, size=len(mesh.points))
    entities = entities_of(mesh.cell_type)[dim]
    return np.column_stack([vertex_keys[mesh.cells[:, entity]].sum(axis=1) for entity in entities])


def _check_volumes(mesh: MeshArrays) -> None:
    """Refuses a cell if the edges at its first vertex span no volume, relative to their length."""
    neighbours = [end for start, end in entities_of(mesh.cell_type)[1] if start == 0]
    edges = mesh.points[mesh.cells[:, neighbours]] - mesh.points[mesh.cells[:, :1]]
    # The diagonal of R in a QR factorisation gives the volume, also for a surface in space.
    volume = np.abs(np.linalg.qr(edges.transpose(0, 2, 1), mode="r").diagonal(0, 1, 2)).prod(axis=1)
    longest = np.linalg.norm(edges, axis=2).max(axis=1)
    # The factor is a heuristic bound on rounding errors.
    _refuse_cells(mesh, volume <= 1e-13 * longest**mesh.dim, "has no volume")


def _check_shared_facets(mesh: MeshArrays) -> None:
    """Refuses two cells that share two facets, on which DOLFINx writes past the end of an array."""
    # Two straight simplices that share two facets are the same cell, and repeats are already gone.
    if mesh.cells.shape[1] == mesh.dim + 1:
        return
    facets = np.sort(entity_keys(mesh, mesh.dim - 1), axis=1).T
    # A large odd factor mixes the keys of two facets into one hash of the pair.
    pairs = np.array([0x9E3779B97F4A7C1 * a + b for a, b in combinations(facets, 2)])
    keys, counts = np.unique(pairs, return_counts=True)
    is_faulty = np.isin(pairs, keys[counts > 1]).any(axis=0)
    _refuse_cells(mesh, is_faulty, "shares more than one side with another cell")


def _refuse_cells(mesh: MeshArrays, is_faulty: Flags, fault: str) -> None:
    """Raises an error that gives a vertex of the first faulty cell, if there is one."""
    if is_faulty.any():
        vertex = tuple(mesh.points[mesh.cells[is_faulty.argmax(), 0]].tolist())
        raise InputError(f"the cell at {vertex} {fault}; mend or remake the mesh")


def _check_higher_order_nodes(mesh: MeshArrays) -> None:
    """Checks that every node belongs to one entity, and that every entity has its own nodes."""
    # Entry [dim][i] lists a cell's nodes that lie inside its entity i of that dimension.
    layout = lagrange(mesh.cell_type, mesh.degree).basix_element.entity_dofs
    entity_in_cell = np.empty(mesh.cells.shape, dtype=np.int64)
    expected_nodes = 0
    for dim, nodes_by_entity in enumerate(layout):
        keys = entity_keys(mesh, dim)
        expected_nodes += len(np.unique(keys)) * len(nodes_by_entity[0])
        for key, columns in zip(keys.T, nodes_by_entity, strict=True):
            entity_in_cell[:, columns] = key[:, None]
    # If cells disagree on a node's entity, only one of them is recorded here.
    entity_of_node = np.empty(len(mesh.points), dtype=np.int64)
    entity_of_node[mesh.cells] = entity_in_cell
    cells_disagree = (entity_of_node[mesh.cells] != entity_in_cell).any()
    has_repeats = (np.diff(np.sort(mesh.cells, axis=1), axis=1) == 0).any()
    if expected_nodes != len(mesh.points) or cells_disagree or has_repeats:
        fault = "its cells disagree on the points inside their edges or faces"
        raise InputError(f"{fault}; mend or remake it")
