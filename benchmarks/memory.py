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
    """In MB, past the peak of a run with one output."""
    kind, settings = METHODS[name]
    x, a = np.linspace(0.1, 1, OUTPUTS), np.arange(1.0, 21) ** -1.5
    lo.integrate(sum, 2, kind(max_solves=32, **settings))
    before = peak_megabytes()
    lo.integrate(lambda y: np.exp(x * (a @ y)), len(a), kind(max_solves=solves, **settings))
    return peak_megabytes() - before


def blocks():
    counts, rows = (500, 2000), []
    for name in METHODS:
        peaks = {solves: alone(growth, name, solves) for solves in counts}
        rows.append(
            [name, *(f"{mb:.0f} MB, {mb / (8e-6 * OUTPUTS * n):.2f}" for n, mb in peaks.items())]
        )
    yield "wide", table(["method", *(f"{n} nodes" for n in counts)], rows)
