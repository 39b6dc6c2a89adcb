"""Assembles the stiffness matrix K(k) for many coefficients k, on one sparsity pattern.

The entries of K are usually affine in the values of k: entries = slope @ k + offset. That *affine
map* is derived once from the UFL form, and checked against DOLFINx's assembly. After that, assembly
is one sparse product for a whole batch. DOLFINx assembles for each k if the form is not affine, if
it has integrals over interior facets, or if the map would be too large.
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

MAX_AFFINE_MAP_ENTRIES = 60_000_000
"""A larger map would take too much of a rank's memory, so DOLFINx assembles in its place."""


class Stiffness:
    """This rank's part of K, as the values on a `pattern`. `k_mean` is the coefficient at y = 0.

    The pattern numbers the entries row by row, and its `mirror` permutes them into those of K^T.
    A coefficient k is an array of its values at the evaluation points in this rank's cells.
    """

    def __init__(self, forms: Forms, k_mean: Array) -> None:
        self._forms = forms
        space = forms.space
        bilinear = forms.a(space.u, space.v)
        self._form = compile_form(bilinear)
        self._matrix = fem.create_matrix(self._form)
        self._matrix.data[:] = 1
        self.pattern = pattern = Pattern(space.as_csr(self._matrix))
        self._map: tuple[sparse.csr_array, Array] | None = None
        """The slope and the offset of the affine map, or None if DOLFINx assembles."""

        # The test coefficient has a wide range, so that a form that is only piecewise affine fails.
        # It varies about the mean, since the diffusion of a k near 1 could hide the other terms.
        k = k_mean * np.exp(np.random.default_rng(0).uniform(-8, 8, len(k_mean)))
        K = self._assemble(k)
        row_scale = np.maximum.reduceat(np.abs(K), pattern.starts[:-1])[pattern.rows]

        def equals_K(entries: Array, tolerance: float) -> bool:
            return not space.on_any_rank(not np.all(np.abs(entries - K) <= tolerance * row_scale))

        # Both tolerances allow for rounding, relative to the largest entry of a row.
        self.symmetric = equals_K(K[pattern.mirror], 1e-12)
        is_too_large = len(k) * space.cell_dofs.shape[1] ** 2 > MAX_AFFINE_MAP_ENTRIES
        # An integral over interior facets couples two cells, and the map is derived cell by cell.
        if not (space.on_any_rank(is_too_large) or bilinear.integrals_by_type("interior_facet")):
            slope, offset = self._derive_map()
            if equals_K(slope @ k + offset, 1e-11):
                self._keep_map(slope, offset)

    def values(self, k: Array) -> Array:
        """Returns the entries of K on the `pattern`, with a column for each row of k."""
        if self._map is None:
            return np.transpose([self._assemble(row) for row in k])
        slope, offset = self._map
        values: Array = slope @ k.T
        return values + offset[:, None] if offset.any() else values

    def selected_values(self, entries: Integers) -> Callable[[Array], Array]:
        """Returns a function like `values` that computes only these `entries` of the pattern."""
        if self._map is None:
            return lambda k: self.values(k)[entries]
        slope, offset = self._map[0][entries], self._map[1][entries]
        used_points = np.unique(slope.indices)
        slope = slope[:, used_points]
        return lambda k: slope @ k[:, used_points].T + offset[:, None]

    def _assemble(self, k: Array) -> Array:
        """Returns the entries of K for one coefficient, by DOLFINx's assembly."""
        self._forms.coefficient.assign(k)
        _reassemble(self._matrix, self._form)
        return self.pattern.entries(self._forms.space.as_csr(self._matrix))

    def _derive_map(self) -> tuple[sparse.csr_array, Array]:
        """Returns the slope and the offset that the affine map has if there is one.

        On a discontinuous space, DOLFINx's matrix consists of the element matrices. So one assembly
        with k = 0, and one for each of a cell's points of k, give the map in all cells at once.
        """
        space, coefficient = self._forms.space, self._forms.coefficient
        broken = fem.functionspace(space.mesh, ("DG", space.degree))
        form = compile_form(self._forms.a(ufl.TrialFunction(broken), ufl.TestFunction(broken)))
        matrix = fem.create_matrix(form)
        dofs = space.cell_dofs[: space.owned_cell_count]
        cells, per_cell = dofs.shape

        def element_matrices(k_in_cell: Array) -> Array:
            coefficient.assign(np.tile(k_in_cell, len(space.cell_dofs)))
            _reassemble(matrix, form)
            rows = matrix.data[: cells * per_cell**2].reshape(-1, per_cell)
            return np.asarray(rows[broken.dofmap.list[:cells]].reshape(cells, -1))

        # Each entry of an element matrix is added to one of these places in the pattern.
        numbered = self.pattern.matrix(np.arange(len(self.pattern), dtype=np.int32))
        places = numbered[dofs.repeat(per_cell), np.tile(dofs, per_cell).ravel()].reshape(cells, -1)
        units = np.eye(len(coefficient.points))
        offsets = element_matrices(np.zeros(len(units)))
        # A huge k keeps the slopes clear of the rounding errors of the offsets.
        slopes = np.stack([element_matrices(2.0**80 * unit) for unit in units], axis=1)
        slopes -= offsets[:, None]
        slopes *= 2.0**-80
        is_kept = np.abs(slopes) > 1e-15 * np.abs(slopes).max(axis=2, keepdims=True)
        # What is not kept is rounding error. The slope gets a column for each value of k.
        counts = np.zeros(len(coefficient.sites) + 1, dtype=np.int32)
        counts[1 : 1 + cells * len(units)] = is_kept.sum(axis=2).ravel()
        rows = np.broadcast_to(places[:, None], slopes.shape)[is_kept]
        by_column = slopes[is_kept], rows, counts.cumsum(dtype=np.int32)
        slope = sparse.csc_array(by_column, shape=(len(self.pattern), len(coefficient.sites)))
        return slope.tocsr(), np.bincount(places.ravel(), offsets.ravel(), len(self.pattern))

    def _keep_map(self, slope: sparse.csr_array, offset: Array) -> None:
        """Adopts the map, and for degree 1 drops the entries of K that are zero for every k.

        They are half of all entries on the built-in cube. Multigrid lumps the mass that lies on
        dropped entries, which works only for degree 1.
        """
        is_used = (np.diff(slope.indptr) > 0) | (offset != 0) | (self._forms.space.degree > 1)
        is_used |= is_used[self.pattern.mirror]
        is_used[self.pattern.diagonal] = True
        self._map = slope[is_used], offset[is_used]
        self.pattern = Pattern(self.pattern.matrix(is_used.astype(float)))


def _reassemble(matrix: la.MatrixCSR[np.float64], form: fem.Form[np.float64]) -> None:
    matrix.data[:] = 0
    fem.assemble_matrix(matrix, form)  # type: ignore[arg-type]  # mypy misses this overload.
