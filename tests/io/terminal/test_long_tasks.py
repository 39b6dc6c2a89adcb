"""A long task shows progress, and a short one does not."""

import io
import signal

from mpi4py import MPI

import numpy as np
import pytest
from rich.console import Console
from scipy import sparse

import lognormal_ocp as lo
from lognormal_ocp.errors import Interrupted
from lognormal_ocp.io.terminal import progress
from lognormal_ocp.parallel import signals
from lognormal_ocp.parallel.scheduler import Scheduler
from lognormal_ocp.runtime import tasks
from lognormal_ocp.study.progress import ProgressState


def dig(is_long=True):
    """Runs a task that reports twice."""
    with tasks.task("digging", is_long) as report:
        report(0.4)
        report(1)


def test_a_log_gets_the_start_and_the_end_of_a_long_task(capsys):
    dig()
    with progress.setup_display():
        dig(is_long=False)
        assert capsys.readouterr().out == ""
        dig()
    assert capsys.readouterr().out == "setting up: digging\nsetting up: digging, done\n"


def test_a_terminal_gets_one_line_that_is_wiped(monkeypatch, capsys):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "console", lambda: Console(force_terminal=True))
    monkeypatch.setattr(progress, "TICK_SECONDS", 0)
    with progress.setup_display():
        dig()
    *lines, blank, end = capsys.readouterr().out.split("\r")
    assert "setting up: digging, 40%" in lines
    assert (blank, end) == (" " * len(lines[-1]), "")


@pytest.mark.parametrize("shown", [True, False])
def test_a_run_from_python_shows_a_task_after_the_count_of_solves(capsys, shown):
    lo.integrate(lambda y: dig() or y[0], 1, lo.MonteCarlo(max_solves=4), progress=shown)
    assert ("0 of 4 solves: solving 4 nodes: digging, done" in capsys.readouterr().out) == shown


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_report_during_a_run_is_drawn_before_the_work_goes_on(monkeypatch, is_terminal):
    screen = io.StringIO()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stdout", screen)
    monkeypatch.setattr(tasks, "QUIET_SECONDS", 0)
    out = Console(file=screen, force_terminal=is_terminal, width=150)
    monkeypatch.setattr(progress, "console", lambda: out)
    with progress.display(ProgressState(100, 1e-3)), tasks.task("level 4", is_long=True):
        assert "0% of the way to the tolerance: level 4" in screen.getvalue()
        for _ in tasks.counted("refining", range(2)):
            assert "level 4: refining" in screen.getvalue()


def test_a_long_batch_reports_its_progress_and_stops_between_chunks(monkeypatch):
    monkeypatch.setattr(tasks, "QUIET_SECONDS", 0)
    monkeypatch.setattr(signals, "received", [])
    shares, solved = [], []

    def work(rows):
        solved.extend(rows)
        if len(solved) == 24:
            signals.received.append(signal.SIGTERM)
        return np.zeros((len(rows), 1))

    scheduler = Scheduler(MPI.COMM_SELF, MPI.COMM_SELF)
    with tasks.watched(lambda _, share: shares.append(share)), pytest.raises(Interrupted):
        scheduler.distribute(sparse.csr_array((32, 1)), None, 8, work)
    assert sorted(set(shares)) == [0, 0.25, 0.5]
    assert len(solved) == 24


def test_a_task_that_recurs_does_not_fill_a_log(monkeypatch, capsys):
    monkeypatch.setattr(progress, "FIRST_LOG_SECONDS", 1e9)
    with progress.setup_display():
        for share in [0.5, 1] * 100:
            tasks._watcher.get()("solving 64 nodes", share)
    assert len(capsys.readouterr().out.splitlines()) == 2
