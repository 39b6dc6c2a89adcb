"""The stated inaccuracy of whole fields against closed forms, and their sharper tiers."""

from functools import reduce

import numpy as np
import pytest
from scipy import special
from scipy.spatial.distance import cdist

import lognormal_ocp as lo
from lognormal_ocp.fields.covariance import Covariance
from lognormal_ocp.fields.expansion import expansion_of
from lognormal_ocp.fields.lattices import untruncated_sine

SHAPES = {1: "interval", 2: "square", 3: "cube"}
SEEDS = np.arange(1, 17, dtype=np.uint64)


def tiers(field, dim):
    found = [expansion_of(field, lo.Domain.unit(SHAPES[dim], 4))]
    while found[-1].sharper:
        found.append(found[-1].sharper())
    return found


def correlations(smoothness, x):
    apart, places = np.unique(cdist(x, x), return_inverse=True)
    return Covariance(1, smoothness, (1, 1, 1)).correlation(apart)[places]


def share_missed(built, exact):
    """The larger of two: of the mean square of exp(kappa)'s average, and of its contrast."""
    squares, contrasts = zip(
        *((np.exp(each).mean(), np.exp(1 - each).mean()) for each in (built, exact)), strict=True
    )
    return max(abs((found - true) / (true - 1)) for found, true in (squares, contrasts))


@pytest.mark.parametrize(
    ("smoothness", "lengths", "count"),
    [(0.3, [0.3], 300), (2.5, [1], 300), (0.5, [0.3, 0.3], 24), (1.5, [1, 0.2], 24)],
)
def test_each_matern_tier_states_its_error_and_is_sharper(smoothness, lengths, count):
    dim, axis = len(lengths), (np.arange(count) + 0.5) / count
    axes = [axis / length for length in lengths]
    exact = correlations(smoothness, np.reshape(np.meshgrid(*axes, indexing="ij"), (dim, -1)).T)
    fields = tiers(lo.MaternField(std=1, length=lengths, smoothness=smoothness), dim)
    for field in fields:
        built = sum(
            reduce(np.kron, (each.overlaps(*along) for along in enumerate(axes)), each.std**2)
            for each in field.remainder.lattices
        )
        assert field.inaccuracy / 30 < share_missed(built, exact) < field.inaccuracy
    first, second, third = (field.inaccuracy for field in fields)
    assert first > 30 * second and third < min(second, 1e-5)


def test_measurements_count_in_the_inaccuracy_and_hold_in_each_tier():
    x = np.random.default_rng(0).random((3, 160)) * [[1], [1], [0]]
    data = x[:2, :120].T, np.zeros(120)
    exact = correlations(0.5, x.T / 0.3)
    residuals = np.vstack([-np.linalg.solve(exact[:120, :120], exact[:120, 120:]), np.eye(40)])
    i, j = np.indices(exact.shape).reshape(2, -1)
    fields = tiers(lo.MaternField(std=1, length=0.3, smoothness=0.5, data=data), 2)
    rest = fields[0].remainder.remainder
    places = rest.coordinates(x)
    built = sum(each.covariance(places[:, i], places[:, j]) for each in rest.lattices)
    found, true = (np.diag(residuals.T @ c.reshape(160, 160) @ residuals) for c in (built, exact))
    assert 0.2 < np.quantile(np.abs(found / true - 1), 0.8) / fields[0].inaccuracy < 1
    assert len(fields) == 3
    for field in fields:
        assert np.abs(field.remainder.at(x[:, :120])(SEEDS)).max() < 1e-9


def test_a_mean_by_zones_is_bound_in_each_tier():
    domain, zones = lo.Domain.unit("interval", 4), {lambda x: x[0] > -1: 0, lambda x: x[0] < 0.6: 1}
    field = lo.MaternField(std=1, length=0.3, smoothness=0.5, mean=zones)
    first = lo.Problem(domain, field, beta=1.0, target=1.0).model
    sites = first.space.sites
    means = sites.values("mean", first.expansion.sharper().sharper().bound_mean)
    assert np.array_equal(means, sites.values("mean", first.expansion.bound_mean))
    assert np.ptp(means) > 0


@pytest.mark.parametrize("decay", [1.2, 2])
def test_sines_state_the_error_in_their_variance(decay, monkeypatch):
    x, waves = np.random.default_rng(0).uniform(0.1, 0.9, (1, 30)), np.arange(1.0, 20_001)
    exact = waves ** (-2 * decay) @ np.sin(np.pi * waves[:, None] * x) ** 2
    exact += special.zeta(2 * decay, len(waves) + 1) / 2
    (field,) = tiers(lo.SineField(decay=decay, amplitude=1), 1)
    x = np.pad(x, [(0, 2), (0, 0)])
    # Seed j gives wave j alone, so that the squares of the draws add up to the waves' variance.
    monkeypatch.setattr(
        untruncated_sine, "normals", lambda count, seeds, dim: np.eye(count)[:, seeds]
    )
    carrier, *fine = field.remainder.lattices
    field.remainder.lattices = [carrier]
    built = np.sum(field.remainder.at(x)(np.arange(224, dtype=np.uint64)) ** 2, axis=0)
    built += sum(field.mode(j)(x) ** 2 for j in range(32)) + sum(each.std**2 for each in fine)
    assert 0.1 < np.quantile(np.abs(built / exact - 1), 0.9) / field.inaccuracy < 2


def test_hats_state_the_variance_of_the_levels_that_they_lack():
    (slow,), (fast,) = (tiers(lo.WaveletField(decay=d, amplitude=1), 1) for d in (0.1, 1))
    assert slow.inaccuracy == pytest.approx(4 ** (-0.1 * 32))
    assert 0 < fast.inaccuracy < 1e-10


def test_a_truncated_field_is_exact():
    (field,) = tiers(lo.MaternField(std=1, length=0.3, smoothness=0.5, terms=2), 1)
    assert field.inaccuracy == 0
