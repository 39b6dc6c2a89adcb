"""What Python users see: progress and pictures, in a log, on a terminal and in a notebook."""

import os
import pty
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
    assert len(lines) < 10 < len(result.history)
    assert lines[-1] == f"   3000 of 3000 solves: f has an error of up to {result.error.max():.1e}"
    with pytest.raises(lo.InputError, match="progress"):
        lo.integrate(sum, 2, lo.MonteCarlo(), progress="yes")


def test_a_terminal_gets_a_bar():
    reader, writer = pty.openpty()
    env = os.environ | {"TERM": "xterm"}
    with subprocess.Popen([sys.executable, "-c", SETUP], stdout=writer, env=env) as process:
        os.close(writer)
        shown = b""
        with suppress(OSError):  # which marks its end
            while chunk := os.read(reader, 4096):
                shown += chunk
        os.close(reader)
    assert process.returncode == 0
    assert b"200/200" in shown
    assert b"cost = 0.49" in shown


def test_a_notebook_gets_a_bar_a_table_and_pictures(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    sources = SETUP, "result", "result.plot()", "problem.plot(result)"
    book = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(s) for s in sources])
    nbclient.execute(book, timeout=200)
    (bar,), (table,), *pictures = (cell.outputs for cell in book.cells)
    assert (
        '<progress value="200" max="200"></progress> 200 of 200 solves: cost'
        in bar.data["text/html"]
    )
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
