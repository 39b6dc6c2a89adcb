"""What a DOLFINx user would write: a loop over one `LinearProblem`. It uses nothing of ours."""

from mpi4py import MPI

import numpy as np
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import TestFunctions, TrialFunctions, dx, grad, inner


class Loop:
    """Solves the paper's optimality system for one sample after another, by LU.

    With `reuse`, the factor of the first sample preconditions GMRES at all later ones.
    """

    def __init__(self, shape, cells, reuse=False):
        dim = ["interval", "square", "cube"].index(shape) + 1
        domain = getattr(mesh, f"create_unit_{shape}")(MPI.COMM_SELF, *[cells] * dim)
        P1 = element("Lagrange", domain.basix_cell(), 1)
        W, Q = (
            fem.functionspace(domain, mixed_element([P1, P1])),
            fem.functionspace(domain, ("DG", 0)),
        )
        self.k, u_d = fem.Function(Q), fem.Function(fem.functionspace(domain, P1))
        u_d.interpolate(lambda x: np.sin(np.pi * x[:dim]).prod(axis=0) / (dim * np.pi**2))
        self._x, self._modes = Q.tabulate_dof_coordinates().T[:dim], {}
        waves = np.indices([1025 if dim == 1 else 15] * dim).reshape(dim, -1).T + 1
        self._waves = waves[np.argsort((waves**2).sum(axis=1), stable=True)]

        (u, v), (u_, v_), beta = TrialFunctions(W), TestFunctions(W), 1e-4
        A = self.k * (beta * inner(grad(u), grad(u_)) + inner(grad(v), grad(v_))) * dx
        B = (v * u_ - u * v_) * dx
        domain.topology.create_connectivity(dim - 1, dim)
        boundary = fem.locate_dofs_topological(
            W, dim - 1, mesh.exterior_facet_indices(domain.topology)
        )
        options = {"ksp_type": "preonly", "pc_type": "lu"}
        options["pc_factor_mat_solver_type"] = "petsc" if dim == 1 else "mumps"
        if reuse:
            options |= {"ksp_type": "gmres", "ksp_rtol": 1e-11, "ksp_reuse_preconditioner": True}
        bcs = [fem.dirichletbc(fem.Function(W), boundary)]
        self._problem = LinearProblem(
            A + B, -u_d * v_ * dx, bcs=bcs, petsc_options=options, petsc_options_prefix="loop_"
        )
        self.solve({})

    def solve(self, node):
        """Solves at the y that `node` gives as a dict from dimensions to non-zero values."""
        for j in node.keys() - self._modes.keys():
            sines = np.sin(np.pi * self._waves[j][:, None] * self._x).prod(axis=0)
            self._modes[j] = 0.5 * (j + 1) ** -2.0 * sines
        self.k.x.array[:] = np.exp(sum(y * self._modes[j] for j, y in node.items()))
        return self._problem.solve()
