"""A second `Model`, for -div(k grad u) + c u^3 = f + z with u = 0 on the Dirichlet boundary."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from ufl import dx, grad, inner

import lognormal_ocp as lo
from lognormal_ocp.pde.model import Model, Solved


class SemilinearModel(Model):
    def __init__(self, discretisation, c):
        self.discretisation, self.c = discretisation, c
        self.free = np.tile(~discretisation.dirichlet.flags, 2)

    def solve(self, nodes, control):
        solutions = [self._newton(k, control)[0] for k in self.discretisation.coefficient(nodes)]
        return Solved(self.discretisation, nodes, control, *np.swapaxes(solutions, 0, 1))

    def hessian_action(self, nodes, control, direction):
        load = np.outer([1, 0], self.discretisation.masses.control @ direction.values)
        jacobians = (self._newton(k, control)[1] for k in self.discretisation.coefficient(nodes))
        return np.array([self._solve_linear(jacobian, load)[1] for jacobian in jacobians])

    def _newton(self, k, control):
        """Returns w = (u, v) that solves the state and the adjoint equation, and their Jacobian."""
        d, c, M = self.discretisation, self.c, self.discretisation.masses
        d.coefficient.assign(k)
        K = d.space.matrix(d.coefficient.function * inner(grad(d.space.u), grad(d.space.v)) * dx)
        feedback = control.is_adapted / d.actuators.beta * M.control  # z = -v / beta
        load = M.domain @ d.source.values + M.control @ control.values
        u, v = w = np.zeros((2, d.space.size))
        for _ in range(50):
            A = K + M.domain @ sparse.diags_array(3 * c * u**2)
            curvature = sparse.diags_array(6 * c * u * (M.domain @ v))
            jacobian = sparse.block_array(
                [[A, feedback], [curvature - M.observe, A.T]], format="csr"
            )
            residual = K @ u + M.domain @ (c * u**3) + feedback @ v - load
            step = self._solve_linear(jacobian, [residual, A.T @ v - M.observe @ (u - self.target)])
            w -= step
            if np.abs(step).max() <= 1e-9 * np.abs(w).max():
                return w, jacobian
        raise lo.NumericalError("Newton's method did not converge")

    def _solve_linear(self, matrix, right_side):
        w = np.zeros(len(self.free))
        w[self.free] = spsolve(matrix[self.free][:, self.free], np.ravel(right_side)[self.free])
        return w.reshape(2, -1)


class SemilinearProblem(lo.Problem):
    c = 10.0

    def _model_for(self, discretisation):
        return SemilinearModel(discretisation, self.c)
