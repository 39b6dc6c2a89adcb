"""Infinite sine and wavelet series have the covariance of their sums over very many terms."""

import numpy as np
import pytest
from scipy import special

import lognormal_ocp as lo

SHAPES = {1: "interval", 2: "square", 3: "cube"}
COUNT = 8000


def points(dim):
    """Returns test points that include close pairs, one point near a side, and one on that side."""
    x = np.random.default_rng(0).uniform(0.1, 0.9, (3, 8))
    x[:, 1], x[:, 3], x[0, 4], x[0, 5] = x[:, 0] + 0.01, x[:, 2] + 0.04, 0.02, 1
    x[dim:] = 0
    return x


def modes(field, x):
    return np.array([field.mode(j)(x) for j in range(field.terms)])


def check_remainder(field, x, total_covariance):
    """Checks that the sampled covariance of the remainder is the total less that of the modes."""
    values = field.remainder.at(x)(np.arange(1, COUNT + 1, dtype=np.uint64))
    expected = total_covariance - modes(field, x).T @ modes(field, x)
    limit = 4 * np.sqrt(2 / COUNT) * expected.max()
    assert np.abs(values.T @ values / COUNT - expected).max() < limit
    assert np.abs(values[:, 5]).max() < 1e-12
    assert field.captured == 1


@pytest.mark.parametrize(("dim", "decay"), [(1, 0.6), (1, 2), (2, 0.6), (2, 1.5), (3, 0.7)])
def test_the_sine_remainder_has_the_covariance_of_the_later_terms(dim, decay):
    x, terms = points(dim), 100_000
    waves = np.indices([[terms, 400, 60][dim - 1]] * dim).reshape(dim, -1).T + 1
    waves = waves[np.argsort((waves**2).sum(axis=1), stable=True)[:terms]]
    sines = np.sin(np.pi * waves[:, :, None] * x[:dim]).prod(axis=1)
    series = np.arange(1.0, terms + 1)[:, None] ** -decay * sines
    beyond = special.zeta(2 * decay, terms + 1) / 2**dim * np.diag(x[0] < 1)
    field = lo.SineField(decay=decay, amplitude=3).expand(lo.Domain.unit(SHAPES[dim], 4))
    check_remainder(field, x, 9 * (series.T @ series + beyond))


@pytest.mark.parametrize(("dim", "decay"), [(1, 0.3), (2, 1), (3, 0.5)])
def test_the_wavelet_remainder_has_the_covariance_of_the_finer_levels(dim, decay):
    x, covariance = points(dim), 0

    def overlaps(cells, step):
        """Returns the covariance of the hats at every `step`th inner point of a grid."""
        peaks = np.unique(np.floor(x[:dim, :, None] * cells) + np.array([0, 1]))
        peaks = peaks[(peaks % step == 0) & (peaks > 0) & (peaks < cells)]
        hats = np.maximum(1 - np.abs(x[:dim, :, None] * cells - peaks), 0)
        return (hats @ hats.swapaxes(1, 2)).prod(axis=0)

    for level in range(40):
        new = overlaps(2 ** (level + 1), 1) - overlaps(2 ** (level + 1), 2)
        covariance += 9 * 4 ** (-decay * level) * new
    field = lo.WaveletField(decay=decay, amplitude=3).expand(lo.Domain.unit(SHAPES[dim], 4))
    check_remainder(field, x, covariance)


def test_with_a_fast_decay_the_modes_are_those_of_the_truncated_series():
    domain, x = lo.Domain.unit("interval", 4), points(1)
    untruncated, truncated = (
        lo.SineField(decay=2, amplitude=1, terms=n).expand(domain) for n in (None, 32)
    )
    assert np.allclose(modes(untruncated, x), modes(truncated, x), rtol=1e-14, atol=0)


@pytest.mark.parametrize(
    ("field_class", "decay", "words"),
    [
        (lo.SineField, 0.5, "infinite variance.*or terms"),
        (lo.WaveletField, 0, "infinite variance.*or levels"),
        (lo.WaveletField, 0.05, "double precision.*or levels"),
    ],
)
def test_a_slow_decay_is_refused(field_class, decay, words):
    with pytest.raises(lo.InputError, match=f"^decay: .*{words}"):
        field_class(decay=decay, amplitude=1)
