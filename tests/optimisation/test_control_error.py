"""The errors under a shared control include its own, and its rule grows to meet a tolerance."""

import warnings
from functools import cache

import numpy as np
import pytest
from helpers import bump

import lognormal_ocp as lo
from lognormal_ocp.io.terminal import progress

QUANTITIES = {"pumped": lo.Quantity("control", integral=True), "cost": lo.Quantity("cost")}


@cache
def problem():
    field = lo.SineField(decay=1.5, amplitude=0.4, terms=4)
    return lo.Problem(lo.Domain.unit("interval", 8), field, beta=1e-3, target=bump)


def optimise(method, **options):
    return lo.optimise(problem(), QUANTITIES, method, **options)


@cache
def truth():
    """Returns a result whose errors are far below those of the runs that are tested."""
    return optimise(lo.SparseQuadrature(max_solves=1500))


def ratios(result):
    """Returns each estimated error over the true one: of the means, a std, and the objective."""
    optimum, best = result.optimisation, truth().optimisation
    of_means = [result[n].error / abs(result[n].mean - truth()[n].mean) for n in QUANTITIES]
    of_std = result["cost"].std_error / abs(result["cost"].std - truth()["cost"].std)
    return [*of_means, of_std, optimum.error / abs(optimum.objective - best.objective)]


@pytest.mark.parametrize(
    ("methods", "max_overestimate"),
    [
        ([lo.MonteCarlo(max_solves=64, seed=seed) for seed in range(6)], 30),
        ([lo.QuasiMonteCarlo(max_solves=128, seed=seed) for seed in range(6)], 30),
        # Rules of a half and a quarter of the size are far worse, where convergence is fast.
        ([lo.SparseQuadrature(max_solves=count) for count in (60, 120, 240)], 300),
    ],
)
def test_errors_cover_the_distance_to_the_true_optimum(methods, max_overestimate):
    with warnings.catch_warnings(action="error"):
        all_ratios = np.array([ratios(optimise(method)) for method in methods])
    assert np.mean(all_ratios >= 1) >= 0.8
    assert np.exp(np.log(all_ratios).mean(axis=0)).max() < max_overestimate


@pytest.mark.parametrize(
    ("method_class", "tolerances"),
    [
        (lo.MonteCarlo, (0.3, 0.06)),
        (lo.QuasiMonteCarlo, (0.2, 0.01)),
        (lo.SparseQuadrature, (1e-2, 1e-4)),
    ],
)
@pytest.mark.slow
def test_the_rule_grows_only_as_far_as_the_tolerance_needs(method_class, tolerances):
    nodes = []
    for tolerance in tolerances:
        result = optimise(method_class(max_solves=10**9, tolerance=tolerance))
        nodes.append(result.optimisation.history[-1]["nodes"])
        assert result.stopped == "tolerance"
        assert result.solves == nodes[-1] or method_class is lo.SparseQuadrature
        for name, q in result.quantities.items():
            assert abs(q.mean - truth()[name].mean) < q.error < tolerance * abs(q.mean)
    assert nodes[0] < nodes[1] <= 4096


def test_a_tolerance_that_the_control_misses_is_not_claimed():
    method, pumped = lo.MonteCarlo(max_solves=200, tolerance=1e-3), {"z": QUANTITIES["pumped"]}
    with pytest.warns(UserWarning, match="z has reached .*raise max_solves"):
        assert lo.optimise(problem(), pumped, method).stopped == "max_solves"


def test_the_history_includes_the_error_of_the_control():
    result = optimise(lo.MonteCarlo(max_solves=128))
    assert [row["pumped_error"] for row in result.history] == [result["pumped"].error] * 2


def test_cvar_warns_of_too_few_samples_in_its_tail():
    with pytest.warns(UserWarning, match="too few samples in the tail.* at least 10000$"):
        optimise(lo.QuasiMonteCarlo(max_solves=16), risk="cvar", level=0.999)


@pytest.mark.parametrize("kept", [0, 0.5, 0.95])
def test_a_truncated_checkpoint_starts_again_and_keeps_the_nodes(tmp_path, kept):
    method = lo.MonteCarlo(max_solves=16)
    first = optimise(method, store=tmp_path)
    (file,) = tmp_path.rglob("optimisation.npz")
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    with pytest.warns(UserWarning, match="starts again"):
        again = optimise(method, store=tmp_path)
    assert again.reused == 16
    assert again["pumped"].error == pytest.approx(first["pumped"].error)


def test_the_progress_bar_moves_during_the_optimisation(monkeypatch, capsys):
    monkeypatch.setattr(progress, "LOG_SECONDS", 0)
    optimise(lo.MonteCarlo(max_solves=10**9, tolerance=0.5), progress=True)
    lines = [line for line in capsys.readouterr().out.splitlines() if "round 2" in line]
    assert {"64 of 256", "192 of 256"} <= {line.split(" solves")[0].strip() for line in lines}
