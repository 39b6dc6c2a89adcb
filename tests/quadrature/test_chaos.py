"""The Hermite expansion of a lognormal variable has its known statistics."""

import numpy as np
import pytest
from scipy import stats

import lognormal_ocp as lo

A = 0.5 * np.arange(1.0, 41) ** -2


@pytest.fixture(scope="module")
def chaos():
    method = lo.SparseQuadrature(max_solves=8000, goal="surrogate")
    return lo.integrate(lambda y: np.exp(A @ y), 40, method).chaos


def test_sobol_indices_match_the_closed_form(chaos):
    total_variance = np.expm1(A @ A)
    assert chaos.sobol_first == pytest.approx(np.expm1(A**2) / total_variance, abs=1e-5)
    assert chaos.sobol_total == pytest.approx(1 - np.expm1(A @ A - A**2) / total_variance, abs=1e-5)


def test_the_surrogate_is_accurate_at_new_points(chaos):
    y = np.random.default_rng(0).standard_normal((5000, 40))
    assert np.sqrt(np.mean((chaos(y) - np.exp(y @ A)) ** 2)) < 1e-3
    assert chaos(y[0]) == pytest.approx(chaos(y)[0])
    assert chaos.variance == pytest.approx(np.exp(A @ A) * np.expm1(A @ A), rel=1e-6)


def test_truncation_keeps_the_largest_terms(chaos):
    # The coefficient of H_nu is E[f] a^nu / sqrt(nu!).
    largest = np.exp(A @ A / 2) * np.array([1, A[0], A[0] ** 2 / 2**0.5, A[1]])
    assert sorted(chaos.truncate(4).norms, reverse=True) == pytest.approx(largest, rel=1e-6)


def test_quantiles_and_density_are_lognormal(chaos):
    law, short = stats.lognorm(np.linalg.norm(A)), chaos.truncate(100)
    assert short.quantile([0.1, 0.5, 0.9]) == pytest.approx(law.ppf([0.1, 0.5, 0.9]), rel=0.01)
    assert short.density([1.0, 2.0]) == pytest.approx(law.pdf([1.0, 2.0]), rel=0.05)


def test_an_array_has_indices_for_each_entry():
    method = lo.SparseQuadrature(max_solves=100, goal="surrogate")
    chaos = lo.integrate(lambda y: [[y[0], y[0] * y[1]]], 2, method).chaos
    assert chaos([2.0, 3.0]) == pytest.approx(np.array([[2, 6]]))
    assert chaos.sobol_first[:, 0] == pytest.approx(np.array([[1, 0], [0, 0]]), abs=1e-12)
    assert chaos.sobol_total[:, 0] == pytest.approx(np.array([[1, 1], [0, 1]]), abs=1e-12)
