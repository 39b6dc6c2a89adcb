"""Whether the total error covers the truth, on problems whose limits are known."""

import warnings

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem

import lognormal_ocp as lo
from benchmarks.common import geometric_mean, table
from benchmarks.known import PROBLEMS

SEEDS = 3


def distance(problem, values, truth):
    """For a field in L2, between the nodes too."""
    if not callable(truth):
        return abs(values - truth)
    found = problem.function(values)
    exact = fem.Function(fem.functionspace(found.function_space.mesh, ("Lagrange", 3)))
    exact.interpolate(truth)
    return fem.assemble_scalar(fem.form((found - exact) ** 2 * ufl.dx)) ** 0.5


def judged(name, tolerance, seed):
    """Whether the run met its tolerance; and each error over the true one, of means and of stds."""
    known, method = PROBLEMS[name], lo.Multilevel(tolerance=tolerance, seed=seed)
    problem, quantities = known.make()
    with warnings.catch_warnings(action="ignore"):
        result = lo.expectation(problem, quantities, method, control=known.control)
    means = [result[n].error / distance(problem, result[n].mean, x) for n, x in known.means.items()]
    stds = [
        result[n].std_error / distance(problem, result[n].std, x) for n, x in known.stds.items()
    ]
    return result.stopped == "tolerance", means, stds


def row(name, runs):
    claims, *ratios = zip(*runs, strict=True)
    cells = [name, f"{sum(claims)} of {len(claims)}"]
    for each in map(np.concatenate, ratios):
        covered = f"{np.sum(each >= 1)} of {len(each)}"
        cells += [covered, f"{geometric_mean(each):.1f}"] if len(each) else ["", ""]
    return cells


def blocks():
    runs = {
        name: [judged(name, each, seed) for each in known.tolerances for seed in range(SEEDS)]
        for name, known in PROBLEMS.items()
    }
    runs["**all**"] = [run for each in runs.values() for run in each]
    header = ["problem", "met the tolerance", "`error` covers", "over the true error"]
    header += ["`std_error` covers", "over the true error"]
    yield "total coverage", table(header, [row(n.replace("_", " "), r) for n, r in runs.items()])
