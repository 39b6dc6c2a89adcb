"""The paper's method in plain DOLFINx, without this package: E[z(1/2)] by its Algorithm 1."""

from itertools import product
from math import prod

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy.special import roots_hermitenorm
from ufl import TestFunction, TestFunctions, TrialFunction, TrialFunctions, dx, grad, inner

BETA, DECAY, N_MAX, comm = 1e-4, 2, 40, MPI.COMM_WORLD
LU = {"petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}, "petsc_options_prefix": "paper_"}
rod = mesh.create_unit_interval(MPI.COMM_SELF, 1024)  # Each rank solves its nodes alone.
V, W = fem.functionspace(rod, ("Lagrange", 1)), fem.functionspace(rod, ("Lagrange", 1, (2,)))
x = V.tabulate_dof_coordinates()[:, 0]
ends, middle = np.flatnonzero(x % 1 == 0).astype(np.int32), np.flatnonzero(x == 0.5)[0]

# The target u_d is the state for the control z_d = sin(pi x) where kappa = 0.
z_d, u, u_ = fem.Function(V), TrialFunction(V), TestFunction(V)
z_d.x.array[:], bc = np.sin(np.pi * x), fem.dirichletbc(0.0, ends, V)
u_d = LinearProblem(inner(grad(u), grad(u_)) * dx, z_d * u_ * dx, bcs=[bc], **LU).solve()

# The optimality system A + B = F for w = (u, v), with k = exp(kappa) constant on each cell.
k, (u, v), (u_, v_) = (
    fem.Function(fem.functionspace(rod, ("DG", 0))),
    TrialFunctions(W),
    TestFunctions(W),
)
A = (BETA * k * inner(grad(u), grad(u_)) + k * inner(grad(v), grad(v_))) * dx
B = (v * u_ - u * v_) * dx
system = LinearProblem(A + B, -u_d * v_ * dx, bcs=[fem.dirichletbc(np.zeros(2), ends, W)], **LU)
midpoints = k.function_space.tabulate_dof_coordinates()[:, 0]


def psi(y):
    """Returns the optimal control z = -v / beta at x = 1/2, for y as a list of (j, y_j)."""
    k.x.array[:] = np.exp(sum(y_j * j**-DECAY * np.sin(np.pi * j * midpoints) / 2 for j, y_j in y))
    return -system.solve().x.array[2 * middle + 1] / BETA


def difference_rule(j, level):
    """Returns Q_level - Q_(level - 1) in y_j as ((j, y_j), weight). Q_l has l + 1 points."""
    rules = [(roots_hermitenorm(level + 1), 1), (roots_hermitenorm(level), -1)]
    return [
        ((j, y), sign * w / sum(ws))
        for (ys, ws), sign in rules
        for y, w in zip(ys, ws, strict=True)
    ]


def delta(nu):
    """Returns the tensor product of the difference rules, applied to psi. Ranks share the nodes."""
    rule = list(product(*(difference_rule(j, nu.count(j)) for j in sorted(set(nu)))))
    mine = rule[comm.rank :: comm.size]
    return comm.allreduce(
        sum(prod(w for _, w in node) * psi([y for y, _ in node]) for node in mine)
    )


# A multi-index is a sorted tuple in which the dimension j = 1, 2, ... stands nu_j times.
Lambda, neighbours = {(): delta(())}, {}
while len(Lambda) < N_MAX:
    reach = max(max(nu, default=0) for nu in Lambda) + 1  # One new dimension opens at a time.
    forward = {tuple(sorted((*nu, j))) for nu in Lambda for j in range(1, reach + 1)}
    for nu in sorted(forward - Lambda.keys() - neighbours.keys()):
        if all(nu[:i] + nu[i + 1 :] in Lambda for i in range(len(nu))):
            neighbours[nu] = delta(nu)
    best = max(neighbours, key=lambda nu: abs(neighbours[nu]))
    Lambda[best] = neighbours.pop(best)
if comm.rank == 0:
    print(f"E[z(1/2)] = {sum(Lambda.values()):.12f} on {len(Lambda)} indices")
