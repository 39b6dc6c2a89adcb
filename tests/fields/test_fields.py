"""The modes of truncated fields against closed forms, and the warnings about truncation."""

import dolfinx
import numpy as np
import pytest
import ufl
from helpers import ROOT, quiet_about_fields
from scipy import optimize, sparse

import lognormal_ocp as lo
from lognormal_ocp.fields.values import FieldValues
from lognormal_ocp.mesh.sites import Sites


def modes_at(field, domain, points):
    """Returns the values of a field's modes, with a row per mode and a column per point."""
    x = np.pad(np.transpose(points), ((0, 3 - len(points[0])), (0, 0)))
    expanded = field.expand(domain)
    return np.array([expanded.mode(j)(x) for j in range(len(expanded.sizes))])


def test_sine_modes_are_ordered_by_wave_number():
    values = modes_at(
        lo.SineField(decay=2, amplitude=3, terms=5), lo.Domain.unit("square", 2), [(0.1, 0.2)]
    )
    waves = np.array([(1, 1), (1, 2), (2, 1), (2, 2), (1, 3)])
    expected = 3 / np.arange(1, 6) ** 2 * np.sin(np.pi * waves * [0.1, 0.2]).prod(axis=1)
    assert values[:, 0] == pytest.approx(expected)


def test_wavelets_are_hierarchical_hats():
    field = lo.WaveletField(decay=1, amplitude=2, levels=2)
    values = modes_at(field, lo.Domain.unit("interval", 4), [(0.25,), (0.5,), (0.875,)])
    assert values == pytest.approx(np.array([[1, 2, 0.5], [1, 0, 0], [0, 0, 0.5]]))
    assert len(field.expand(lo.Domain.unit("square", 4)).sizes) == 9


@pytest.mark.parametrize("cells", [16, 1000])
def test_matern_eigenvalues_match_the_closed_form(cells):
    def secular(w):
        return (w**2 - 1) * np.sin(w) - 2 * w * np.cos(w)

    roots = np.array(
        [optimize.brentq(secular, k * np.pi + 0.01, (k + 1) * np.pi) for k in range(20)]
    )
    field = lo.MaternField(std=2, length=1, smoothness=0.5, terms=20)
    expanded = field.expand(lo.Domain.unit("interval", cells))
    assert (expanded.sizes[:4] / 2) ** 2 == pytest.approx(
        [0.7388, 0.1380, 0.0451, 0.0213], abs=5e-5
    )
    assert (expanded.sizes / 2) ** 2 == pytest.approx(2 / (1 + roots**2), rel=2e-4)
    assert expanded.captured == pytest.approx(np.sum(2 / (1 + roots**2)), rel=1e-5)


@pytest.mark.parametrize("mesh", ["lshape.msh", "bracket.msh"])
def test_matern_modes_reproduce_the_covariance(mesh):
    domain = lo.Domain.read(ROOT / "meshes" / mesh)
    points = domain.mesh.geometry.x[::97]
    field = lo.MaternField(std=0.7, length=2, smoothness=2.5, captured=0.9995)
    modes = modes_at(field, domain, points)
    t = 5**0.5 * np.linalg.norm(points[:, None] - points, axis=2) / 2
    assert modes.T @ modes == pytest.approx(0.49 * (1 + t + t**2 / 3) * np.exp(-t), abs=2e-3)


def test_matern_modes_survive_a_change_of_rounding():
    """The square has double eigenvalues, whose modes must not be rotated by rounding errors."""
    field = lo.MaternField(std=1, length=0.5, smoothness=1.5, terms=8)
    points = [(0.2, 0.7), (0.9, 0.4)]
    domain, nudged = lo.Domain.unit("square", 128), lo.Domain.unit("square", 128)
    nudged.mesh.geometry.x[:] *= 1 + 1e-15
    assert modes_at(field, nudged, points) == pytest.approx(
        modes_at(field, domain, points), abs=1e-8
    )


def test_too_few_terms_and_too_coarse_a_mesh_are_warned_of():
    for field, message in (
        (lo.MaternField(std=1, length=0.05, smoothness=0.5, terms=3), "capture only"),
        (lo.SineField(decay=2, amplitude=1, terms=40), "cannot resolve"),
    ):
        with pytest.warns(UserWarning, match=message) as caught:
            lo.Problem(lo.Domain.unit("interval", 16), field, beta=1.0, target=1.0)
        assert caught[0].filename == __file__


def test_a_share_that_cannot_be_captured_is_refused():
    field = lo.MaternField(std=1, length=1e-3, smoothness=0.5, captured=0.99)
    with pytest.raises(lo.InputError, match="captured"):
        field.expand(lo.Domain.unit("square", 4))


@quiet_about_fields
def test_a_users_modes_may_be_numbers_functions_or_ufl():
    domain = lo.Domain.unit("square", 4)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 1)))
    function.interpolate(lambda x: x[0] + x[1])
    x = ufl.SpatialCoordinate(domain.mesh)
    field = lo.ModeField([0.5, lambda x: x[0] ** 2, x[1], function], mean=lambda x: x[0])
    problem = lo.Problem(domain, field, beta=1.0, target=1.0)
    result = lo.expectation(
        problem, {"k": lo.Quantity("kappa", at=[0.3, 0.4])}, lo.SparseQuadrature(max_solves=30)
    )
    assert (result.mean, result.variance) == pytest.approx((0.3, 0.5**2 + 0.3**4 + 0.4**2 + 0.7**2))


@pytest.mark.parametrize("cache_bytes", [0, 200, 10**6])
def test_values_do_not_depend_on_the_cache(monkeypatch, cache_bytes):
    monkeypatch.setattr("lognormal_ocp.fields.values.CACHE_BYTES", cache_bytes)
    domain = lo.Domain.unit("interval", 5)
    field = lo.SineField(decay=1, amplitude=1, terms=9, mean=2.0)
    sites = Sites.in_cells(domain.mesh, np.array([[0.5]]))
    values = FieldValues(field.expand(domain), sites)
    modes = modes_at(field, domain, sites.x.T)
    for seed, density in enumerate([0.2, 1, 0.2] * 4):
        nodes = sparse.random_array((3, 9), density=density, format="csr", rng=seed)
        assert values(nodes) == pytest.approx(2 + nodes @ modes)
