"""The stiffness matrix K(k) for many coefficients k, on one pattern.

K is usually affine in the values of k. That map is derived once from the UFL form and checked
against DOLFINx's assembly; after that, assembly is one sparse product for a whole batch. Any other
form is assembled by DOLFINx at each node.
"""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem, la
from scipy import sparse

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.pde.forms import Forms
from lognormal_ocp.runtime.jit import compile_form
from lognormal_ocp.solvers.system import Pattern

MOST_MAP_ENTRIES = 60_000_000


class Stiffness:
    def __init__(self, forms: Forms, k_mean: Array) -> None:
        self._forms, space = forms, forms.space
        bilinear = forms.a(space.u, space.v)
        self._form = compile_form(bilinear)
        self._assembled = fem.create_matrix(self._form)
        self._assembled.data[:] = 1
        self.pattern = pattern = Pattern(space.as_csr(self._assembled))

        # Wide in range, so that a form that is only piecewise affine in k does not pass for it.
        # Around the mean, or the diffusion of a k near 1 could hide the other terms.
        k = k_mean * np.exp(np.random.default_rng(0).uniform(-8, 8, len(forms.coefficient.sites)))
        self._map: tuple[sparse.csr_array, Array] | None = None
        sample = self.values(k[None])[:, 0]
        scale = np.maximum.reduceat(np.abs(sample), pattern.starts[:-1])[pattern.rows]
        self.symmetric = self._all(np.all(np.abs(sample - sample[pattern.mirror]) <= 1e-12 * scale))

        entries = len(forms.coefficient.sites) * space.cell_dofs.shape[1] ** 2
        across_cells = bilinear.integrals_by_type("interior_facet")
        if self._all(entries <= MOST_MAP_ENTRIES) and not across_cells:
            slope, offset = self._derive_map()
            if self._all(np.all(np.abs(slope @ k + offset - sample) <= 1e-11 * scale)):
                self._keep_map(slope, offset)

    def values(self, k: Array) -> Array:
        """The entries of K: a column for each row of k."""
        if self._map is None:
            return np.transpose([self._assemble(each) for each in k])
        slope, offset = self._map
        values: Array = slope @ k.T
        return values + offset[:, None] if offset.any() else values

    def some_values(self, entries: Integers) -> Callable[[Array], Array]:
        """As `values`, for a few entries."""
        if self._map is None:
            return lambda k: self.values(k)[entries]
        slope, offset = self._map[0][entries], self._map[1][entries]
        sites = np.unique(slope.indices)
        slope = slope[:, sites]
        return lambda k: slope @ k[:, sites].T + offset[:, None]

    def _assemble(self, k: Array) -> Array:
        self._forms.coefficient.assign(k)
        _reassemble(self._assembled, self._form)
        return self.pattern.entries(self._forms.space.as_csr(self._assembled))

    def _derive_map(self) -> tuple[sparse.csr_array, Array]:
        """On a space without continuity, DOLFINx's assembly lays each cell's own matrix bare."""
        forms, space = self._forms, self._forms.space
        broken = fem.functionspace(space.mesh, ("DG", space.degree))
        form = compile_form(forms.a(ufl.TrialFunction(broken), ufl.TestFunction(broken)))
        matrix, dofs, points = (
            fem.create_matrix(form),
            space.cell_dofs,
            len(forms.coefficient.points),
        )
        owned = space.mesh.topology.index_map(space.domain.dimension).size_local
        width = dofs.shape[1]

        def cell_matrices(k: Array) -> Array:
            forms.coefficient.assign(np.tile(k, len(dofs)))
            _reassemble(matrix, form)
            rows = matrix.data[: owned * width**2].reshape(-1, width)
            return np.asarray(rows[broken.dofmap.list[:owned]].reshape(owned, -1))

        numbered = self.pattern.matrix(np.arange(len(self.pattern), dtype=np.int32))
        places = numbered[dofs[:owned].repeat(width), np.tile(dofs[:owned], width).ravel()]
        places = places.reshape(owned, -1)
        constant = cell_matrices(np.zeros(points))
        # A large k keeps its part clear of the rounding in the part without it.
        parts = np.stack([cell_matrices(2.0**80 * k) for k in np.eye(points)], axis=1)
        parts -= constant[:, None]
        parts *= 2.0**-80
        matters = np.abs(parts) > 1e-15 * np.abs(parts).max(axis=2, keepdims=True)
        counts = np.zeros(len(forms.coefficient.sites) + 1, dtype=np.int32)
        counts[1 : 1 + owned * points] = matters.sum(axis=2).ravel()
        rows = np.broadcast_to(places[:, None], parts.shape)[matters]
        by_site = parts[matters], rows, counts.cumsum(dtype=np.int32)
        slope = sparse.csc_array(by_site, shape=(len(self.pattern), len(forms.coefficient.sites)))
        return slope.tocsr(), np.bincount(places.ravel(), constant.ravel(), len(self.pattern))

    def _keep_map(self, slope: sparse.csr_array, offset: Array) -> None:
        """Also drops the entries that are zero for every k: half of them on the built-in cube.

        Multigrid lumps the mass that lies there, which only degree 1 can bear.
        """
        used = (np.diff(slope.indptr) > 0) | (offset != 0) | (self._forms.space.degree > 1)
        used |= used[self.pattern.mirror]
        used[self.pattern.diagonal] = True
        self._map = slope[used], offset[used]
        self.pattern = Pattern(self.pattern.matrix(used.astype(float)))

    def _all(self, holds: object) -> bool:
        """All ranks of a mesh have to take the same path."""
        return all(self._forms.space.comm.allgather(bool(holds)))


def _reassemble(matrix: la.MatrixCSR[np.float64], form: fem.Form[np.float64]) -> None:
    matrix.data[:] = 0
    fem.assemble_matrix(matrix, form)  # type: ignore[arg-type]  # mypy misses this overload
