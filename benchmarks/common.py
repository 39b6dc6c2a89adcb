"""The problems that are measured, and helpers to run and to tabulate them."""

import json
import multiprocessing
import re
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from importlib import import_module
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy import sparse

import lognormal_ocp as lo
from lognormal_ocp.api.observables import observables
from lognormal_ocp.api.open_study import open_study
from lognormal_ocp.case.reading import example
from lognormal_ocp.pde.integrand import QuantityIntegrand

warnings.filterwarnings("ignore", "the (mesh cannot|field's terms)")

DOCS = Path(__file__).parents[1] / "docs"
DIMENSIONS = {"interval": 1, "square": 2, "cube": 3}
BUDGETS = [1000, 1500, 2200, 3300, 4700, 6800, 10_000]
PAPER = {1: (1.0016812, 2e-6), 2: (1.0022312419397752, 2e-12), 3: (0.9988872150361768, 2e-12)}
"""For each decay, E[z(0.5)] of the paper's case and its uncertainty, from an independent code."""
SQUARE = [
    "mesh={shape='square', cells=128}",
    "field.terms=100",
    "problem.target_from_control=sin(pi*x)*sin(pi*y)",
    "quantities.z_mid.at=[0.5, 0.5]",
]
"""The settings that carry the paper's case over to the square."""


def sine_problem(shape, cells, decay=2, **options):
    """Returns the paper's problem, with 100 terms in 2D and 3D, and z at the centre."""
    dim = DIMENSIONS[shape]
    problem = lo.Problem(
        lo.Domain.unit(shape, cells),
        lo.SineField(decay=decay, amplitude=0.5, terms=1025 if dim == 1 else 100),
        beta=1e-4,
        target_from_control=lambda x: np.sin(np.pi * x[:dim]).prod(axis=0),
        **options,
    )
    return problem, {"z": lo.Quantity("control", at=[0.5] * dim)}


def matern_problem():
    """Returns the same on a square, with a smooth Matern field of 40 terms."""
    field = lo.MaternField(std=0.5, length=0.5, smoothness=2.5, terms=40)
    problem = lo.Problem(
        lo.Domain.unit("square", 16),
        field,
        beta=1e-4,
        target_from_control=lambda x: np.sin(np.pi * x[:2]).prod(axis=0),
    )
    return problem, {"z": lo.Quantity("control", at=[0.5, 0.5])}


def integrand(problem, quantities):
    """Returns the function from quadrature nodes to quantities that `expectation` integrates."""
    model, control = problem.model, problem.model.discretisation.actuators.default
    return QuantityIntegrand(model, observables(model, quantities, control), control)


def drive(integrand, method):
    """Returns the result of a method on an integrand that a benchmark has wrapped."""
    with open_study(method, None, None, MPI.COMM_SELF, MPI.COMM_SELF) as study:
        return study.run(integrand)[0]


def rule_nodes(problem, quantities, budget):
    """Returns the nodes that the default sparse quadrature chooses within a budget."""
    result = lo.expectation(problem, quantities, lo.SparseQuadrature(max_solves=budget))
    return sparse.csr_array(result.nodes)


def timed(function, *arguments):
    """Returns the function's value, and the seconds that it took."""
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def table(header, rows):
    """Returns a table in Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def peak_megabytes():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def alone(function, *arguments):
    """Calls a function in a process of its own, so that its peak memory is its own too."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def two_at_once(function, arguments):
    """Yields the function's values as they come, each from a fresh process."""
    with ProcessPoolExecutor(
        2, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for future in as_completed([pool.submit(function, argument) for argument in arguments]):
            yield future.result()


def all_blocks(name):
    return list(import_module(f"benchmarks.{name}").blocks())


def start(folder, settings, ranks=1):
    """Starts the command on the paper's case."""
    case = Path(folder) / "case.toml"
    case.write_text(example("paper"))
    mpirun = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks)] if ranks > 1 else []
    options = [word for setting in settings for word in ("--set", setting)]
    command = [*mpirun, sys.executable, "-m", "lognormal_ocp", "run", case, "-o", folder, *options]
    return subprocess.Popen([*command, "--quiet"], start_new_session=True)


def command(settings, ranks=1):
    """Runs the command on the paper's case with these settings, and returns its result.json."""
    with tempfile.TemporaryDirectory() as folder:
        if start(folder, settings, ranks).wait():
            raise RuntimeError(f"the run failed: {settings}")
        return json.loads((Path(folder) / "result.json").read_text())
