"""Tests the warnings at the end of a run on one mesh, and the digits that are printed."""

import warnings

import numpy as np
import pytest

import lognormal_ocp as lo
from lognormal_ocp.study.formatting import rounded

METHODS = [lo.SparseQuadrature, lo.MonteCarlo, lo.QuasiMonteCarlo]
STATE = {"u": lo.Quantity("state"), "mid": lo.Quantity("state", at=[0.5])}


def problem(field):
    return lo.Problem(lo.Domain.unit("interval", 8), field, beta=1e-3, target=1.0)


@pytest.mark.filterwarnings("ignore:the tolerance")
@pytest.mark.parametrize("tolerance", [None, 0.2])
@pytest.mark.parametrize("method_class", METHODS)
def test_a_quantity_that_never_varied_is_named(method_class, tolerance):
    method = method_class(max_solves=320, tolerance=tolerance)
    with pytest.warns(UserWarning, match=r"^f\[1\]: the value was the same at all"):
        lo.integrate(lambda y: [np.exp(y[0] / 4), y[1] > 40], 2, method)


@pytest.mark.parametrize("method_class", METHODS)
@pytest.mark.parametrize("field", [lo.ModeField([]), lo.SineField(decay=2, amplitude=0, terms=3)])
def test_no_randomness_takes_one_solve_and_gives_no_warning(method_class, field):
    certain = problem(field)
    with warnings.catch_warnings(action="error"):
        result = lo.expectation(certain, STATE, method_class(tolerance=1e-9))
    assert (result.solves, result.stopped) == (1, "tolerance")
    assert (result["mid"].error, result["mid"].std, result["mid"].std_error) == (0, 0, 0)
    state = certain.solve(np.zeros(certain.dim)).state.x.array
    assert certain.function(result["u"].mean).x.array == pytest.approx(state)


def test_a_mode_that_vanishes_at_the_midpoints_is_still_random():
    field = lo.ModeField([lambda x: 1.0 * (abs(8 * x[0] % 1 - 0.5) > 0.1)])
    result = lo.expectation(problem(field).replace(degree=2), STATE, lo.MonteCarlo(max_solves=9))
    assert result["mid"].std > 1e-6


@pytest.mark.parametrize("method_class", METHODS)
def test_a_given_control_is_known_to_be_constant(method_class):
    quantities = {"z": lo.Quantity("control", integral=True), **STATE}
    with warnings.catch_warnings(action="error"):
        result = lo.expectation(
            problem(lo.ModeField([0.3])), quantities, method_class(tolerance=0.1), control=2.0
        )
    assert result.solves <= 256


@pytest.mark.parametrize(
    ("method", "remedy"),
    [
        (lo.MonteCarlo(max_solves=99, tolerance=0.01), "raise max_solves"),
        (lo.SparseQuadrature(max_indices=9, tolerance=1e-9), "raise max_indices"),
    ],
)
def test_a_missed_tolerance_names_the_quantity_and_the_remedy(method, remedy):
    with pytest.warns(UserWarning, match=rf"f\[1\] has reached .*; {remedy}$"):
        lo.integrate(lambda y: [1 + y[0] / 1e3, np.exp(y[0] / 2 + y[1] / 4)], 2, method)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456789, 3e-4, "1.2346"),
        (-2.3943329824e-5, 4e-8, "-2.394e-05"),
        (12345.6, 200, "12300"),
        (12345678.9, 2e5, "1.23e+07"),
        (2.93, 17, "3"),
        (-6e-17, 5e-15, "0"),
        (2.5, 1e-3, "2.500"),
        (0.25, 0, "0.25"),
        (1 / 3, 1e-20, "0.333333333333"),
    ],
)
def test_only_supported_digits_are_printed(value, error, text):
    assert rounded(value, error) == text
