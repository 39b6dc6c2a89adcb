"""The time until the paper's case reaches an error."""

import time

import lognormal_ocp as lo
from benchmarks.common import PAPER, sine_problem, table
from benchmarks.textbook import Loop


def wall_times(problem, quantities, exact):
    """Returns a table of the seconds until the error stays below a bound. Some are computed."""
    loop, began = Loop("interval", 1024), time.perf_counter()
    for _ in range(2000):
        loop.solve({0: 1.0, 5: -1.0})
    textbook, bounds, rows = (time.perf_counter() - began) / 2000, [1e-4, 1e-6, 1e-8], []

    def settling(history, bound):
        wrong = [i for i, row in enumerate(history) if abs(row["z"] - exact) > bound]
        return history[wrong[-1] + 1] if wrong[-1] + 1 < len(history) else None

    for indicator, budget in ("predicted", 10_000), ("a-posteriori", 80_000):
        method = lo.SparseQuadrature(max_solves=budget, indicator=indicator)
        result = lo.expectation(problem, quantities, method)
        reached = [settling(result.history, bound) for bound in bounds]
        rows.append(
            [
                f"ours, {indicator}",
                *(f"{r['seconds']:.2g} s" if r else "not reached" for r in reached),
            ]
        )
    on_loop = (f"{r['solves'] * textbook:.2g} s" if r else "not reached" for r in reached)
    rows.append(["a-posteriori on the textbook loop, solves only (computed)", *on_loop])
    sampling = (f"{result.variance / bound**2 * textbook:.1e} s" for bound in bounds)
    rows.append(["Monte Carlo on the textbook loop (computed)", *sampling])
    return table(["method", *(f"error {bound:.0e}" for bound in bounds)], rows)


def blocks():
    yield "wall time", wall_times(*sine_problem("interval", 1024), PAPER[2][0])
