"""The stated inaccuracy of untruncated fields is right, and falls with each accuracy level."""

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


def accuracy_levels(field, dim):
    """Returns a field's expansion on a unit mesh, followed by each sharper version of it."""
    expansions = [expansion_of(field, lo.Domain.unit(SHAPES[dim], 4))]
    while expansions[-1].sharper:
        expansions.append(expansions[-1].sharper())
    return expansions


def correlations(smoothness, x):
    distances, places = np.unique(cdist(x, x), return_inverse=True)
    return Covariance(1, smoothness, (1, 1, 1)).correlation(distances)[places]


def relative_error(built, exact):
    """Returns the larger relative error of the means of exp(C) - 1 and exp(1 - C) - 1.

    For a covariance matrix C, the first is a variance of the average of exp(kappa), and the second
    measures how much exp(kappa) differs between points.
    """
    squares, contrasts = zip(
        *((np.exp(c).mean(), np.exp(1 - c).mean()) for c in (built, exact)), strict=True
    )
    return max(abs((actual - true) / (true - 1)) for actual, true in (squares, contrasts))


@pytest.mark.parametrize(
    ("smoothness", "lengths", "count"),
    [(0.3, [0.3], 300), (2.5, [1], 300), (0.5, [0.3, 0.3], 24), (1.5, [1, 0.2], 24)],
)
def test_each_accuracy_level_states_its_error_and_lowers_it(smoothness, lengths, count):
    dim, axis = len(lengths), (np.arange(count) + 0.5) / count
    axes = [axis / length for length in lengths]
    exact = correlations(smoothness, np.reshape(np.meshgrid(*axes, indexing="ij"), (dim, -1)).T)
    fields = accuracy_levels(lo.MaternField(std=1, length=lengths, smoothness=smoothness), dim)
    for field in fields:
        built = sum(
            reduce(np.kron, (lattice.overlaps(*along) for along in enumerate(axes)), lattice.std**2)
            for lattice in field.remainder.lattices
        )
        assert field.inaccuracy / 30 < relative_error(built, exact) < field.inaccuracy
    first, second, third = (field.inaccuracy for field in fields)
    assert first > 30 * second and third < min(second, 1e-5)


def test_measurements_count_in_the_inaccuracy_and_are_met_at_each_accuracy_level():
    x = np.random.default_rng(0).random((3, 160)) * [[1], [1], [0]]
    data = x[:2, :120].T, np.zeros(120)
    exact = correlations(0.5, x.T / 0.3)
    residuals = np.vstack([-np.linalg.solve(exact[:120, :120], exact[:120, 120:]), np.eye(40)])
    i, j = np.indices(exact.shape).reshape(2, -1)
    fields = accuracy_levels(lo.MaternField(std=1, length=0.3, smoothness=0.5, data=data), 2)
    remainder = fields[0].remainder.remainder
    places = remainder.coordinates(x)
    built = sum(lattice.covariance(places[:, i], places[:, j]) for lattice in remainder.lattices)
    actual, true = (np.diag(residuals.T @ c.reshape(160, 160) @ residuals) for c in (built, exact))
    assert 0.2 < np.quantile(np.abs(actual / true - 1), 0.8) / fields[0].inaccuracy < 1
    assert len(fields) == 3
    for field in fields:
        assert np.abs(field.remainder.at(x[:, :120])(SEEDS)).max() < 1e-9


def test_a_mean_by_zones_is_resolved_at_each_accuracy_level():
    domain, zones = lo.Domain.unit("interval", 4), {lambda x: x[0] > -1: 0, lambda x: x[0] < 0.6: 1}
    field = lo.MaternField(std=1, length=0.3, smoothness=0.5, mean=zones)
    first = lo.Problem(domain, field, beta=1.0, target=1.0).model.discretisation
    sites = first.space.sites
    means = sites.values("mean", first.expansion.sharper().sharper().bound_mean)
    assert np.array_equal(means, sites.values("mean", first.expansion.bound_mean))
    assert np.ptp(means) > 0


@pytest.mark.parametrize("decay", [1.2, 2])
def test_sines_state_the_error_in_their_variance(decay, monkeypatch):
    x, waves = np.random.default_rng(0).uniform(0.1, 0.9, (1, 30)), np.arange(1.0, 20_001)
    exact = waves ** (-2 * decay) @ np.sin(np.pi * waves[:, None] * x) ** 2
    exact += special.zeta(2 * decay, len(waves) + 1) / 2
    (field,) = accuracy_levels(lo.SineField(decay=decay, amplitude=1), 1)
    x = np.pad(x, [(0, 2), (0, 0)])
    # Seed j gives wave j alone, so that the squares of the draws add up to the waves' variance.
    monkeypatch.setattr(
        untruncated_sine, "normals", lambda count, seeds, dim: np.eye(count)[:, seeds]
    )
    carrier, *fine = field.remainder.lattices
    field.remainder.lattices = [carrier]
    built = np.sum(field.remainder.at(x)(np.arange(224, dtype=np.uint64)) ** 2, axis=0)
    built += sum(field.mode(j)(x) ** 2 for j in range(32)) + sum(lattice.std**2 for lattice in fine)
    assert 0.1 < np.quantile(np.abs(built / exact - 1), 0.9) / field.inaccuracy < 2


def test_hats_state_the_variance_of_the_levels_that_they_lack():
    (slow,), (fast,) = (accuracy_levels(lo.WaveletField(decay=d, amplitude=1), 1) for d in (0.1, 1))
    assert slow.inaccuracy == pytest.approx(4 ** (-0.1 * 32))
    assert 0 < fast.inaccuracy < 1e-10


def test_a_truncated_field_is_exact():
    (field,) = accuracy_levels(lo.MaternField(std=1, length=0.3, smoothness=0.5, terms=2), 1)
    assert field.inaccuracy == 0
