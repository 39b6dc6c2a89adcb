"""The reference groundwater sites as users run them, through the command and with a store."""

import json

import pytest
from helpers import SHARED, needs_shared, python, run

pytestmark = [needs_shared, pytest.mark.slow]
SITES = SHARED / "cases/sites"


def reference(name):
    return json.loads((SHARED / "reference.json").read_text())[f"sites/{name}.toml"]


def test_the_valley_gives_no_warning_and_check_prints_its_budget(tmp_path):
    result = run(SITES / "valley.toml", tmp_path, "--quiet")
    for name, exact in reference("valley").items():
        assert result["quantities"][name]["mean"] == pytest.approx(exact["mean"], rel=1e-7)
    assert result["warnings"] == []
    printed = " ".join(python("-m", "lognormal_ocp", "check", SITES / "valley.toml")[0].split())
    assert "source.sand 850 inflow.hills 300 wells.farm -600 wells.drain -40 in all 510" in printed


def test_dewater_writes_its_rates(tmp_path):
    optimum = run(SITES / "dewater.toml", tmp_path, "--quiet")["optimisation"]
    exact = reference("dewater")
    assert optimum["rates"] == pytest.approx(exact["rates"], abs=1e-5 * -exact["pumped"]["mean"])
    assert optimum["reliability"] == {"mean": 1, "error": 0}


def test_other_prices_bounds_and_reliability_take_no_new_solve(tmp_path):
    case = SITES / "dewater_uncertain.toml"
    assert 0.885 <= run(case, tmp_path, "--quiet")["optimisation"]["reliability"]["mean"] <= 0.915
    settings = "control.reliability=0.5", "wells.Q1.price=3", "wells.Q7.lower=-500"
    again = run(case, tmp_path, *settings)
    assert (again["reused"], again["optimisation"]["pde_solves"]) == (4096, 0)
    assert again["optimisation"]["rates"]["Q7"] == -500
