"""The paper's numerical example agrees with the values of an independent code."""

import numpy as np
import pytest
from helpers import PAPER_MEAN, Z_MID, paper_problem

import lognormal_ocp as lo


def expectation(problem, **settings):
    return lo.expectation(problem, Z_MID, lo.SparseQuadrature(**settings))


@pytest.mark.parametrize("solver", ["auto", "direct", "iterative"])
def test_the_control_at_the_origin_matches_the_reference(solver):
    result = expectation(paper_problem(2, solver=solver), max_solves=1)
    assert result.mean == pytest.approx(0.99035304586576, abs=1e-11)


@pytest.mark.parametrize(
    ("indicator", "decay", "accuracy", "variance"),
    [
        ("a-posteriori", 2, 1e-6, 0.120071),
        ("a-posteriori", 3, 2e-10, 0.1198359),
        ("a-priori", 2, 2e-6, 0.120071),
    ],
)
def test_the_papers_two_algorithms_reach_the_reference_moments(
    indicator, decay, accuracy, variance
):
    result = expectation(paper_problem(decay), indicator=indicator)
    assert result.mean == pytest.approx(PAPER_MEAN[decay], abs=accuracy)
    assert result.variance == pytest.approx(variance, rel=1e-3)


@pytest.mark.parametrize(("decay", "accuracy"), [(1, 1.2e-4), (2, 5e-9), (3, 3e-11)])
def test_the_default_is_accurate_and_bounds_its_error_from_1000_to_10000_solves(decay, accuracy):
    rows = [row for row in expectation(paper_problem(decay)).history if row["solves"] >= 1000]
    errors = np.array([max(abs(row["z"] - PAPER_MEAN[decay]), 2e-12) for row in rows])
    ratios = np.array([max(row["z_error"], 2e-12) for row in rows]) / errors
    assert np.exp(np.log(errors).mean()) < accuracy
    assert np.mean(ratios >= 1) >= 0.9
    assert np.exp(np.log(ratios).mean()) < 50
