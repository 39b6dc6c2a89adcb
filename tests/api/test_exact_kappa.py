"""The mean and the variance of a Matern kappa are exact: they equal simple kriging by hand."""

import numpy as np
import pytest
from helpers import quiet_about_fields

import lognormal_ocp as lo

PLACES, VALUES = np.array([0.25, 0.4, 0.83]), np.array([0.5, -0.2, 0.9])
STD, LENGTH, MEAN = 0.8, 0.3, 0.1
KAPPA = {"kappa": lo.Quantity("kappa")}


def measured(cells=16, noise=0.0, **truncation):
    data = {"x": PLACES, "kappa": VALUES}
    field = lo.MaternField(
        std=STD, length=LENGTH, smoothness=0.5, mean=MEAN, data=data, noise=noise, **truncation
    )
    return lo.Problem(lo.Domain.unit("interval", cells), field, beta=1e-2, target=1.0)


def kriged(x, noise=0.0):
    def covariance(points):
        return STD**2 * np.exp(-np.abs(np.subtract.outer(PLACES, points)) / LENGTH)

    weights = np.linalg.solve(covariance(PLACES) + noise**2 * np.eye(3), covariance(x))
    variance = STD**2 - np.sum(weights * covariance(x), axis=0)
    return MEAN + (VALUES - MEAN) @ weights, variance.clip(0)


def vertices_of(problem):
    space = problem.model.discretisation.space
    return space.to_global(space.sites.x[0])


@pytest.mark.parametrize("noise", [0.0, 0.2])
@pytest.mark.parametrize("run", [lo.expectation, lo.optimise])
def test_an_untruncated_field_has_the_kriging_mean_and_variance(run, noise):
    statistics = run(problem := measured(noise=noise), KAPPA, lo.MonteCarlo(max_solves=32))["kappa"]
    mean, variance = kriged(vertices_of(problem), noise)
    assert statistics.mean == pytest.approx(mean, abs=1e-12)
    assert statistics.variance == pytest.approx(variance, abs=1e-12)
    assert (statistics.error, statistics.std_error, statistics.rms_error) == (0, 0, 0)


@quiet_about_fields
def test_a_truncated_field_has_the_variance_of_its_own_samples():
    problem = measured(terms=20)
    quantities = KAPPA | {"sampled": lambda s: s.kappa.x.array}
    result = lo.expectation(problem, quantities, lo.QuasiMonteCarlo(max_solves=1024))
    assert result["kappa"].std == pytest.approx(result["sampled"].std, abs=0.02)
    assert result["kappa"].std_error == 0 < result["sampled"].std_error
    assert (result["kappa"].variance <= kriged(vertices_of(problem))[1] + 1e-3).all()


@pytest.mark.parametrize("by_level", [False, True])
def test_multilevel_moments_are_exact_on_the_finest_mesh_and_bound_the_mesh_error(by_level):
    problem = (lambda level: measured(8 << level)) if by_level else measured(8)
    result = lo.expectation(problem, KAPPA, lo.Multilevel(tolerance=0.03))
    level, statistics = len(result.levels) - 1, result["kappa"]
    x = vertices_of(problem(level) if by_level else problem.refined(level))
    assert np.array([statistics.mean, statistics.variance]) == pytest.approx(
        np.array(kriged(x)), abs=1e-12
    )
    assert (
        statistics.error == sum(statistics.error_parts.values()) == statistics.error_parts["mesh"]
    )

    everywhere, order = np.linspace(0, 1, 20_001), np.argsort(x)
    mean, variance = kriged(everywhere)
    for values, exact, error in (
        (statistics.mean, mean, statistics.error),
        (statistics.std, variance**0.5, statistics.std_error),
    ):
        missed = np.sqrt(np.mean((np.interp(everywhere, x[order], values[order]) - exact) ** 2))
        assert missed <= error < 0.03


def test_a_map_of_probabilities_is_still_sampled():
    quantities = {"high": lo.Quantity("kappa", above=0.5)}
    statistics = lo.expectation(measured(), quantities, lo.MonteCarlo(max_solves=64))["high"]
    assert statistics.error > 0
    assert np.allclose(64 * statistics.mean, np.round(64 * statistics.mean))
