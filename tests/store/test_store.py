"""Runs reuse the solves in a store, also after a failure, a full disk or a signal."""

import json
import math
import random
import signal
import time

from mpi4py import MPI

import numpy as np
import pytest
from helpers import SMALL_CASE, launch, means, python, run, run_arguments, write_case
from standby import no_pictures

import lognormal_ocp as lo
from lognormal_ocp.store.entries import locked


def integrate(store, budget=200, a=0.5, **settings):
    method = lo.SparseQuadrature(max_solves=budget, **settings)
    return lo.integrate(lambda y: np.exp(a * y[0] + 0.1 * y.sum()), 6, method, store=store)


def stored_bytes(folder):
    return sum(file.stat().st_size for file in folder.rglob("*.nodes"))


def wait_for_growth(process, folder):
    """Waits until the process has stored another record, or has ended."""
    start = stored_bytes(folder)
    while stored_bytes(folder) == start and process.poll() is None:
        time.sleep(0.005)


@pytest.mark.filterwarnings("ignore:the tolerance")
def test_a_larger_budget_or_a_tighter_tolerance_reuses_every_solve(tmp_path):
    first = integrate(tmp_path, tolerance=1e-3)
    second = integrate(tmp_path, 500, tolerance=1e-12)
    assert (first.reused, second.reused) == (0, first.solves)
    assert second.mean == integrate(None, 500, tolerance=1e-12).mean


def test_another_function_reuses_nothing_and_destroys_nothing(tmp_path):
    first = integrate(tmp_path)
    assert integrate(tmp_path, a=0.5000001).reused == 0
    assert integrate(tmp_path).reused == first.solves


def test_torn_and_damaged_records_are_solved_again(tmp_path):
    first = integrate(tmp_path)
    (file,) = tmp_path.rglob("*.nodes")
    content = bytearray(file.read_bytes()[:-5])
    content[20] ^= 1
    file.write_bytes(content)
    again = integrate(tmp_path)
    assert (again.reused, again.mean) == (first.solves - 2, first.mean)


def test_nodes_solved_before_a_failure_stay(tmp_path):
    failing, solved = [True], []

    def f(y):
        solved.append(1)
        return math.nan if failing[0] and len(solved) == 40 else np.exp(y.sum() / 4)

    with pytest.raises(lo.NumericalError):
        lo.integrate(f, 5, lo.SparseQuadrature(max_solves=99), store=tmp_path)
    failing[0] = False
    # One call went to the fingerprint, and one failed.
    assert lo.integrate(f, 5, lo.SparseQuadrature(max_solves=99), store=tmp_path).reused == 38


def test_two_runs_on_one_folder_are_refused(tmp_path):
    with locked(tmp_path, MPI.COMM_SELF), pytest.raises(lo.InputError, match="another run"):
        integrate(tmp_path)


def test_a_later_format_is_refused(tmp_path):
    integrate(tmp_path)
    next(tmp_path.rglob("problem.json")).write_text('{"format": 2}')
    with pytest.raises(lo.InputError, match="format 2"):
        integrate(tmp_path)


@no_pictures()
def test_a_changed_problem_and_the_fresh_flag_reuse_nothing_and_spare_other_entries(tmp_path):
    case, out = write_case(tmp_path, SMALL_CASE), tmp_path / "out"
    first = run(case, out)
    assert run(case, out, "field.amplitude=0.5000000000001")["reused"] == 0
    assert run(case, out, "--fresh", "field.amplitude=0.5000000000001")["reused"] == 0
    assert run(case, out)["reused"] == first["solves"]


def test_a_problem_from_python_is_recognised_by_its_values(tmp_path):
    def expectation(slope):
        field = lo.ModeField([lambda x: slope * x[0]])
        problem = lo.Problem(lo.Domain.unit("interval", 8), field, beta=1.0, target=1.0)
        quantities = {"u": lo.Quantity("state")}
        return lo.expectation(
            problem, quantities, lo.SparseQuadrature(max_solves=9), store=tmp_path
        )

    first, other, again = expectation(0.5), expectation(0.5001), expectation(0.5)
    assert (other.reused, again.reused) == (0, 9)
    assert np.array_equal(again.variance, first.variance)


@pytest.mark.slow
def test_a_full_disk_ends_the_run_and_loses_nothing(tmp_path):
    case, out = write_case(tmp_path, SMALL_CASE + 'u = { of = "state" }'), tmp_path / "out"
    with no_pictures():
        clean = run(case, tmp_path / "clean")
    # A size limit fails writes as a full disk does. It starts once all is compiled.
    script = """
import resource, sys
from lognormal_ocp import cli
from lognormal_ocp.store import records
scan = records.scan
records.scan = lambda *a: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000,) * 2) or scan(*a)
sys.exit(cli.main(sys.argv[1:]))
"""
    _, err = python("-c", script, *run_arguments(case, out)[2:], status=1)
    assert "are kept" in err
    assert "Traceback" not in err
    resumed = run(case, out)
    assert 50 < resumed["reused"] < resumed["solves"]
    assert means(resumed) == pytest.approx(means(clean), rel=1e-12)


@pytest.mark.slow
def test_killed_runs_resume_to_the_same_answer(standby, tmp_path):
    case, out, budget = write_case(tmp_path), tmp_path / "out", "method.max_solves=6000"
    pauses = random.Random(0)
    for _ in range(4):
        with launch(*run_arguments(case, out, budget)) as process:
            wait_for_growth(process, out)
            time.sleep(pauses.uniform(0, 0.2))
            process.kill()
    resumed = standby.run(case, out, budget, ranks=2)
    with no_pictures():
        clean = run(case, tmp_path / "clean", budget)
    assert resumed["reused"] > 0
    assert means(resumed) == pytest.approx(means(clean), abs=1e-12)
    # Nothing was solved twice, but for a torn record at each kill.
    assert stored_bytes(out) - stored_bytes(tmp_path / "clean") < 4 * 28


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
@pytest.mark.slow
def test_a_signal_writes_the_result_so_far(tmp_path, number, ranks):
    case, out = write_case(tmp_path), tmp_path / "out"
    settings = "method.max_solves=1e6", "quantities.u.of=state"
    with launch(*run_arguments(case, out, *settings), ranks=ranks) as process:
        for _ in range(10):
            wait_for_growth(process, out)
        process.send_signal(number)
        process.communicate(timeout=60)
    result = json.loads((out / "result.json").read_text())
    assert (process.returncode, result["stopped"]) == (128 + number, "interrupted")
    assert means(result) == pytest.approx([1.0022], abs=0.02)
    assert (out / "fields.vtu").exists()
