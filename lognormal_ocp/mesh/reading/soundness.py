"""Refuses cells that DOLFINx would crash on, or compute nonsense with."""

from itertools import combinations

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Integers
from lognormal_ocp.mesh.arrays import MeshArrays, entities_of, lagrange


def check_cells(mesh: MeshArrays) -> None:
    _check_volumes(mesh)
    _check_neighbours(mesh)
    if mesh.degree > 1:
        _check_inner_points(mesh)


def entity_keys(mesh: MeshArrays, dim: int) -> Integers:
    """For each cell, a number for each of its entities, on which neighbours agree."""
    # Sums of random numbers tell sets of points apart, and sort much faster than rows do.
    marks = np.random.default_rng(0).integers(2**60, size=len(mesh.points))
    entities = entities_of(mesh.cell_type)[dim]
    return np.column_stack([marks[mesh.cells[:, entity]].sum(axis=1) for entity in entities])


def _check_volumes(mesh: MeshArrays) -> None:
    points, cells, entities = mesh.points, mesh.cells, entities_of(mesh.cell_type)
    dim = len(entities) - 1
    # The edges at vertex 0 span the cell.
    ends = [b for a, b in entities[1] if a == 0]
    edges = points[cells[:, ends]] - points[cells[:, :1]]
    volume = np.abs(np.linalg.qr(edges.transpose(0, 2, 1), mode="r").diagonal(0, 1, 2)).prod(axis=1)
    for cell in np.flatnonzero(volume <= 1e-13 * np.linalg.norm(edges, axis=2).max(axis=1) ** dim):
        raise _faulty(mesh, cell, "has no volume")


def _check_neighbours(mesh: MeshArrays) -> None:
    """Two cells that share two facets make DOLFINx write past the end of an array."""
    dim = len(entities_of(mesh.cell_type)) - 1
    if mesh.cells.shape[1] == dim + 1:  # such simplices would be one and the same
        return
    facets = np.sort(entity_keys(mesh, dim - 1), axis=1).T
    pairs = np.array([0x9E3779B97F4A7C1 * a + b for a, b in combinations(facets, 2)])
    keys, counts = np.unique(pairs, return_counts=True)
    for cell in np.flatnonzero(np.isin(pairs, keys[counts > 1]).any(axis=0)):
        raise _faulty(mesh, cell, "shares more than one side with another cell")


def _faulty(mesh: MeshArrays, cell: np.integer, fault: str) -> InputError:
    place = tuple(mesh.points[mesh.cells[cell, 0]].tolist())
    return InputError(f"the cell at {place} {fault}; mend or remake the mesh")


def _check_inner_points(mesh: MeshArrays) -> None:
    """Each point belongs to one vertex, edge, face or cell, and each of those has its own."""
    layout = lagrange(mesh.cell_type, mesh.degree).basix_element.entity_dofs
    owners, due = np.empty(mesh.cells.shape, dtype=np.int64), 0
    for dim, entities in enumerate(layout):
        keys = entity_keys(mesh, dim)
        due += len(np.unique(keys)) * len(entities[0])
        for key, columns in zip(keys.T, entities, strict=True):
            owners[:, columns] = key[:, None]
    owner_of = np.empty(len(mesh.points), dtype=np.int64)
    owner_of[mesh.cells] = owners
    repeated = np.diff(np.sort(mesh.cells, axis=1), axis=1) == 0
    if due != len(mesh.points) or (owner_of[mesh.cells] != owners).any() or repeated.any():
        raise InputError(
            "its cells disagree on the points inside their edges or faces; mend or remake it"
        )
