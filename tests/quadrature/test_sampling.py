"""Monte Carlo and quasi-Monte Carlo are reproducible, and their intervals cover the truth."""

import numpy as np
import pytest

import lognormal_ocp as lo

A = 0.5 / np.arange(1.0, 9)
METHODS = [lo.MonteCarlo, lo.QuasiMonteCarlo]


def f(y):
    return np.exp(A @ y)


@pytest.mark.parametrize("method_class", METHODS)
def test_confidence_intervals_hold_about_95_times_in_100(method_class):
    results = [lo.integrate(f, 8, method_class(max_solves=256, seed=seed)) for seed in range(100)]
    assert 86 <= sum(abs(r.mean - np.exp(A @ A / 2)) <= r.error for r in results) <= 99
    std = np.sqrt(np.exp(A @ A) * np.expm1(A @ A))
    assert sum(abs(r.std - std) <= r.std_error for r in results) >= 90
    assert np.median([r.std_error / abs(r.std - std) for r in results]) < 8
    variance = np.mean([r.variance for r in results])
    assert variance == pytest.approx(np.exp(A @ A) * np.expm1(A @ A), rel=0.1)


@pytest.mark.parametrize("method_class", METHODS)
def test_a_seed_fixes_the_points_whatever_the_budget(method_class):
    short, long = (lo.integrate(f, 8, method_class(max_solves=n, seed=3)) for n in (128, 1000))
    assert short.mean == next(row["f"] for row in long.history if row["solves"] == 128)
    assert long.solves <= 1000


def test_quasi_monte_carlo_is_antithetic_and_beats_monte_carlo():
    assert lo.integrate(np.sum, 8, lo.QuasiMonteCarlo(max_solves=64)).mean == pytest.approx(
        0, abs=1e-14
    )
    plain, quasi = (lo.integrate(f, 8, method_class(max_solves=8192)) for method_class in METHODS)
    assert quasi.error < plain.error / 3


@pytest.mark.parametrize("method_class", METHODS)
def test_sampling_stops_on_tolerance(method_class):
    result = lo.integrate(f, 8, method_class(tolerance=0.03))
    assert result.stopped == "tolerance"
    assert result.error <= 0.03 * result.mean
    with pytest.raises(lo.InputError, match="surrogate"):
        _ = result.chaos


@pytest.mark.parametrize("method_class", METHODS)
def test_running_sums_give_the_moments_of_the_nodes(method_class):
    def g(y):
        return np.transpose([1e8 + y[:, 0], 1e140 * np.exp(3 * y[:, 1]), 1e-140 * y[:, 0] ** 2])

    result = lo.integrate(g, 2, method_class(max_solves=1024), vectorized=True)
    values = g(result.nodes)
    std = values.std(axis=0, ddof=method_class is lo.MonteCarlo)
    assert result.mean == pytest.approx(values.mean(axis=0), rel=1e-12, abs=0)
    assert result.std == pytest.approx(std, rel=1e-9, abs=0)
    assert np.all((result.std_error > 0) & (result.std_error < 15 * std))
    if method_class is lo.MonteCarlo:
        assert result.error == pytest.approx(1.9623 * std / 32, rel=1e-4, abs=0)


@pytest.mark.parametrize("method_class", METHODS)
def test_a_rare_event_is_sampled_until_it_is_known(method_class):
    methods = (method_class(tolerance=0.2, max_solves=40_000, seed=seed) for seed in range(10))
    results = [lo.integrate(lambda y: y[:, 0] > 2.5, 1, m, vectorized=True) for m in methods]
    assert {result.stopped for result in results} == {"tolerance"}
    assert [result.mean for result in results] == pytest.approx([0.0062097] * 10, rel=0.2)
    assert min(result.error for result in results) > 0


def test_pairs_that_cancel_do_not_hide_a_rare_event():
    def g(y):
        return 1 + 0.1 * y[:, 1] + 100 * (y[:, 0] > 2.5)

    for seed in range(5):
        method = lo.QuasiMonteCarlo(tolerance=0.05, max_solves=10**5, seed=seed)
        assert lo.integrate(g, 3, method, vectorized=True).mean == pytest.approx(1.621, rel=0.05)
