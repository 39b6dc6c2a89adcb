"""The Karhunen-Loeve modes: agreement with release 1.0.0, the eigensolver, and the splines."""

import numpy as np
import pytest
from scipy import ndimage, sparse

import lognormal_ocp as lo
from lognormal_ocp.fields.karhunen_loeve.lanczos import leading_eigenpairs
from lognormal_ocp.fields.karhunen_loeve.splines import SPLINE_MARGIN, SplineModes
from lognormal_ocp.fields.values import FieldValues
from lognormal_ocp.mesh.sites import Sites
from lognormal_ocp.runtime import tasks

# Each row gives a field, and then what release 1.0.0 computed for it: the number of terms, their
# share of the variance, and at one point the second mode, the last mode and the sum of all modes.
# Two terms on the square, and three on the cube, end in the middle of a multiple eigenvalue.
RELEASED = [
    ("interval", 10, 0.5, {"terms": 20}, 20, 1.0, [0.50341961847, 0.0, -0.38445351357]),
    (
        "square",
        0.5,
        0.3,
        {"terms": 120},
        120,
        0.91083919335,
        [-0.22085871675, 0.00487682386, -0.25831480591],
    ),
    (
        "square",
        2.5,
        0.5,
        {"captured": 0.99},
        14,
        0.9906927078,
        [-0.49559520138, -0.05033730963, -1.38053119272],
    ),
    (
        "square",
        1.5,
        0.5,
        {"terms": 2},
        2,
        0.65207962309,
        [-0.49410849652, -0.49410849652, -1.2473993309],
    ),
    (
        "cube",
        0.5,
        0.3,
        {"terms": 3},
        3,
        0.27706590193,
        [-0.2413684475, -0.32936985547, -0.91455683653],
    ),
]


@pytest.mark.parametrize(("shape", "s", "length", "cut", "terms", "captured", "values"), RELEASED)
def test_the_modes_are_those_of_the_release(shape, s, length, cut, terms, captured, values):
    field = lo.MaternField(std=1, length=length, smoothness=s, **cut)
    expansion = field.expand(lo.Domain.unit(shape, 8))
    modes = np.array(
        [expansion.mode(j)(np.array([[0.21], [0.68], [0.93]]))[0] for j in range(terms)]
    )
    assert len(expansion.sizes) == terms
    assert expansion.captured == pytest.approx(captured, abs=1e-10)
    assert [modes[1], modes[-1], modes.sum()] == pytest.approx(values, abs=1e-9)


@pytest.mark.parametrize(
    "spectrum",
    [
        # Triple eigenvalues make the method restart, lock vectors and lose orthogonality.
        np.arange(1.0, 501).repeat(3) ** -1.5,
        # A flat spectrum needs many restarts.
        np.linspace(1, 0.5, 1500),
        # A steep spectrum falls below the rounding errors.
        0.5 ** np.arange(1500.0),
    ],
    ids=["triples", "flat", "steep"],
)
def test_lanczos_finds_a_known_spectrum(spectrum):
    values, vectors = leading_eigenpairs(
        lambda rows: rows * spectrum, len(spectrum), 150, lambda _: 140, lambda _: 1e-13, id
    )
    real = spectrum[:140] > 1e-13
    assert values == pytest.approx(spectrum[:140] * real, abs=1e-14)
    assert np.abs(vectors * spectrum - values[:, None] * vectors)[real].max() < 1e-11
    assert vectors @ vectors.T == pytest.approx(np.eye(140), abs=1e-9)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("cached_modes", [0, 3, 7])
def test_sums_of_splines_match_scipy_however_many_modes_are_cached(monkeypatch, dim, cached_modes):
    random, shape = np.random.default_rng(0), np.array([12, 13, 14])[:dim]
    splines, x = random.normal(size=(7, *shape)), 3 * random.random((3, 5000))
    monkeypatch.setattr("lognormal_ocp.fields.values.CACHE_BYTES", cached_modes * (8 * 5000 + 1))
    field = lo.Expansion(2.0, SplineModes(splines, lambda x: x[:dim]), np.ones(7))
    kappa = FieldValues(field, Sites(x, None, None))
    modes = [
        ndimage.map_coordinates(spline, x[:dim] + SPLINE_MARGIN, prefilter=False)
        for spline in splines
    ]
    for density in (0, 0.15, 1):
        nodes = sparse.random_array((4, 7), density=density, format="csr", rng=1)
        assert np.abs(kappa(nodes) - (2 + nodes @ np.array(modes))).max() < 1e-13


def test_finding_and_evaluating_the_modes_show_progress(monkeypatch):
    monkeypatch.setattr(tasks, "QUIET_SECONDS", 0)
    progress, field = {}, lo.MaternField(std=1, length=1, smoothness=0.5, terms=6)
    with tasks.watched(lambda what, share: progress.setdefault(what, []).append(share)):
        lo.Problem(lo.Domain.unit("interval", 16), field, beta=1.0, target=1.0).solve(np.ones(6))
    shares = progress["finding 6 modes of the field"]
    assert len(set(shares)) > 6
    assert shares == sorted(shares)
    assert shares[-1] == progress["evaluating the field's modes"][-1] == 1
