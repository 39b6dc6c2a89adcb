"""Every fast solver agrees with the direct solver, which assembles and factors each sample."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import bump
from scipy import sparse
from ufl import dx, grad, inner

import lognormal_ocp as lo
from lognormal_ocp.solvers.krylov import gmres

Y = [1.7, -1.0, 1.0]
FIELD = lo.SineField(decay=2, amplitude=0.5, terms=3)


def assert_agrees(domain, solver="auto", field=FIELD, y=Y, accuracy=1e-9, **options):
    """Checks the state and the adjoint against the direct solver's, for both kinds of control."""
    options = {"beta": 1e-4, "target": 1.0} | options
    fast, direct = (lo.Problem(domain, field, solver=s, **options) for s in (solver, "direct"))
    for control in (None, 1.0):
        solution, reference = fast.solve(y, control=control), direct.solve(y, control=control)
        for name in ("state", "adjoint"):
            expected = getattr(reference, name).x.array
            difference = getattr(solution, name).x.array - expected
            assert np.abs(difference).max() <= accuracy * np.abs(expected).max()
    return fast.model


def scaled_square(size):
    return mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [size, size]], [20, 20])


@pytest.mark.parametrize("solver", ["auto", "iterative"])
@pytest.mark.parametrize("beta", [1e-10, 1e-4, 1e2])
@pytest.mark.parametrize(
    ("shape", "cells"), [("interval", 64), ("square", 6), ("square", 24), ("cube", 7)]
)
def test_solvers_agree_for_all_betas(shape, cells, beta, solver):
    assert_agrees(lo.Domain.unit(shape, cells), solver, beta=beta)


@pytest.mark.parametrize("solver", ["auto", "iterative"])
@pytest.mark.parametrize("beta", [1e-10, 1e2])
@pytest.mark.parametrize("size", [1e-6, 1e3])
def test_solvers_agree_in_micrometres_and_kilometres(size, beta, solver):
    assert_agrees(scaled_square(size), solver, beta=beta)
    assert_agrees(mesh.create_interval(MPI.COMM_SELF, 50, [0, size]), solver, beta=beta)


@pytest.mark.parametrize("solver", ["auto", "iterative"])
@pytest.mark.parametrize("in_the_mean", [True, False])
def test_solvers_agree_for_a_coefficient_that_varies_by_a_million(solver, in_the_mean):
    def islands(x):
        return np.log(1e6) * (np.sin(9 * x[0]) * np.sin(9 * x[1]) > 0.4)

    field = lo.ModeField([bump], mean=islands) if in_the_mean else lo.ModeField([islands])
    # The direct solver itself is no better than 1e6 times the condition number's rounding.
    assert_agrees(lo.Domain.unit("square", 24), solver, field, [1.0], accuracy=1e-7)


FORMS = {
    "anisotropic": lambda u, v, k: (
        k * inner(ufl.as_matrix([[5, 1], [1, 1]]) * grad(u), grad(v)) * dx
    ),
    "reaction": lambda u, v, k: (
        (k * inner(grad(u), grad(v)) + 30 * u * v) * dx + k * u * v * ufl.ds
    ),
    "advection": lambda u, v, k: (k * inner(grad(u), grad(v)) + 12 * u.dx(0) * v) * dx,
    "not affine": lambda u, v, k: ufl.sqrt(k) * inner(grad(u), grad(v)) * dx,
}


@pytest.mark.parametrize("name", FORMS)
def test_solvers_agree_on_the_users_own_forms(name):
    for cells, solver in ((5, "auto"), (16, "auto"), (16, "iterative")):
        domain = lo.Domain.unit("square", cells)
        model = assert_agrees(domain, solver, form=FORMS[name], dirichlet={"left": 0.3})
        assert (model.matrices.stiffness._map is not None) == (name != "not affine")


def test_advection_in_tiny_units_is_not_taken_for_symmetric():
    def form(u, v, k):
        return (k * inner(grad(u), grad(v)) + 1e-17 * u.dx(0) * v) * dx

    field = lo.ModeField([0.5], mean=np.log(1e-18))
    assert_agrees(lo.Domain.unit("square", 8), field=field, y=[1.0], form=form, beta=1e32)


def test_advection_has_its_true_adjoint():
    """No change of the control may lower the cost to first order."""
    domain = lo.Domain.unit("square", 16)
    problem = lo.Problem(domain, FIELD, beta=1e-4, target=1.0, form=FORMS["advection"])
    best = problem.solve(Y)
    x = ufl.SpatialCoordinate(domain.mesh)
    more, less = (problem.solve(Y, control=best.control + sign * x[0]).cost for sign in (1, -1))
    assert more > best.cost
    assert abs(more - less) < 1e-6 * (more - best.cost)


@pytest.mark.parametrize("solver", ["auto", "iterative"])
@pytest.mark.parametrize("on", ["top", lambda x: x[0] > 0.49])
def test_solvers_agree_with_control_and_observation_in_regions(solver, on):
    regions = {"on": on, "observe": lambda x: x[1] < 0.76, "dirichlet": ["left"]}
    assert_agrees(lo.Domain.unit("square", 16), solver, **regions)


def test_a_solve_that_does_not_converge_is_an_error(monkeypatch):
    domain = lo.Domain.unit("square", 16)
    problem = lo.Problem(domain, FIELD, beta=1e-4, target=1.0, solver="iterative")
    problem.solve([0, 0, 0])
    monkeypatch.setattr(gmres, "SOLVE_TOLERANCE", -1.0)
    with pytest.raises(lo.NumericalError, match=r"did not converge.*y\[0\] = 1.7"):
        problem.solve(Y)


def test_an_overflowing_coefficient_names_its_node():
    problem = lo.Problem(lo.Domain.unit("interval", 8), FIELD, beta=1.0, target=1.0)
    with pytest.raises(lo.NumericalError, match=r"overflows at the node y\[1\] = 9000"):
        problem.solve([0, 9000, 0])


def test_multigrid_steps_hardly_grow_under_refinement():
    steps = []
    for cells in (32, 128):
        domain = lo.Domain.unit("square", cells)
        problem = lo.Problem(domain, FIELD, beta=1e-4, target=1.0, solver="iterative")
        problem.solve(Y)
        steps.append(problem.model.solver(True).linear.steps)
    assert steps[1] <= 1.4 * steps[0]


@pytest.mark.parametrize("solver", ["auto", "iterative"])
def test_an_adjoint_that_is_only_rounding_needs_no_fresh_factor(solver):
    options = {"source": 1.0, "target_from_control": 0.0}
    problem = lo.Problem(lo.Domain.unit("square", 24), FIELD, beta=1e-4, solver=solver, **options)
    assert np.abs(problem.solve([0, 0, 1e-9]).control.x.array).max() < 1e-8
    assert problem.model.solver(True).linear.fallbacks_made == 0


@pytest.mark.parametrize("solver", ["auto", "iterative"])
def test_several_loads_share_each_matrix(solver):
    field = lo.SineField(decay=1, amplitude=0.7, terms=4)
    model = lo.Problem(lo.Domain.unit("square", 12), field, source=1.0, solver=solver).model
    load = model.load(model.discretisation.actuators.default)
    loads = load, replace(load, source=np.cos(np.arange(len(load.source))))
    k = model.discretisation.coefficient(
        sparse.csr_array(np.random.default_rng(0).standard_normal((21, 4)))
    )
    alone = [model.solver(False).solve(k, (load,))[0] for load in loads]
    together = model.solver(False).solve(k, loads * 5)  # more than share one pass
    assert np.abs(together - np.array(alone * 5)).max() < 1e-13 * np.abs(alone).max()
