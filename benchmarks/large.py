"""Large meshes: multigrid's steps and memory, and the Matern expansion."""

import time

import lognormal_ocp as lo
from benchmarks.common import alone, peak_megabytes, sine_problem, table
from benchmarks.textbook import Loop
from lognormal_ocp.integrand import generic_node

MESHES = [
    ("square", 88),
    ("square", 250),
    ("square", 708),
    ("cube", 16),
    ("cube", 32),
    ("cube", 64),
]


def multigrid(shape, cells):
    problem, quantities = sine_problem(shape, cells, solver="iterative")
    result = lo.expectation(problem, quantities, lo.SparseQuadrature(max_solves=54))
    steps = problem.model.solver(adapted=True).linear.steps / result.solves
    seconds, unknowns = result.seconds["solves"] / result.solves, 2 * problem.model.space.total
    return [
        f"{shape}, {cells}",
        f"{unknowns:,}",
        result.solves,
        f"{steps:.1f}",
        f"{seconds:.2g} s",
        f"{peak_megabytes() / 1e3:.1f} GB",
    ]


def matern(shape, cells):
    """Includes the values of all modes on the mesh."""
    domain, began = lo.Domain.unit(shape, cells), time.perf_counter()
    field = lo.MaternField(std=1, length=0.2, smoothness=1.5, terms=200)
    problem = lo.Problem(domain, field, beta=1e-4, target=1.0)
    problem.model.coefficient(generic_node(200))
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
    header = ["mesh", "unknowns", "nodes", "steps per node", "time per node", "peak memory"]
    yield "large", table(header, [alone(multigrid, *mesh) for mesh in MESHES])
