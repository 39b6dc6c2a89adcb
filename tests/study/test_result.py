"""Tests that a `Result` is saved and loaded, looked up by name, and printed."""

import pickle

import numpy as np
import pytest
from helpers import ROOT

import lognormal_ocp as lo

QUANTITIES = {
    "u": lo.Quantity("state"),
    "a<b": lo.Quantity("cost"),
    "ends": lambda s: [s.control.x.array.min(), s.control.x.array.max()],
}


@pytest.fixture(scope="module")
def results():
    field = lo.SineField(decay=2, amplitude=0.5, terms=3)
    problem = lo.Problem(lo.Domain.unit("interval", 8), field, beta=1e-3, target=0.1)
    sparse = lo.SparseQuadrature(max_solves=20, goal="surrogate")
    return {
        "sparse": lo.expectation(problem, QUANTITIES, sparse),
        "shared": lo.optimise(problem, QUANTITIES, lo.QuasiMonteCarlo(max_solves=32), upper=0.9),
    }


def contents(result):
    """Returns all that a user can get from a result, but for its times."""
    parts = [
        list(result),
        result.solves,
        result.reused,
        result.stopped,
        result.nodes,
        result.weights,
    ]
    parts += [row[key] for row in result.history for key in row if key != "seconds"]
    parts += [getattr(result[name], key) for name in result for key in ("mean", "error", "std")]
    if result.optimisation:
        return [*parts, result.optimisation.control, result.optimisation.converged]
    sets = result.index_sets
    parts += [repr(sets.chosen), sets.solves, *sets.contributions.values()]
    chaoses = [result[name].chaos for name in result]
    return parts + [part for c in chaoses for part in (c([1, 2, 3]), c.norms, c.sobol_total)]


@pytest.mark.parametrize("name", ["sparse", "shared"])
def test_a_saved_result_is_loaded_with_all_its_contents(results, name, tmp_path):
    result = results[name]
    result.save(tmp_path / "run")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    for again in lo.Result.load(tmp_path / "run"), pickle.loads(pickle.dumps(result)):
        np.testing.assert_equal(contents(again), contents(result))
        assert (repr(again), again.seconds) == (repr(result), result.seconds)
    with np.load(tmp_path / "run", allow_pickle=False) as arrays:
        assert all(arrays[key].dtype != object for key in arrays)


@pytest.mark.parametrize("name", ["sparse", "shared"])
def test_archives_of_format_1_can_be_loaded(results, name):
    stored = lo.Result.load(ROOT / f"tests/format_1/archives/{name}.npz")
    assert list(stored) == list(QUANTITIES)
    assert stored.weights.sum() == pytest.approx(1)
    assert stored.nodes[:5] == pytest.approx(results[name].nodes[:5])
    assert stored["u"].mean == pytest.approx(results[name]["u"].mean, abs=3 * stored["u"].error)
    assert len(contents(stored)) > 20


def test_damaged_and_foreign_files_are_refused(results, tmp_path):
    path = tmp_path / "run.npz"
    results["sparse"].save(path)
    intact = path.read_bytes()
    flipped = intact[:500] + bytes([intact[500] ^ 1]) + intact[501:]
    for content in b"", b'{"format": 1}', intact[:-30], flipped, pickle.dumps(results["sparse"]):
        path.write_bytes(content)
        with pytest.raises(lo.InputError, match=r"damaged, or not from Result\.save"):
            lo.Result.load(path)
    np.savez(path, contents=b'{"format": 2}')
    with pytest.raises(lo.InputError, match="format 2; upgrade"):
        lo.Result.load(path)


def test_samples_are_saved_by_their_seed_and_checked_when_drawn_again(tmp_path, monkeypatch):
    lo.integrate(np.sum, 500, lo.MonteCarlo(max_solves=500)).save(tmp_path / "run.npz")
    assert (tmp_path / "run.npz").stat().st_size < 30_000
    monkeypatch.setattr(
        np.random, "default_rng", lambda seed: np.random.Generator(np.random.SFC64(seed))
    )
    with pytest.raises(lo.NumericalError, match="other nodes"):
        _ = lo.Result.load(tmp_path / "run.npz").nodes


def test_names_are_looked_up_as_in_a_dict(results):
    assert "u" in results["sparse"]
    assert "v" not in results["sparse"]
    with pytest.raises(KeyError, match="did you mean 'ends'"):
        results["sparse"]["end"]


def test_reprs_are_short_and_have_the_figures(results):
    result = results["shared"]
    for text in repr(result), result._repr_html_():
        assert all(
            part in text for part in ("32 solves", "converged", f"{result['a<b'].error:.1e}")
        )
    assert "<td>a&lt;b</td>" in result._repr_html_()
    many = lo.Result({str(i): result["u"] for i in range(1000)}, 1, 0, "max_solves", [], {})
    assert len(repr(many).splitlines()) < 20
    assert "988 more" in repr(many)
    sparse = results["sparse"]
    things = [result["u"], result.optimisation, sparse["u"].chaos, sparse.index_sets]
    things += [
        lo.ModeField([np.sin] * 999),
        lo.SparseQuadrature(indicator="a-priori", rho=[1] * 999),
    ]
    assert max(len(repr(thing)) for thing in things) < 100
    assert repr(lo.MonteCarlo(seed=3)) == "MonteCarlo(seed=3)"
