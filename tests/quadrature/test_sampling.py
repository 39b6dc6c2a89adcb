import numpy as np
import pytest

import lognormal_ocp as lo

A = 0.5 / np.arange(1.0, 9)
METHODS = [lo.MonteCarlo, lo.QuasiMonteCarlo]


def f(y):
    return np.exp(A @ y)


@pytest.mark.parametrize("kind", METHODS)
def test_confidence_intervals_hold_about_95_times_in_100(kind):
    results = [lo.integrate(f, 8, kind(max_solves=256, seed=seed)) for seed in range(100)]
    assert 86 <= sum(abs(r.mean - np.exp(A @ A / 2)) <= r.error for r in results) <= 99
    variance = np.mean([r.variance for r in results])
    assert variance == pytest.approx(np.exp(A @ A) * np.expm1(A @ A), rel=0.1)


@pytest.mark.parametrize("kind", METHODS)
def test_a_seed_fixes_the_points_whatever_the_budget(kind):
    short, long = (lo.integrate(f, 8, kind(max_solves=n, seed=3)) for n in (128, 1000))
    assert short.mean == next(row["f"] for row in long.history if row["solves"] == 128)
    assert long.solves <= 1000


def test_quasi_monte_carlo_is_antithetic_and_beats_monte_carlo():
    assert lo.integrate(np.sum, 8, lo.QuasiMonteCarlo(max_solves=64)).mean == pytest.approx(
        0, abs=1e-14
    )
    plain, quasi = (lo.integrate(f, 8, kind(max_solves=8192)) for kind in METHODS)
    assert quasi.error < plain.error / 3


@pytest.mark.parametrize("kind", METHODS)
def test_sampling_stops_on_tolerance(kind):
    result = lo.integrate(f, 8, kind(tolerance=0.03))
    assert result.stopped == "tolerance"
    assert result.error <= 0.03 * result.mean
    with pytest.raises(lo.InputError, match="surrogate"):
        _ = result.chaos
