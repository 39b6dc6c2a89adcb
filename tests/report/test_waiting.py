"""A long set-up shows progress, and a short one does not."""

import pytest
from rich.console import Console

import lognormal_ocp as lo
from lognormal_ocp import waiting
from lognormal_ocp.report import progress


def dig(is_long=True):
    with waiting.task("digging", is_long) as reached, waiting.task("an inner step", is_long):
        reached(0.4)
        reached(1)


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
def test_python_shows_it_with_the_solves(capsys, shown):
    lo.integrate(lambda y: dig() or y[0], 1, lo.MonteCarlo(max_solves=4), progress=shown)
    assert ("0 of 4 solves: digging, done" in capsys.readouterr().out) == shown
