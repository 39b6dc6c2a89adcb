"""Each demo runs at a small size, draws a picture, and prints numbers that make sense."""

import json
import runpy
import sys

import pytest
from helpers import PAPER_MEAN, ROOT, Z_MID, paper_problem, python
from matplotlib.image import imread

import lognormal_ocp as lo


@pytest.fixture
def demo(tmp_path, monkeypatch, capsys):
    """Returns a function that runs a demo, checks its picture, and returns what it printed.

    On one rank the demo runs in this process, which saves seconds of imports.
    """

    def run(name, ranks=1):
        arguments = [str(ROOT / f"demos/{name}.py"), "--small", "-o", str(tmp_path)]
        if ranks > 1:
            out, _ = python(*arguments, ranks=ranks)
        else:
            monkeypatch.setattr(sys, "argv", arguments)
            monkeypatch.syspath_prepend(ROOT / "demos")
            sys.modules.pop("_common", None)  # It reads the arguments when it is imported.
            runpy.run_path(arguments[0], run_name="__main__")
            out = capsys.readouterr().out
        assert imread(tmp_path / f"{name}.png").std() > 0.05
        return json.loads(out)

    return run


def test_samples_shows_states_near_the_target_and_controls_that_scatter(demo):
    distances = demo("samples")
    for decay in (1, 2):
        state, control = (distances[f"{name}, decay {decay}"] for name in ("state", "control"))
        assert state["of a sample"] < 0.05 < 0.2 < control["of a sample"]
        assert control["of the mean"] < control["of a sample"] / 2


@pytest.mark.slow
def test_convergence_has_the_rates_of_the_theory_and_the_default_is_faster(demo):
    for decay, rates in demo("convergence").items():
        assert rates["a-posteriori, Lambda, indices"] >= int(decay) - 0.5
        assert rates["predicted, Lambda, solves"] > rates["a-posteriori, with neighbours, solves"]


@pytest.mark.slow
def test_levels_are_higher_for_a_faster_decay(demo):
    by_run = demo("levels", ranks=2)
    assert by_run["a-posteriori, decay 2"]["l_1"] > by_run["a-posteriori, decay 1"]["l_1"]
    assert all(10 < run["dimensions"] < 40 for run in by_run.values())


def test_best_n_term_rates_grow_with_the_decay(demo):
    rates = demo("best_n_term")
    assert 0.2 < rates["1"] < 0.9 < rates["2"] < 1.4 < rates["3"]


def test_lshape_loses_the_expected_heat_through_its_notch(demo):
    loss = demo("lshape")
    # The notch has length 2 and loses 2 u, and u lies near the target of 1/2.
    assert 1.4 < loss["mean"] < 2
    assert loss["error"] < 0.01 < loss["std"]


def test_bracket_needs_the_power_that_fouriers_law_predicts(demo):
    power = demo("bracket")
    # The foot has a section of 0.36, a length near 1.7, and a drop in temperature near 1.
    assert power["mean"] == pytest.approx(0.21, rel=0.15)
    assert power["sobol"][0] > 0.5


def test_wells_keep_the_pit_dry_as_often_as_asked_and_pump_more_for_it(demo):
    plans = demo("wells")
    kriged, safe = plans["kriged"], plans["90%"]
    # Every vertex in the pit is tested, on samples that the optimisation has not seen.
    assert safe["dry"] == pytest.approx(0.9, abs=0.06)
    assert 0.15 < kriged["dry"] < 0.45
    assert 1.15 < safe["pumped"] / kriged["pumped"] < 1.45
    assert safe["pumped"] == pytest.approx(3100, rel=0.07)  # This is the tutorial's answer.


def test_the_plain_method_of_the_paper_agrees_with_the_package_on_one_and_two_ranks():
    script = ROOT / "demos/paper_method.py"
    plain = runpy.run_path(str(script))["Lambda"]
    method = lo.SparseQuadrature(indicator="a-posteriori", max_indices=len(plain))
    sets = lo.expectation(paper_problem(2), Z_MID, method).index_sets
    contributions = dict(zip(sets.solved, sets.contributions["z"], strict=True))
    packaged = {
        tuple(j + 1 for j, level in index for _ in range(level)): contributions[index]
        for index in sets.chosen
    }
    assert plain == pytest.approx(packaged, abs=1e-10)
    printed = float(python(script, ranks=2)[0].split()[2])
    assert printed == pytest.approx(sum(packaged.values()), abs=1e-10)
    assert printed == pytest.approx(PAPER_MEAN[2], abs=1e-4)
