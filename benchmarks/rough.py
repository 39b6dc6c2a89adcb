"""The time of a sample in rough ground, on small meshes and in hard cases."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from ufl import dx, grad, inner

import lognormal_ocp as lo
from benchmarks.common import DIMENSIONS, DOCS, SQUARE, alone, command, table, timed
from benchmarks.textbook import Loop

ROUNDS = 3
MESHES = [("square", 128, 8, 10), ("cube", 24, 2, 40)]
"""The shape, the cells, the textbook loop's samples in each round, and the target at std 1."""
SHORT_RUN = 64
LONG_RUN = 448
"""The time of a sample is the difference between runs of these two sizes, without the set-up."""


def textbook_seconds(loop, count):
    """Returns the loop's time for a sample. Drawing a rough field is not counted against it."""
    nodes = [{0: y} for y in np.linspace(-1.7, 1.7, count)]
    return timed(list, map(loop.solve, nodes))[1] / count


def ground(std=1, terms=None):
    return lo.MaternField(std=std, length=0.3, smoothness=0.5, terms=terms)


def rough_rows(shape, cells, sample, target):
    dim, loop, rows = DIMENSIONS[shape], Loop(shape, cells), []
    centre = {"z": lo.Quantity("control", at=[0.5] * dim)}
    for terms, std in ((200, 1), (None, 1), (200, 2), (None, 2)):
        problem = lo.Problem(
            lo.Domain.unit(shape, cells),
            ground(std, terms),
            beta=1e-4,
            target_from_control=lambda x: np.sin(np.pi * x[:dim]).prod(axis=0),
        )

        def seconds(budget, problem=problem):
            return timed(lo.expectation, problem, centre, lo.MonteCarlo(max_solves=budget))[1]

        seconds(SHORT_RUN)
        rounds = [  # The two take turns, as the machine's speed drifts.
            (
                (seconds(LONG_RUN) - seconds(SHORT_RUN)) / (LONG_RUN - SHORT_RUN),
                textbook_seconds(loop, sample),
            )
            for _ in range(ROUNDS)
        ]
        ours, theirs = np.median(rounds, axis=0)
        steps = problem.model.solver(adapted=True).linear.steps / (
            SHORT_RUN + ROUNDS * (SHORT_RUN + LONG_RUN)
        )
        speed_up = f"**{theirs / ours:.0f}** ({target if std == 1 else 2 * target / 3:.2g})"
        times = f"{1e3 * theirs:.0f} ms", f"{1e3 * ours:.1f} ms"
        rows.append(
            [f"{shape}, {cells}", terms or "untruncated", std, f"{steps:.0f}", *times, speed_up]
        )
    return rows


def small_rows():
    """Yields rows for commands with a store. Two budgets are subtracted to omit the set-up."""
    square = [*SQUARE, "mesh.cells=16", "method.kind=monte-carlo"]
    field = "field={kind='matern', std=1, length=0.3, smoothness=0.5}"
    cases = {
        "the paper's": ([], "interval", 1024, 1000, 10_000, 3),
        "16 x 16, 200 terms": ([*square, field, "field.terms=200"], "square", 16, 2000, 40_000, 8),
        "16 x 16, untruncated": ([*square, field], "square", 16, 2000, 40_000, 8),
    }
    for name, (settings, shape, cells, few, many, target) in cases.items():
        loop, rounds = Loop(shape, cells), []
        for _ in range(ROUNDS):
            short, long = (command([*settings, f"method.max_solves={n}"]) for n in (few, many))
            added = [run["seconds"]["total"] - run["seconds"]["setup"] for run in (short, long)]
            ours = (added[1] - added[0]) / (long["solves"] - short["solves"])
            rounds.append((ours, textbook_seconds(loop, 1000)))
        ours, theirs = np.median(rounds, axis=0)
        times = f"{1e3 * theirs:.2f} ms", f"{1e3 * ours:.3f} ms"
        yield [name, *times, f"**{theirs / ours:.1f}** ({target})"]


def hard_cases():
    """Returns the domain and the arguments of problems that are hard for multigrid, by name."""
    square, west = lo.Domain.unit("square", 96), [lambda x: x[0] < 1e-9]
    parts = {"on": lambda x: x[0] > 0.49, "observe": lambda x: x[1] < 0.76}

    def layer(cell):
        corners = [[0, 0, 0], [1, 1, 0.02]]
        return mesh.create_box(MPI.COMM_SELF, corners, [16] * 3, mesh.CellType[cell])

    def advection(u, v, k):
        return (k * inner(grad(u), grad(v)) + 100 * u.dx(0) * v) * dx

    return {
        "plain": (square, {}),
        "no control": (square, {"beta": None, "target": None}),
        "std 3": (square, {"field": ground(3)}),
        "std 3, 8 x 8 cells, `iterative`": (
            lo.Domain.unit("square", 8),
            {"field": ground(3), "solver": "iterative"},
        ),
        "beta 1e2": (square, {"beta": 1e2}),
        "beta 1e-10": (square, {"beta": 1e-10}),
        "`on` and `observe`": (square, parts),
        "`on` and `observe`, beta 1e-10": (square, {**parts, "beta": 1e-10}),
        "`on` a side, beta 1e-10": (square, {"on": "top", "dirichlet": west, "beta": 1e-10}),
        "degree 2, 48 x 48 cells": (lo.Domain.unit("square", 48), {"degree": 2}),
        "16^3 x 6 tetrahedra, stretched 50 times": (layer("tetrahedron"), {"dirichlet": west}),
        "16^3 hexahedra, stretched 50 times": (layer("hexahedron"), {"dirichlet": west}),
        "bracket.msh, refined": (lo.Domain.read(DOCS.parent / "meshes/bracket.msh", refine=1), {}),
        "advection of 100": (square, {"form": advection}),
    }


def hard_rows():
    for name, (domain, options) in hard_cases().items():
        defaults = {"field": ground(), "beta": 1e-4, "target": 1.0, "source": 1.0}
        fast = lo.Problem(domain, **defaults | options)
        direct = fast.replace(solver="direct")

        def run(problem, budget):
            state = {"u": lo.Quantity("state", integral=True)}
            return lo.expectation(problem, state, lo.MonteCarlo(max_solves=budget))

        difference = abs(run(fast, 4).mean / run(direct, 4).mean - 1)
        linear = fast.model.solver(fast.model.discretisation.actuators.default.is_adapted).linear
        linear.steps = linear.fallbacks_made = 0
        speed_up = (timed(run, direct, 8)[1] / 8) / (timed(run, fast, 128)[1] / 128)
        counts = f"{linear.steps / 128:.0f}", linear.fallbacks_made
        yield [name, linear.name, *counts, f"{speed_up:.1f}", f"{difference:.0e}"]


def blocks():
    rows = [row for case in MESHES for row in alone(rough_rows, *case)]
    header = ["mesh", "terms", "std", "steps", "textbook", "ours", "speed-up (target)"]
    yield "rough", table(header, rows)
    yield "small", table(["case", "textbook", "ours", "speed-up (target)"], list(small_rows()))
    header = ["case", "solver", "steps", "solved afresh", "speed-up over `direct`", "differs by"]
    yield "hard", table(header, list(hard_rows()))
