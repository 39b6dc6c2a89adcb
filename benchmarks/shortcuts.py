"""Measures what each optional shortcut earns, by timing a run that suits it with and without it."""

import warnings
from contextlib import nullcontext, suppress
from unittest.mock import patch

import numpy as np
from ufl import dx, grad, inner

import lognormal_ocp as lo
from benchmarks.common import sine_problem, table, timed
from lognormal_ocp.fields import values
from lognormal_ocp.fields.kriging import correlations
from lognormal_ocp.parallel.scheduler import Scheduler
from lognormal_ocp.solvers import autotuning, choice
from lognormal_ocp.solvers.krylov.gmres import Gmres
from lognormal_ocp.wells import feasibility

ROUNDS = 3
STATE = {"u": lo.Quantity("state", integral=True)}


def ground(std, **options):
    return lo.MaternField(std=std, length=0.3, smoothness=0.5, **options)


def sampled(cells, field, solves, **options):
    problem = lo.Problem(lo.Domain.unit("square", cells), field, source=1.0, **options)
    lo.expectation(problem, STATE, lo.MonteCarlo(max_solves=solves))


def advection_in_mild_ground():
    def form(u, v, k):
        return (k * inner(grad(u), grad(v)) + 300 * u.dx(0) * v) * dx

    sampled(128, ground(0.05), 256, form=form)


def boreholes():
    x, y = np.random.default_rng(0).random((2, 300))
    sampled(64, ground(1, data={"x": x, "y": y, "kappa": np.sin(9 * x)}, noise=0.1), 1024)


def sparse_rule():
    lo.expectation(*sine_problem("square", 64, decay=1), lo.SparseQuadrature(max_solves=1500))


def impossible_limits():
    points = np.random.default_rng(0).uniform(0.2, 0.8, (305, 2))
    wells = {str(n): lo.Well(at, lower=-0.1, upper=0) for n, at in enumerate(points[:5])}
    limits = {str(n): lo.Limit(at, upper=-0.1) for n, at in enumerate(points[5:])}
    problem = lo.Problem(lo.Domain.unit("square", 16), ground(0.5), wells=wells)
    with suppress(lo.InputError):
        lo.optimise(problem, STATE, lo.MonteCarlo(max_solves=512), limits=limits, reliability=0.9)


def in_double_precision(system, preconditioner, dtype, lanes):
    return Gmres(system, preconditioner, np.float64, lanes)


def in_given_order(scheduler, nodes, sizes, block, work, distribute=Scheduler.distribute):
    return distribute(scheduler, nodes, None, block, work)


SHORTCUTS = [
    (
        "our own kernel for a reused factor, in place of MUMPS",
        "advection at std 0.05, 128 x 128",
        advection_in_mild_ground,
        patch.object(choice, "MAX_LANE_FACTOR_BYTES", 0),
    ),
    (
        "multigrid in single precision",
        "std 1, 128 x 128",
        lambda: sampled(128, ground(1), 256, beta=1e-4, target=1.0),
        patch.object(autotuning, "Gmres", in_double_precision),
    ),
    (
        "a cache of the modes' values",
        "samples of 200 Matern modes, 64 x 64",
        lambda: sampled(64, ground(1, terms=200), 1024),
        patch.object(values, "CACHE_BYTES", 0),
    ),
    (
        "far nodes first, and side by side",
        "a sparse rule, 64 x 64",
        sparse_rule,
        patch.object(Scheduler, "distribute", in_given_order),
    ),
    (
        "a cache of the correlations with boreholes",
        "300 boreholes, 64 x 64",
        boreholes,
        patch.object(correlations, "MAX_MATRIX_BYTES", 0),
    ),
    (
        "a working set of limits",
        "300 impossible limits",
        impossible_limits,
        patch.object(feasibility, "MAX_INEQUALITIES_AT_ONCE", 10**6),
    ),
]
"""Each shortcut, the case that suits it, a function that runs that, and a patch that removes it."""


def seconds(run, context):
    with context, warnings.catch_warnings(action="ignore"):
        return timed(run)[1]


def rows():
    for shortcut, case, run, removed in SHORTCUTS:
        # The least of interleaved rounds leaves out compiling, and other work on the machine.
        rounds = [[seconds(run, way) for way in (nullcontext(), removed)] for _ in range(ROUNDS)]
        with_it, without = np.min(rounds, axis=0)
        yield [shortcut, case, f"{with_it:.1f} s", f"{without / with_it:.2f}"]


def blocks():
    yield "shortcuts", table(["shortcut", "case", "time", "times as long without it"], list(rows()))
