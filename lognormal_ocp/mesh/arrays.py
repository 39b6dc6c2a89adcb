"""A whole mesh as plain arrays, the form in which one rank reads, checks and refines it."""

from dataclasses import dataclass
from typing import Any, cast

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.label import Label

type Mesh = dolfinx.mesh.Mesh[np.float64]


@dataclass(frozen=True)
class MeshArrays:
    points: Array
    cells: Integers
    """A row of points for each cell, in DOLFINx's order."""
    cell_type: str
    degree: int
    groups: dict[Label, Integers]
    """Rows of (cell, number of the entity within the cell), which no partition can change."""

    def to_dolfinx(self, comm: MPI.Intracomm) -> Mesh:
        """Only the arrays of rank 0 count."""
        element = lagrange(self.cell_type, self.degree, shape=(self.points.shape[1],))
        mine = slice(None if comm.rank == 0 else 0)
        # mypy misses the signature that DOLFINx dispatches to.
        create: Any = dolfinx.mesh.create_cell_partitioner
        partitioner = create(dolfinx.mesh.GhostMode.shared_facet, 2) if comm.size > 1 else None
        cells = np.ascontiguousarray(self.cells[mine], dtype=np.int64)
        points = np.ascontiguousarray(self.points[mine])
        return dolfinx.mesh.create_mesh(comm, cells, element, points, partitioner)


def gathered(mesh: Mesh, groups: dict[Label, Integers]) -> MeshArrays:
    """A mesh and its groups, whole on every rank, with the cells in their input order."""

    def joined[T: Array | Integers](part: T) -> T:
        return cast(T, np.concatenate(mesh.comm.allgather(part)))

    geometry, degree = mesh.geometry, geometry_element(mesh).degree
    if degree > 2:
        raise InputError(f"mesh: cells of order {degree} cannot be copied; use order 1 or 2")
    names = np.asarray(geometry.input_global_indices)
    # Ghosts repeat points and cells.
    point_names, points = np.unique(joined(names), return_index=True)
    cell_names, cells = np.unique(joined(mesh.topology.original_cell_index), return_index=True)
    rows = {label: joined(members(mesh, label.dim, each)) for label, each in groups.items()}
    return MeshArrays(
        joined(geometry.x)[points, : geometry.dim],
        np.searchsorted(point_names, joined(names[geometry.dofmaps[0]])[cells]),
        mesh.topology.cell_name(),
        degree,
        {g: np.c_[np.searchsorted(cell_names, each[:, 0]), each[:, 1]] for g, each in rows.items()},
    )


def lagrange(cell_type: str, degree: int, shape: tuple[int] | None = None) -> Any:
    """An element whose nodes are evenly spaced, as in mesh files."""
    even = basix.LagrangeVariant.equispaced
    return basix.ufl.element("Lagrange", cell_type, degree, even, shape=shape)


def entities_of(cell_type: str) -> list[list[list[int]]]:
    """entities_of(type)[dim][i] lists the vertices of the reference cell's entity i."""
    return basix.topology(basix.CellType[cell_type])


def members(mesh: Mesh, dim: int, entities: Integers) -> Integers:
    """The (cell, number within it) rows of this rank's entities, by the cells' input order."""
    table = entity_table(mesh, dim)
    cell, within = np.nonzero(np.isin(table, entities))
    return np.transpose([mesh.topology.original_cell_index[cell], within])


def entities_at(mesh: Mesh, dim: int, rows: Integers) -> Integers:
    """The inverse of `members`: those of the rows' entities that are on this rank."""
    original = mesh.topology.original_cell_index
    order, rows = np.argsort(original), rows[np.isin(rows[:, 0], original)]
    cells = order[np.searchsorted(original[order], rows[:, 0])]
    return np.unique(entity_table(mesh, dim)[cells, rows[:, 1]])


def entity_table(mesh: Mesh, dim: int) -> Integers:
    """For each cell on this rank, its entities of one dimension."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    per_cell = len(entities_of(topology.cell_name())[dim])
    return np.asarray(topology.connectivity(topology.dim, dim).array).reshape(-1, per_cell)


def positions(mesh: Mesh, reference: Array, cells: Integers | None = None) -> Array:
    """Where points of the reference cell lie in each cell: shape (3, cells * points)."""
    shapes = geometry_element(mesh).tabulate(0, reference)[0, :, :, 0]
    # A point on the side x = 0 must not come out at -1e-18, where sqrt(x) has no value.
    shapes = np.where(np.abs(shapes - shapes.round(6)) < 1e-14, shapes.round(6), shapes)
    nodes = mesh.geometry.dofmaps[0][slice(None) if cells is None else cells]
    return np.array([(axis[nodes] @ shapes.T).ravel() for axis in mesh.geometry.x.T])


def midpoint(mesh: Mesh) -> Array:
    """That of the reference cell, as one row."""
    return np.asarray(basix.geometry(mesh.basix_cell()).mean(axis=0)[None])


def geometry_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    return ufl.domain.as_domain(mesh).ufl_coordinate_element().basix_element


def cell_quadrature(mesh: Mesh, degree: int) -> tuple[Array, Array]:
    """The points and weights of a rule over this rank's own cells."""
    kind = basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(mesh.basix_cell(), degree, kind)
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    volumes = jacobians(mesh, points, np.arange(owned))
    return positions(mesh, points)[:, : volumes.size], (volumes * weights).ravel()


def jacobians(mesh: Mesh, reference: Array, cells: Integers) -> Array:
    """How much each of `cells` magnifies volumes, at each point of the reference cell."""
    slopes = geometry_element(mesh).tabulate(1, reference)[1:, :, :, 0]
    matrices = np.einsum("dqk,ckx->cqdx", slopes, mesh.geometry.x[mesh.geometry.dofmaps[0][cells]])
    return np.asarray(np.sqrt(np.abs(np.linalg.det(matrices @ matrices.swapaxes(2, 3)))))


def even_points(mesh: Mesh, count: int) -> Array:
    """Points that fill the reference cell evenly, and do not line up with its sides."""
    dim, number = mesh.topology.dim, np.arange(count) + 0.5
    steps = [[], [(5**0.5 - 1) / 2], [0.7548776662466927, 0.5698402909980532]][dim - 1]
    cube = np.array([number / count, *(number * step % 1 for step in steps)])
    if len(entities_of(mesh.topology.cell_name())[0]) > dim + 1:
        return np.ascontiguousarray(cube.T)
    # Each barycentric coordinate takes its share of what the earlier ones have left.
    left = np.cumprod(cube ** (1 / np.arange(dim, 0, -1))[:, None], axis=0)
    return np.ascontiguousarray(-np.diff(left, axis=0, prepend=1).T)
