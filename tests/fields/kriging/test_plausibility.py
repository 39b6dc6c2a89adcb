"""The warnings about measurements catch common mistakes, and seldom arise for correct tables."""

import warnings

import numpy as np
import pytest
from scipy import special

import lognormal_ocp as lo
from lognormal_ocp.fields.kriging.conditioning import kriging_mean

POINTS = np.array([[0.1, 0.2], [0.8, 0.1], [0.5, 0.5], [0.2, 0.9], [0.9, 0.8]])
K = np.array([50, 40, 55, 60, 45])
OFFSET = "the measurements disagree with the field's mean"


def box(low, high):
    """Returns a domain of one cell or a few, between two corners."""
    domain = lo.Domain.unit(["interval", "square", "cube"][len(low) - 1], 1)
    x = domain.mesh.geometry.x[:, : len(low)]
    x[:] = low + x * np.subtract(high, low)
    return lo.Domain(domain.mesh)


SQUARE = box([0, 0], [1, 1])


def warnings_for(data, domain=SQUARE, **keys):
    """Returns all warnings up to the kriging mean. The modes are slow to find, and add none."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        field = lo.MaternField(**{"std": 1, "length": 0.3, "smoothness": 0.5} | keys, data=data)
        kriging_mean(field.mean, field._kriging(field._covariance(domain), domain), domain)
    return [str(record.message) for record in caught]


@pytest.mark.parametrize("rows", [1, 2, 5])
@pytest.mark.parametrize(("length", "noise"), [(0.05, 0), (0.3, 0), (3, 0), (100, 0.3)])
def test_a_missing_mean_is_caught_however_few_and_correlated_the_rows(rows, length, noise):
    data = POINTS[:rows], np.log(K[:rows])
    (warning,) = warnings_for(data, length=length, noise=noise)
    assert warning.startswith(OFFSET)
    assert "mean is 0 (k = 1)" in warning
    assert not warnings_for(data, length=length, noise=noise, mean=np.log(50))


@pytest.mark.parametrize(
    ("factor", "mean"),
    [(1, np.log10(50)), (1 / 86400, np.log(50)), (1 / 5, np.log(50)), (1, np.log(50 * 20))],
    ids=["log10", "per second", "5 m thick", "20 m thick"],
)
def test_a_wrong_base_unit_or_coefficient_is_caught(factor, mean):
    (warning,) = warnings_for((POINTS, np.log(factor * K)), mean=mean)
    assert warning.startswith(OFFSET)


def test_many_rows_reveal_an_offset_that_their_scatter_hides():
    random = np.random.default_rng(0)
    kappa = random.standard_normal(200)
    kappa = (kappa - kappa.mean()) / kappa.std() + 0.25  # The chi-square is 212, and so typical.
    (warning,) = warnings_for((random.random((200, 2)), kappa), length=1e-4)
    assert warning.startswith(f"{OFFSET} by 3.54 standard")


@pytest.mark.parametrize("row", [0, 2, 4])
def test_an_outlier_is_named_wherever_it_stands(row):
    kappa = np.log(K * np.where(np.arange(5) == row, 1000, 1))
    (warning,) = warnings_for((POINTS, kappa), mean=np.log(50))
    assert warning.startswith(f"the measurement in row {row} is")


def test_an_outlier_does_not_hide_a_wrong_mean():
    first, second = warnings_for((POINTS, [3, 3, 15, 3, 3]))
    assert first.startswith("the measurement in row 2")
    assert "their kappa is 3 on average" in second


def test_too_much_scatter_is_caught():
    (warning,) = warnings_for((POINTS, [2.5, -2.5, 0, -2.5, 2.5]), length=1e-3)
    assert warning.startswith("the measurements scatter 2.24 times")


def test_each_far_row_is_named():
    site, hole = box([612e3, 3581e3], [614e3, 3582e3]), np.array([612_500, 3_581_400])
    points = [hole, [702_500, hole[1]], [611_800, hole[1]], hole[::-1], 4 * hole]
    (warning,) = warnings_for((points, np.zeros(5)), site, length=100)
    assert warning.startswith("3 measurements (row 1, row 3, row 4) are far from the mesh")


@pytest.mark.parametrize("length", [300, [300, 300, 2]])
def test_depths_that_count_downward_are_named(length):
    site, points = box([0, 0, -50], [900, 900, 0]), [[5, 5, -20], [400, 5, 12], [5, 400, 0.3]]
    (warning,) = warnings_for((points, np.zeros(3)), site, length=length)
    assert warning.startswith("the measurement in row 1 is far")
    assert warning.endswith("depths need a minus sign")


def correct_table(random, domains):
    """Returns the arguments of a random field, with measurements that are drawn from that field."""
    dim, rows = random.integers(1, 4), int(np.exp(random.uniform(0, np.log(500))))
    std, s = random.uniform(0.2, 3), random.choice([0.3, 0.5, 1, 1.5, 2.5, 5])
    lengths = np.exp(random.uniform(np.log(0.01), np.log(3), dim if random.random() < 0.5 else 1))
    angle = random.uniform(0, 180) * (len(lengths) > 1)
    reach = random.choice([0, 0.1, 0.3])
    points = random.uniform(-reach, 1 + reach, (rows, dim))
    # Exact values of a smooth field at close points would be refused.
    noise = std * random.choice([0 if s <= 0.5 else 1e-3, 0.1, 1]) * random.choice([1, 2], rows)
    turned = points.copy()
    if angle:
        plane = (points[:, 0] + 1j * points[:, 1]) * np.exp(-1j * np.radians(angle))
        turned[:, 0], turned[:, 1] = plane.real, plane.imag
    t = np.sqrt(2 * s) * np.linalg.norm((turned[:, None] - turned) / lengths, axis=2) + 1e-40
    matrix = std**2 * 2 ** (1 - s) / special.gamma(s) * t**s * special.kv(s, t)
    factor = np.linalg.cholesky(matrix + np.diag(noise**2))
    kappa = 3 - points[:, 0] + factor @ random.standard_normal(rows)
    data = dict(zip("xyz", points.T, strict=False)) | {"k": np.exp(kappa), "noise": noise}
    length = lengths if len(lengths) > 1 else lengths[0]
    keys = {"std": std, "length": length, "angle": angle, "smoothness": s}
    return {"data": data, "domain": domains[dim - 1], "mean": lambda x: 3 - x[0]} | keys


@pytest.mark.slow
def test_at_least_98_percent_of_correct_tables_get_no_warning():
    random, domains = np.random.default_rng(0), [box([0] * d, [1] * d) for d in (1, 2, 3)]
    alarms = [bool(warnings_for(**correct_table(random, domains))) for _ in range(1000)]
    assert 0.003 < np.mean(alarms) <= 0.02
