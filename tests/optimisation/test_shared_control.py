"""Distributed shared controls, against Taylor's theorem, dense algebra and adapted controls."""

from contextlib import closing
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import bump
from scipy import optimize, sparse

import lognormal_ocp as lo
from lognormal_ocp.errors import Interrupted
from lognormal_ocp.optimisation.controls import DistributedControls
from lognormal_ocp.optimisation.objective import Objective
from lognormal_ocp.optimisation.replicates import FixedRule
from lognormal_ocp.optimisation.risk import Risk
from lognormal_ocp.parallel.scheduler import Scheduler

FIELD = lo.SineField(decay=1.5, amplitude=0.6, terms=3)
COST = {"cost": lo.Quantity("cost")}
SPARSE, SAMPLES = lo.SparseQuadrature(max_solves=150), lo.QuasiMonteCarlo(max_solves=256)
REGIONS = {
    "everywhere": {},
    "wells": {"on": lambda x: x[0] > 0.49, "observe": lambda x: x[1] < 0.76},
    "flux": {"on": "top"},
}


def square(cells=4, field=FIELD, **options):
    options = {"beta": 1e-3, "target": bump, "source": 1.0, "dirichlet": {"left": 0.2}} | options
    return lo.Problem(lo.Domain.unit("square", cells), field, **options)


def samples(count, dim):
    """Returns the nodes of `MonteCarlo` with its default seed."""
    return np.random.default_rng(0).standard_normal((count, dim))


def interval():
    return lo.Problem(
        lo.Domain.unit("interval", 32), FIELD, beta=1e-4, target=lambda x: bump(x) / 10
    )


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize(
    "risk", [Risk(), Risk("mean-variance", weight=2.0), Risk("cvar", level=0.7)]
)
def test_gradient_and_hessian_leave_taylor_remainders_of_the_right_order(region, risk):
    model, random = square(**REGIONS[region]).model, np.random.default_rng(0)
    controls, nodes = DistributedControls(model, None, None), sparse.csr_array(samples(12, 3))
    z, direction = random.standard_normal((2, len(controls.entries)))
    with closing(Scheduler(MPI.COMM_SELF, MPI.COMM_SELF)) as scheduler:
        objective = Objective(controls, scheduler, FixedRule.of_samples(nodes), risk)
        objective = replace(objective, misfit_std=10 * objective(z).misfits.std())
        point, steps = objective(z), np.array([0.02, 0.01])
        slope, curvature = point.gradient @ direction, direction @ point.hessian(direction)
        first = (
            np.array([objective(z + h * direction).value for h in steps])
            - point.value
            - steps * slope
        )
    second = first - steps**2 / 2 * curvature
    assert np.log2(first[0] / first[1]) == pytest.approx(2, abs=0.05)
    if risk.kind == "mean":  # The objective is quadratic, so that nothing remains.
        assert np.abs(second / first).max() < 1e-7
    else:
        assert np.log2(second[0] / second[1]) == pytest.approx(3, abs=0.15)


def normal_equations(problem, on, observe, nodes):
    """Returns H and b of the objective z H z / 2 - b z, and the degrees of freedom that z has.

    They come from dense algebra on matrices that DOLFINx assembles, and use none of our solvers.
    """
    space = problem.target.function_space
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)

    def dense(form):
        return fem.assemble_matrix(fem.form(form)).to_dense()

    mass, acts, observed = (dense(u * v * measure) for measure in (ufl.dx, on, observe))
    free, used = space.tabulate_dof_coordinates()[:, 0] > 1e-9, np.flatnonzero(acts.diagonal())
    k = fem.Function(fem.functionspace(space.mesh, ("DG", 0)))
    H, b = 1e-3 * acts[np.ix_(used, used)], 0
    for y in nodes:
        k.interpolate(lambda x, y=y: np.exp(y[0] * x[0] + y[1] * x[1] ** 2))
        K, inverse = dense(k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx), np.zeros_like(mass)
        inverse[np.ix_(free, free)] = np.linalg.inv(K[np.ix_(free, free)])
        response, idle = inverse @ acts[:, used], 0.2 + inverse @ mass.sum(axis=1)
        H = H + response.T @ observed @ response / len(nodes)
        b = b + response.T @ observed @ (problem.target.x.array - idle) / len(nodes)
    return H, b, used


@pytest.mark.parametrize("region", ["wells", "flux"])
def test_controls_match_dense_normal_equations(region):
    problem = square(field=lo.ModeField([lambda x: x[0], lambda x: x[1] ** 2]), **REGIONS[region])
    domain, method = problem.domain, lo.MonteCarlo(max_solves=10)
    measures = [domain.dx(where) for where in REGIONS["wells"].values()]
    measures = measures if region == "wells" else [domain.ds("top"), ufl.dx]

    def control(**bounds):
        return problem.function(
            lo.optimise(problem, COST, method, **bounds).optimisation.control
        ).x.array

    H, b, used = normal_equations(problem, *measures, samples(10, 2))
    assert control()[used] == pytest.approx(np.linalg.solve(H, b), abs=1e-6)
    root = np.linalg.cholesky(H)
    bounded = optimize.lsq_linear(root.T, np.linalg.solve(root, b), (-0.5, 0.3), method="bvls").x
    assert control(lower=-0.5, upper=0.3)[used] == pytest.approx(bounded, abs=1e-6)
    H, b, used = normal_equations(problem, *measures, [[0.5, -1]])
    moved = problem.solve([0.5, -1]).control.x.array[used] - np.linalg.solve(H, b)
    assert np.abs(moved).max() < 1e-9


def test_without_randomness_shared_equals_adapted():
    problem = square(field=lo.ModeField([]))
    shared = lo.optimise(problem, COST, lo.SparseQuadrature(max_solves=9))
    adapted = problem.solve([0])
    assert shared.mean == pytest.approx(adapted.cost, rel=1e-10)
    control = problem.function(shared.optimisation.control).x.array
    assert control == pytest.approx(adapted.control.x.array, abs=1e-6)


def test_a_shared_control_costs_more_than_the_adapted_and_less_than_the_nominal_one():
    problem = interval()
    nominal = lo.expectation(problem, COST, SPARSE, control=problem.solve(np.zeros(3)).control)
    shared = lo.optimise(problem, COST, SPARSE)
    assert lo.expectation(problem, COST, SPARSE).mean < shared.mean < nominal.mean
    assert shared.optimisation.converged
    assert shared.optimisation.objective == pytest.approx(shared.mean, rel=1e-4)


@pytest.mark.parametrize(
    "risk", [{"risk": "cvar", "level": 0.9}, {"risk": "mean-variance", "weight": 2000.0}]
)
def test_risk_aversion_raises_the_mean_and_thins_the_tail(risk):
    problem, costs = interval(), []
    for options in ({}, risk):
        control = lo.optimise(problem, COST, SAMPLES, **options).optimisation.control
        chaos = lo.expectation(problem, COST, SPARSE, control=control).chaos
        costs.append((chaos.mean, chaos.quantile(0.99)))
    assert costs[1][0] > costs[0][0]
    assert costs[1][1] < costs[0][1]


@pytest.mark.slow
def test_the_numbers_of_newton_and_cg_steps_hardly_grow_under_refinement():
    counts = []
    for cells in (16, 48):
        problem = square(cells, beta=1e-4)
        optimum = lo.optimise(problem, COST, lo.MonteCarlo(max_solves=8), upper=8.0).optimisation
        counts.append((len(optimum.history), sum(row["cg_steps"] for row in optimum.history)))
        assert optimum.converged
        assert optimum.control.max() == 8
    assert counts[1][0] <= counts[0][0] + 2
    assert counts[1][1] <= 1.6 * counts[0][1]


def test_lost_convexity_is_reported():
    """A sparse rule of level 1 in many equal dimensions gives y = 0 a large negative weight."""
    field = lo.ModeField([lambda x, j=j: 1.5 * np.cos(j * np.pi * x[0]) for j in range(1, 9)])
    problem = lo.Problem(lo.Domain.unit("interval", 32), field, beta=1e-6, target=bump)
    with pytest.warns(UserWarning, match="not convex"):
        result = lo.optimise(problem, COST, lo.SparseQuadrature(max_solves=19))
    assert not result.optimisation.converged


def test_an_interrupted_optimisation_resumes(tmp_path):
    problem, rows = interval(), []

    def interrupt(row):
        if row.get("round") == 2 and row["cg_steps"]:
            raise Interrupted

    options = {"upper": 0.7, "store": tmp_path}
    stopped = lo.optimise(problem, COST, SPARSE, **options, progress=interrupt)
    assert (stopped.stopped, stopped.optimisation.converged) == ("interrupted", False)
    resumed = lo.optimise(problem, COST, SPARSE, **options, progress=rows.append)
    assert rows[0]["objective"] == stopped.optimisation.objective
    assert resumed.mean == pytest.approx(
        lo.optimise(problem, COST, SPARSE, upper=0.7).mean, rel=1e-9
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": "cvar", "level": 0.9}, "positive weights.*quasi-monte-carlo"),
        ({"risk": "mean-variance"}, "weight"),
        ({"level": 0.9}, "level"),
        ({"lower": 1.0, "upper": lambda x: x[0]}, "above upper"),
    ],
)
def test_unsound_requests_are_refused(options, message):
    with pytest.raises(lo.InputError, match=message):
        lo.optimise(interval(), COST, SPARSE, **options)
