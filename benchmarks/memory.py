"""The memory of `integrate` with very many outputs."""

import numpy as np

import lognormal_ocp as lo
from benchmarks.common import alone, peak_megabytes, table

OUTPUTS = 100_000
METHODS = {
    "Monte Carlo": (lo.MonteCarlo, {}),
    "quasi-Monte Carlo": (lo.QuasiMonteCarlo, {}),
    "sparse": (lo.SparseQuadrature, {}),
    "sparse, Leja": (lo.SparseQuadrature, {"rule": "leja"}),
}


def growth(name, solves):
    """Returns by how many MB the peak memory exceeds that of a run with one output."""
    method_class, settings = METHODS[name]
    x, a = np.linspace(0.1, 1, OUTPUTS), np.arange(1.0, 21) ** -1.5
    lo.integrate(sum, 2, method_class(max_solves=32, **settings))
    before = peak_megabytes()
    lo.integrate(lambda y: np.exp(x * (a @ y)), len(a), method_class(max_solves=solves, **settings))
    return peak_megabytes() - before


def blocks():
    counts, rows = (500, 2000), []
    for name in METHODS:
        peaks = {solves: alone(growth, name, solves) for solves in counts}
        rows.append(
            [name, *(f"{mb:.0f} MB, {mb / (8e-6 * OUTPUTS * n):.2f}" for n, mb in peaks.items())]
        )
    yield "wide", table(["method", *(f"{n} nodes" for n in counts)], rows)
