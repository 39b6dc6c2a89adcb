"""The shared control: steps under refinement, and PDE solves against sampling."""

import numpy as np

import lognormal_ocp as lo
from benchmarks.common import sine_problem, table

COST = {"cost": lo.Quantity("cost")}


def steps(cells, **bounds):
    """Returns the numbers of Newton and of CG steps after round 0, as the text of a cell."""
    problem, _ = sine_problem("square", cells)
    best = lo.optimise(problem, COST, lo.SparseQuadrature(max_solves=100), **bounds).optimisation
    counts = [row["cg_steps"] for row in best.history if row["round"] > 0 and row["cg_steps"]]
    return f"{len(counts)} / {sum(counts)}" + ("" if best.converged else ", not converged")


def blocks():
    rows = [[f"{n} x {n}", steps(n), steps(n, lower=0.0, upper=0.6)] for n in (32, 64, 128)]
    yield "newton", table(["cells", "Newton / CG steps", "with 0 <= z <= 0.6"], rows)

    field = lo.SineField(decay=2, amplitude=0.5, terms=50)
    domain = lo.Domain.unit("interval", 64)
    problem = lo.Problem(domain, field, beta=1e-4, target=lambda x: np.sin(np.pi * x[0]) / np.pi**2)

    def optimum(method):
        return lo.optimise(problem, COST, method).optimisation

    exact, rows = optimum(lo.SparseQuadrature(max_solves=30_000)).control, []
    for method_class in lo.SparseQuadrature, lo.QuasiMonteCarlo, lo.MonteCarlo:
        seeds = (
            [{}] if method_class is lo.SparseQuadrature else [{"seed": seed} for seed in range(3)]
        )
        for budget in 2 ** np.arange(6, 16):
            optima = [optimum(method_class(max_solves=int(budget), **seed)) for seed in seeds]
            distances = [np.linalg.norm(best.control - exact) for best in optima]
            error = np.sqrt(np.mean(np.square(distances))) / np.linalg.norm(exact)
            if error <= 1e-4:
                break
        solves = np.mean([best.history[-1]["pde_solves"] for best in optima])
        rate = 0.5 if method_class is lo.MonteCarlo else 1
        needed = (
            f"{solves:,.0f}"
            if error <= 1e-4
            else f"{solves * (error / 1e-4) ** (1 / rate):.0e} (extrapolated, rate {rate})"
        )
        rows.append(
            [f"`{method_class.__name__}`", f"{budget:,}", f"{solves:,.0f}", f"{error:.1e}", needed]
        )
    yield "shared", table(["rule", "nodes", "PDE solves", "error", "PDE solves for 1e-4"], rows)
