"""A model of another equation, in `tests/semilinear.py`, works with the rest of the package."""

import numpy as np
import pytest
import semilinear
from helpers import ROOT
from scipy import integrate, sparse
from semilinear import SemilinearProblem

import lognormal_ocp as lo

FIELD = lo.ModeField([0.3, lambda x: 0.2 * np.sin(np.pi * x[0])])
QUANTITIES = {
    "u": lo.Quantity("state", at=[0.5]),
    "z": lo.Quantity("control", integral=True),
    "J": lo.Quantity("cost"),
    "map": lo.Quantity("state"),
    "peak": lambda s: s.state.x.array.max(),
}
SMALL_RULE = lo.SparseQuadrature(max_solves=9)


class WithoutReaction(SemilinearProblem):
    c = 0.0


def rod(problem_class, field=FIELD, cells=8, **options):
    return problem_class(lo.Domain.unit("interval", cells), field, beta=1e-2, target=1.0, **options)


def test_the_second_model_has_under_60_lines():
    assert len((ROOT / semilinear.__file__).read_text().splitlines()) < 60


@pytest.mark.parametrize("run", [lo.expectation, lo.optimise])
def test_without_reaction_the_second_model_agrees_with_the_linear_one(run):
    second, linear = (
        run(rod(k, source=2.0), QUANTITIES, SMALL_RULE) for k in (WithoutReaction, lo.Problem)
    )
    for name in QUANTITIES:
        assert second[name].mean == pytest.approx(linear[name].mean, rel=1e-6)


def test_gradient_and_hessian_agree_with_central_differences():
    model = rod(SemilinearProblem).model
    d, nodes = model.discretisation, sparse.csr_array([[0.7, -1.1]])

    def control(shift):
        return d.actuators.read(lambda x: 8 + shift * x[0])

    direction, h = d.actuators.read(lambda x: x[0]), 1e-4
    above, centre, below = (model.solve(nodes, control(shift)) for shift in (h, 0, -h))
    slope = model.gradient(centre) @ (d.masses.control @ direction.values)
    assert slope == pytest.approx((model.misfit(above) - model.misfit(below)) / (2 * h), rel=1e-6)
    change = (model.gradient(above) - model.gradient(below)) / (2 * h)
    assert model.hessian_action(nodes, control(0), direction) == pytest.approx(change, rel=1e-5)


def test_the_shared_control_is_a_minimum_within_the_bounds():
    problem, cost = rod(SemilinearProblem), {"J": lo.Quantity("cost")}
    method = lo.QuasiMonteCarlo(max_solves=16)
    optimum = lo.optimise(problem, cost, method, upper=3.5).optimisation
    assert optimum.converged and optimum.control.max() == 3.5
    for change in np.random.default_rng(0).normal(0, 0.05, (3, 9)):
        other = np.minimum(optimum.control + change, 3.5)
        assert lo.expectation(problem, cost, method, control=other).mean > optimum.objective


def continuous_midpoint(k, c=SemilinearProblem.c, beta=1e-2):
    """Returns u(1/2) of the optimality system with a constant k, by collocation."""

    def slopes(x, w):
        u, du, v, dv = w
        return [du, (c * u**3 + v / beta) / k, dv, (3 * c * u**2 * v - (u - 1)) / k]

    def ends(a, b):
        return [a[0], a[2], b[0], b[2]]

    solution = integrate.solve_bvp(slopes, ends, np.linspace(0, 1, 50), np.zeros((4, 50)), tol=1e-7)
    assert solution.success
    return solution.sol(0.5)[0]


def test_the_multilevel_error_covers_the_continuous_solution(tmp_path):
    y, weights = np.polynomial.hermite_e.hermegauss(12)
    exact = weights @ [continuous_midpoint(k) for k in np.exp(0.3 * y)] / weights.sum()
    arguments = rod(SemilinearProblem, lo.ModeField([0.3]), 4), {"u": QUANTITIES["u"]}
    result, again = (
        lo.expectation(*arguments, lo.Multilevel(tolerance=1e-3), store=tmp_path) for _ in range(2)
    )
    assert result.stopped == "tolerance" and len(result.levels) >= 3
    assert abs(result.mean - exact) <= result.error < abs(result.levels[0]["means"]["u"] - exact)
    assert again.reused == again.solves and again.mean == result.mean


@pytest.mark.slow
def test_the_shared_control_is_validated_on_all_levels():
    problem, method = rod(SemilinearProblem, lo.ModeField([0.3]), 4), lo.Multilevel(tolerance=1e-2)
    result = lo.optimise(problem, {"J": lo.Quantity("cost")}, method)
    control = problem.function(result.optimisation.control)
    x = control.function_space.tabulate_dof_coordinates()[:, 0]

    def interpolated(at):
        return np.interp(at[0], np.sort(x), control.x.array[np.argsort(x)])

    fine = lo.expectation(
        problem.refined(6), {"J": lo.Quantity("cost")}, SMALL_RULE, control=interpolated
    )
    assert result.optimisation.converged and abs(result.mean - fine.mean) <= result.error


@pytest.mark.parametrize(
    ("options", "quantity", "message"),
    [
        ({}, lo.Quantity("flux", through="left"), "this equation defines no flux"),
        ({"target": None, "target_from_control": 1.0}, QUANTITIES["u"], "target_from_control: "),
        ({"wells": {"P": lo.Well(at=[0.5])}}, QUANTITIES["u"], "this equation cannot control them"),
    ],
)
def test_what_the_model_does_not_implement_is_refused_by_name(options, quantity, message):
    with pytest.raises(lo.InputError, match=message):
        lo.expectation(rod(SemilinearProblem).replace(**options), {"q": quantity}, SMALL_RULE)
