"""`solver = "direct"`: assemble A + B from its form and factor it, at every node."""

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


class _ParkedProblem(LinearProblem):
    def __del__(self) -> None:
        """DOLFINx would destroy its factor here, which all of its ranks have to do together.

        But they collect garbage at different times. petsc4py parks the objects instead, until
        `garbage_cleanup`.
        """


class DirectSolver:
    @advice_on_memory()
    def __init__(self, forms: Forms, adapted: bool, k_mean: Array) -> None:
        self._forms, space = forms, forms.space
        W, width = space.V, 2 if forms.beta else 1
        if forms.beta:
            W = fem.functionspace(space.mesh, mixed_element([W.ufl_element()] * 2))
        self._places = np.empty((width, space.size), dtype=np.int32)
        self._places[:, space.cell_dofs] = np.split(W.dofmap.list, width, axis=1)

        self._data = [space.function(name) for name in ("f", "z", "u_d")]
        self._loads: tuple[Load, ...] = ()
        self._sources: list[Array] = []
        self._share = fem.Constant(space.mesh, 1.0)
        self._boundary = fem.Function(W)
        held = fem.dirichletbc(
            self._boundary, np.sort(self._places[:, forms.is_dirichlet], axis=None)
        )
        f, z, u_d = self._data
        if forms.beta:
            left, right = forms.optimality(W, adapted, f, z, u_d, self._share)
        else:
            left, right = forms.state(f, self._share)
        # PETSc's own LU is the quicker in 1D, but cannot pivot where the mass outweighs K.
        light = (space.domain.measure / space.total) ** 2 < forms.beta**0.5 * k_mean.min(initial=1)
        light |= not forms.beta
        package = "petsc" if light and space.domain.dimension == space.comm.size == 1 else "mumps"
        options = {
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": package,
            "pc_factor_zeropivot": 0,  # an absolute bound, which small units would trip
        }
        if package == "mumps":
            options["mat_mumps_icntl_14"] = 100  # room for delayed pivots
            options["mat_mumps_icntl_10"] = -2  # refinement, as v can be 1e-13 of u
        PETSc.garbage_cleanup(space.comm)
        kind = LinearProblem if space.comm.size == 1 else _ParkedProblem
        problem = partial(kind, left, right, bcs=[held], petsc_options=options)
        self._lu = compiled(space.comm, partial(problem, petsc_options_prefix="lognormal_ocp_"))

    @advice_on_memory()
    def solve(self, k: Array, loads: tuple[Load, ...], /) -> Array:
        if loads != self._loads:
            self._loads, self._sources = loads, [self._with_wells(load) for load in loads]
        return np.array([self._solve(k, *each) for each in zip(loads, self._sources, strict=True)])

    def _with_wells(self, load: Load) -> Array:
        """A form takes functions, so the wells become the function that has their load."""
        space = self._forms.space
        if not space.flagged([load.wells.any()]):
            return load.source
        return load.source + solve_mass(
            space, self._forms.masses.dx, space.accumulate(load.wells.copy())
        )

    def _solve(self, k: Array, load: Load, source: Array) -> Array:
        f, z, u_d = self._data
        f.x.array[:], z.x.array[:], u_d.x.array[:] = source, load.control.values, load.target
        self._share.value[...] = load.data_share
        self._boundary.x.array[self._places[0]] = load.boundary
        solutions = np.empty((len(k), *self._places.shape))
        for row, values in enumerate(k):
            self._forms.coefficient.assign(values)
            solutions[row] = cast(Function, self._lu.solve()).x.array[self._places]
            if self._lu.solver.getConvergedReason() < 0:
                check_memory(self._lu.solver.getPC())
                raise Unsolved(row, "the LU factorisation failed")
        return solutions
