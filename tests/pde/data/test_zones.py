"""Sources and the mean of kappa may be given by cell group, and then end with their zone."""

import numpy as np
import pytest
import ufl

import lognormal_ocp as lo

ONCE = lo.SparseQuadrature(max_solves=1)


def west(x):
    return x[0] < 0.5 + 1e-9


def everywhere(x):
    return x[0] > -1


def head(problem, x):
    return lo.expectation(problem, {"u": lo.Quantity("state", at=x)}, ONCE).mean


@pytest.mark.parametrize(("shape", "degree"), [("interval", 1), ("square", 2), ("cube", 1)])
def test_two_soils_in_series_have_the_exact_head_on_any_refinement(shape, degree):
    field = lo.ModeField([], mean={everywhere: 0.0, west: np.log(4)})
    dirichlet = {"left": 1.0, "right": 0.0}
    problem = lo.Problem(lo.Domain.unit(shape, 2), field, dirichlet=dirichlet, degree=degree)
    point = [0.5, 0.3, 0.6][: problem.domain.dimension]
    assert [head(level, point) for level in (problem, problem.refined())] == pytest.approx(
        [0.8] * 2
    )


def test_a_source_ends_with_its_zone():
    line = lo.Domain.unit("interval", 4)
    problem = lo.Problem(
        line, lo.ModeField([]), source={west: lambda x: 6 * x[0]}, dirichlet=["left"]
    )
    assert head(problem, [1.0]) == pytest.approx(0.25, rel=1e-12)  # the integral of x f
    x = ufl.SpatialCoordinate(line.mesh)
    assert head(problem.replace(source={west: 6 * x[0]}), [1.0]) == pytest.approx(0.25, rel=1e-12)


def test_a_zone_needs_values_only_within_itself():
    table = {everywhere: 1.0, west: lambda x: np.log(0.6 - x[0])}
    problem = lo.Problem(lo.Domain.unit("interval", 4), lo.ModeField([], table), source=table)
    kappa = {"k": lo.Quantity("kappa", at=[0.45]), "next": lo.Quantity("kappa", at=[0.55])}
    result = lo.expectation(problem, kappa, ONCE)
    assert (result["k"].mean, result["next"].mean) == pytest.approx((np.log(0.15), 1))


def test_kappa_is_integrated_zone_by_zone():
    field = lo.ModeField([], mean={everywhere: 0.0, west: 2.0})
    problem = lo.Problem(lo.Domain.unit("square", 2), field)
    assert lo.expectation(
        problem, {"k": lo.Quantity("kappa", integral=True)}, ONCE
    ).mean == pytest.approx(1)


def test_measurements_are_kriged_about_their_own_zone():
    data = {"x": [0.45, 0.55], "kappa": [3.0, -1.0]}  # just what the zones predict
    zones = {everywhere: -1.0, west: 3.0}
    field = lo.MaternField(std=0.5, length=0.3, smoothness=1.5, terms=8, mean=zones, data=data)
    problem = lo.Problem(lo.Domain.unit("interval", 32), field).refined()
    kappa = problem.solve(np.zeros(8)).kappa.x.array
    assert np.unique(kappa.round(9)).tolist() == [-1, 3]


def test_a_mean_must_cover_the_mesh_and_a_hidden_zone_is_named():
    line = lo.Domain.unit("interval", 4)
    with pytest.raises(lo.InputError, match=r"^mean: .* leave out the cell at \(0.[68]"):
        lo.Problem(line, lo.ModeField([], mean={west: 1.0}))
    with pytest.warns(UserWarning, match=r"source.west: counts nowhere"):
        lo.Problem(line, lo.ModeField([]), source={west: 1.0, everywhere: 2.0})
    with pytest.raises(lo.InputError, match=r"^source: the group 'left' is of the wrong kind"):
        lo.Problem(line, lo.ModeField([]), source={"left": 1.0})
