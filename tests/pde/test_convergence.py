"""The discrete solutions converge to closed forms, at the orders of their elements."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import bump

import lognormal_ocp as lo

NO_RANDOMNESS = lo.ModeField([])


def l2_distance(function, exact):
    return fem.assemble_scalar(fem.form((function - exact) ** 2 * ufl.dx(degree=6))) ** 0.5


def control_error(domain, degree):
    """Returns the L2 error of z for data whose solution at kappa = x is u = w and z = w / 2."""
    x, beta = ufl.SpatialCoordinate(domain.mesh), 1e-2
    w = ufl.product([ufl.sin(ufl.pi * coordinate) for coordinate in x])
    flux = -ufl.div(ufl.exp(x[0]) * ufl.grad(w))
    data = {"source": flux - w / 2, "target": w + beta * flux / 2, "degree": degree}
    problem = lo.Problem(domain, lo.ModeField([lambda x: x[0] / 2]), beta=beta, **data)
    return l2_distance(problem.solve([2.0]).control, w / 2)


@pytest.mark.parametrize(
    ("shape", "cells", "degree", "bound"),
    [
        ("interval", 32, 1, 1e-3),
        ("square", 16, 1, 3e-3),
        ("cube", 12, 1, 4e-3),
        ("square", 8, 2, 2e-4),
    ],
)
@pytest.mark.slow
def test_the_control_converges_at_the_full_order_on_simplices(shape, cells, degree, bound):
    coarse, fine = (control_error(lo.Domain.unit(shape, cells, refine=r), degree) for r in (0, 1))
    assert np.log2(coarse / fine) > degree + 0.85
    assert fine < bound


@pytest.mark.slow
def test_the_control_converges_at_order_two_on_quadrilaterals_and_hexahedra():
    for create, cell_type, dim in (
        (mesh.create_unit_square, mesh.CellType.quadrilateral, 2),
        (mesh.create_unit_cube, mesh.CellType.hexahedron, 3),
    ):
        domains = (lo.Domain(create(MPI.COMM_SELF, *[n] * dim, cell_type)) for n in (6, 12))
        coarse, fine = (control_error(domain, 1) for domain in domains)
        assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)


def test_control_and_cost_match_their_closed_forms_on_the_unit_square():
    beta, domain = 1e-3, lo.Domain.unit("square", 24)
    target = {"target": lambda x: bump(x) / (2 * np.pi**2)}
    problem = lo.Problem(domain, NO_RANDOMNESS, beta=beta, degree=2, **target)
    quantities = {"z": lo.Quantity("control", at=[0.5, 0.5]), "cost": lo.Quantity("cost")}
    result = lo.expectation(problem, quantities, lo.SparseQuadrature(max_solves=3))
    factor = 1 + 4 * beta * np.pi**4
    assert result["z"].mean == pytest.approx(1 / factor, rel=1e-4)
    assert result["cost"].mean == pytest.approx(beta / (8 * factor), rel=1e-4)


@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_a_target_that_meets_the_boundary_conditions_needs_no_control(solver):
    dirichlet = {"left": 2.0, "right": lambda x: 3 + 0 * x[1]}
    domain = lo.Domain.unit("square", 4)
    problem = lo.Problem(
        domain,
        NO_RANDOMNESS,
        beta=1.0,
        target=lambda x: 2 + x[0],
        dirichlet=dirichlet,
        solver=solver,
    )
    solution = problem.solve([0.0])
    assert solution.state.x.array == pytest.approx(problem.target.x.array)
    assert np.abs(solution.control.x.array).max() < 1e-12


def test_a_users_robin_term_with_an_ambient_value_gives_the_exact_state():
    domain = lo.Domain.unit("interval", 4)

    def form(u, v, k):
        return k * u.dx(0) * v.dx(0) * ufl.dx + 3 * (u - 8) * v * domain.ds("right")

    for solver in ("auto", "direct"):
        options = {"dirichlet": ["left"], "form": form, "solver": solver}
        problem = lo.Problem(domain, NO_RANDOMNESS, beta=1.0, target=0.0, **options)
        assert problem.solve([0.0], control=0.0).state.x.array.max() == pytest.approx(6)
