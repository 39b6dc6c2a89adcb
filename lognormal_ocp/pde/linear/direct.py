"""The plain solver, for `solver = "direct"`: it assembles and factors the system for every y.

It hands the paper's optimality system (2.23), A + B = F on the mixed space W = V x V, to DOLFINx's
`LinearProblem`, just as `pde/forms.py` states it. Without a distributed control it solves the state
equation (2.9) on V. It is slow, and serves as the check on the fast solvers of `optimality.py`.
"""

from functools import partial
from typing import cast

import numpy as np
from basix.ufl import mixed_element
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

from lognormal_ocp.integrand import Array
from lognormal_ocp.pde.data.projection import solve_mass
from lognormal_ocp.pde.forms import Forms
from lognormal_ocp.pde.linear.load import Load
from lognormal_ocp.pde.space import Function
from lognormal_ocp.runtime.jit import compiled
from lognormal_ocp.solvers.failures import advice_on_memory, check_memory
from lognormal_ocp.solvers.system import Unsolved


class _ParallelLinearProblem(LinearProblem):
    """A `LinearProblem` that is safe to drop on ranks that collect garbage at different times."""

    def __del__(self) -> None:
        """Does nothing, whereas DOLFINx would destroy the factor, which needs all ranks together.

        petsc4py then keeps the objects until all ranks call `garbage_cleanup`.
        """


class DirectSolver:
    """Solves for one coefficient k after another, each by a new LU factorisation.

    `adapted` says whether the control is the optimal one for each y, and `k_mean` is k at y = 0.
    `forms.beta` is 0 if there is no distributed control, and hence no adjoint v.
    """

    @advice_on_memory()
    def __init__(self, forms: Forms, adapted: bool, k_mean: Array) -> None:
        self._forms = forms
        space, W = forms.space, forms.space.V
        self._f, self._z, self._u_d = (space.function(name) for name in ("f", "z", "u_d"))
        self._data_share = fem.Constant(space.mesh, 1.0)
        if forms.beta:
            W = fem.functionspace(space.mesh, mixed_element([W.ufl_element()] * 2))
            a, L = forms.optimality(W, adapted, self._f, self._z, self._u_d, self._data_share)
        else:
            a, L = forms.state(self._f, self._data_share)
        self._dofs = np.empty((2 if forms.beta else 1, space.size), dtype=np.int32)
        """Row 0 has the degrees of freedom of u in W, in the order of V, and row 1 those of v."""
        self._dofs[:, space.cell_dofs] = np.split(W.dofmap.list, len(self._dofs), axis=1)
        self._boundary = fem.Function(W)
        bc = fem.dirichletbc(self._boundary, np.sort(self._dofs[:, forms.is_dirichlet], axis=None))
        self._loads: tuple[Load, ...] = ()
        self._sources: list[Array] = []

        PETSc.garbage_cleanup(space.comm)
        problem_class = LinearProblem if space.comm.size == 1 else _ParallelLinearProblem
        build = partial(problem_class, a, L, bcs=[bc], petsc_options=_lu_options(forms, k_mean))
        self._problem = compiled(space.comm, partial(build, petsc_options_prefix="lognormal_ocp_"))

    @advice_on_memory()
    def solve(self, k: Array, loads: tuple[Load, ...], /) -> Array:
        """Returns w = (u, v), or u alone, in the shape (loads, rows of k, 2 or 1, local size)."""
        if loads != self._loads:
            self._loads, self._sources = loads, [self._source_with_wells(load) for load in loads]
        return np.array([self._solve(k, *pair) for pair in zip(loads, self._sources, strict=True)])

    def _source_with_wells(self, load: Load) -> Array:
        """Returns f plus the function that has the wells' load, since a form takes functions."""
        space, dx = self._forms.space, self._forms.masses.dx
        if not space.on_any_rank(load.wells.any()):
            return load.source
        return load.source + solve_mass(space, dx, space.accumulate(load.wells.copy()))

    def _solve(self, k: Array, load: Load, source: Array) -> Array:
        """Returns the solutions for one load, in the shape (rows of k, 2 or 1, local size)."""
        self._f.x.array[:] = source
        self._z.x.array[:] = load.control.values
        self._u_d.x.array[:] = load.target
        self._data_share.value[...] = load.data_share
        self._boundary.x.array[self._dofs[0]] = load.boundary
        solutions = np.empty((len(k), *self._dofs.shape))
        for row, values in enumerate(k):
            self._forms.coefficient.assign(values)
            solutions[row] = cast(Function, self._problem.solve()).x.array[self._dofs]
            if self._problem.solver.getConvergedReason() < 0:
                check_memory(self._problem.solver.getPC())
                raise Unsolved(row, "the LU factorisation failed")
        return solutions


def _lu_options(forms: Forms, k_mean: Array) -> dict[str, object]:
    """Returns the PETSc options for a plain LU solve."""
    space, beta = forms.space, forms.beta
    # The test for a zero pivot is absolute, so a problem in small units would fail it.
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_zeropivot": 0}
    # PETSc's own LU is the quicker in 1D. It does not pivot, so K must outweigh the mass terms.
    h = space.domain.measure / space.total  # This is the mesh size in 1D, where alone it is used.
    stiffness_dominates = h**2 < beta**0.5 * k_mean.min(initial=1)
    if space.dimension == space.comm.size == 1 and (stiffness_dominates or not beta):
        return options | {"pc_factor_mat_solver_type": "petsc"}
    return options | {
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,  # This doubles the workspace, for delayed pivots.
        "mat_mumps_icntl_10": -2,  # Two steps of refinement are needed, as v can be 1e-13 of u.
    }
