"""Untruncated fields in whole runs: with methods, stores, ranks, refinement and plots."""

import numpy as np
import pytest

import lognormal_ocp as lo
from lognormal_ocp.pde.linear.model import LinearModel

MATERN = lo.MaternField(std=1, length=0.3, smoothness=0.5)
SINE, WAVELET = lo.SineField(decay=0.7, amplitude=1), lo.WaveletField(decay=0.5, amplitude=1)
COST = {"J": lo.Quantity("cost")}
every_field = pytest.mark.parametrize(
    "field", [MATERN, SINE, WAVELET], ids=["matern", "sine", "hats"]
)


def problem_of(field, shape="square", cells=6):
    return lo.Problem(lo.Domain.unit(shape, cells), field, beta=1e-3, target=1.0)


@pytest.mark.parametrize("method", [lo.MonteCarlo, lo.QuasiMonteCarlo])
def test_sampling_gives_the_statistics_of_kappa_and_reuses_its_store(method, tmp_path):
    quantities = {
        "point": lo.Quantity("kappa", at=[0.37]),
        "total": lo.Quantity("kappa", integral=True),
        "k": lambda s: np.exp(s.kappa.x.array).mean(),
    }
    first, again = (
        lo.expectation(
            problem_of(MATERN, "interval", 64), quantities, method(max_solves=2048), store=tmp_path
        )
        for _ in range(2)
    )
    assert again.reused == 2048 and again["k"].mean == first["k"].mean
    assert abs(first["k"].mean - np.exp(0.5)) < 2 * first["k"].error
    assert first["point"].std == pytest.approx(1, abs=0.05)
    assert first["total"].variance == pytest.approx(0.6 - 0.18 * (1 - np.exp(-1 / 0.3)), rel=0.1)


@every_field
def test_a_node_is_one_function_on_all_refinements(field):
    problem = problem_of(field)
    y = np.random.default_rng(0).standard_normal(problem.dim)
    result = lo.expectation(
        problem, {"at": lo.Quantity("kappa", at=[0.5, 1 / 3])}, lo.MonteCarlo(max_solves=2)
    )
    kappas = [refined.solve(y).kappa for refined in (problem, problem.refined(2))]
    coarse, fine = (
        dict(
            zip(
                map(tuple, k.function_space.tabulate_dof_coordinates().round(9)),
                k.x.array,
                strict=True,
            )
        )
        for k in kappas
    )
    assert [fine[place] for place in coarse] == pytest.approx(list(coarse.values()), abs=1e-10)
    there = list(coarse).index((0.5, 0.333333333, 0))
    at_nodes = [problem.function(row).x.array[there] for row in problem.sample(2)]
    assert result.mean == pytest.approx(np.mean(at_nodes), abs=1e-10)


@pytest.mark.parametrize(
    ("field", "value"),
    [(MATERN, 0.2523325478011), (SINE, 0.3165403468599), (WAVELET, 0.3121775987627)],
)
def test_a_node_keeps_the_meaning_that_it_has_in_stores(field, value):
    """Pins the hash, the lattices and the modes. If they change, stored solves are wrong."""
    problem = problem_of(field)
    assert problem.solve(np.cos(np.arange(problem.dim))).cost == pytest.approx(value, rel=1e-10)


@pytest.mark.parametrize("run", [lo.expectation, lo.optimise])
def test_sparse_quadrature_is_refused_before_any_solve(run, monkeypatch):
    monkeypatch.delattr(LinearModel, "solve")
    with pytest.raises(
        lo.InputError, match=r"^method: .*untruncated field.*terms.*quasi-Monte Carlo"
    ):
        run(problem_of(MATERN), COST, lo.SparseQuadrature())


def test_a_field_without_variance_is_its_mean():
    field = lo.MaternField(std=0, length=0.3, smoothness=0.5, mean=2.0)
    result = lo.expectation(problem_of(field), {"k": lo.Quantity("kappa")}, lo.SparseQuadrature())
    assert result.solves == 1 and (result.mean == 2).all()


@pytest.mark.parametrize("last", [0.0, 1.0])
def test_a_method_that_does_not_vary_the_seed_is_warned_of(last):
    class Leading(lo.Run):
        def propose(self, room):
            y = np.random.default_rng(0).standard_normal((16, self.traits.dim - 1))
            return np.c_[y, np.full(16, last)]

        def weights(self):
            return np.full(16, 1 / 16)

        def error(self):
            return self.values.std(axis=0)

    class Method:
        max_solves, tolerance, start = 16, None, Leading

    with pytest.warns(UserWarning, match="misses the fine scales"):
        lo.expectation(problem_of(SINE), COST, Method())


def test_ranks_agree_on_statistics_samples_and_a_shared_control(standby):
    script = """
import warnings, numpy as np, lognormal_ocp as lo
from mpi4py import MPI
warnings.simplefilter("error", UserWarning)
field, method = lo.MaternField(std=1, length=0.3, smoothness=0.5), lo.QuasiMonteCarlo(max_solves=16)
asked = {"J": lo.Quantity("cost"), "k": lo.Quantity("kappa", at=[0.3, 0.6])}
def numbers(run, ranks, comm):
    domain = lo.Domain.unit("square", 4, ranks_per_solve=ranks)
    problem = lo.Problem(domain, field, beta=1.0, target=1.0, solver="direct")
    result = run(problem, asked, method, comm=comm)
    return [result["J"].mean, result["J"].std, result["k"].std, *problem.sample(1)[0]]
for run, ranks in (lo.optimise, 1), (lo.expectation, 2):
    alone = numbers(run, 1, MPI.COMM_SELF)
    np.testing.assert_allclose(numbers(run, ranks, MPI.COMM_WORLD), alone, rtol=1e-9)
"""
    standby.python(script, ranks=2)


@pytest.mark.parametrize("shape", ["interval", "square"])
def test_samples_are_drawn_on_one_scale(shape):
    problem = problem_of(lo.ModeField([1.0, lambda x: x[0]]), shape)
    samples = problem.sample(3, seed=5)
    y = np.random.default_rng(5).standard_normal((3, 2))
    assert samples.mean(axis=1) == pytest.approx(y @ [1, 0.5])
    panels = [axes for axes in problem.plot(samples).axes if axes.get_title()]
    scales = [p.get_ylim() if p.lines else p.collections[0].get_clim() for p in panels]
    assert len(scales) == 3 and len(set(scales)) == 1
    assert scales[0][0] <= samples.min() and samples.max() <= scales[0][1]
    with pytest.raises(lo.InputError, match="result: samples need rows of"):
        problem.plot(samples.T)
    with pytest.raises(lo.InputError, match=r"count: .* past the limit"):
        problem.sample(10**10)
