"""Whether the total error covers the truth, on problems whose continuous limits are known."""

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
    """Returns the true error. For a field it is the L2 norm, and not one at the vertices."""
    if not callable(truth):
        return abs(values - truth)
    function = problem.function(values)
    exact = fem.Function(fem.functionspace(function.function_space.mesh, ("Lagrange", 3)))
    exact.interpolate(truth)
    return fem.assemble_scalar(fem.form((function - exact) ** 2 * ufl.dx)) ** 0.5


def check(name, tolerance, seed):
    """Returns whether the run met its tolerance, and estimated / true error of means and stds."""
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
    for column in map(np.concatenate, ratios):
        covered = f"{np.sum(column >= 1)} of {len(column)}"
        cells += [covered, f"{geometric_mean(column):.1f}"] if len(column) else ["", ""]
    return cells


def blocks():
    runs = {
        name: [
            check(name, tolerance, seed) for tolerance in known.tolerances for seed in range(SEEDS)
        ]
        for name, known in PROBLEMS.items()
    }
    runs["**all**"] = [run for group in runs.values() for run in group]
    header = ["problem", "met the tolerance", "`error` covers", "over the true error"]
    header += ["`std_error` covers", "over the true error"]
    yield "total coverage", table(header, [row(n.replace("_", " "), r) for n, r in runs.items()])
