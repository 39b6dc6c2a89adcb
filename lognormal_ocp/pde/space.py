"""The Lagrange finite element space of a problem, with its functions and forms as arrays.

The ranks that share a solve each have a part of the mesh, so there are two kinds of arrays:

- A *local* array has an entry for each degree of freedom on this rank, ghosts included, in the
  order of DOLFINx. Models and solvers work with these.
- A *global* array has all degrees of freedom, in an order that does not depend on the partition.
  Results and stores hold these. With one rank per solve, the two kinds differ only in order.

An assembled matrix or *dual vector* (a functional's values on the basis functions) holds this
rank's part of a sum. `Partition`, in `solvers/partition.py`, adds up such parts.
"""

import gc
import itertools
from collections import deque
from collections.abc import Iterable
from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import ArrayLike
from scipy import sparse
from ufl.algorithms import extract_type

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Flags, Integers
from lognormal_ocp.mesh.arrays import entities_of, geometry_element
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.groups import Region
from lognormal_ocp.mesh.probe import Locator
from lognormal_ocp.mesh.sites import Sites
from lognormal_ocp.runtime.jit import compile_form
from lognormal_ocp.solvers.partition import Partition

type Function = fem.Function[np.float64]

WRONG_ORDER = "is in the order of a function's x.array, not of a result's; pass the function itself"
"""The message for a local array in place of a global one. It follows the argument's name."""
MIN_OUTSTANDING_ENTRIES = 12
"""An array in which fewer entries stand out may be smoother in the wrong order by chance."""
SPACES_BETWEEN_COLLECTIONS = 64
"""Garbage is collected each time this many spaces have been made.

A space and its mesh hold about eight MPI communicators, of which MPICH has 2048. They are part of
reference cycles, also within DOLFINx and UFL, and Python may leave those for too long.
"""

_space_numbers = itertools.count(1)


class Space(Partition):
    """The space `V`, with its trial function `u` and its test function `v`.

    From `Partition` it has `size` and `total`, the lengths of a local and a global array, and
    `owned`, the number of local entries that come before the ghosts. It also has `sum` and
    `accumulate`, which add over the ranks all entries or the shared ones.

    All ranks of the mesh must call a method together if it takes a form or combines their values.
    """

    def __init__(self, domain: Domain, degree: int) -> None:
        if next(_space_numbers) % SPACES_BETWEEN_COLLECTIONS == 0:
            gc.collect()
        self.domain, self.mesh, self.degree = domain, domain.mesh, degree
        self.V = fem.functionspace(self.mesh, ("Lagrange", degree))
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.cell_dofs: Integers = self.V.dofmap.list
        """The local degrees of freedom of each cell, with a row for each cell on this rank."""
        index_map = self.V.dofmap.index_map
        local_dofs = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        global_dofs = index_map.local_to_global(local_dofs)
        super().__init__(self.mesh.comm, global_dofs, index_map.size_local)
        self.dimension = domain.dimension
        self.owned_cell_count = self.mesh.topology.index_map(self.dimension).size_local
        """The number of cells that this rank owns. They come before its ghost cells."""
        self.has_straight_simplices = bool(geometry_element(self.mesh).dim == self.dimension + 1)
        self._handed_out: deque[Array] = deque(maxlen=8)
        """The values of the last few functions that were made, in case a user passes one back."""

    @cached_property
    def sites(self) -> Sites:
        """The positions of the local degrees of freedom, as points at which data are evaluated."""
        in_cells = Sites.in_cells(self.mesh, self.V.element.interpolation_points)
        point_of_dof = np.empty(self.size, dtype=int)
        point_of_dof[self.cell_dofs.ravel()] = np.arange(self.cell_dofs.size)
        of_ufl = in_cells.of_ufl
        # The two functions take a UFL expression, and an integer for each cell, to these points.
        return Sites(
            in_cells.x[:, point_of_dof],
            lambda data: of_ufl(data)[point_of_dof],
            lambda by_cell: self.max_at_dofs(self.cell_dofs, by_cell[:, None]).astype(int),
        )

    @cached_property
    def locator(self) -> Locator:
        """The search structure that finds the cells around a point."""
        return Locator(self.mesh)

    @cached_property
    def numbering(self) -> Integers:
        """The place of each local degree of freedom in a global array.

        The degrees of freedom are ordered by their first mention in the cells of the input mesh.
        """
        per_cell = self.cell_dofs.shape[1]
        mention = self.mesh.topology.original_cell_index[:, None] * per_cell + np.arange(per_cell)
        first = np.full(self.total, np.iinfo(np.int64).max)
        np.minimum.at(first, self.global_dofs[self.cell_dofs].ravel(), mention.ravel())
        self.comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
        return np.asarray(np.argsort(np.argsort(first))[self.global_dofs])

    def on_any_rank(self, condition: object) -> bool:
        """Returns whether the `condition` is true on any rank, so that all take the same path."""
        return bool(self.flagged([bool(condition)]))

    def extremes(self, values: Array | float) -> tuple[float, float]:
        """Returns the minimum and the maximum of all ranks' values, or (inf, -inf) for none."""
        ends = np.min(values, initial=np.inf), np.max(values, initial=-np.inf)
        lows, highs = np.transpose(self.comm.allgather(ends))
        return float(lows.min()), float(highs.max())

    def max_at_dofs(self, dofs: Integers, values: Array | Integers) -> Array:
        """Returns a local array of the largest value that any rank gives each degree of freedom.

        The `values` are broadcast to the shape of `dofs`. An entry that gets no value is -inf.
        """
        largest = np.full(self.total, -np.inf)
        np.maximum.at(largest, self.global_dofs[dofs], values.astype(float))
        self.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        return largest[self.global_dofs]

    def to_global(self, local: Array | Flags) -> Array:
        """Returns the global arrays for the local ones along the last axis, on every rank."""
        values = np.zeros((*local.shape[:-1], self.total))
        values[..., self.numbering[: self.owned]] = local[..., : self.owned]
        return self.sum(values)

    def to_local(self, global_values: ArrayLike, key: str = "values") -> Array:
        """Returns the local array for a user's global one, which messages name by `key`.

        On one rank, it refuses an array that seems to be a function's `x.array`, and so is local.
        """
        values, shape = np.asarray(global_values, dtype=float), (self.total,)
        if values.shape != shape:
            raise InputError(f"{key}: a field here has the shape {shape}, not {values.shape}")
        local = values[self.numbering]
        if self.comm.size == 1 and _looks_local(values, local, self.cell_dofs, self._handed_out):
            raise InputError(f"{key}: {WRONG_ORDER}")
        return local

    def check_same_mesh(self, key: str, form: ufl.Form) -> None:
        """Checks that a user's form is on this mesh. DOLFINx may silently use another one."""
        parts = [*form.coefficients(), *extract_type(form, ufl.classes.GeometricQuantity)]
        meshes = {*form.ufl_domains(), *map(ufl.domain.extract_unique_domain, parts)}
        if meshes != {self.mesh.ufl_domain()}:
            raise InputError(
                f"{key}: has a measure, a function or a coordinate of another mesh than the "
                "problem's; for a new or refined mesh, make them anew"
            )

    def matrix(self, form: ufl.Form) -> sparse.csr_array:
        """Assembles this rank's part of a bilinear form."""
        return self.as_csr(fem.assemble_matrix(compile_form(form)))

    def as_csr(self, matrix: la.MatrixCSR[np.float64]) -> sparse.csr_array:
        """Returns a copy of a DOLFINx matrix on the local degrees of freedom, without its zeros."""
        arrays = matrix.data.copy(), matrix.indices.copy(), matrix.indptr.astype(np.int32)
        # DOLFINx may have more ghost columns than the space has, and these are cut off.
        columns = matrix.indices.max(initial=self.size) + 1
        local = sparse.csr_array(arrays, shape=(self.size, columns))[:, : self.size]
        local.eliminate_zeros()
        return local

    def global_matrix(self, local: sparse.sparray) -> sparse.csr_array:
        """Returns the sum of the ranks' parts of a matrix, which acts on global arrays."""
        part = local.tocoo()
        entries = part.data, (self.numbering[part.row], self.numbering[part.col])
        return self.comm.allreduce(sparse.csr_array(entries, shape=(self.total, self.total)))

    def vector(self, form: ufl.Form) -> Array:
        """Assembles this rank's part of a linear form, as a dual vector."""
        return np.array(fem.assemble_vector(compile_form(form)).array)

    def function(self, name: str, local: Array | None = None) -> Function:
        """Returns a new DOLFINx function with the values of a `local` array, or with zeros."""
        function: Function = fem.Function(self.V, name=name, dtype=np.float64)
        if local is not None:
            function.x.array[:] = local
            self._handed_out.append(local)
        return function

    def basis_at(self, reference_points: Array) -> Array:
        """Returns the values of a cell's basis functions, with a row for each reference point."""
        return np.asarray(self.V.element.basix_element.tabulate(0, reference_points)[0, :, :, 0])

    def touches(self, region: Region) -> Flags:
        """Returns, for each local degree of freedom, whether it lies on the region."""
        self.mesh.topology.create_connectivity(region.dim, self.dimension)
        marks = np.zeros(self.size)
        entities = region.entities.astype(np.int32)
        marks[fem.locate_dofs_topological(self.V, region.dim, entities, remote=False)] = 1
        return self.accumulate(marks) > 0

    def incidence(self, region: Region) -> Array:
        """Returns, for each local degree of freedom, on how many entities of the region it lies."""
        cells, places_in_cell = self.domain.regions.cell_local_indices(region).T
        entities = range(len(entities_of(self.mesh.topology.cell_name())[region.dim]))
        closure_dofs = self.V.dofmap.dof_layout.entity_closure_dofs
        closures = np.array([closure_dofs(region.dim, entity) for entity in entities])
        dofs = self.cell_dofs[cells[:, None], closures[places_in_cell]]
        return self.accumulate(np.bincount(dofs.ravel(), minlength=self.size).astype(float))


def _looks_local(
    values: Array, reordered: Array, cell_dofs: Integers, known_locals: Iterable[Array]
) -> bool:
    """Returns whether the user's `values` seem to be a local array already. A heuristic.

    They do if DOLFINx owns their memory, if they are a multiple of one of the `known_locals`, or
    if they are much smoother than `reordered`, which is what they become if read as a global array.
    On one rank both kinds have the same length, so the mistake would silently scramble a field.
    """
    if _are_close(values, reordered):
        return False
    projections = (u * (values @ u) / (u @ u) for u in known_locals if u.any())
    return (
        _belongs_to_dolfinx(values)
        or any(_are_close(values, projection) for projection in projections)
        or _is_smoother(values, reordered, cell_dofs)
    )


def _are_close(a: Array, b: Array) -> bool:
    """Returns whether two arrays are equal but for rounding."""
    return bool(np.abs(a - b).max() <= 1e-9 * np.abs(a).max())


def _belongs_to_dolfinx(array: Array) -> bool:
    owner: object = array
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    return type(owner).__module__.startswith("nanobind")  # DOLFINx binds its vectors by nanobind.


def _is_smoother(values: Array, reordered: Array, cell_dofs: Integers) -> bool:
    """Returns whether `values` vary far less within the cells than `reordered` does."""
    deviations = (values - np.median(values)) / np.ptp(values)
    # This participation ratio estimates how many entries differ markedly from the median.
    outstanding = np.sum(deviations**2) ** 2 / np.sum(deviations**4)
    in_cells = values[cell_dofs], reordered[cell_dofs]
    roughness, reordered_roughness = (u.var(axis=1).mean() / u.var() for u in in_cells)
    # A few entries prove nothing: those on one line of the mesh may be neighbours in either order.
    has_enough = outstanding >= max(MIN_OUTSTANDING_ENTRIES, len(values) / 8)
    # The factor 3, like the 8 above, is a heuristic.
    return bool(has_enough and roughness < reordered_roughness / 3)
