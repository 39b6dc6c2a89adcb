"""What several test files need: paths, small problems, and the command as users start it."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import lognormal_ocp as lo
from lognormal_ocp import cli
from lognormal_ocp.case.reading import example

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
"""The folder beside the checkout with reference cases and meshes, which may be absent."""
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the outside files are absent")
quiet_about_fields = pytest.mark.filterwarnings("ignore:the (mesh cannot|field's terms)")

PAPER_MEAN = {1: 1.0016812, 2: 1.0022312419397752, 3: 0.9988872150361768}
"""E[z(0.5)] in the paper's experiment for each decay, from an independent code."""
Z_MID = {"z": lo.Quantity("control", at=[0.5])}
"""The quantity of the paper's experiment: the control at the middle of the interval."""

SMALL_CASE = """
[mesh]
shape = "square"
cells = 16
[field]
kind = "sine"
decay = 2
amplitude = 0.5
terms = 12
[problem]
beta = 1e-4
target = "x*(1 - x)*sin(pi*y)"
[method]
max_solves = 200
[quantities]
z = { of = "control", at = [0.3, 0.6] }
cost = { of = "cost" }
"""


def bump(x):
    """Returns the product of sines that vanishes on the unit box's boundary, in any dimension."""
    return np.prod([np.sin(np.pi * axis) for axis in x if np.ptp(axis) > 0], axis=0)


def paper_problem(decay, **options):
    """Returns the problem of the experiment of Chen and Ghattas, with 1025 parameters."""
    field = lo.SineField(decay=decay, amplitude=0.5, terms=1025)
    domain = lo.Domain.unit("interval", 1024)
    return lo.Problem(domain, field, beta=1e-4, target_from_control=bump, **options)


def write_case(folder, text=None):
    """Writes case.toml, by default the paper's example, and returns its path."""
    path = folder / "case.toml"
    path.write_text(text or example("paper"))
    return path


def launch(*arguments, ranks=1, env=None, **options):
    """Starts Python, under mpirun if there are several ranks."""
    mpirun = [Path(sys.executable).with_name("mpirun"), "-n", ranks] if ranks > 1 else []
    command = [str(word) for word in [*mpirun, sys.executable, *arguments]]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    return subprocess.Popen(command, text=True, env=os.environ | (env or {}), **pipes, **options)


def python(*arguments, status=0, **options):
    """Runs Python as `launch` does, checks its exit status, and returns (stdout, stderr)."""
    with launch(*arguments, **options) as process:
        try:
            out, err = process.communicate(timeout=240)
        finally:
            process.kill()
    assert process.returncode == status, out + err
    return out, err


def run_arguments(case, folder, *settings):
    """Returns Python's arguments for running a case. A setting is a flag, or KEY=VALUE."""
    options = [word for s in settings for word in ([s] if s.startswith("--") else ["--set", s])]
    return ["-m", "lognormal_ocp", "run", case, "-o", folder, *options]


def run(case, folder, *settings, **options):
    """Runs a case by the command, and returns the content of result.json.

    It runs in this process, which saves seconds of imports, unless `python` is given `options`.
    """
    arguments = run_arguments(case, folder, *settings)
    if options:
        python(*arguments, **options)
    else:
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            assert cli.main([str(word) for word in arguments[2:]]) == 0
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)
    return json.loads((folder / "result.json").read_text())


def means(result):
    """Returns the means of the scalar quantities in the content of a result.json."""
    return [entry["mean"] for entry in result["quantities"].values() if "mean" in entry]
