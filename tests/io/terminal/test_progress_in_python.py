"""What Python users see: progress and pictures, in a log, on a terminal and in a notebook."""

import os
import pty
import re
import subprocess
import sys
from contextlib import suppress

import nbclient
import nbformat
import numpy as np
import pytest

import lognormal_ocp as lo

SETUP = """
import lognormal_ocp as lo
problem = lo.Problem(lo.Domain.unit("interval", 8), lo.ModeField([0.5, 0.1]), beta=1.0, target=1.0)
quantities = {"u": lo.Quantity("state"), "cost": lo.Quantity("cost")}
result = lo.optimise(problem, quantities, lo.MonteCarlo(max_solves=200), progress=True)
"""


def test_a_log_gets_few_lines_and_the_last(capsys):
    lo.integrate(lambda y: y, 2, lo.MonteCarlo(max_solves=3000), progress=False)
    assert capsys.readouterr().out == ""
    result = lo.integrate(lambda y: y, 2, lo.MonteCarlo(max_solves=3000), progress=True)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) <= 10 < len(result.history)
    assert " of 3000 solves: f has" in lines[0]
    assert (
        lines[-1] == f"   3000 solves, finished: f has an error of up to {result.error.max():.1e}"
    )
    with pytest.raises(lo.InputError, match="progress"):
        lo.integrate(sum, 2, lo.MonteCarlo(), progress="yes")


@pytest.mark.parametrize(
    "method", [lo.SparseQuadrature(tolerance=1e-8), lo.Multilevel(tolerance=1e-4)], ids=repr
)
def test_the_bar_measures_the_way_to_a_tolerance_and_ends_finished(capsys, method):
    problem = lo.Problem(lo.Domain.unit("interval", 4), lo.ModeField([0.5, 0.2]), source=1.0)
    quantities = {"u": lo.Quantity("state", integral=True)}
    result = lo.expectation(problem, quantities, method, progress=True)
    out = capsys.readouterr().out
    shares = [int(percent) for percent in re.findall(r"(\d+)% of the way to the tolerance", out)]
    assert shares[0] < 50 < shares[-1] < 100
    assert out.splitlines()[-1].startswith(f"{result.solves:>7} solves, finished: u = ")
    assert f"of {method.max_solves}" not in out


def on_a_terminal(**variables):
    """Returns what SETUP prints on a pseudo-terminal, under these environment variables."""
    reader, writer = pty.openpty()
    env = os.environ | {"TERM": "xterm"} | variables
    with subprocess.Popen([sys.executable, "-c", SETUP], stdout=writer, env=env) as process:
        os.close(writer)
        shown = b""
        with suppress(OSError):  # A pseudo-terminal ends its output with this error.
            while chunk := os.read(reader, 4096):
                shown += chunk
        os.close(reader)
    assert process.returncode == 0
    return shown.decode()


def test_a_terminal_gets_a_bar():
    shown = on_a_terminal()
    assert "\N{BOX DRAWINGS HEAVY HORIZONTAL}" in shown
    assert "200 solves, finished: cost = 0.49" in shown


def test_the_terminal_that_open_mpi_gives_a_rank_gets_plain_lines():
    shown = on_a_terminal(OMPI_COMM_WORLD_SIZE="1", OMPI_COMM_WORLD_RANK="0")
    assert "\x1b" not in shown
    assert "200 solves, finished: cost = 0.49" in shown.splitlines()[-1]
    assert len(shown.splitlines()) < 20


@pytest.mark.slow
def test_a_notebook_gets_a_bar_a_table_and_pictures(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    sources = SETUP, "result", "result.plot()", "problem.plot(result)"
    book = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(s) for s in sources])
    nbclient.execute(book, timeout=200)
    (bar,), (table,), *pictures = (cell.outputs for cell in book.cells)
    assert '<progress value="1"></progress> 200 solves, finished: cost' in bar.data["text/html"]
    assert "<td>cost</td>" in table.data["text/html"]
    assert all("image/png" in picture.data for (picture,) in pictures)


@pytest.mark.parametrize("shape", ["interval", "square", "cube"])
def test_pictures_show_the_results_own_numbers(shape):
    problem = lo.Problem(lo.Domain.unit(shape, 4), lo.ModeField([0.5]), beta=1.0, target=1.0)
    quantities = {"u": lo.Quantity("state"), "w": lo.Quantity("pair"), "two": lambda s: [s.cost, 1]}
    result = lo.optimise(problem, quantities, lo.SparseQuadrature(max_solves=30))
    errors = result.plot().axes
    assert [axes.get_title() for axes in errors] == ["u", "w", "two", "optimisation"]
    assert errors[2].lines[0].get_ydata()[-1] == result["two"].error.max()
    panels = [axes for axes in problem.plot(result).axes if axes.get_title()]
    assert len(panels) == 7
    drawn = panels[0].lines[0].get_ydata() if shape == "interval" else panels[0].collections[0].zmax
    assert np.max(drawn) == pytest.approx(result["u"].mean.max(), rel=1e-4)
    with pytest.raises(lo.InputError, match="another mesh"):
        problem.refined().plot(result)
    with pytest.raises(lo.InputError, match="no field"):
        problem.plot(lo.integrate(lambda y: y, 2, lo.MonteCarlo(max_solves=9)))
