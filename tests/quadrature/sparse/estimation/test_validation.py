"""Validation nodes keep a sparse run from claiming an accuracy that it has not reached."""

import numpy as np
import pytest
from scipy import special

import lognormal_ocp as lo
from lognormal_ocp.quadrature.sparse.estimation.validation import latin_hypercube

pytestmark = pytest.mark.filterwarnings("ignore:the tolerance")


def integrate(f, dim, **settings):
    return lo.integrate(f, dim, lo.SparseQuadrature(**settings), vectorized=True)


def ishigami(y):
    x = np.pi * (2 * special.ndtr(y.T) - 1)
    return np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2


@pytest.mark.parametrize("dim", [1, 5, 300])
def test_weighted_validation_nodes_have_the_normal_distribution(dim):
    cubes = [latin_hypercube(dim, number) for number in range(400)]
    nodes, weights = map(np.concatenate, zip(*cubes, strict=True))
    y = nodes[:, 0]
    ratios = np.mean(weights * [y**0, y**2, y**4 / 3, (y > 2.5) / special.ndtr(-2.5)], axis=1)
    assert ratios == pytest.approx(1, abs=0.06)
    assert np.mean(y > 2.5) > 2.5 * special.ndtr(-2.5)


@pytest.mark.parametrize(("goal", "tolerance"), [("surrogate", 0.03), ("moments", 1e-4)])
def test_ishigamis_function_gets_no_false_claim(goal, tolerance):
    with pytest.warns(UserWarning, match="not reached.* f .*raise max_solves"):
        result = integrate(ishigami, 3, goal=goal, tolerance=tolerance, max_solves=4000)
    assert abs(result.std - 13.8446**0.5) < result.std_error
    assert np.abs(result.chaos.sobol_first - [0.3139, 0.4424, 0]).max() < result["f"].sobol_error


def test_a_residual_steers_the_grid_past_indices_that_add_nothing():
    """Each level of y[1] alone adds nothing, yet its high levels are needed together with y[0]."""
    result = integrate(lambda y: y[:, 0] * np.cos(y[:, 1]) + np.exp(y[:, 2]), 6, max_solves=2000)
    variance = (1 + np.exp(-2)) / 2 + np.e * (np.e - 1)
    assert result.variance == pytest.approx(variance, rel=1e-5)


@pytest.mark.parametrize("dim", [1, 4, 30])
def test_a_threshold_far_from_the_first_nodes_is_found(dim):
    result = integrate(lambda y: y[:, 0] > 2.5, dim, tolerance=0.2, max_solves=1000)
    assert 0 < abs(result.mean - special.ndtr(-2.5)) < result.error
    assert result.stopped != "tolerance"


def test_a_heavy_tails_std_has_an_error_that_covers_it():
    x = (np.arange(100) + 0.5) / 100
    values, vectors = np.linalg.eigh(4 * np.exp(-abs(x[:, None] - x) / 0.1))
    modes = (vectors * np.sqrt(values))[:, :-51:-1]
    covariance = modes @ modes.T
    means = (1 - x) / 100 * np.exp(covariance.diagonal() / 2)
    result = integrate(lambda y: np.exp(-y @ modes.T) @ (1 - x) / 100, 50, max_solves=2000)
    std = np.sqrt(means @ np.expm1(covariance) @ means)
    assert std / 2 < std - result.std < result.std_error


def test_the_errors_of_a_smooth_function_cover_the_truth_and_are_not_far_too_large():
    a = 0.5 / np.arange(1, 21) ** 2
    result = integrate(lambda y: np.exp(y @ a), 20, max_solves=1000, goal="surrogate")
    true_error = abs(result.std - np.sqrt(np.exp(a @ a) * np.expm1(a @ a)))
    assert true_error < result.std_error < 30 * true_error
    first = np.expm1(a**2) / np.expm1(a @ a)
    assert np.abs(result.chaos.sobol_first - first).max() < result["f"].sobol_error < 1e-4


@pytest.mark.parametrize("settings", [{"max_solves": 900}, {"max_solves": 4000, "tolerance": 1e-9}])
def test_validation_nodes_take_at_most_3_percent_of_a_long_run(settings):
    a = np.arange(1.0, 41) ** -2
    result = integrate(lambda y: np.exp(y @ a), 40, **settings)
    assert 20 < np.all(result.nodes != 0, axis=1).sum() <= 0.03 * result.solves


def test_the_tolerance_is_not_claimed_without_validation_nodes():
    result = integrate(lambda y: y[:, 0], 8, tolerance=1e-3)
    assert result.stopped == "tolerance"
    assert np.all(result.nodes != 0, axis=1).sum() == 26
    with pytest.warns(UserWarning, match="error of f could not be checked"):
        integrate(lambda y: y[:, 0], 8, tolerance=1e-3, max_solves=12)


def test_variation_by_rounding_alone_gets_no_sobol_indices():
    with pytest.warns(UserWarning, match="^f: the value was the same"):
        result = integrate(
            lambda y: np.sin(y.sum(1)) ** 2 + np.cos(y.sum(1)) ** 2, 2, max_solves=99
        )
    assert (result.variance, result["f"].sobol_error) == (0, 0)
    assert not result.chaos.sobol_first.any()
    assert not result.chaos.sobol_total.any()


def test_a_poor_fit_widens_the_error_of_the_mean():
    result = integrate(lambda y: (y**2).sum(axis=1) > 12, 3, max_solves=2000)
    assert abs(result.mean - special.chdtrc(3, 12)) < result.error


def test_a_surrogates_tolerance_also_bounds_the_error_of_its_mean():
    result = integrate(lambda y: 1 + y[:, 0] + y[:, -1] ** 2, 200, goal="surrogate", tolerance=0.03)
    assert (result.stopped, result.error < 0.06) == ("tolerance", True)
