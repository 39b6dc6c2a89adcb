"""Anisotropic and conditioned Matern fields, tested against the formulas of simple kriging."""

import tracemalloc
import warnings

import dolfinx
import numpy as np
import pytest
import ufl
from scipy import sparse, special

import lognormal_ocp as lo
from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.fields.kriging.correlations import Correlations
from lognormal_ocp.fields.memory import field_bytes
from lognormal_ocp.fields.values import FieldValues
from lognormal_ocp.mesh.sites import Sites

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
# The last borehole lies outside the mesh.
HOLES = np.array([[0.3, 0.4], [0.7, 0.45], [0.5, 0.9], [1.2, 0.5]])
KAPPA = np.array([1.5, 0.2, 1.0, 2.0])
ROW_NOISE = np.array([0, 0.8, 0.05, 0.3])
PROBES = np.array([[0.3, 0.4], [0.35, 0.42], [0.6, 0.6], [0.1, 0.8], [1.0, 0.5]])
LAYERED = {"std": 0.8, "length": [0.9, 0.4], "angle": 30}


def covariance(a, b, smoothness, std, length, angle=0):
    """Returns the Matern covariance matrix between two sets of plane points, given as rows."""
    lags = a[:, None] - b
    turned = (lags[..., 0] + 1j * lags[..., 1]) * np.exp(-1j * np.radians(angle))
    t = np.sqrt(2 * smoothness) * np.hypot(turned.real / length[0], turned.imag / length[1]) + 1e-30
    shape = t**smoothness * special.kv(smoothness, t)
    return std**2 * 2 ** (1 - smoothness) / special.gamma(smoothness) * shape


def kriged(x, smoothness, noise, mean, holes=HOLES, kappa=KAPPA):
    """Returns the exact conditional mean and covariance matrix at the points x."""

    def c(a, b):
        return covariance(a, b, smoothness, **LAYERED)

    weights = np.linalg.solve(c(holes, holes) + noise**2 * np.eye(len(holes)), c(holes, x)).T
    return mean(x.T) + weights @ (kappa - mean(holes.T)), c(x, x) - weights @ c(holes, x)


def measured(holes, noise):
    """Returns the arguments of `MaternField` for measurements with one noise, or one for each."""
    if np.ndim(noise):
        return {"data": {"x": holes[:, 0], "y": holes[:, 1], "kappa": KAPPA, "noise": noise}}
    return {"data": (holes, KAPPA), "noise": noise}


def at(field, points):
    """Returns the evaluator of an expansion at points that are given as rows."""
    return FieldValues(
        field, Sites(np.pad(points.T, ((0, 3 - points.shape[1]), (0, 0))), None, None)
    )


def moments(field, points):
    """Returns the mean and the covariance matrix of a truncated expansion at the points."""
    kappa = at(field, points)
    modes = kappa(sparse.eye_array(field.terms, format="csr")) - kappa.mean
    return kappa.mean, modes.T @ modes


def trend(x):
    return 0.5 + x[0] ** 2


@pytest.fixture(scope="module")
def square():
    return lo.Domain.unit("square", 8)


def test_an_anisotropic_field_has_its_covariance(square):
    field = lo.MaternField(**LAYERED, smoothness=3, captured=0.9999).expand(square)
    expected = covariance(PROBES, PROBES, 3, **LAYERED)
    assert moments(field, PROBES)[1] == pytest.approx(expected, abs=3e-4)


def test_each_length_belongs_to_its_axis_of_a_solid():
    field = lo.MaternField(std=1, length=[9, 3, 1], smoothness=2.5, terms=12)
    actual = moments(field.expand(lo.Domain.unit("cube", 3)), 0.2 + 0.6 * np.eye(4, 3, -1))[1]
    t = 5**0.5 * 0.6 / np.array([np.inf, 9, 3, 1])
    assert actual[0] == pytest.approx((1 + t + t**2 / 3) * np.exp(-t), abs=2e-3)


@pytest.mark.parametrize(
    ("noise", "corner"), [(0, (0, 0)), (0.2, (612_000, 3_581_000)), (ROW_NOISE, (0, 0))]
)
def test_a_truncated_field_matches_simple_kriging(noise, corner):
    domain = lo.Domain.unit("square", 8)
    domain.mesh.geometry.x[:, :2] += corner
    arguments = measured(HOLES + corner, noise) | {"mean": lambda x: trend(x - corner[0])}
    with warnings.catch_warnings(action="ignore"):  # So smooth a field makes the values unlikely.
        field = lo.MaternField(**LAYERED, smoothness=3, captured=0.9999, **arguments).expand(domain)
    actual, expected = moments(field, PROBES + corner), kriged(PROBES, 3, noise, trend)
    assert actual[0] == pytest.approx(expected[0], abs=1e-8)
    assert actual[1] == pytest.approx(expected[1], abs=2e-4)
    assert np.ravel(noise)[0] or actual[1][0, 0] < 1e-20


def test_with_more_data_than_terms_the_modes_are_those_of_the_conditional_covariance(square):
    holes = np.random.default_rng(0).random((12, 2))
    data = {"data": (holes, np.zeros(12)), "noise": 0.05}
    field = lo.MaternField(**LAYERED, smoothness=1.5, terms=4, **data).expand(square)
    middles = (np.indices((30, 30)).reshape(2, -1).T + 0.5) / 30
    conditional = kriged(middles, 1.5, 0.05, lambda x: 0, holes, np.zeros(12))[1] / 900
    values = np.linalg.eigvalsh(conditional)[::-1][:4]
    assert field.sizes**2 == pytest.approx(values, rel=0.01)
    assert field.captured == pytest.approx(values.sum() / conditional.trace(), rel=0.01)
    assert np.trace(moments(field, middles)[1]) / 900 == pytest.approx(values.sum(), rel=0.01)


def test_a_tiny_conditional_variance_is_right_up_to_the_boundary(square):
    holes, edge = np.random.default_rng(0).random((60, 2)), np.linspace([0, 0], [1, 0], 9)
    data = {"data": (holes, np.zeros(60)), "noise": 1e-4}
    field = lo.MaternField(**LAYERED, smoothness=8, captured=0.999, **data).expand(square)
    conditional = kriged(edge, 8, 1e-4, lambda x: 0, holes, np.zeros(60))[1].diagonal()
    assert moments(field, edge)[1].diagonal() == pytest.approx(
        conditional, abs=0.01 * conditional.mean()
    )


@pytest.mark.parametrize(("smoothness", "noise"), [(0.5, 0), (1.2, 0.3), (0.5, ROW_NOISE)])
def test_an_untruncated_field_matches_simple_kriging(square, smoothness, noise):
    arguments = measured(HOLES, noise) | {"mean": trend}
    field = lo.MaternField(**LAYERED, smoothness=smoothness, **arguments).expand(square)
    kappa, count = at(field, PROBES), 8000
    y = np.random.default_rng(0).standard_normal((count, len(field.sizes)))
    samples, (mean, expected) = kappa(sparse.csr_array(y)), kriged(PROBES, smoothness, noise, trend)
    assert kappa.mean == pytest.approx(mean, abs=1e-10)
    stds = np.sqrt(np.abs(expected.diagonal()))
    limit = 4 * np.sqrt(2 / count) * np.outer(stds, stds) + 1e-12
    assert (np.abs(np.cov(samples.T) - expected) < limit).all()


@pytest.mark.parametrize("smoothness", [0.05, 0.5, 1, 2.5, 20])
def test_the_compiled_correlations_are_those_of_the_bessel_functions(smoothness):
    lags = np.append(0, np.geomspace(1e-12, 1e6, 40_000))
    x, points = np.outer([0.6, 0, 0.8], lags), np.outer([0, 1, 0], [0, 0.5])
    actual = Correlations(Covariance(1, smoothness, (2, 2, 2)), points, x).sums(np.eye(2))
    exact = Covariance(1, smoothness, (1, 1, 1)).correlation(np.hypot(lags, [[0], [0.5]]) / 2)
    assert actual[0, 0] == 1
    assert actual == pytest.approx(exact, rel=0, abs=1e-13 * max(smoothness, 1))


def test_a_mean_in_ufl_is_extended_outside_the_mesh(square):
    zones = dolfinx.fem.Function(dolfinx.fem.functionspace(square.mesh, ("DG", 0)))
    zones.interpolate(lambda x: x[0] > 0.625)
    mean = trend(ufl.SpatialCoordinate(square.mesh)) + zones
    field = lo.MaternField(**LAYERED, smoothness=0.5, data=(HOLES, KAPPA), mean=mean)
    sites = Sites.in_cells(square.mesh, np.array([[0.3, 0.3]]))
    expected = kriged(sites.x[:2].T, 0.5, 0, lambda x: trend(x) + (x[0] > 0.625))[0]
    assert sites.values("mean", field.expand(square).mean) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("cut", [{}, {"terms": 2}])
def test_without_variance_the_field_is_the_kriged_map(square, cut):
    field = lo.MaternField(**LAYERED | {"std": 0}, smoothness=0.5, data=(HOLES, KAPPA), **cut)
    expanded = field.expand(square)
    actual = at(expanded, PROBES)(sparse.csr_array(np.ones((1, len(expanded.sizes)))))[0]
    assert actual == pytest.approx(kriged(PROBES, 0.5, 0, lambda x: 0)[0], abs=1e-10)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": (HOLES + 1000, KAPPA)}, "all measurements are far from the mesh"),
        ({"data": (HOLES, [0, 0, 9, 0])}, "the measurement in row 2 is 1. standard deviations"),
        ({"data": (HOLES, KAPPA), "std": 0, "noise": 0.1}, "the measurements change nothing"),
    ],
)
def test_implausible_measurements_are_warned_of(square, changes, message):
    with pytest.warns(UserWarning, match=message.replace("1.", "1[0-9.]+")):
        lo.MaternField(**LAYERED | changes, smoothness=0.5).expand(square)


@pytest.mark.parametrize(
    ("shape", "changes", "message"),
    [
        ("square", {"length": [1, 2, 3]}, r"length: .* \(x and y\); not a list of 3"),
        ("cube", {}, r"length: .* not a list of 2"),
        ("square", {"length": [1, 0]}, "length: must be a finite number above 0"),
        ("square", {"length": []}, "length: needs one for each axis"),
        ("square", {"length": 1}, "angle: has no effect"),
        ("cube", {"length": [2, 2, 1]}, "angle: has no effect"),
        ("square", {"noise": 0.1}, "noise: needs data"),
        ("square", {"terms": 3, "captured": 0.5}, "terms: give either"),
        ("square", {"data": ([[0, 1], [0, 0], [1e-7, 0]], [0, 0, 0])}, "data: .* row 1 and row 2"),
    ],
)
def test_invalid_lengths_angles_and_data_are_refused(shape, changes, message):
    with pytest.raises(lo.InputError, match=f"^{message}"):
        lo.MaternField(**LAYERED | changes, smoothness=2.5).expand(lo.Domain.unit(shape, 2))


@pytest.mark.filterwarnings("error")
def test_kappa_at_an_exact_measurement_is_known_to_be_constant():
    field = lo.MaternField(std=1, length=0.3, smoothness=0.5, data=([[0.3, 0.6]], [2.0]))
    problem = lo.Problem(lo.Domain.unit("square", 4), field, source=1.0)
    asked = {name: lo.Quantity("kappa", at=[x, 0.6]) for name, x in (("hole", 0.3), ("by", 0.4))}
    result = lo.expectation(problem, asked, lo.QuasiMonteCarlo(tolerance=0.1, max_solves=2048))
    assert (result.stopped, result["hole"].std) == ("tolerance", 0)
    assert result["hole"].mean == pytest.approx(2)
    # Antithetic pairs give this mean exactly, but for rounding.
    assert 1e-16 < result["by"].error < 1e-10


@pytest.mark.parametrize(
    ("rows", "points", "cut"),
    [(1, 200_000, {}), (600, 8000, {}), (600, 60_000, {}), (100, 60_000, {"terms": 30})],
)
def test_the_estimate_of_memory_is_a_close_upper_bound(square, rows, points, cut):
    random = np.random.default_rng(0)
    data = random.random((rows, 2)), np.zeros(rows)
    description = lo.MaternField(**LAYERED, smoothness=0.5, data=data, **cut)
    x, y = (
        random.random((points, 2)),
        random.standard_normal((16, len(description.expand(square).sizes))),
    )
    tracemalloc.start()
    try:
        field = description.expand(square)
        tracemalloc.reset_peak()
        kappa = at(field, x)
        for _ in range(3):
            kappa(sparse.csr_array(y if cut else np.vstack([y, -y])))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= field_bytes(field, [points]) < (2.5 if cut else 1.6) * peak
    assert peak < 1000 * points + 50e6  # All correlations would take 4800 bytes a point.


def test_values_do_not_depend_on_whether_the_correlations_are_cached(square):
    field = lo.MaternField(**LAYERED, smoothness=0.5, data=(HOLES, KAPPA)).expand(square)
    kappa = at(field, np.random.default_rng(0).random((30_000, 2)))
    nodes = sparse.csr_array(np.ones((2, len(field.sizes))))
    assert (kappa(nodes) == kappa(nodes)).all()


def test_the_correlations_of_many_meshes_share_one_budget():
    random, weights = np.random.default_rng(0), np.ones((1, 2000))
    points, x = random.random((3, 2000)), random.random((3, 5000))
    meshes = [Correlations(Covariance(1, 0.5, (1, 1, 1)), points, x) for _ in range(4)]
    tracemalloc.start()
    try:
        sums = [matrix.sums(weights) for matrix in meshes * 3]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 160e6 < peak < 200e6  # Each matrix takes 80 MB.
    assert np.ptp(sums, axis=0).max() == 0
