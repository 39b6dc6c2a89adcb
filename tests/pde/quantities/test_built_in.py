"""The built-in quantities agree with each other and with UFL, also in their norms."""

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from helpers import bump

import lognormal_ocp as lo
from lognormal_ocp.pde.sketch import sketch

FIELD = lo.SineField(decay=2, amplitude=0.5, terms=4)


def assemble(form):
    return dolfinx.fem.assemble_scalar(dolfinx.fem.form(form))


@pytest.fixture(scope="module")
def problem():
    return lo.Problem(lo.Domain.unit("square", 8), FIELD, beta=1e-3, target=bump, degree=2)


@pytest.mark.parametrize(
    "method", [lo.SparseQuadrature(max_solves=150), lo.MonteCarlo(max_solves=70)]
)
def test_fields_points_integrals_and_functionals_agree(problem, method, tmp_path):
    quantities = {
        "z": lo.Quantity("control"),
        "point": lo.Quantity("control", at=[0.25, 0.5]),
        "total": lo.Quantity("control", integral=True),
        "cost": lo.Quantity("cost"),
        "own": lambda s: ((s.state - problem.target) ** 2 + 1e-3 * s.control**2) / 2 * ufl.dx,
    }
    result = lo.expectation(problem, quantities, method)
    assert result["own"].mean == pytest.approx(result["cost"].mean, rel=1e-12)
    assert assemble(problem.function(result["z"].mean) * ufl.dx) == pytest.approx(
        result["total"].mean
    )

    problem.write(tmp_path / "f.vtu", result)
    written = meshio.read(tmp_path / "f.vtu")
    at = np.linalg.norm(written.points - [0.25, 0.5, 0], axis=1).argmin()
    assert written.point_data["z_mean"][at] == pytest.approx(result["point"].mean, rel=1e-12)
    assert written.point_data["z_std"][at] == pytest.approx(result["point"].std, rel=1e-12)
    assert lo.Domain.read(tmp_path / "f.vtu").measure == pytest.approx(1)


def test_a_fields_error_is_an_l2_norm(problem):
    rough, fine = (
        lo.expectation(problem, {"u": lo.Quantity("state")}, lo.SparseQuadrature(max_solves=n))
        for n in (60, 1000)
    )
    distance = assemble(problem.function(rough.mean - fine.mean) ** 2 * ufl.dx) ** 0.5
    assert distance < rough.error < 50 * distance


def test_the_chaos_of_the_pair_is_in_the_w_norm(problem):
    method = lo.SparseQuadrature(max_solves=400, goal="surrogate")
    chaos = lo.expectation(problem, {"w": lo.Quantity("pair")}, method).chaos
    u, v = map(problem.function, chaos.coefficients[1])
    norm = assemble((1e-3 * ufl.grad(u) ** 2 + ufl.grad(v) ** 2) * ufl.dx) ** 0.5
    assert chaos.norms[1] == pytest.approx(norm)
    y = [0.7, -1.1, 0.4, 1.3]
    assert problem.function(chaos(y)[0]).x.array == pytest.approx(
        problem.solve(y).state.x.array, abs=1e-4
    )
    assert chaos.sobol_total.shape == (4,)


def test_sketches_nearly_keep_the_l2_norm_and_the_energy_norm():
    space = lo.Problem(
        lo.Domain.unit("square", 40), FIELD, beta=1.0, target=1.0
    ).model.discretisation.space
    x, y, _ = space.to_global(space.sites.x)
    for form in (space.u * space.v, ufl.inner(ufl.grad(space.u), ufl.grad(space.v))):
        gram = space.global_matrix(space.matrix(form * ufl.dx))
        waves = [np.sin(j * x + k * y + 1) for j in range(1, 6) for k in range(5)]
        ratios = [np.linalg.norm(sketch(gram) @ u) / np.sqrt(u @ gram @ u) for u in waves]
        assert 0.55 < min(ratios) < max(ratios) < 1.45


def test_the_control_is_zero_where_it_does_not_act():
    problem = lo.Problem(
        lo.Domain.unit("interval", 4), FIELD, beta=1.0, target=1.0, on=lambda x: x[0] < 0.6
    )
    quantities = {x: lo.Quantity("control", at=[float(x)]) for x in ("0.5", "0.6")}
    quantities["total"] = lo.Quantity("control", integral=True)
    result = lo.expectation(problem, quantities, lo.SparseQuadrature(max_solves=1), control=3.0)
    assert [statistics.mean for statistics in result.quantities.values()] == pytest.approx(
        [3, 0, 1.5]
    )
