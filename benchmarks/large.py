"""Large meshes: a node's time and the memory against release 1.0.0, and the Matern expansion."""

import json
import subprocess
import sys
import time

import lognormal_ocp as lo
from benchmarks.common import DIMENSIONS, DOCS, alone, peak_megabytes, table
from benchmarks.release import unpacked
from benchmarks.textbook import Loop
from lognormal_ocp.integrand import generic_node

MESHES = [("square", 250), ("square", 708), ("cube", 32), ("cube", 64)]
NODES = 54
PROGRAM = r"""
import json, re, sys
from mpi4py import MPI
import numpy as np, lognormal_ocp as lo

shape, cells, nodes = json.loads(sys.argv[1])
dim = {"square": 2, "cube": 3}[shape]
problem = lo.Problem(
    lo.Domain.unit(shape, cells), lo.SineField(decay=2, amplitude=0.5, terms=100), beta=1e-4,
    target_from_control=lambda x: np.sin(np.pi * x[:dim]).prod(axis=0),
)
asked = {"z": lo.Quantity("control", at=[0.5] * dim)}
result = lo.expectation(problem, asked, lo.SparseQuadrature(max_solves=nodes))
peak = int(re.search(r"VmHWM:\s*(\d+)", open("/proc/self/status").read())[1])
print(json.dumps([result.seconds["solves"] / result.solves, peak / 1e6]))
"""


def against_the_release(release, shape, cells):
    """Returns a row for both versions. Python takes the package from the folder that it runs in."""
    command = [sys.executable, "-c", PROGRAM, json.dumps([shape, cells, NODES])]
    old, new = (json.loads(subprocess.check_output(command, cwd=f)) for f in (release, DOCS.parent))
    return [
        f"{shape}, {cells}",
        f"{2 * (cells + 1) ** DIMENSIONS[shape]:,}",
        *(f"{seconds:.2g} s, {peak:.1f} GB" for seconds, peak in (old, new)),
        f"{old[0] / new[0]:.1f}",
    ]


def matern(shape, cells):
    """Returns a row on the set-up of a Matern field, with the values of all modes on the mesh."""
    domain, began = lo.Domain.unit(shape, cells), time.perf_counter()
    field = lo.MaternField(std=1, length=0.2, smoothness=1.5, terms=200)
    problem = lo.Problem(domain, field, beta=1e-4, target=1.0)
    problem.model.discretisation.coefficient(generic_node(200))
    seconds, megabytes = time.perf_counter() - began, peak_megabytes()
    loop, began = Loop(shape, cells), time.perf_counter()
    for _ in range(3):
        loop.solve({0: 1.0})
    solves = 3 * seconds / (time.perf_counter() - began)
    return [
        f"{shape}, {domain.cells:,} cells",
        f"{seconds:.0f} s",
        f"{solves:.0f}",
        f"{megabytes / 1e3:.2f} GB",
    ]


def blocks():
    rows = [alone(matern, *mesh) for mesh in (("interval", 100_000), ("square", 224), ("cube", 26))]
    yield "matern", table(["mesh", "time", "in textbook solves", "peak memory"], rows)
    with unpacked() as release:
        rows = [against_the_release(release, *mesh) for mesh in MESHES]
    yield "large", table(["mesh", "unknowns", "1.0.0", "now", "times as fast"], rows)
