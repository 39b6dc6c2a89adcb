"""Tests probabilities and quantiles, against a state that is lognormal in closed form."""

import numpy as np
import pytest
from scipy import stats

import lognormal_ocp as lo

MODES = [0.5, 0.3, 0.1]
# -(k u')' = 8 with k constant in space gives u = 4 x (1 - x) / k at the vertices.
PROBLEM = lo.Problem(lo.Domain.unit("interval", 8), lo.ModeField(MODES), source=8.0)
LAW = stats.lognorm(np.linalg.norm(MODES))
METHODS = {
    "sparse": lo.SparseQuadrature(max_solves=300),
    "coarse": lo.SparseQuadrature(max_solves=30),
    "sampled": lo.QuasiMonteCarlo(max_solves=4096),
}
MAX_ERROR = {"sparse": 5e-3, "coarse": 0.15, "sampled": 0.02}


@pytest.mark.parametrize("name", METHODS)
def test_probabilities_lie_within_their_errors(name):
    quantities = {
        "high": lo.Quantity("state", at=0.5, above=3),
        "low": lo.Quantity("state", at=0.5, below=0.8),
        "map": lo.Quantity("state", above=1),
    }
    result = lo.expectation(PROBLEM, quantities, METHODS[name])
    for key, exact in {"high": LAW.sf(3), "low": LAW.cdf(0.8)}.items():
        assert abs(result[key].mean - exact) <= result[key].error < MAX_ERROR[name]
        assert result[key].variance == pytest.approx(exact * (1 - exact), abs=MAX_ERROR[name])
        assert result.history[-1][key] == pytest.approx(result[key].mean)
    x = np.linspace(0, 1, 9)
    exact = np.r_[0, LAW.sf(1 / (4 * x * (1 - x))[1:-1]), 0]
    assert (
        np.sqrt(np.mean((result["map"].mean - exact) ** 2)) <= result["map"].error < MAX_ERROR[name]
    )
    assert (result["high"].event, result["low"].event) == ("above 3", "below 0.8")


@pytest.mark.parametrize("name", METHODS)
def test_quantiles_lie_within_their_errors(name, tmp_path):
    quantities = {"u": lo.Quantity("state", at=0.5, quantiles=[0.95, 0.05, 0.5])}
    result = lo.expectation(PROBLEM, quantities, METHODS[name])
    quantiles, errors = result["u"].quantiles, result["u"].quantile_errors
    assert list(quantiles) == [0.95, 0.05, 0.5]
    assert all(
        abs(quantiles[p] - LAW.ppf(p)) <= errors[p] < 10 * MAX_ERROR[name] for p in quantiles
    )
    assert "Quantiles of u: 95%: " in repr(result)
    result.save(tmp_path / "result.npz")
    assert lo.Result.load(tmp_path / "result.npz")["u"].quantiles == quantiles


def test_a_tolerance_bounds_the_probability_and_not_the_quantity():
    quantities = {"p": lo.Quantity("state", at=0.5, above=2)}
    result = lo.expectation(PROBLEM, quantities, lo.SparseQuadrature(tolerance=0.01))
    assert result.stopped == "tolerance"
    assert abs(result.mean - LAW.sf(2)) <= result.error <= 0.01 * result.mean


@pytest.mark.parametrize("name", ["sparse", "sampled"])
def test_another_threshold_is_never_answered_from_the_store_of_the_first(name, tmp_path):
    for level in (2, 2.5):
        quantities = {"p": lo.Quantity("state", at=0.5, above=level)}
        result = lo.expectation(PROBLEM, quantities, METHODS[name], store=tmp_path)
        assert abs(result.mean - LAW.sf(level)) <= result.error
    assert result.reused == (result.solves if name == "sparse" else 0)


@pytest.mark.parametrize("field", [lo.ModeField(MODES), lo.ModeField([])])
def test_a_state_that_is_fixed_at_the_level_is_not_above_it(field):
    problem = PROBLEM.replace(field=field, dirichlet={"left": 0.1, "right": 0.1})
    result = lo.expectation(problem, {"p": lo.Quantity("state", above=0.1)}, METHODS["sparse"])
    assert result.mean == pytest.approx([0, 1, 1, 1, 1, 1, 1, 1, 0])


@pytest.mark.filterwarnings("ignore:.*the value was the same")
@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_rounding_does_not_lift_still_water_above_its_level(solver):
    problem = PROBLEM.replace(source=0.0, dirichlet={"left": 100.3}, solver=solver)
    quantities = {
        side: lo.Quantity("state", at=0.7, **{side: 100.3}) for side in ("above", "below")
    }
    result = lo.expectation(problem, quantities, lo.MonteCarlo(max_solves=32))
    assert result["above"].mean == result["below"].mean == 0


def test_a_quantile_beyond_the_samples_is_warned_of():
    quantities = {"u": lo.Quantity("state", at=0.5, quantiles=[0.999])}
    with pytest.warns(UserWarning, match="u: too few samples in the tail.* at least 10000"):
        lo.expectation(PROBLEM, quantities, lo.MonteCarlo(max_solves=100))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"above": 1, "below": 2}, "below: needs a quantity of its own"),
        ({"above": "1"}, "above: must be a finite number"),
        ({"quantiles": [0.5]}, "quantiles: are for a number"),
        ({"at": 0.5, "quantiles": [5, 95]}, "quantiles: must be .* below 1"),
        ({"at": 0.5, "quantiles": []}, "quantiles: must be one"),
        ({"through": "left"}, 'through: of = "flux" needs it'),
    ],
)
def test_bad_quantities_are_refused(options, message):
    with pytest.raises(lo.InputError, match=message):
        lo.Quantity("state", **options)
