"""Adaptive sparse quadrature gives the known integrals of plain functions, with honest errors."""

import math

import numpy as np
import pytest

import lognormal_ocp as lo

INDICATORS = ["predicted", "a-posteriori", "a-priori"]


def integrate(f, dim, **settings):
    return lo.integrate(f, dim, lo.SparseQuadrature(**settings))


def decaying(dim, power, scale=1.0):
    return scale * np.arange(1.0, dim + 1) ** -power


@pytest.mark.filterwarnings("ignore:f.0.. the value was the same")
@pytest.mark.parametrize("rule", ["gauss-hermite", "genz-keister", "leja"])
@pytest.mark.parametrize("indicator", INDICATORS)
def test_low_moments_of_the_normal_distribution_are_exact(rule, indicator):
    result = integrate(
        lambda y: y[0] ** np.array([0, 2, 4]), 1, max_solves=30, rule=rule, indicator=indicator
    )
    assert result.mean == pytest.approx([1, 1, 3], abs=1e-13)


@pytest.mark.parametrize("value", [0.0, 3.5])
def test_a_constant_is_integrated_exactly_and_gets_a_warning(value):
    with pytest.warns(UserWarning, match="^f: the value was the same"):
        result = integrate(lambda y: value, 1000, tolerance=1e-10, goal="surrogate")
    assert (result.mean, result.variance, result.stopped) == (value, 0, "tolerance")
    assert not result.chaos.sobol_first.any()
    assert not result.chaos.sobol_total.any()


def test_variance_is_never_negative():
    results = [integrate(lambda y: y @ y, 10, max_solves=n) for n in (1, 5, 21, 25, 40, 100)]
    assert all(result.variance >= 0 for result in results)
    assert (results[-1].mean, results[-1].variance) == pytest.approx((10, 20))


def test_variance_steers_where_all_contributions_to_the_mean_vanish():
    result = integrate(lambda y: y @ decaying(50, 1), 50, max_solves=150)
    assert (result.mean, result.variance) == pytest.approx((0, 1.6251327), abs=1e-7)


@pytest.mark.parametrize("settings", [{"max_solves": 1000}, {"tolerance": 1e-9}])
@pytest.mark.parametrize(
    ("f", "dim", "mean"),
    [
        (lambda y: y[0] ** 2 * y[1] ** 2, 10, 1),
        (lambda y: np.exp(y[0]) + y[3] ** 2 * y[5] ** 2, 6, 1 + math.exp(0.5)),
        (lambda y: np.exp(y[49]), 100, 1.6487212707),
        (lambda y: np.exp(y[0]) + np.exp(y[49]), 100, 2 * 1.6487212707),
        (lambda y: y[0] ** 4 - y[0] ** 2, 3, 2),
    ],
)
def test_terms_that_the_first_nodes_cannot_see_are_found(f, dim, mean, settings):
    assert integrate(f, dim, **settings).mean == pytest.approx(mean, abs=1e-8)


@pytest.mark.parametrize(
    ("power", "mean", "accuracy"),
    [(1, 2.2749709505691147, 5e-2), (2, 1.7180013625928798, 5e-6), (3, 1.6630803760318205, 5e-9)],
)
def test_a_thousand_dimensions_are_integrated_within_the_estimated_error(power, mean, accuracy):
    a = decaying(1000, power)
    result = integrate(lambda y: np.exp(a @ y), 1000, max_solves=4000)
    assert abs(result.mean - mean) < min(accuracy, result.error)


def test_an_exhausted_rule_does_not_claim_convergence():
    with pytest.warns(UserWarning, match="tolerance 1e-12 was not reached"):
        result = integrate(lambda y: np.exp(3 * y[0]), 1, rule="genz-keister", tolerance=1e-12)
    assert result.stopped == "rule_exhausted"


def test_each_output_is_steered_by_its_own_size():
    result = integrate(lambda y: [np.exp(y[0]), 1e-8 * np.exp(y[1])], 4, tolerance=1e-9)
    assert result.mean / math.exp(0.5) == pytest.approx([1, 1e-8], rel=1e-8, abs=0)


def test_an_easy_output_beside_a_hard_one_keeps_an_honest_error():
    a = decaying(100, 1, 0.5)
    result = integrate(lambda y: [np.exp(y[1] / 4), np.exp(a @ y)], 100, max_solves=2000)
    ratios = [row["f_error"][0] / abs(row["f"][0] - np.exp(1 / 32)) for row in result.history[5:]]
    assert min(ratios) >= 1
    assert np.exp(np.mean(np.log(ratios))) < 50


@pytest.mark.parametrize("bad", [lambda: math.nan, lambda: 1e200, lambda: math.exp(1e4)])
def test_a_bad_value_names_its_node(bad):
    with pytest.raises(lo.NumericalError, match=r"y\[2\] = 1\b"):
        integrate(lambda y: bad() if y[2] == 1 else 1.0, 5)


@pytest.mark.parametrize("indicator", INDICATORS)
def test_no_node_is_solved_twice_and_a_longer_run_repeats_a_shorter(indicator):
    a, calls = decaying(30, 1.5), {}
    for budget in (1, 2, 19, 333, 700):
        seen = calls[budget] = []
        result = integrate(
            lambda y, seen=seen: seen.append(y.tobytes()) or np.exp(a @ y),
            30,
            max_solves=budget,
            indicator=indicator,
        )
        assert len(set(seen)) == len(seen) == result.solves <= budget
    assert all(set(seen) <= set(calls[700]) for seen in calls.values())


@pytest.mark.parametrize("indicator", INDICATORS)
def test_a_run_stops_at_max_indices_and_at_its_tolerance(indicator):
    a = decaying(20, 3)
    few = integrate(lambda y: np.exp(a @ y), 20, max_indices=7, indicator=indicator)
    assert few.stopped == "max_indices"
    # The a-posteriori indicator also solves the neighbours.
    assert len(few.chaos) == 7 or indicator == "a-posteriori"
    close = integrate(lambda y: np.exp(a @ y), 20, tolerance=1e-6, indicator=indicator)
    assert close.stopped == "tolerance"
    assert close.mean == pytest.approx(np.exp(a @ a / 2), rel=2e-6)


def test_a_priori_follows_the_users_rho():
    result = integrate(np.sum, 3, indicator="a-priori", rho=[1, 2, 50], max_indices=6)
    # b = 1, 2, 4, 5, 7, 10 for these indices; (0, 0, 1) has 2501.
    expected = [[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0], [3, 0, 0], [1, 1, 0]]
    assert result.chaos.degrees.toarray().tolist() == expected


def test_the_error_estimate_covers_the_truth_and_is_not_far_too_large():
    a, b = decaying(200, 2), decaying(60, 1.5, 0.6)
    points, weights = np.polynomial.hermite_e.hermegauss(150)
    logistic = weights @ (1 / (1 + np.exp(0.5 + np.linalg.norm(b) * points))) / weights.sum()
    problems = [
        (lambda y: np.exp(a @ y), 200, np.exp(a @ a / 2)),
        (lambda y: np.cos(1 + b @ y), 60, np.cos(1) * np.exp(-b @ b / 2)),
        (lambda y: 1 / (1 + np.exp(0.5 + b @ y)), 60, logistic),
        (lambda y: np.exp(-a @ y**2 / 8), 200, np.prod((1 + a / 4) ** -0.5)),
    ]
    ratios = [
        row["f_error"] / abs(row["f"] - mean)
        for f, dim, mean in problems
        for row in integrate(f, dim, max_solves=4000).history
        if row["solves"] > 200
    ]
    assert np.mean(np.array(ratios) >= 1) >= 0.9
    assert np.exp(np.mean(np.log(ratios))) <= 50


@pytest.mark.parametrize(
    "settings",
    [
        {"max_solves": 0},
        {"max_solves": 2.5},
        {"tolerance": math.nan},
        {"rule": "simpson"},
        {"rho": [1]},
    ],
)
def test_bad_settings_are_refused_by_name(settings):
    with pytest.raises(lo.InputError, match=f"^{next(iter(settings))}:"):
        lo.SparseQuadrature(**settings)


@pytest.mark.parametrize("f", [lambda y: None, lambda y: 1j, lambda y: np.ones(1 + y.any())])
def test_unusable_values_are_refused(f):
    with pytest.raises(lo.InputError):
        integrate(f, 2)
