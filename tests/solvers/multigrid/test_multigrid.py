"""Multigrid and autotuning's other candidates agree with the direct solver on rough fields."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from scipy import sparse
from ufl import dx, grad, inner

import lognormal_ocp as lo
from lognormal_ocp.solvers import choice

NODES = sparse.csr_array(np.random.default_rng(0).standard_normal((5, 60)))
WEST = [lambda x: x[0] < 1e-9]


def rough(std):
    """Returns a field of sixty random waves from the spectrum of an exponential covariance."""
    random = np.random.default_rng(1)
    waves = random.standard_normal((60, 3)) / np.abs(random.standard_normal((60, 1))) / 0.3
    size, phases = std / 30**0.5, random.uniform(0, 2 * np.pi, 60)
    pairs = zip(waves, phases, strict=True)
    return lo.ModeField([lambda x, w=w, p=p: size * np.cos(w @ x + p) for w, p in pairs])


def solver_after_agreeing(domain, std=1.0, solver="iterative", accuracy=1e-9, **options):
    """Checks the fast solver against the direct one, and returns it for a look at its counters."""
    options = {"beta": 1e-4, "target": 1.0, "source": 1.0} | options
    fast = lo.Problem(domain, rough(std), solver=solver, **options)
    ours, theirs = (
        each.model.solve(nodes, each.model.discretisation.actuators.default)
        for each, nodes in ((fast, NODES), (fast.replace(solver="direct"), NODES[3:]))
    )
    for found, expected in ((ours.state, theirs.state), (ours.adjoint, theirs.adjoint)):
        assert np.abs(found[3:] - expected).max() <= accuracy * np.abs(expected).max()
    return fast.model.solver(fast.model.discretisation.has_target).linear


def assert_multigrid_solves(domain, max_steps, **options):
    linear = solver_after_agreeing(domain, **options)
    assert (linear.name, linear.fallbacks_made) == ("multigrid", 0)
    assert linear.steps / 6 <= max_steps  # The five nodes and y = 0 make six solves.


@pytest.mark.parametrize(("std", "max_steps"), [(1, 22), (3, 45)])
@pytest.mark.parametrize(("shape", "cells"), [("square", 8), ("square", 48), ("cube", 9)])
@pytest.mark.parametrize("control", [{}, {"beta": None, "target": None}])
def test_multigrid_needs_few_steps_on_rough_fields(shape, cells, std, max_steps, control):
    assert_multigrid_solves(lo.Domain.unit(shape, cells), max_steps, std=std, **control)


@pytest.mark.parametrize("beta", [1e-10, 1e2])
@pytest.mark.parametrize("degree", [1, 2])
def test_multigrid_needs_few_steps_for_any_beta_and_degree(beta, degree):
    assert_multigrid_solves(lo.Domain.unit("square", 32 // degree), 30, beta=beta, degree=degree)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_multigrid_copes_with_cells_stretched_fifty_times(cell):
    cell_type = mesh.CellType[cell]
    if cell in ("triangle", "quadrilateral"):
        layer = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [1, 0.02]], [32, 32], cell_type)
    else:
        layer = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [1, 1, 0.02]], [8, 8, 8], cell_type)
    assert_multigrid_solves(layer, 45, dirichlet=WEST)


def test_multigrid_copes_with_control_and_observation_in_parts_of_the_domain():
    regions = {"on": lambda x: x[0] > 0.49, "observe": lambda x: x[1] < 0.76}
    assert_multigrid_solves(lo.Domain.unit("square", 32), 25, **regions)


@pytest.mark.parametrize(("std", "winner"), [(0.05, "reused factor"), (2, "refactoring")])
def test_a_cheap_boundary_control_goes_to_the_candidate_that_suits_the_field(std, winner):
    options = {"on": "top", "dirichlet": ["left"], "beta": 1e-10}
    linear = solver_after_agreeing(lo.Domain.unit("square", 48), std, "auto", **options)
    assert (linear.name, linear.fallbacks_made) == (winner, 0)


def advection(speed):
    return lambda u, v, k: (k * inner(grad(u), grad(v)) + speed * u.dx(0) * v) * dx


def test_mumps_serves_where_our_own_factor_would_be_too_large(monkeypatch):
    monkeypatch.setattr(choice, "MAX_LANE_FACTOR_BYTES", 0)
    linear = solver_after_agreeing(lo.Domain.unit("square", 48), 0.05, "auto", form=advection(300))
    assert (linear.name, linear.fallbacks_made) == ("reused MUMPS factor", 0)


def test_an_unstable_cycle_gives_no_wrong_answer(monkeypatch):
    """Under strong advection the V-cycle amplifies by 1e20, and GMRES sees no error in any w."""
    monkeypatch.setattr(choice, "MAX_FACTOR_BYTES", 0)
    linear = solver_after_agreeing(lo.Domain.unit("square", 48), form=advection(300))
    assert linear.name == "multigrid"
    assert linear.fallbacks_made


@pytest.mark.parametrize(("side", "k"), [(100, 1e-12), (2000, 1e-18), (1e-6, 1e-30), (1e-3, 1e6)])
def test_the_adjoint_is_right_however_it_compares_with_the_state(side, k):
    """Their sizes differ so much that single precision cannot hold the squares of both."""
    square = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [side, side]], [32, 32])
    field = lo.ModeField([lambda x: np.sin(9 * x[0] / side)], mean=np.log(k))
    fast = lo.Problem(square, field, beta=1e-10, target=1.0)
    z, expected = (p.solve([1.0]).control.x.array for p in (fast, fast.replace(solver="direct")))
    assert np.abs(z - expected).max() < 1e-9 * np.abs(expected).max()


def test_a_state_of_zero_survives_a_pivoting_factor(monkeypatch):
    monkeypatch.setattr(choice, "MAX_LANE_FACTOR_BYTES", 0)
    square, field = lo.Domain.unit("square", 32), lo.ModeField([0.1], mean=np.log(1e-18))

    def form(u, v, k):
        return (k * inner(grad(u), grad(v)) + 3e-16 * u.dx(0) * v) * dx

    problem = lo.Problem(square, field, beta=1e-10, target=1.0, form=form)
    assert not problem.solve([1.0], control=0.0).state.x.array.any()
    assert problem.model.solver(False).linear.name == "reused MUMPS factor"


def test_a_sample_too_far_from_the_mean_gets_its_own_preconditioner():
    linear = solver_after_agreeing(lo.Domain.unit("square", 32), std=9, accuracy=1e-6)
    assert linear.fallbacks_made


def test_the_error_is_about_the_noise_that_the_quadrature_is_told(monkeypatch):
    domain, field = lo.Domain.unit("square", 48), lo.SineField(decay=2, amplitude=0.5, terms=60)
    fast = lo.Problem(domain, field, beta=1e-4, target_from_control=1.0)
    monkeypatch.setattr(
        choice, "BATCHED_LU_THRESHOLDS", {}
    )  # The batched LU then solves, down to rounding.
    found, exact = (
        p.model.solve(NODES, p.model.discretisation.actuators.default).adjoint
        for p in (fast, fast.replace())
    )
    assert 0 < np.linalg.norm(found - exact) < 2 * fast.model.plan.noise * np.linalg.norm(exact)


def test_a_samples_solution_does_not_depend_on_the_other_lanes():
    domain = lo.Domain.unit("square", 32)
    model = lo.Problem(domain, rough(2), beta=1e-4, target=1.0).model
    k, solver = model.discretisation.coefficient(NODES), model.solver(True)
    loads = (model.load(model.discretisation.actuators.default),)
    first, second = (solver.solve(each, loads)[0] for each in (k, k[:0:-1]))
    assert np.array_equal(first[1], second[-1])


def test_three_ranks_share_each_cycle(standby):
    script = """
import numpy as np, lognormal_ocp as lo
field = lo.ModeField([lambda x, j=j: np.cos(j * j * x[0] + 5 * j * x[1]) / 2 for j in range(8)])
asked, method = {"u": lo.Quantity("state")}, lo.MonteCarlo(max_solves=6)
for shape, cells, options in [
    ("square", 3, {}), ("square", 48, {}), ("square", 16, {"degree": 2, "beta": 1e-10}),
    ("cube", 9, {"beta": None, "target": None, "source": 1.0}),
]:
    alone, shared = (
        lo.Problem(
            lo.Domain.unit(shape, cells, ranks_per_solve=ranks), field, solver="iterative",
            **{"beta": 1e-4, "target": 1.0} | options,
        )
        for ranks in (1, 3)
    )
    expected, found = (lo.expectation(each, asked, method).mean for each in (alone, shared))
    assert np.abs(found - expected).max() < 1e-9 * np.abs(expected).max()
    linear = shared.model.solver(shared.model.discretisation.has_target).linear
    assert (linear.name, linear.fallbacks_made) == ("multigrid", 0) and linear.steps < 7 * 30
"""
    standby.python(script, ranks=3)
