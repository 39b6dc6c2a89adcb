"""Tests that a multilevel run keeps its levels when it runs out of memory."""

import json
import resource

import numpy as np
import pytest
from helpers import python, run_arguments, write_case

import lognormal_ocp as lo
from lognormal_ocp.pde.linear.model import LinearModel
from lognormal_ocp.runtime import memory

CUBE = """
mesh = { shape = "cube", cells = 6 }
field = { kind = "expressions", modes = ["0.5"] }
problem = { source = 1 }
control = { kind = "none" }
method = { kind = "multilevel", tolerance = 1e-7 }
quantities = { head = { of = "state", at = [0.5, 0.5, 0.5] } }
"""
AT_THE_CENTRE = 0.0562128 * np.exp(1 / 8)
"""The mean head of `CUBE`, from the Fourier series of the unit cube's torsion function."""


def rod():
    return lo.Problem(lo.Domain.unit("interval", 4), lo.ModeField([0.5]), source=12.0)


@pytest.mark.slow
@pytest.mark.parametrize("gigabytes", [0.9, 1.5])
def test_the_command_writes_its_result_under_ulimit(tmp_path, gigabytes):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (int(gigabytes * 1.024e9),) * 2)

    python(*run_arguments(write_case(tmp_path, CUBE), tmp_path / "out"), preexec_fn=limit)
    result = json.loads((tmp_path / "out/result.json").read_text())
    head = result["quantities"]["head"]
    assert result["stopped"] == "max_levels"
    assert abs(head["mean"] - AT_THE_CENTRE) < head["error"]
    assert "ulimit" in result["warnings"][-1]


@pytest.mark.parametrize(
    "failing", [lambda rows: True, lambda rows: rows > 2], ids=["set-up", "batch"]
)
def test_memory_that_runs_out_unforeseen_loses_no_level(monkeypatch, failing):
    solve = LinearModel.solve

    def failing_solve(model, nodes, load):
        if model.discretisation.space.domain.cells > 16 and failing(nodes.shape[0]):
            raise MemoryError("std::bad_alloc")
        return solve(model, nodes, load)

    monkeypatch.setattr(LinearModel, "solve", failing_solve)
    quantities = {"volume": lo.Quantity("state", integral=True), "u": lo.Quantity("state")}
    with pytest.warns(UserWarning, match="as the memory ran out"):
        result = lo.expectation(rod(), quantities, lo.Multilevel(tolerance=1e-7))
    assert (result.stopped, len(result.levels), len(result["u"].mean)) == ("max_levels", 3, 17)
    assert sum(level["solves"] for level in result.levels) == result.solves
    assert abs(result["volume"].mean - np.exp(1 / 8)) < result["volume"].error < 0.01


def test_max_memory_raises_the_share_of_a_core(monkeypatch):
    monkeypatch.setattr(memory, "usable_cores", lambda: 10**6)
    monkeypatch.setattr(memory, "MIN_BYTES_PER_RANK", 2e8)
    quantities = {"volume": lo.Quantity("state", integral=True)}
    with pytest.warns(UserWarning) as caught:
        assert (
            lo.expectation(rod(), quantities, lo.Multilevel(tolerance=1e-7)).stopped == "max_levels"
        )
    assert "max_memory raises each rank's share of 0.2 GB" in str(caught[-1].message)
    method = lo.Multilevel(tolerance=1e-7, max_memory=1)
    assert lo.expectation(rod(), quantities, method).stopped == "tolerance"
    with pytest.raises(lo.InputError, match="max_memory"):
        lo.Multilevel(max_memory=0)
