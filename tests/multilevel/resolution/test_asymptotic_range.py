"""Tests that a run claims neither its tolerance nor divergence while features are unresolved."""

import warnings

import numpy as np
import pytest
from helpers import run, write_case

import lognormal_ocp as lo
from lognormal_ocp.multilevel import estimator
from lognormal_ocp.multilevel.meshes import hierarchy
from lognormal_ocp.runtime.tasks import watched

FLOW = {"flow": lo.Quantity("flux", through="left")}
ENDS = {"left": 1, "right": 0}


def solved(make, quantities, **options):
    """Returns the multilevel result for the problem that `make` gives, and all warnings as text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = lo.expectation(make(), quantities, lo.Multilevel(**options))
    return result, "\n".join(str(warning.message) for warning in caught)


def flow_cell(cells, std, length, smoothness=1.5):
    """Returns a maker of a flow cell, whose mean flow is 1 + O((std length)^2) by duality."""
    field = lo.MaternField(std=std, length=length, smoothness=smoothness)
    return lambda: lo.Problem(lo.Domain.unit("square", cells), field, dirichlet=ENDS)


@pytest.mark.parametrize(
    ("cells", "std", "length", "tolerance"),
    [(4, 1, 0.01, 3e-2), (8, 1, 0.01, 3e-2), (8, 0.5, 0.003, 1e-2), (16, 0.5, 0.002, 1e-2)],
)
def test_meshes_that_share_one_bias_make_no_claim(cells, std, length, tolerance):
    result, messages = solved(
        flow_cell(cells, std, length), FLOW, tolerance=tolerance, max_levels=4
    )
    assert result.stopped == "max_levels"
    assert abs(result.mean - 1) < result.error
    assert f"correlation length of {length}" in messages
    assert "That takes cells about 0.00" in messages
    assert "does not converge" not in messages


@pytest.mark.parametrize(("cells", "length"), [(16, 0.02), (4, 0.08)])
def test_the_bias_of_a_rough_field_is_flat_at_its_peak_but_not_taken_as_converged(cells, length):
    make = flow_cell(cells, 0.5, length, smoothness=0.5)
    result, messages = solved(make, FLOW, tolerance=1e-2, max_levels=3, seed=51)
    assert result.stopped == "max_levels"
    assert f"correlation length of {length}" in messages


@pytest.mark.slow
def test_a_run_goes_on_until_the_length_is_resolved():
    result, messages = solved(flow_cell(8, 1, 0.01), FLOW, tolerance=3e-2)
    assert result.stopped == "tolerance"
    assert abs(result.mean - 1) < result.error
    assert "does not converge" not in messages


def test_a_length_that_no_mesh_resolves_ends_the_run_at_once():
    result, messages = solved(flow_cell(4, 1, 1e-6), FLOW, tolerance=3e-2)
    assert (result.stopped, len(result.levels)) == ("max_levels", 3)
    assert "correlation length of 1e-06" in messages
    assert (
        "max_memory raises"
        in solved(flow_cell(4, 1, 1e-3), FLOW, tolerance=3e-2, max_memory=0.3)[1]
    )
    assert abs(result.mean - 1) < result.error


def test_neither_a_weak_field_nor_kappa_itself_needs_a_resolved_length():
    result, messages = solved(flow_cell(8, 0.03, 0.001), FLOW, tolerance=1e-2)
    assert (result.stopped, len(result.levels), messages) == ("tolerance", 3, "")
    assert abs(result.mean - 1) < result.error
    high = {"high": lo.Quantity("kappa", at=[0.3, 0.4], above=0.0)}
    result, messages = solved(flow_cell(4, 1, 0.001), high, tolerance=0.1)
    assert (result.stopped, len(result.levels), messages) == ("tolerance", 3, "")


@pytest.mark.parametrize("is_random", [False, True])
def test_a_wave_that_vanishes_at_the_midpoints_of_three_meshes_is_found(is_random):
    def wave(x):
        return 0.5 * np.sin(64 * np.pi * x[0])

    def rod():
        field = lo.ModeField([wave]) if is_random else lo.ModeField([], wave)
        return lo.Problem(
            lo.Domain.unit("interval", 4), field, dirichlet=["left"], inflow={"right": 1}
        )

    result, _ = solved(rod, {"end": lo.Quantity("state", at=[1])}, tolerance=3e-3)
    kappa = wave([np.arange(1000) / 1000])
    assert result.stopped == "tolerance"
    assert abs(result.mean - np.mean(np.exp(kappa**2 / 2 if is_random else kappa))) < result.error


@pytest.mark.parametrize("background", [0, 5])
def test_a_narrow_source_between_the_vertices_of_three_meshes_is_found(background):
    """From afar, the peak acts like a point source of 1 at 0.405."""

    def source(x):
        peak = np.exp(-(((x[0] - 0.405) / 0.002) ** 2)) / (0.002 * np.sqrt(np.pi))
        return peak + background * np.pi**2 * np.sin(np.pi * x[0])

    def rod():
        return lo.Problem(lo.Domain.unit("interval", 4), lo.ModeField([]), source=source)

    quantities = {"u": lo.Quantity("state", at=[0.5])}
    result, _ = solved(rod, quantities, tolerance=5e-3)
    assert result.stopped == "tolerance"
    assert abs(result.mean - background - 0.405 / 2) < result.error
    assert "source: has a peak" in solved(rod, quantities, tolerance=5e-3, max_levels=3)[1]


def centre(x):
    return np.hypot(x[0] - 0.5, x[1] - 0.5) < 1e-9


def test_a_dirichlet_value_at_a_point_gets_a_warning_and_no_claim():
    def make():
        dirichlet = dict.fromkeys(["left", "right", "top", "bottom"], 50) | {centre: 45}
        return lo.Problem(lo.Domain.unit("square", 8), lo.ModeField([]), dirichlet=dirichlet)

    result, messages = solved(make, {"near": lo.Quantity("state", at=[0.625, 0.5])}, tolerance=1e-2)
    assert (result.stopped, len(result.levels)) == ("max_levels", 3)
    assert abs(result.mean - 50) < result.error
    assert "a point cannot fix a head" in messages
    with pytest.warns(UserWarning, match="a point cannot fix a head"):
        make()


def test_a_dirichlet_value_on_a_line_in_a_solid_gets_a_warning():
    with pytest.warns(UserWarning, match="a line in 3D cannot fix a head"):
        lo.Problem(lo.Domain.unit("cube", 2), lo.ModeField([]), dirichlet={"left": 0, centre: 1})


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_corner_of_a_dirichlet_side_may_be_fixed_once_more():
    dirichlet = ENDS | {lambda x: np.hypot(x[0], x[1]) < 1e-9: 1}
    problem = lo.Problem(lo.Domain.unit("square", 2), lo.ModeField([]), dirichlet=dirichlet)
    assert lo.expectation(problem, FLOW, lo.Multilevel(tolerance=1e-6)).mean == pytest.approx(1)


def test_one_dirichlet_point_may_be_the_datum_of_a_closed_basin():
    def make():
        options = {"dirichlet": {centre: 3}, "inflow": {"left": 1, "right": -1}}
        return lo.Problem(lo.Domain.unit("square", 4), lo.ModeField([]), **options)

    result, messages = solved(make, {"u": lo.Quantity("state", at=[0.1, 0.3])}, tolerance=1e-6)
    assert (result.stopped, messages, result.mean) == ("tolerance", "", pytest.approx(3.4))


@pytest.mark.parametrize("end", [0.26, 0.37, 0.49, 0.58, 0.71])
def test_the_errors_cover_a_dirichlet_group_that_ends_between_vertices(end):
    def exact(x):
        return np.sqrt(x[1] - end + 1j * np.abs(x[0])).imag

    def make():
        dirichlet = {lambda x: (x[0] < 1e-9) & (x[1] > end): 0}
        dirichlet |= dict.fromkeys(["right", "top", "bottom"], exact)
        return lo.Problem(lo.Domain.unit("square", 4), lo.ModeField([]), dirichlet=dirichlet)

    points = [0.25, 0.5], [0.05, end - 0.1], [0.5, 0.75]
    quantities = {str(at): lo.Quantity("state", at=at) for at in points}
    result, _ = solved(make, quantities, tolerance=1e-2, max_levels=5)
    assert all(abs(result[str(at)].mean - exact(at)) < result[str(at)].error for at in points)


@pytest.mark.slow
def test_a_wall_that_hides_in_a_cell_of_the_given_mesh_is_found():
    def make():
        wall = lo.ModeField([], lambda x: np.log(0.3) * (abs(x[0] - 0.6993062) < 0.01))
        return lo.Problem(lo.Domain.unit("interval", 7), wall, dirichlet=ENDS)

    result, _ = solved(make, FLOW, tolerance=1e-4)
    assert abs(result.mean - 1 / (0.98 + 0.02 / 0.3)) < result.error < 1e-4


def test_a_wall_is_named_before_the_expensive_levels_and_those_are_announced(monkeypatch):
    monkeypatch.setattr(estimator, "EXPENSIVE_CELLS", 8000)
    wall = lo.ModeField([], lambda x: np.log(0.01) * (abs(x[0] - 0.41) < 0.01))
    problem, news = lo.Problem(lo.Domain.unit("square", 8), wall, dirichlet=ENDS), []
    with warnings.catch_warnings(action="always"), watched(lambda what, _: news.append(what)):
        warnings.showwarning = lambda message, *_: news.append(str(message))
        result = lo.expectation(problem, FLOW, lo.Multilevel(tolerance=1e-2, max_levels=4))
    (advice,) = (text for text in news if "mesh should follow it" in text)
    assert "wall" in advice
    assert news.index(advice) < news.index("level 3, of 8,192 cells")
    assert result.stopped == "max_levels"
    assert abs(result.mean - 1 / 2.98) < result.error


WELL_CASE = """
mesh = { shape = "square", cells = 8 }
field = { kind = "expressions", modes = [] }
control = { kind = "none" }
wells = { W = { at = [0.54, 0.753], rate = RATE } }
method = { kind = "multilevel", tolerance = 1e-2, max_levels = 3 }
quantities = { head = { of = "state", at = PROBE } }
"""


@pytest.mark.parametrize(
    ("probe", "rate", "cause"),
    [
        ([0.551, 0.791], 1, "is 0.04 from the well W, which the meshes do not resolve"),
        ([0.54, 0.753], 1, "lies at the well W"),
        ([0.54, 0.753], 0, None),
    ],
)
def test_python_and_the_command_warn_alike_of_a_well(tmp_path, probe, rate, cause):
    def make():
        wells = {"W": lo.Well([0.54, 0.753], rate=rate)}
        return lo.Problem(lo.Domain.unit("square", 8), lo.ModeField([]), wells=wells)

    result, messages = solved(
        make, {"head": lo.Quantity("state", at=probe)}, tolerance=1e-2, max_levels=3
    )
    assert (cause in messages and result.stopped == "max_levels") if cause else not messages
    case = write_case(tmp_path, WELL_CASE.replace("PROBE", str(probe)).replace("RATE", str(rate)))
    if cause:  # `check` does not know yet that a well is idle.
        assert run(case, tmp_path / "out")["warnings"] == messages.splitlines()


def test_a_run_on_one_mesh_still_warns_of_a_probe_in_a_well():
    def make():
        wells = {"W": lo.Well([0.5, 0.5], rate=1)}
        return lo.Problem(lo.Domain.unit("square", 4), lo.ModeField([]), wells=wells)

    quantities = {"head": lo.Quantity("state", at=[0.5, 0.5])}
    assert "lies at the well W" in solved(make, quantities, max_levels=1)[1]


def test_a_flux_that_has_no_limit_is_said_not_to_converge(monkeypatch):
    monkeypatch.setattr(hierarchy, "MAX_MESH_CELLS", 3000)

    def make():
        return lo.Problem(
            lo.Domain.unit("square", 4), lo.ModeField([]), dirichlet={"left": 1, "top": 0}
        )

    assert "flow: does not converge" in solved(make, FLOW, tolerance=1e-2)[1]


def test_one_level_under_limits_says_what_was_done():
    domain, wells = lo.Domain.unit("interval", 4), {"W": lo.Well([0.75], upper=0)}
    problem = lo.Problem(domain, lo.ModeField([0.5]), source=2.0, wells=wells)
    options = {"limits": {"pit": lo.Limit([0.25], upper=0.1)}, "reliability": 0.8}
    method = lo.Multilevel(tolerance=0.1, max_levels=1)
    with pytest.warns(UserWarning) as caught:
        result = lo.optimise(problem, {"q": lo.Quantity("rate", well="W")}, method, **options)
    words = repr(result) + " ".join(str(warning.message) for warning in caught)
    assert "on the given mesh; no finer one was tried" in words
    assert "of the reliability's test was not reached" in words
    assert "all levels" not in words
    assert "finer meshes" not in words
