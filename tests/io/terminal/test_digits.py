"""The table at the end of a run shows the digits that the errors justify."""

import json
import re

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import lognormal_ocp as lo
from lognormal_ocp.io.results import json_file
from lognormal_ocp.io.terminal import summary
from lognormal_ocp.study.statistics import Statistics, statistics_texts


def test_a_large_domain_does_not_cost_a_field_its_digits():
    """A field's errors are L2 norms, which grow with the square root of the area."""
    heads = Statistics(np.array([100.0, 104.2]), 29.0, np.array([0.0, 0.15]), std_error=110.0)
    assert statistics_texts(heads)[::2] == ("100 to 104.2", "up to 0.39")


def test_an_uncertain_standard_deviation_is_not_shown_as_zero():
    assert statistics_texts(Statistics(1.0, 0.01, 4e-20, std_error=9e-9))[2] == "2e-10"


def test_a_run_without_randomness_reads_as_a_success(capsys):
    problem = lo.Problem(
        lo.Domain.unit("interval", 8), lo.ModeField([], 0.3), wells={"P": lo.Well(0.25)}
    )
    quantities, limits = {"q": lo.Quantity("rate", well="P")}, {"a": lo.Limit(0.5, upper=-1)}
    result = lo.optimise(problem, quantities, lo.SparseQuadrature(), limits=limits)
    summary.summary(result, "out", 1.0)
    for text in (repr(result), capsys.readouterr().out):
        assert "finished without randomness" in text.lower()
        assert "objective 10.7989 +- 0," in text
        assert not re.search(r"exhausted|0\.0e|\d{7}|1 solves", text)
    document = json.loads(json_file.result_json(result, False, {}))
    assert result.stopped == document["stopped"] == "rule_exhausted"
    assert repr(document["optimisation"]["error"]) == "0.0"


def test_a_fields_error_is_also_a_root_mean_square(tmp_path):
    """The field is y all over a line of length 400, so each value has the scalar's error."""
    line = lo.Domain(dolfinx.mesh.create_interval(MPI.COMM_SELF, 8, [0, 400]))
    problem = lo.Problem(line, lo.ModeField([1.0]), beta=1.0, target=1.0)
    quantities = {"map": lo.Quantity("kappa"), "point": lo.Quantity("kappa", at=[9])}
    quantities["pair"] = lo.Quantity("pair")
    lo.expectation(problem, quantities, lo.MonteCarlo(max_solves=64)).save(tmp_path / "r.npz")
    result = lo.Result.load(tmp_path / "r.npz")
    field = result["map"]
    assert field.rms_error == pytest.approx(result["point"].error, rel=0.3)
    assert (field.error, field.std_error) == pytest.approx(
        (20 * field.rms_error, 20 * field.rms_std_error)
    )
    assert result["point"].rms_error is result["pair"].rms_error is None
    assert f"{field.rms_error:.1e} rms" in repr(result)
    assert f"As L2 norms, map has the error {field.error:.1e}" in repr(result)
    entry = json.loads(json_file.result_json(result, False, {}))["quantities"]["map"]
    assert (entry["error"], entry["rms_error"]) == (field.error, field.rms_error)
