"""Whether a tolerance that is claimed is met, and errors cover the truth, on hard problems."""

import itertools
import warnings
from dataclasses import replace
from functools import partial

import numpy as np

import lognormal_ocp as lo
from benchmarks.common import DOCS, geometric_mean, table
from benchmarks.integrands import integrands

SEEDS = 5
METHODS = {
    "sparse": (lo.SparseQuadrature, [0.1, 0.01, 0.001]),
    "sparse, surrogate": (partial(lo.SparseQuadrature, goal="surrogate"), [0.3, 0.1, 0.01]),
    "quasi-Monte Carlo": (lo.QuasiMonteCarlo, [0.1, 0.03, 0.01] * SEEDS),
    "Monte Carlo": (lo.MonteCarlo, [0.1, 0.03, 0.01] * SEEDS),
}


def methods(method_class, tolerances, seeds):
    """Yields the method for each tolerance. Each run of a sampler gets a seed of its own."""
    for tolerance in tolerances:
        method = method_class(tolerance=tolerance)
        yield replace(method, seed=next(seeds)) if hasattr(method, "seed") else method


def check(known, method):
    """Returns whether a run claims its tolerance, meets it, covers the mean, and covers the std."""
    result = lo.integrate(known.f, known.dim, method, vectorized=True)
    off, size = abs(result.mean - known.mean), known.square**0.5
    relative, claims = off / max(abs(known.mean), size / 10), result.stopped == "tolerance"
    if claims and getattr(method, "goal", "") == "surrogate":
        y = np.random.default_rng(0).standard_normal((20_000, known.dim))
        relative = np.sqrt(np.mean((result.chaos(y) - known.f(y)) ** 2)) / size
    rounding = 1e-11 * size  # The references are no more exact.
    covers = (
        off <= result.error + rounding,
        abs(result.std - known.std) <= result.std_error + rounding,
    )
    return claims, claims and relative <= method.tolerance, *covers


def on_integrands():
    rows, cases, seeds = [], integrands(), itertools.count()
    for name, (method_class, tolerances) in METHODS.items():
        runs = {
            case: [check(known, method) for method in methods(method_class, tolerances, seeds)]
            for case, known in cases.items()
        }
        claims, within, mean, std = np.sum(list(runs.values()), axis=(0, 1))
        count = len(cases) * len(tolerances)
        false = [case for case, checks in runs.items() if any(c and not w for c, w, *_ in checks)]
        shares = (f"{n / of:.1%}" for n, of in [(within, claims), (mean, count), (std, count)])
        rows.append([name, count, claims, *shares, "; ".join(false)])
    header = ["method", "runs", "claims", "within it", "`error` covers", "`std_error` covers"]
    return table([*header, "false claims on"], rows)


def on_an_aquifer(std):
    """Yields rows that compare the errors of a shared control, from ten seeds, with a long run."""
    domain = lo.Domain.read(DOCS.parent / "meshes/aquifer.msh")
    field = lo.MaternField(std=std, length=1.0, smoothness=2.5, captured=0.98)
    data = {"beta": 1e-5, "target": -0.4, "dirichlet": {"river": 0.2, "lake": 0.0}}
    problem = lo.Problem(domain, field, observe="site", on="wells", **data)
    pumped = {"pumped": lo.Quantity("control", integral=True)}
    long = lo.optimise(problem, pumped, lo.QuasiMonteCarlo(max_solves=2048, seed=99), upper=0.0)
    for name, method_class in (
        ("quasi-Monte Carlo", lo.QuasiMonteCarlo),
        ("Monte Carlo", lo.MonteCarlo),
    ):
        methods = (method_class(max_solves=128, seed=seed) for seed in range(10))
        results = [lo.optimise(problem, pumped, method, upper=0.0) for method in methods]
        ratios = np.array([r.error / abs(r.mean - long.mean) for r in results])
        reference = f"{long.mean:.3f} +- {long.error:.0e}"
        yield [std, name, reference, f"{sum(ratios >= 1)} of 10", f"{geometric_mean(ratios):.1f}"]


def blocks():
    with warnings.catch_warnings(action="ignore"):
        yield "honesty", on_integrands()
        rows = [row for std in (0.4, 1.0) for row in on_an_aquifer(std)]
    header = ["std", "method", "the long run", "covered", "estimate / true error"]
    yield "shared errors", table(header, rows)
