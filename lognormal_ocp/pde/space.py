"""The finite element space, as arrays.

A *local* array is as in `solvers/partition.py`. A *whole* array has all degrees of freedom, in an
order that no partition changes. With one rank per solve the two differ only in order.
"""

from collections import deque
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
from lognormal_ocp.pde.array_order import WRONG_ORDER, is_local
from lognormal_ocp.runtime.jit import compile_form
from lognormal_ocp.solvers.partition import Partition

type Function = fem.Function[np.float64]


class Space(Partition):
    def __init__(self, domain: Domain, degree: int) -> None:
        self.domain, self.mesh, self.degree = domain, domain.mesh, degree
        self.V = fem.functionspace(self.mesh, ("Lagrange", degree))
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.cell_dofs: Integers = self.V.dofmap.list
        index_map = self.V.dofmap.index_map
        size = index_map.size_local + index_map.num_ghosts
        names = index_map.local_to_global(np.arange(size, dtype=np.int32))
        super().__init__(self.mesh.comm, names, index_map.size_local)
        self.dimension = domain.dimension
        self.has_straight_simplices = bool(geometry_element(self.mesh).dim == self.dimension + 1)
        self._handed_out: deque[Array] = deque(maxlen=8)

    @cached_property
    def sites(self) -> Sites:
        in_cells = Sites.in_cells(self.mesh, self.V.element.interpolation_points)
        entry = np.empty(self.size, dtype=int)
        entry[self.cell_dofs.ravel()] = np.arange(self.cell_dofs.size)
        of_ufl = in_cells.of_ufl
        return Sites(in_cells.x[:, entry], lambda data: of_ufl(data)[entry], self._largest_around)

    @cached_property
    def locator(self) -> Locator:
        return Locator(self.mesh)

    def _largest_around(self, numbers: Integers) -> Integers:
        """For each local entry, of the cells on all ranks that have it."""
        largest = np.full(self.total, np.iinfo(int).min)
        np.maximum.at(largest, self.names[self.cell_dofs], numbers[:, None])
        self.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        return largest[self.names]

    @cached_property
    def numbering(self) -> Integers:
        """Each local entry's place in a whole array: by first mention in the input's cells."""
        per_cell = self.cell_dofs.shape[1]
        mention = self.mesh.topology.original_cell_index[:, None] * per_cell + np.arange(per_cell)
        first = np.full(self.total, np.iinfo(np.int64).max)
        np.minimum.at(first, self.names[self.cell_dofs].ravel(), mention.ravel())
        self.comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
        return np.asarray(np.argsort(np.argsort(first))[self.names])

    def to_global(self, local: Array | Flags) -> Array:
        whole = np.zeros((*local.shape[:-1], self.total))
        whole[..., self.numbering[: self.owned]] = local[..., : self.owned]
        return self.sum(whole)

    def to_local(self, values: ArrayLike, key: str = "values") -> Array:
        whole, shape = np.asarray(values, dtype=float), (self.total,)
        if whole.shape != shape:
            raise InputError(f"{key}: a field here has the shape {shape}, not {whole.shape}")
        local = whole[self.numbering]
        if self.comm.size == 1 and is_local(whole, local, self.cell_dofs, self._handed_out):
            raise InputError(f"{key}: {WRONG_ORDER}")
        return local

    def check_own(self, key: str, form: ufl.Form) -> None:
        """DOLFINx would integrate over another mesh without a word, or fail with many."""
        parts = [*form.coefficients(), *extract_type(form, ufl.classes.GeometricQuantity)]
        meshes = {*form.ufl_domains(), *map(ufl.domain.extract_unique_domain, parts)}
        if meshes != {self.mesh.ufl_domain()}:
            raise InputError(
                f"{key}: has a measure, a function or a coordinate of another mesh than the "
                "problem's; for a new or refined mesh, make them anew"
            )

    def matrix(self, form: ufl.Form) -> sparse.csr_array:
        return self.as_csr(fem.assemble_matrix(compile_form(form)))

    def as_csr(self, matrix: la.MatrixCSR[np.float64]) -> sparse.csr_array:
        arrays = matrix.data.copy(), matrix.indices.copy(), matrix.indptr.astype(np.int32)
        width = matrix.indices.max(initial=self.size) + 1
        local = sparse.csr_array(arrays, shape=(self.size, width))[:, : self.size]
        local.eliminate_zeros()
        return local

    def global_matrix(self, local: sparse.sparray) -> sparse.csr_array:
        part = local.tocoo()
        entries = part.data, (self.numbering[part.row], self.numbering[part.col])
        return self.comm.allreduce(sparse.csr_array(entries, shape=(self.total, self.total)))

    def vector(self, form: ufl.Form) -> Array:
        return np.array(fem.assemble_vector(compile_form(form)).array)

    def function(self, name: str, local: Array | None = None) -> Function:
        function: Function = fem.Function(self.V, name=name, dtype=np.float64)
        if local is not None:
            function.x.array[:] = local
            self._handed_out.append(local)
        return function

    def touches(self, region: Region) -> Flags:
        """Which degrees of freedom lie on a region."""
        self.mesh.topology.create_connectivity(region.dim, self.domain.dimension)
        marks = np.zeros(self.size)
        entities = region.entities.astype(np.int32)
        marks[fem.locate_dofs_topological(self.V, region.dim, entities, remote=False)] = 1
        return self.accumulate(marks) > 0

    def incidence(self, region: Region) -> Array:
        """On how many of a region's entities each degree of freedom lies."""
        layout, (cells, within) = self.V.dofmap.dof_layout, self.domain.regions.sides(region).T
        entities = range(len(entities_of(self.mesh.topology.cell_name())[region.dim]))
        closures = np.array([layout.entity_closure_dofs(region.dim, each) for each in entities])
        dofs = self.cell_dofs[cells[:, None], closures[within]]
        return self.accumulate(np.bincount(dofs.ravel(), minlength=self.size).astype(float))
