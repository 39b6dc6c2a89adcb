"""Controlled wells with a target, against plain solves under given rates."""

import numpy as np
import pytest
import ufl
from scipy import optimize, sparse

import lognormal_ocp as lo

FIELD = lo.SineField(decay=1.5, amplitude=0.6, terms=3)
COST = {"cost": lo.Quantity("cost")}
NUMBERS = COST | {
    "u": lo.Quantity("state", integral=True),
    "a": lo.Quantity("rate", well="a"),
    "pumped": lo.Quantity("control", integral=True),
    "lake": lo.Quantity("flux", through="left"),
    "kappa": lo.Quantity("kappa", integral=True),
}
SAMPLES = lo.QuasiMonteCarlo(max_solves=128)


def site(shape="square", lower=-0.9, **options):
    """Returns a problem with the three controlled wells a, b and c, and one of a fixed rate."""
    domain = lo.Domain.unit(shape, 4 if shape == "cube" else 8)
    dim = domain.dimension
    wells = {
        "a": lo.Well([0.3, 0.45, 0.5][:dim], lower=lower, upper=0),
        "farm": lo.Well([0.55] * dim, rate=0.2),
        "b": lo.Well(on=lambda x: x[0] > 0.7, upper=0),
        "c": lo.Well(on="right", lower=0),
    }
    data = {"beta": 1e-3, "target": lambda x: 1 - x[0] ** 0.5, "source": 0.5} | options
    return lo.Problem(domain, FIELD, dirichlet={"left": 1.0}, wells=wells, **data)


def minimise(function, problem):
    """Minimises a function of the rates within their bounds, from its values alone."""
    bounds = [(w.lower, w.upper) for w in problem.wells.values() if w.rate is None]
    options = {"method": "SLSQP", "jac": "3-point", "tol": 1e-16, "options": {"maxiter": 300}}
    return optimize.minimize(function, np.zeros(3), bounds=bounds, **options)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ("interval", {"degree": 2}),
        ("square", {"observe": lambda x: x[1] < 0.6}),
        ("square", {"solver": "iterative", "lower": -0.1}),
        ("cube", {"solver": "direct"}),
    ],
)
def test_adapted_rates_are_the_best_within_their_bounds(shape, options):
    problem, y = site(shape, **options), [1.0, -0.5, 0.7]
    optimum, best = problem.solve(y), minimise(lambda q: problem.solve(y, control=q).cost, problem)
    assert optimum.cost <= best.fun + 1e-12
    assert list(optimum.rates.values()) == pytest.approx(best.x, abs=1e-4)
    again = problem.solve(y, control=optimum.rates)
    assert optimum.state.x.array == pytest.approx(again.state.x.array, abs=1e-9)
    assert optimum.cost == pytest.approx(again.cost, rel=1e-9)


def test_responses_give_what_full_solves_give_and_the_balance_closes():
    functions = {"rate": lambda s: s.rates["a"], "form": lambda s: s.state * ufl.dx}
    derived, solved = (lo.expectation(site(), q, SAMPLES) for q in (NUMBERS, NUMBERS | functions))
    for name in NUMBERS:
        assert (derived[name].mean, derived[name].std) == pytest.approx(
            (solved[name].mean, solved[name].std), rel=1e-9, abs=1e-12
        )
    assert (solved["rate"].mean, solved["form"].mean) == pytest.approx(
        (derived["a"].mean, derived["u"].mean)
    )
    assert derived["lake"].mean + derived["pumped"].mean == pytest.approx(-0.7, abs=1e-10)
    assert derived["a"].std > 1e-3


@pytest.mark.parametrize("quantities", [NUMBERS, {"u": lo.Quantity("state")}])
def test_a_store_never_answers_for_other_bounds(tmp_path, quantities):
    # This bound is inactive at most samples, including the one by which a store is recognised.
    for problem in site(lower=-50), site(lower=-1.5), site(lower=-1.5, beta=1e-2):
        stored = lo.expectation(problem, quantities, SAMPLES, store=tmp_path)
        assert stored["u"].mean == pytest.approx(
            lo.expectation(problem, quantities, SAMPLES)["u"].mean
        )
    assert stored.reused == (128 if quantities is NUMBERS else 0)


@pytest.mark.parametrize(
    ("risk", "measure"),
    [
        ({}, np.mean),
        ({"risk": "mean-variance", "weight": 30}, lambda Q: Q.mean() + 30 * Q.var()),
        ({"risk": "cvar", "level": 0.75}, lambda Q: np.sort(Q)[-len(Q) // 4 :].mean()),
    ],
)
def test_shared_rates_minimise_their_risk(risk, measure):
    problem = site()
    result = lo.optimise(problem, NUMBERS, lo.QuasiMonteCarlo(max_solves=48), **risk)
    model, nodes = problem.model, sparse.csr_array(result.nodes)

    def objective(rates):
        return measure(model.cost(model.solve(nodes, model.discretisation.actuators.read(rates))))

    optimum, best, smoothing = (
        result.optimisation,
        minimise(objective, problem),
        0.01 * ("level" in risk),
    )
    assert optimum.converged
    assert objective(optimum.control) <= best.fun * (1 + 1e-9 + smoothing)
    assert optimum.objective == pytest.approx(objective(optimum.control), rel=1e-9 + 2 * smoothing)
    assert result["pumped"].mean == pytest.approx(sum(optimum.rates.values()))
    assert result["a"].error == pytest.approx(optimum.rate_errors["a"], abs=1e-12)


def test_a_sparse_rule_meets_its_tolerance_and_fields_follow_the_rates():
    quantities = COST | {"u": lo.Quantity("state")}
    result = lo.optimise(site(), quantities, lo.SparseQuadrature(tolerance=1e-4))
    exact = lo.optimise(site(), COST, lo.SparseQuadrature(max_solves=2000)).optimisation
    assert result.stopped == "tolerance"
    assert (
        abs(result["cost"].mean - exact.objective) <= result["cost"].error < 1e-4 * exact.objective
    )
    assert result.optimisation.rates == pytest.approx(exact.rates, abs=1e-3)
    given = lo.expectation(
        site(), quantities, lo.SparseQuadrature(max_solves=300), control=exact.rates
    )
    assert result["u"].mean == pytest.approx(given["u"].mean, abs=1e-3)


def test_another_beta_risk_or_bound_takes_no_solve(tmp_path):
    first = lo.optimise(site(), NUMBERS, SAMPLES, store=tmp_path).optimisation
    assert first.pde_solves == 4 * 128
    problem, options = site(lower=-0.2, beta=0.1), {"risk": "cvar", "level": 0.8}
    later = lo.optimise(
        problem, dict(reversed(NUMBERS.items())), SAMPLES, store=tmp_path, **options
    )
    assert (later.reused, later.optimisation.pde_solves) == (128, 0)
    fresh = lo.optimise(problem, NUMBERS, SAMPLES, **options)
    assert later.optimisation.rates == pytest.approx(fresh.optimisation.rates)
    assert lo.optimise(site(target=0.3), NUMBERS, SAMPLES, store=tmp_path).reused == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: site(on="right"), "on: is for a distributed control"),
        (lambda: site().replace(target_from_control=1.0), "target_from_control: is for a"),
        (lambda: site().replace(beta=None).solve([0, 0, 0]), r"wells\.a: has no rate"),
        (lambda: lo.optimise(site().replace(beta=None), COST, SAMPLES), r"wells\.a: has no rate"),
        (lambda: lo.optimise(site(), COST, SAMPLES, upper=0), "upper: .* each well its own"),
        (lambda: site().solve([0, 0, 0], control=1.0), "control: needs a dict .* a, b, c"),
        (lambda: site().solve([0, 0, 0], control={"a": 1, "b": 1}), r"control\.c: is missing"),
        (lambda: lo.expectation(site(), {"z": lo.Quantity("control")}, SAMPLES), "distributed"),
        (lambda: lo.expectation(site(), {"v": lambda s: s.adjoint * ufl.dx}, SAMPLES), "distrib"),
        (lambda: lo.expectation(site(), {"q": lo.Quantity("rate", well="d")}, SAMPLES), "Known: a"),
        (
            lambda: lo.expectation(
                site(), {"f": lambda s: s.rates["a"] * s.state * ufl.dx}, SAMPLES
            ),
            "a form is made once",
        ),
    ],
)
def test_what_wells_cannot_do_is_refused(call, message):
    with pytest.raises(lo.InputError, match=message):
        call()
