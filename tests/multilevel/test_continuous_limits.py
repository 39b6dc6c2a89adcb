"""Tests multilevel runs against continuous problems whose answers are known in closed form.

On (0, 1) with u(0) = 0 and an inflow of 1 on the right, u(x) is the integral of exp(-kappa).
"""

import warnings

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from scipy import integrate, optimize, special

import lognormal_ocp as lo
from lognormal_ocp.multilevel.meshes import hierarchy

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

END = {"end": lo.Quantity("state", at=[1.0])}
RAMP = lo.ModeField([lambda x: x[0]])


def rod(field=RAMP, cells=4, **options):
    domain = lo.Domain.unit("interval", cells)
    return lo.Problem(domain, field, dirichlet=["left"], inflow={"right": 1.0}, **options)


def ramp_mean(x):
    """Returns E[u(x)] for kappa = y x."""
    return np.sqrt(np.pi / 2) * special.erfi(x / np.sqrt(2))


def ramp_end(y):
    """Returns u(1) for kappa = y x."""
    return special.exprel(-y)


def covered(statistics, truth, tolerance):
    """Returns whether the stated error covers the true one, and meets the tolerance."""
    assert sum(statistics.error_parts.values()) == pytest.approx(statistics.error)
    return abs(statistics.mean - truth) <= statistics.error <= 1.01 * tolerance * abs(truth)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_errors_cover_the_mean_and_the_std_of_a_smooth_problem(degree):
    result = lo.expectation(rod(degree=degree), END, lo.Multilevel(tolerance=1e-8))
    square = integrate.dblquad(lambda a, b: np.exp((a + b) ** 2 / 2), 0, 1, 0, 1)[0]
    assert result.stopped == "tolerance"
    assert covered(result["end"], ramp_mean(1), 1e-8)
    assert abs(result.std - np.sqrt(square - ramp_mean(1) ** 2)) < result.std_error < 1e-3
    assert result["end"].error_parts["field"] == 0
    assert "terms are taken as the model" in repr(result)
    assert [level["cells"] for level in result.levels[:3]] == [4, 8, 16]
    assert result.levels[-1]["cells"] <= 128  # Without extrapolation, degree 1 would need 4096.
    assert sum(level["solves"] for level in result.levels) == result.solves
    assert result.levels[0]["method"] == "sparse"


def test_the_errors_cover_an_untruncated_rough_field():
    field = lo.MaternField(std=1, length=0.2, smoothness=0.5)
    result = lo.expectation(rod(field, 16), END, lo.Multilevel(tolerance=1e-2))
    square = integrate.quad(lambda r: 2 * (1 - r) * np.exp(1 + np.exp(-r / 0.2)), 0, 1)[0]
    assert covered(result["end"], np.exp(0.5), 1e-2)
    assert abs(result.std - np.sqrt(square - np.e)) < result.std_error < 0.15
    assert result["end"].error_parts["field"] > 0


def test_a_tight_tolerance_gets_a_more_exact_field_and_both_rules():
    problem = rod(lo.MaternField(std=0.3, length=2, smoothness=4))
    result = lo.expectation(problem, END, lo.Multilevel(tolerance=2e-6))
    assert problem.model.discretisation.expansion.inaccuracy * 0.045 > 2e-6
    assert covered(result["end"], np.exp(0.045), 2e-6)
    assert result.levels[0]["method"] == "sparse + quasi-monte-carlo"


def test_the_flow_through_rough_ground_is_above_that_of_its_mean_half_of_the_time():
    """This follows from Matheron's duality. No level filters a quantity of kappa itself."""
    ground = lo.MaternField(std=1, length=0.3, smoothness=0.5)
    cell = lo.Problem(lo.Domain.unit("square", 4), ground, dirichlet={"left": 1, "right": 0})
    quantities = {"more": lo.Quantity("flux", through="left", above=1.0)}
    quantities["high"] = lo.Quantity("kappa", at=[0.3, 0.4], above=-1.0)
    result = lo.expectation(cell, quantities, lo.Multilevel(tolerance=0.05))
    assert covered(result["more"], 0.5, 0.052)
    assert covered(result["high"], special.ndtr(1), 0.052)
    assert result["high"].error_parts["mesh"] == 0


def test_the_errors_cover_a_probability_a_users_threshold_and_quantiles():
    level = ramp_end(-1.0)
    quantities = {
        "event": lo.Quantity("state", at=[1.0], above=level),
        "own": lambda s: float(s.state.x.array.max() > level),
        "end": lo.Quantity("state", at=[1.0], quantiles=[0.1, 0.9]),
    }
    result = lo.expectation(rod(cells=2), quantities, lo.Multilevel(tolerance=0.03))
    assert covered(result["event"], special.ndtr(-1), 0.032)
    assert covered(result["own"], special.ndtr(-1), 0.032)
    for share, quantile in result["end"].quantiles.items():
        gap = abs(quantile - ramp_end(-special.ndtri(share)))
        assert gap < result["end"].quantile_errors[share] < 0.1


def test_fields_lie_on_the_finest_mesh(tmp_path):
    problem, quantities = rod(), {"u": lo.Quantity("state")}
    result = lo.expectation(problem, quantities, lo.Multilevel(tolerance=1e-4))
    function = problem.function(result.mean)
    x = function.function_space.tabulate_dof_coordinates()[:, 0]
    assert len(x) == result.levels[-1]["cells"] + 1
    between, order = np.linspace(0, 1, 10_001), np.argsort(x)
    gaps = np.interp(between, x[order], function.x.array[order]) - ramp_mean(between)
    assert result["u"].error_parts["mesh"] / 5 < np.sqrt(np.mean(gaps**2)) < result.error

    problem.write(tmp_path / "u.vtu", result)
    written = meshio.read(tmp_path / "u.vtu")
    square = integrate.dblquad(lambda a, b: np.exp((a + b) ** 2 / 2), 0, 1, 0, 1)[0]
    at_the_end = written.point_data["u_std"][written.points[:, 0].argmax()]
    assert at_the_end == pytest.approx(np.sqrt(square - ramp_mean(1) ** 2), rel=1e-3)
    assert len(result.plot().axes) == len(problem.plot(result).axes) == 2
    result.save(tmp_path / "u.npz")
    assert repr(lo.Result.load(tmp_path / "u.npz")) == repr(result)


def test_the_error_covers_a_map_of_probabilities():
    problem = rod(lo.ModeField([1.0]))  # u = x exp(-y)
    result = lo.expectation(
        problem, {"p": lo.Quantity("state", above=0.4)}, lo.Multilevel(tolerance=0.02)
    )
    function = problem.function(result.mean)
    x = function.function_space.tabulate_dof_coordinates()[:, 0]
    gaps = function.x.array - special.ndtr(np.log((x + 1e-300) / 0.4))
    assert np.sqrt(np.mean(gaps**2)) < result.error < 0.012


def test_an_adapted_control_ends_with_its_region():
    domain = lo.Domain.unit("interval", 4)
    problem = lo.Problem(domain, RAMP, beta=1e-2, target=1.0, on=lambda x: x[0] < 0.5 + 1e-9)
    result = lo.expectation(problem, {"z": lo.Quantity("control")}, lo.Multilevel(tolerance=1e-3))
    assert result.stopped == "tolerance"
    assert len(result.levels) < 8
    function = problem.function(result.mean)
    x = function.function_space.tabulate_dof_coordinates()[:, 0]
    assert not function.x.array[x > 0.5 + 1e-9].any()


def test_a_function_of_the_level_serves_data_on_ones_own_meshes():
    def problem(level):
        own = mesh.create_unit_interval(MPI.COMM_SELF, 5 * 2**level - 1)  # not nested
        field = lo.ModeField([ufl.SpatialCoordinate(own)[0]])
        left, right = (lambda x: x[0] < 1e-9), (lambda x: x[0] > 1 - 1e-9)
        return lo.Problem(own, field, dirichlet=[left], inflow={right: 1.0})

    result = lo.expectation(problem, lambda level: END, lo.Multilevel(tolerance=1e-5))
    assert covered(result["end"], ramp_mean(1), 1e-5)
    with pytest.raises(lo.InputError, match="own mesh"):
        lo.expectation(problem(0), END, lo.Multilevel(tolerance=1e-5))
    with pytest.raises(lo.InputError, match="should halve"):
        lo.expectation(lambda level: problem(0), END, lo.Multilevel(tolerance=1e-5))
    with pytest.raises(lo.InputError, match="only Multilevel"):
        lo.expectation(problem, END, lo.SparseQuadrature())


def test_the_statistics_under_a_shared_control_are_those_of_the_continuous_problem():
    problem, quantities = rod(beta=0.1, target=2.0), END | {"u": lo.Quantity("state")}
    result = lo.optimise(problem, quantities, lo.Multilevel(tolerance=1e-3), upper=0.5)
    assert result.optimisation.control == pytest.approx(np.full(5, 0.5))
    truth = integrate.quad(lambda x: (1 + 0.5 * (1 - x)) * np.exp(x**2 / 2), 0, 1)[0]
    assert covered(result["end"], truth, 1e-3)
    assert "best on the given mesh" in repr(result)
    assert len(problem.plot(result).axes) == 3


def test_rates_from_too_coarse_a_mesh_get_a_warning():
    problem = rod(lo.ModeField([lambda x: 3 * x[0] ** 4]), 2, wells={"A": lo.Well([0.5], upper=0)})
    options = {"limits": {"end": lo.Limit([1.0], upper=0.5)}, "reliability": 0.8}
    pumped = {"q": lo.Quantity("rate", well="A")}
    with pytest.warns(UserWarning, match="on finer meshes the limits hold in only"):
        plan = lo.optimise(problem, pumped, lo.Multilevel(tolerance=0.1), **options).optimisation

    def head(y):
        near, far = (
            integrate.quad(lambda x: np.exp(-3 * y * x**4), a, a + 0.5)[0] for a in (0, 0.5)
        )
        return (1 + plan.rates["A"]) * near + far

    truth = special.ndtr(-optimize.brentq(lambda y: head(y) - 0.5, -3, 3))
    assert abs(plan.reliability.mean - truth) < plan.reliability.error < 0.05


def test_known_ground_takes_one_solve_on_each_level():
    result = lo.expectation(
        rod(lo.ModeField([], lambda x: x[0])), END, lo.Multilevel(tolerance=1e-9)
    )
    assert covered(result["end"], 1 - np.exp(-1), 1e-9)
    assert result.solves == len(result.levels)


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (lambda: rod(lo.ModeField([], lambda x: -3.0 * (x[0] > 0.52))), 0.52 + 0.48 * np.exp(3)),
        (lambda: rod(lo.ModeField([lambda x: 2.0 * (x[0] > 0.51)])), 0.51 + 0.49 * np.exp(2)),
        (lambda: rod(lo.ModeField([]), source={lambda x: x[0] < 0.51: 50.0}), 1 + 25 * 0.51**2),
    ],
)
def test_an_interface_that_three_meshes_displace_alike_is_not_taken_as_exact(problem, truth):
    assert covered(
        lo.expectation(problem(), END, lo.Multilevel(tolerance=1e-2))["end"], truth, 0.011
    )


@pytest.mark.slow
def test_an_event_that_depends_on_the_mesh_gets_finer_meshes():
    """The head at the centre is 0.0736714, and below 0.0735 on the first three meshes."""
    problem = lo.Problem(lo.Domain.unit("square", 4), lo.ModeField([]), source=1.0)
    high = {"high": lo.Quantity("state", at=[0.5, 0.5], above=0.0735)}
    assert lo.expectation(problem, high, lo.Multilevel(tolerance=0.05)).mean == 1


def test_an_event_that_never_happens_is_sought_on_level_0_alone():
    never = {"never": lo.Quantity("state", at=[1.0], above=1e6)}
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = lo.expectation(rod(), never, lo.Multilevel(tolerance=0.01, max_solves=5000))
    assert "the same at all" in str(caught[0].message)
    assert [level["solves"] for level in result.levels[1:]] == [32, 32]


@pytest.mark.parametrize("budget", [97, 129])
def test_a_budget_may_end_while_a_claim_is_checked(budget):
    assert (
        lo.expectation(rod(), END, lo.Multilevel(tolerance=1e-2, max_solves=budget)).error < 0.012
    )


def test_the_head_in_a_point_well_is_not_claimed():
    wells = {"A": lo.Well([0.5, 0.5], rate=1.0)}
    problem = lo.Problem(lo.Domain.unit("square", 4), lo.ModeField([]), source=100.0, wells=wells)
    quantities = {
        "in": lo.Quantity("state", at=[0.5, 0.5]),
        "off": lo.Quantity("state", at=[0.25, 0.25]),
    }
    with pytest.warns(UserWarning) as caught:
        result = lo.expectation(problem, quantities, lo.Multilevel(tolerance=1e-3))
    assert result.stopped == "max_levels"
    assert any(
        str(warning.message).startswith("quantities.in: lies at the well A") for warning in caught
    )
    assert result["in"].error > 10 * np.log(2) / (2 * np.pi)  # Each level adds a tenth of it.
    assert result["off"].error < 1e-3 * result["off"].mean


@pytest.mark.parametrize(
    ("options", "limit", "stopped", "cause"),
    [
        ({"max_levels": 3}, {}, "max_levels", "max_levels allows"),
        ({"max_levels": 2}, {}, "max_levels", "2 of the 3 meshes"),
        ({"max_solves": 32}, {}, "max_solves", "1 of the 3 meshes"),
        ({"max_solves": 100}, {}, "max_solves", "raise max_solves"),
        ({}, {"MAX_MESH_CELLS": 20}, "max_levels", "32 cells, past the limit of 20"),
        ({"max_memory": 0.20002}, {}, "max_levels", "max_memory raises each rank's share of 0.2"),
    ],
)
def test_a_run_that_is_cut_short_says_why_and_covers(monkeypatch, options, limit, stopped, cause):
    for name, value in limit.items():
        monkeypatch.setattr(hierarchy, name, value)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = lo.expectation(rod(), END, lo.Multilevel(tolerance=1e-10, **options))
    assert result.stopped == stopped
    assert any(cause in str(warning.message) for warning in caught), [
        str(warning.message) for warning in caught
    ]
    assert abs(result.mean - ramp_mean(1)) < result.error
    assert result.solves <= options.get("max_solves", 1000)


def test_one_level_keeps_to_the_given_mesh_and_says_so():
    result = lo.expectation(rod(), END, lo.Multilevel(max_levels=1, max_solves=200))
    assert result.mean == pytest.approx(np.exp((np.arange(1, 8, 2) / 8) ** 2 / 2).mean(), abs=1e-9)
    assert "leave out the mesh" in repr(result)
    assert "quadrature's alone" in repr(lo.expectation(rod(), END, lo.MonteCarlo(max_solves=9)))


def test_a_tighter_tolerance_reuses_the_store_and_another_problem_does_not(tmp_path):
    def run(tolerance, store=None, std=1.0):
        problem = rod(lo.MaternField(std=std, length=0.2, smoothness=0.5), 16)
        return lo.expectation(problem, END, lo.Multilevel(tolerance=tolerance), store=store)

    loose, tight = run(0.03, tmp_path), run(0.015, tmp_path)
    assert 0.9 * loose.solves < tight.reused < tight.solves
    assert tight.mean == pytest.approx(run(0.015).mean, rel=1e-12)
    assert run(0.03, tmp_path, std=0.9).reused == 0


def test_input_that_allows_no_levels_is_refused():
    with pytest.raises(lo.InputError, match="a function has none"):
        lo.integrate(sum, 2, lo.Multilevel())
    with pytest.raises(lo.InputError, match=r"quantities\.few: has the shape"):
        lo.expectation(rod(), {"few": lambda s: s.state.x.array[::2]}, lo.Multilevel())
    with pytest.raises(lo.InputError, match="max_levels"):
        lo.Multilevel(max_levels=0)
