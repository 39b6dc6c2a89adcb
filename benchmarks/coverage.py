"""How the error estimate of sparse quadrature compares with the true error."""

import numpy as np

import lognormal_ocp as lo
from benchmarks.accuracy import CachedIntegrand
from benchmarks.common import BUDGETS, PAPER, drive, geometric_mean, sine_problem, table


def closed_forms():
    """Yields the name, the function, the dimension and the exact mean of each test integrand."""
    j = np.arange(1.0, 1001)
    a, b, c = j**-2, 0.8 * j[:200] ** -1.5, j[:50] ** -1.0
    x, w = np.polynomial.hermite_e.hermegauss(150)
    logistic = w @ (1 / (1 + np.exp(0.5 + np.linalg.norm(b) * x))) / w.sum()
    yield "exp(a . y), 1000 dimensions", lambda y: np.exp(a @ y), 1000, np.exp(a @ a / 2)
    yield "cos(1 + b . y), 200", lambda y: np.cos(1 + b @ y), 200, np.cos(1) * np.exp(-b @ b / 2)
    yield "1 / (1 + exp(1/2 + b . y)), 200", lambda y: 1 / (1 + np.exp(0.5 + b @ y)), 200, logistic
    yield "exp(-c . y^2 / 8), 50", lambda y: np.exp(-c @ y**2 / 8), 50, np.prod((1 + c / 4) ** -0.5)


def blocks():
    methods, ratios = [lo.SparseQuadrature(max_solves=n) for n in BUDGETS], {}
    for decay, (exact, _) in PAPER.items():
        f = CachedIntegrand(*sine_problem("interval", 1024, decay))
        results = [drive(f, method) for method in methods]
        # The estimate and the true error both count as at least the reference's uncertainty.
        pairs = np.maximum([(r.error, abs(r.mean - exact)) for r in results], 2e-12)
        ratios[f"the paper's case, decay {decay}"] = pairs[:, 0] / pairs[:, 1]
    for name, f, dim, exact in closed_forms():
        results = [lo.integrate(f, dim, method) for method in methods]
        ratios[name] = np.array([r.error / abs(r.mean - exact) for r in results])
    field = lo.WaveletField(decay=1, amplitude=0.5, levels=7)
    problem = lo.Problem(lo.Domain.unit("interval", 256), field, beta=1e-4, target=0.0, source=1.0)
    f = CachedIntegrand(problem, {"cost": lo.Quantity("cost")})
    long_run = lo.SparseQuadrature(max_solves=150_000)
    *results, last = (drive(f, method) for method in [*methods, long_run])
    ratios["the cost with 127 wavelets in 1D"] = np.array(
        [r.error / abs(r.mean - last.mean) for r in results]
    )
    ratios["all"] = np.concatenate(list(ratios.values()))
    rows = [
        [name, f"{sum(r >= 1)} of {len(r)}", f"{geometric_mean(r):.1f}"]
        for name, r in ratios.items()
    ]
    yield "coverage", table(["problem", "covered", "estimate / true error"], rows)

    a = 0.5 * np.arange(1.0, 41) ** -2
    method = lo.SparseQuadrature(max_solves=8000, goal="surrogate")
    chaos, y = (
        lo.integrate(lambda y: np.exp(a @ y), 40, method).chaos,
        np.random.default_rng(0).normal(size=(20_000, 40)),
    )
    first, total = np.expm1(a**2) / np.expm1(a @ a), 1 - np.expm1(a @ a - a**2) / np.expm1(a @ a)
    errors = [
        np.abs(chaos.sobol_first - first).max(),
        np.abs(chaos.sobol_total - total).max(),
        np.sqrt(np.mean((chaos(y) - np.exp(y @ a)) ** 2)),
    ]
    header = ["first Sobol' indices", "total Sobol' indices", "surrogate, root mean square"]
    yield "surrogate", table(header, [[f"{error:.1e}" for error in errors]])
