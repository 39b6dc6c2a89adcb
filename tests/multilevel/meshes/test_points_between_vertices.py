"""Tests multilevel values at points that are vertices of no mesh, against closed forms."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from scipy import special

import lognormal_ocp as lo

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def sines(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def sine_problem(cells, **options):
    """Returns a problem whose state is u = exp(-y / 2) sines(x)."""
    domain = lo.Domain.unit("square", cells) if isinstance(cells, int) else cells
    return lo.Problem(
        domain, lo.ModeField([0.5]), source=lambda x: 2 * np.pi**2 * sines(x), **options
    )


def claimed(problem, at, tolerance, of="state", **options):
    """Returns the result for one point value, after checking that it claims the tolerance."""
    result = lo.expectation(
        problem, {"q": lo.Quantity(of, at=at)}, lo.Multilevel(tolerance=tolerance), **options
    )
    assert result.stopped == "tolerance"
    return result


def green(well, probe):
    """Returns Green's function of the unit square with u = 0 on its sides, by a sine series."""
    waves, (low, high) = np.pi * np.arange(1, 2000), sorted([well[1], probe[1]])
    along = np.exp(waves * (low - high)) * np.expm1(-2 * waves * low) / -np.expm1(-2 * waves)
    along *= np.expm1(-2 * waves * (1 - high)) / waves
    return along @ (np.sin(waves * well[0]) * np.sin(waves * probe[0]))


@pytest.mark.parametrize(
    ("cells", "tolerance", "at", "degree"),
    [(8, 1e-3, [0.79, 0.056], 1), (4, 3e-3, [0.17, 0.29], 1), (3, 1e-4, [0.41, 0.77], 2)],
)
def test_mean_and_std_are_covered(cells, tolerance, at, degree):
    result = claimed(sine_problem(cells, degree=degree), at, tolerance)
    assert abs(result.mean - np.exp(1 / 8) * sines(at)) < result.error
    assert abs(result.std - np.sqrt(np.exp(1 / 2) - np.exp(1 / 4)) * sines(at)) < result.std_error


@pytest.mark.parametrize("scale", [1, 1e-6, 3000])
def test_a_point_beside_a_vertex_of_an_exact_mesh_is_exact_in_any_unit(scale):
    rod = mesh.create_interval(MPI.COMM_SELF, 8, [0, scale])
    result = claimed(lo.Problem(rod, lo.ModeField([]), source=2 / scale**2), [0.939 * scale], 1e-6)
    assert abs(result.mean - 0.939 * 0.061) < result.error < 1e-12


def test_a_point_between_vertices_takes_at_most_one_level_more_than_a_vertex():
    on_vertex, between = (claimed(sine_problem(4), at, 2e-5) for at in ([0.5, 0.25], [0.47, 0.29]))
    assert len(between.levels) <= len(on_vertex.levels) + 1


def test_a_point_between_vertices_is_extrapolated_from_four_meshes():
    result = claimed(sine_problem(8), [0.51, 0.887], 2e-4)
    assert abs(result.mean - np.exp(1 / 8) * sines([0.51, 0.887])) < result.error
    assert len(result.levels) == 4


def test_the_error_covers_a_point_on_quadrilaterals_in_utm_coordinates():
    origin = np.array([512e3, 5403e3])
    cells = mesh.create_rectangle(
        MPI.COMM_SELF, [origin, origin + 100], [4, 3], mesh.CellType.quadrilateral
    )

    def source(x):
        return 2e-4 * np.pi**2 * sines((x[:2] - origin[:, None]) / 100)

    problem = lo.Problem(cells, lo.ModeField([]), source=source)
    result = claimed(problem, origin + np.array([33.3, 71.7]), 1e-4)
    assert abs(result.mean - sines([0.333, 0.717])) < result.error
    assert len(result.levels) <= 5


def test_no_polynomial_crosses_the_border_of_a_zone():
    """The state is piecewise linear, with a kink at 0.5."""
    field = lo.ModeField([], lambda x: np.log(10) * (x[0] > 0.5))
    problem = lo.Problem(lo.Domain.unit("square", 2), field, dirichlet={"left": 0, "right": 1.1})
    result = claimed(problem, [0.501, 0.3], 1e-12)
    assert result.mean == pytest.approx(1.0002, rel=1e-12)
    assert len(result.levels) == 3


@pytest.mark.slow
def test_the_errors_cover_a_probability_and_quantiles_between_vertices():
    at = [0.79, 0.056]
    quantities = {
        "high": lo.Quantity("state", at=at, above=1.5 * sines(at)),
        "head": lo.Quantity("state", at=at, quantiles=[0.1, 0.9]),
    }
    result = lo.expectation(sine_problem(4), quantities, lo.Multilevel(tolerance=5e-3))
    assert result.stopped == "tolerance"
    assert abs(result["high"].mean - special.ndtr(-2 * np.log(1.5))) < result["high"].error
    for share, quantile in result["head"].quantiles.items():
        exact = np.exp(special.ndtri(share) / 2) * sines(at)
        assert abs(quantile - exact) < result["head"].quantile_errors[share] < 0.02 * exact


@pytest.mark.parametrize(("level", "truth"), [(0.057278, 1), (0.05728, 0)])
def test_an_event_that_depends_on_the_interpolation_is_decided_rightly(level, truth):
    problem = lo.Problem(lo.Domain.unit("interval", 8), lo.ModeField([]), source=2.0)
    event = {"high": lo.Quantity("state", at=[0.939], above=level)}
    assert lo.expectation(problem, event, lo.Multilevel(tolerance=0.01)).mean == truth


def test_the_error_covers_an_adapted_control_between_vertices():
    """With the target sin(pi x), the control is pi^2 / (1 + beta pi^4) times that."""
    problem = lo.Problem(
        lo.Domain.unit("interval", 4),
        lo.ModeField([]),
        beta=0.01,
        target=lambda x: np.sin(np.pi * x[0]),
    )
    result = claimed(problem, [0.313], 1e-7, of="control")
    assert (
        abs(result.mean - np.pi**2 / (1 + 0.01 * np.pi**4) * np.sin(0.313 * np.pi)) < result.error
    )
    assert len(result.levels) <= 7


def test_a_control_is_zero_just_outside_its_region_and_not_just_inside():
    domain, region = lo.Domain.unit("interval", 4), lambda x: x[0] < 0.5 + 1e-9
    problem = lo.Problem(domain, lo.ModeField([]), beta=0.01, target=1.0, on=region)
    quantities = {str(x): lo.Quantity("control", at=[x]) for x in (0.499, 0.501)}
    result = lo.expectation(
        problem, quantities, lo.Multilevel(tolerance=1e-6), control=lambda x: x[0]
    )
    assert [result[name].mean for name in quantities] == pytest.approx([0.499, 0])


@pytest.mark.parametrize(
    ("probe", "tolerance"),
    [([0.25, 0.25], 1e-4), pytest.param([0.551, 0.791], 1e-2, marks=pytest.mark.slow)],
)
def test_the_error_covers_a_well_between_vertices(probe, tolerance):
    wells = {"W": lo.Well([0.54, 0.753], rate=1)}
    problem = lo.Problem(lo.Domain.unit("square", 8), lo.ModeField([]), wells=wells)
    result = claimed(problem, probe, tolerance)
    assert abs(result.mean - green([0.54, 0.753], probe)) < result.error


@pytest.mark.parametrize(
    ("cells", "well", "probe", "tolerance"),
    [(3, 0.2508, 0.2508, 2e-3), (5, 0.35041, 0.35041, 3e-3), (5, 0.79516, 0.7988, 2e-3)],
)
def test_the_error_covers_a_probe_on_a_line_in_the_cell_of_a_well(cells, well, probe, tolerance):
    domain, wells = lo.Domain.unit("interval", cells), {"W": lo.Well([well], rate=1)}
    result = claimed(lo.Problem(domain, lo.ModeField([]), wells=wells), [probe], tolerance)
    assert abs(result.mean - well * (1 - probe)) < result.error


def test_the_water_of_a_well_between_vertices_all_leaves_and_adapted_rates_converge():
    """On a line, the well's response is the tent that its Green's function is."""
    wells = {"W": lo.Well([0.3])}
    domain = lo.Domain.unit("interval", 4)
    problem = lo.Problem(domain, lo.ModeField([]), beta=0.01, target=1.0, wells=wells)
    quantities = {
        "rate": lo.Quantity("rate", well="W"),
        "left": lo.Quantity("flux", through="left"),
    }
    result = lo.expectation(problem, quantities, lo.Multilevel(tolerance=1e-5))
    rate = 0.21 / 2 / (0.01 + 0.21**2 / 3)
    assert abs(result["rate"].mean - rate) < result["rate"].error < 1e-5 * rate
    assert result["left"].mean == pytest.approx(-0.7 * result["rate"].mean, rel=1e-9)


def test_the_error_covers_the_reliability_of_a_limit_between_vertices():
    """u = exp(-y / 2) (x (1 - x) + rate x / 4) to the left of the well."""
    domain, wells = lo.Domain.unit("interval", 4), {"W": lo.Well([0.75], upper=0)}
    problem = lo.Problem(domain, lo.ModeField([0.5]), source=2.0, wells=wells)
    options = {"limits": {"pit": lo.Limit([0.1], upper=0.06)}, "reliability": 0.8}
    pumped = {"q": lo.Quantity("rate", well="W")}
    with pytest.warns(UserWarning, match="on finer meshes the limits hold in only"):
        plan = lo.optimise(problem, pumped, lo.Multilevel(tolerance=0.1), **options).optimisation
    truth = special.ndtr(2 * np.log(0.06 / (0.09 + plan.rates["W"] / 40)))
    assert abs(plan.reliability.mean - truth) < plan.reliability.error < 0.04


def test_meshes_that_are_not_nested_are_covered_without_an_extrapolation():
    def problem(level):
        return lo.Problem(
            lo.Domain.unit("interval", 5 * 2**level - 1), lo.ModeField([]), source=2.0
        )

    for x in np.random.default_rng(0).uniform(0.05, 0.95, 10):
        result = claimed(problem, [x], 1e-3)
        assert abs(result.mean - x * (1 - x)) < result.error


def test_moving_a_well_off_its_vertex_is_not_taken_for_an_outdated_store(tmp_path):
    for place in 0.5, 0.53:
        wells = {"W": lo.Well([place], rate=1)}
        problem = lo.Problem(lo.Domain.unit("interval", 8), lo.ModeField([]), wells=wells)
        result = claimed(problem, [0.125], 1e-6, store=tmp_path)
        assert (result.reused, result.mean) == (0, pytest.approx(0.125 * (1 - place)))


@pytest.mark.slow
def test_ranks_that_share_the_mesh_agree_with_one(standby):
    script = """
import numpy as np, lognormal_ocp as lo
answers = []
for ranks in 1, 3:
    domain = lo.Domain.unit("square", 13, ranks_per_solve=ranks)
    field = lo.MaternField(std=0.3, length=0.5, smoothness=2.5)
    problem = lo.Problem(domain, field, source=1.0, wells={"W": lo.Well([0.71, 0.33], rate=-0.1)})
    points = [[0.2, 0.8], [0.5, 0.51], [0.37, 0.13]]
    quantities = {str(at): lo.Quantity("state", at=at) for at in points}
    result = lo.expectation(problem, quantities, lo.Multilevel(tolerance=0.02))
    answers.append([[result[name].mean, result[name].error] for name in quantities])
assert np.allclose(*answers, rtol=1e-6, atol=0), answers
"""
    standby.python(script, ranks=3)
