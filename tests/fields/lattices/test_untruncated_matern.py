"""The untruncated Matern field against closed forms, by its exact covariance and by samples."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element
from dolfinx import mesh
from scipy import sparse, special
from scipy.spatial.distance import cdist

import lognormal_ocp as lo
from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.fields.lattices.untruncated_matern import untruncated_matern
from lognormal_ocp.fields.values import FieldValues
from lognormal_ocp.mesh.arrays import midpoint, positions
from lognormal_ocp.mesh.sites import Sites

NO_DATA = np.empty((3, 0))


def correlation(s, r):
    t = np.sqrt(2 * s) * np.maximum(r, 1e-300)
    with np.errstate(all="ignore"):
        return np.nan_to_num(
            2 ** (1 - s) / special.gamma(s) * t**s * special.kv(s, t), nan=1, posinf=1
        )


def moved(shape, cells, move):
    """Returns a unit mesh whose points, of the shape (3, n), are mapped by `move`."""
    unit = lo.Domain.unit(shape, cells).mesh
    points = np.array(move(unit.geometry.x.T)).T.copy()
    geometry = ufl.Mesh(element("Lagrange", unit.basix_cell(), 1, shape=(points.shape[1],)))
    corners = unit.geometry.dofmaps[0].astype(np.int64)
    return lo.Domain(mesh.create_mesh(MPI.COMM_SELF, corners, geometry, points))


def middles(domain):
    return positions(domain.mesh, midpoint(domain.mesh))


def exact_covariance(field, x, y):
    """Returns the covariance that the field's lattices have between each column of x and of y."""
    remainder = field.remainder
    return sum(
        lattice.covariance(remainder.coordinates(x), remainder.coordinates(y))
        for lattice in remainder.lattices
    )


def at_nodes(field, x, y):
    return FieldValues(field, Sites(x, None, None))(sparse.csr_array(y))


def draw(field, x, count):
    return at_nodes(field, x, np.random.default_rng(0).standard_normal((count, len(field.sizes))))


MESHES = {
    "line": ("interval", 500, lambda x: x[:1]),
    "square": ("square", 24, lambda x: x[:2]),
    "graded": ("square", 24, lambda x: x[:2] ** 4),
    "cube": ("cube", 7, lambda x: x),
    "graded cube": ("cube", 7, lambda x: x**4),
    "strip in UTM": ("square", 24, lambda x: [6e5 + 3000 * x[0], 3.5e6 + 40 * x[1]]),
    "saddle": ("square", 24, lambda x: [x[0], x[1], x[0] * x[1]]),
    "helix": ("interval", 200, lambda x: [np.cos(9 * x[0]), np.sin(9 * x[0]), x[0]]),
}


@pytest.mark.parametrize(
    ("name", "smoothness", "lengths", "angle", "limit"),
    [
        ("line", 0.5, (0.1, 1, 1), 40, 0.005),
        ("square", 0.5, (0.3, 0.3, 0.3), 0, 0.01),
        ("square", 50, (0.2, 0.2, 0.2), 0, 0.01),
        ("square", 1.5, (0.01, 0.01, 0.01), 0, 0.01),
        ("square", 0.5, (1e-9, 1e-9, 1e-9), 0, 0.01),
        ("graded", 0.1, (0.3, 0.3, 0.3), 0, 0.01),
        ("graded", 0.5, (1e4, 1e4, 1e4), 0, 1e-5),
        ("cube", 2.5, (0.5, 0.3, 0.1), 70, 0.015),
        ("graded cube", 0.5, (0.3, 0.3, 0.3), 0, 0.015),
        ("strip in UTM", 0.5, (800, 200, 1), 25, 0.01),
        ("saddle", 1, (0.4, 0.4, 0.4), 0, 0.015),
        ("helix", 0.3, (1, 1, 1), 0, 0.015),
    ],
)
def test_the_covariance_at_the_cell_midpoints_is_materns(name, smoothness, lengths, angle, limit):
    domain = moved(*MESHES[name])
    field = untruncated_matern(Covariance(2.0, smoothness, lengths, angle), 0.0, domain, NO_DATA)
    x, cos, sin = middles(domain), np.cos(np.radians(angle)), np.sin(np.radians(angle))
    turned = np.array([cos * x[0] + sin * x[1], cos * x[1] - sin * x[0], x[2]]).T / lengths
    chosen = np.random.default_rng(0).choice(len(turned), 200, replace=False)
    distances = cdist(turned[chosen], turned)
    ranks = np.unique(np.geomspace(1, len(turned), 30).astype(int)) - 1
    others = np.argsort(distances)[:, ranks]
    actual = exact_covariance(field, x[:, chosen.repeat(len(ranks))], x[:, others.ravel()]) / 4
    errors = actual.reshape(others.shape) - correlation(smoothness, np.sort(distances)[:, ranks])
    # The nearest point to each is itself, so the first column is the error in the variance.
    assert np.abs(errors[:, 0]).max() < 1e-5
    assert np.abs(errors).max() < limit


@pytest.mark.parametrize("shape", ["interval", "square", "cube"])
def test_samples_have_the_matern_covariance_also_far_from_the_mesh(shape):
    domain, count = lo.Domain.unit(shape, 4), 20_000
    x = np.random.default_rng(1).random((3, 10))
    x[:, 1], x[:, 2], x[:, 3], x[:, 4] = x[:, 0] + 0.02, 1.1, -1e5, -1e5 + 0.1
    x[domain.dimension :] = 0
    field = untruncated_matern(Covariance(1.0, 0.5, (0.3,) * 3), 0.0, domain, x[:, 2:5])
    values, expected = draw(field, x, count), np.exp(-cdist(x.T, x.T) / 0.3)
    assert np.abs(values.T @ values / count - expected).max() < 4 * np.sqrt(2 / count)
    gap = values[:, 0] - values[:, 1]
    assert gap.var() == pytest.approx(2 - 2 * expected[0, 1], rel=0.06)


@pytest.mark.parametrize("length", [1e-30, 3e-3])
def test_values_far_apart_are_independent_and_normal_into_the_tails(length):
    domain = lo.Domain.unit("square", 16)
    field = untruncated_matern(Covariance(1.0, 0.5, (length,) * 3), 0.0, domain, NO_DATA)
    values = draw(field, middles(domain), 2048)
    for power, moment, std in (1, 0, 1), (2, 1, 2**0.5), (4, 3, 96**0.5), (6, 15, 101):
        assert abs(np.mean(values**power) - moment) < 4 * std / values.size**0.5
    assert np.mean(np.abs(values) > 4) == pytest.approx(special.erfc(4 / 2**0.5), rel=0.5)
    # The values must be uncorrelated both between seeds and between points.
    for rows in values, values.T:
        products = (rows @ rows.T)[np.triu_indices(len(rows), 1)] / rows.shape[1] ** 0.5
        assert products.std() == pytest.approx(1, abs=0.01) and np.abs(products).max() < 6


def test_the_modes_are_nearly_those_of_karhunen_and_loeve():
    domain = moved("square", 20, lambda x: [x[0], x[1] / 2 + x[0]])
    field, x = (
        untruncated_matern(Covariance(1.0, 1.5, (0.4,) * 3), 0.0, domain, NO_DATA),
        middles(domain),
    )
    best = np.linalg.eigvalsh(correlation(1.5, cdist(x.T, x.T) / 0.4))[::-1] / x.shape[1]
    variances = [np.mean(field.mode(j)(x) ** 2) for j in range(field.terms)]
    assert np.cumsum(variances) == pytest.approx(np.cumsum(best[:32]), rel=0.02)
    assert field.sizes**2 == pytest.approx([*variances, 1 - sum(variances)], abs=0.01)


@pytest.mark.parametrize("smoothness", [0.5, 1, 2.5, 50])
def test_large_kriging_weights_leave_the_right_variance(smoothness):
    random = np.random.default_rng(2)
    holes = np.hstack([0.5 + 0.03 * random.random((3, 8)), random.random((3, 4))])
    holes = np.hstack([holes, holes[:, -4:] + 1e-4]) * [[1], [1], [0]]
    x = np.hstack([holes, random.random((3, 30)) * [[1], [1], [0]]])
    covariance = Covariance(1.0, smoothness, (0.3,) * 3)
    field = untruncated_matern(covariance, 0.0, lo.Domain.unit("square", 4), holes)
    exact, noise = correlation(smoothness, cdist(x.T, x.T) / 0.3), 1e-10 * np.eye(16)
    weights = np.linalg.solve(exact[:16, :16] + noise, exact[:16, 16:])
    i, j = np.indices(exact.shape).reshape(2, -1)
    error = exact_covariance(field, x[:, i], x[:, j]).reshape(exact.shape) - exact
    residuals = np.vstack([-weights, np.eye(30)])
    assert np.abs(np.diag(residuals.T @ error @ residuals)).max() < 0.01


@pytest.mark.parametrize(("shape", "cells"), [("interval", 5000), ("square", 50), ("cube", 8)])
def test_a_value_depends_on_its_point_and_its_node_alone(shape, cells):
    domain = lo.Domain.unit(shape, cells)
    field, x = (
        untruncated_matern(Covariance(1.0, 0.5, (0.3,) * 3), 0.0, domain, NO_DATA),
        middles(domain),
    )
    y = np.random.default_rng(3).standard_normal((19, len(field.sizes)))
    together = at_nodes(field, x, y)
    for points, nodes in ([77], [18]), (slice(None, None, -97), [5, 2]), (slice(None), [0]):
        alone = at_nodes(field, x[:, points], y[nodes])
        assert np.abs(alone - together[nodes][:, points]).max() < 1e-13
    assert at_nodes(field, x[:, :0], y).shape == (19, 0)


@pytest.mark.parametrize(("smoothness", "length"), [(0.5, 0.3), (50, 0.3), (2.5, 30)])
def test_rounding_in_the_mesh_stays_rounding_in_a_sample(smoothness, length):
    covariance = Covariance(1.0, smoothness, (length,) * 3)
    x = np.random.default_rng(4).random((3, 50))
    noise = 1 + 4e-16 * np.random.default_rng(5).standard_normal((2, 81))
    domains = moved("square", 8, lambda x: x[:2]), moved("square", 8, lambda x: x[:2] * noise)
    first, second = (draw(untruncated_matern(covariance, 0.0, d, NO_DATA), x, 2) for d in domains)
    assert np.abs(first - second).max() < 1e-10
