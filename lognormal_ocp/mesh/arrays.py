"""A mesh as plain NumPy arrays, and small geometric tools for DOLFINx meshes.

`MeshArrays` is the form in which one rank reads, checks and refines a global mesh, before DOLFINx
partitions it. The functions after it map points from the reference cell to the cells, for all code
that evaluates or integrates data.

An *entity* is a vertex, an edge, a face or a cell. DOLFINx numbers the entities anew for each
partition. So we identify one by an *entity row*, (cell, local index): the position of an adjacent
cell in the input order, and the entity's number within that cell. No partition changes that pair.
"""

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
from lognormal_ocp.io.meshes.contents import Label

type Mesh = dolfinx.mesh.Mesh[np.float64]


@dataclass(frozen=True)
class MeshArrays:
    """A global mesh of one cell type, with its groups."""

    points: Array
    """The coordinates of the mesh nodes, of shape (nodes, axes)."""
    cells: Integers
    """A row of mesh nodes for each cell, in DOLFINx's order, which has the vertices first."""
    cell_type: str
    degree: int
    """The polynomial degree of the cells' geometry, which is 2 for curved cells."""
    groups: dict[Label, Integers]
    """The members of each group, as entity rows in an array of shape (n, 2)."""
    warnings: tuple[str, ...] = ()
    """The warnings about the file that the mesh was read from."""
    why_no_groups: str = ""
    """The reason why that file has lost its groups, if its reader knows one."""

    @property
    def dim(self) -> int:
        """The topological dimension of the cells."""
        return len(entities_of(self.cell_type)) - 1

    def to_dolfinx(self, comm: MPI.Intracomm) -> Mesh:
        """Returns the mesh partitioned over `comm`. Only rank 0's points and cells are used."""
        element = lagrange(self.cell_type, self.degree, shape=(self.points.shape[1],))
        supplied = slice(None if comm.rank == 0 else 0)
        # mypy misses the signature that DOLFINx dispatches to.
        create: Any = dolfinx.mesh.create_cell_partitioner
        # Each rank also gets its neighbours' adjacent cells, and a facet has at most 2 cells.
        partitioner = create(dolfinx.mesh.GhostMode.shared_facet, 2) if comm.size > 1 else None
        cells = np.ascontiguousarray(self.cells[supplied], dtype=np.int64)
        points = np.ascontiguousarray(self.points[supplied])
        return dolfinx.mesh.create_mesh(comm, cells, element, points, partitioner)


def gather_mesh(mesh: Mesh, groups: dict[Label, Integers]) -> MeshArrays:
    """Returns the global mesh on every rank, with the cells in their input order.

    `groups` has this rank's entities of each group. The call is collective.
    """

    def from_all_ranks[T: Array | Integers](local: T) -> T:
        return cast(T, np.concatenate(mesh.comm.allgather(local)))

    geometry, degree = mesh.geometry, geometry_element(mesh).degree
    if degree > 2:
        raise InputError(f"mesh: cells of order {degree} cannot be copied; use order 1 or 2")
    local_ids = np.asarray(geometry.input_global_indices)
    # Several ranks may have the same point or cell, as a ghost. Only the first copy is kept.
    point_ids, first_points = np.unique(from_all_ranks(local_ids), return_index=True)
    all_cell_ids = from_all_ranks(mesh.topology.original_cell_index)
    cell_ids, first_cells = np.unique(all_cell_ids, return_index=True)
    points = from_all_ranks(geometry.x)[first_points, : geometry.dim]
    cells = np.searchsorted(point_ids, from_all_ranks(local_ids[geometry.dofmaps[0]])[first_cells])
    global_groups = {}
    for label, entities in groups.items():
        cell, local_index = from_all_ranks(entity_rows(mesh, label.dim, entities)).T
        global_groups[label] = np.c_[np.searchsorted(cell_ids, cell), local_index]
    return MeshArrays(points, cells, mesh.topology.cell_name(), degree, global_groups)


def lagrange(cell_type: str, degree: int, shape: tuple[int] | None = None) -> Any:
    """Returns a Lagrange element whose nodes are evenly spaced, as they are in mesh files.

    `shape` is that of its values, and None for a scalar element.
    """
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("Lagrange", cell_type, degree, variant, shape=shape)


def entities_of(cell_type: str) -> list[list[list[int]]]:
    """Returns the reference cell's topology: entry [dim][i] lists the vertices of entity i."""
    return basix.topology(basix.CellType[cell_type])


def entity_rows(mesh: Mesh, dim: int, entities: Integers) -> Integers:
    """Returns the entity rows of this rank's `entities`, one for each adjacent cell on the rank."""
    cell, local_index = np.nonzero(np.isin(entity_table(mesh, dim), entities))
    return np.transpose([mesh.topology.original_cell_index[cell], local_index])


def entities_at(mesh: Mesh, dim: int, rows: Integers) -> Integers:
    """Returns this rank's entities among the entity `rows`. It is the inverse of `entity_rows`."""
    input_index = mesh.topology.original_cell_index
    rows = rows[np.isin(rows[:, 0], input_index)]
    order = np.argsort(input_index)
    cells = order[np.searchsorted(input_index[order], rows[:, 0])]
    return np.unique(entity_table(mesh, dim)[cells, rows[:, 1]])


def entity_table(mesh: Mesh, dim: int) -> Integers:
    """Returns the entities of one dimension of this rank's cells, with a row for each cell."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    per_cell = len(entities_of(topology.cell_name())[dim])
    return np.asarray(topology.connectivity(topology.dim, dim).array).reshape(-1, per_cell)


def positions(mesh: Mesh, reference: Array, cells: Integers | None = None) -> Array:
    """Maps points of the reference cell, of shape (points, dim), into each of `cells`.

    The result has the shape (3, cells * points). The default is all cells on this rank.
    """
    # Basix tabulates by (derivative, point, basis function, component), the values coming first.
    basis = geometry_element(mesh).tabulate(0, reference)[0, :, :, 0]
    # A point on the side x = 0 must not come out at -1e-18, where sqrt(x) has no value. So a
    # value within a rounding error of a short decimal is replaced by that decimal.
    basis = np.where(np.abs(basis - basis.round(6)) < 1e-14, basis.round(6), basis)
    nodes = mesh.geometry.dofmaps[0][slice(None) if cells is None else cells]
    return np.array([(axis[nodes] @ basis.T).ravel() for axis in mesh.geometry.x.T])


def midpoint(mesh: Mesh) -> Array:
    """Returns the midpoint of the reference cell, of shape (1, dim)."""
    return basix.geometry(mesh.basix_cell()).mean(axis=0)[None]


def geometry_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    """Returns the element whose basis functions map the reference cell to the mesh's cells."""
    return ufl.domain.as_domain(mesh).ufl_coordinate_element().basix_element


def cell_quadrature(mesh: Mesh, degree: int) -> tuple[Array, Array]:
    """Returns the points (3, n) and weights (n,) of a Gauss rule on the cells this rank owns."""
    rule = basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(mesh.basix_cell(), degree, rule)
    num_owned = mesh.topology.index_map(mesh.topology.dim).size_local
    determinants = jacobians(mesh, points, np.arange(num_owned))
    return positions(mesh, points)[:, : determinants.size], (determinants * weights).ravel()


def jacobians(mesh: Mesh, reference: Array, cells: Integers) -> Array:
    """Returns |det J| of the cells' maps at points of the reference cell, as (cells, points).

    It is computed as sqrt(det(J' J)), which also holds for a surface or a curve in space.
    """
    gradients = geometry_element(mesh).tabulate(1, reference)[1:, :, :, 0]
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    matrices = np.einsum("dqk,ckx->cqdx", gradients, nodes)
    return np.sqrt(np.abs(np.linalg.det(matrices @ matrices.swapaxes(2, 3))))


def even_points(mesh: Mesh, count: int) -> Array:
    """Returns points that fill the reference cell evenly, and do not line up with its sides.

    In the unit cube, point i has the first coordinate (i + 1/2) / count. Its others are a Kronecker
    sequence, (i + 1/2) * step modulo 1. The step is the inverse of the golden ratio in 2D, and in
    3D the steps are the inverse of the plastic number and its square. The shape is (count, dim).
    """
    dim, index = mesh.topology.dim, np.arange(count) + 0.5
    steps = [[], [(5**0.5 - 1) / 2], [0.7548776662466927, 0.5698402909980532]][dim - 1]
    cube = np.array([index / count, *(index * step % 1 for step in steps)])
    if len(entities_of(mesh.topology.cell_name())[0]) > dim + 1:  # The cell is no simplex.
        return np.ascontiguousarray(cube.T)
    # This maps the cube to the simplex with a uniform density: each barycentric coordinate takes a
    # share of what the earlier ones have left.
    remaining = np.cumprod(cube ** (1 / np.arange(dim, 0, -1))[:, None], axis=0)
    return np.ascontiguousarray(-np.diff(remaining, axis=0, prepend=1).T)
