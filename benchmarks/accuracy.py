"""The error of the mean against the number of solves, for our methods and for other packages."""

from importlib.util import find_spec

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

import lognormal_ocp as lo
from benchmarks import peers
from benchmarks.common import (
    BUDGETS,
    DOCS,
    PAPER,
    drive,
    geometric_mean,
    integrand,
    matern_problem,
    sine_problem,
    table,
)
from lognormal_ocp.store.records import node_keys

SEEDS = 4
"""A sampling method's error is the root mean square over this many seeds."""
TUNINGS = [0.5, 1, 1.5, 2, 2.5, 3, 4]
"""The offsets that are tried for Tasmanian's anisotropic weights. The best one counts."""


class CachedIntegrand:
    """Gives every method its values from our solver, and solves no node twice."""

    def __init__(self, problem, quantities):
        self._inner = integrand(problem, quantities)
        self.traits, self._values = self._inner.traits, {}

    def __call__(self, nodes):
        keys = node_keys(nodes)
        if new := [i for i, key in enumerate(keys) if key not in self._values]:
            self._values.update(zip([keys[i] for i in new], self._inner(nodes[new]), strict=True))
        return np.array([self._values[key] for key in keys])


def error_curves(f, exact, floor):
    """Yields each method's name and its error at each budget, which is at least the `floor`."""

    def ours(method_class, **settings):
        results = (drive(f, method_class(max_solves=n, **settings)) for n in BUDGETS)
        return np.maximum([abs(result.mean - exact) for result in results], floor)

    def theirs(rules):
        """A budget gets the largest rule that it can pay for, or else the node y = 0."""
        rules = list(rules)
        fitting = [[r for r in rules if len(r[1]) <= n][-1:] or [(origin, [1])] for n in BUDGETS]
        return np.maximum([abs(w @ f(nodes)[:, 0] - exact) for ((nodes, w),) in fitting], floor)

    def best(curves):
        return min(curves, key=geometric_mean)

    def root_mean_square(curves):
        return np.sqrt(np.mean(np.square(list(curves)), axis=0))

    max_budget, origin = BUDGETS[-1], sparse.csr_array((1, f.traits.dim))
    yield "**ours, default**", ours(lo.SparseQuadrature)
    yield "the paper's a-posteriori", ours(lo.SparseQuadrature, indicator="a-posteriori")
    yield "the paper's a-priori", ours(lo.SparseQuadrature, indicator="a-priori")
    if find_spec("Tasmanian"):
        yield (
            "Tasmanian, default (isotropic)",
            theirs(peers.tasmanian(np.ones(f.traits.dim), BUDGETS)),
        )
        decay = 2 * np.log(f.traits.sizes[0] / f.traits.sizes)
        tuned = (theirs(peers.tasmanian(c + decay, BUDGETS)) for c in TUNINGS)
        yield "Tasmanian, weights tuned on the answer", best(tuned)
    if find_spec("chaospy"):
        tuned = (
            theirs(peers.chaospy(active, f.traits.dim, max_budget)) for active in (3, 5, 10, 20)
        )
        yield "chaospy, dimensions tuned on the answer", best(tuned)
    seeds = range(SEEDS)
    yield (
        "SciPy's Sobol' points",
        root_mean_square(theirs(peers.sobol(f.traits.dim, max_budget, s)) for s in seeds),
    )
    yield (
        "ours, quasi-Monte Carlo",
        root_mean_square(ours(lo.QuasiMonteCarlo, seed=s) for s in seeds),
    )
    yield "Monte Carlo", root_mean_square(ours(lo.MonteCarlo, seed=s) for s in seeds)


def blocks():
    cases = {f"decay {d}": (*sine_problem("interval", 1024, d), PAPER[d][0], 2e-12) for d in PAPER}
    problem, quantities = matern_problem()
    reference = lo.expectation(problem, quantities, lo.SparseQuadrature(max_solves=150_000))
    cases["2D Matern"] = problem, quantities, reference.mean, reference.error
    errors = {
        name: dict(error_curves(CachedIntegrand(problem, quantities), exact, floor))
        for name, (problem, quantities, exact, floor) in cases.items()
    }
    rows = [
        [method, *(f"{geometric_mean(errors[name][method]):.1e}" for name in cases)]
        for method in errors["decay 1"]
    ]
    rows.append(["target", "3.0e-05", "3.0e-09", "1.5e-11", ""])
    rows.append(
        [
            "uncertainty of the reference",
            *(f"{PAPER[d][1]:.0e}" for d in PAPER),
            f"{reference.error:.0e}",
        ]
    )
    yield "accuracy", table(["method", *cases], rows)
    plot(errors)


def plot(errors):
    figure = Figure((12, 4.6), layout="constrained")
    for axes, (name, curves) in zip(figure.subplots(1, len(errors)), errors.items(), strict=True):
        for method, curve in curves.items():
            style = {"color": "k", "linewidth": 2.5} if "default**" in method else {}
            axes.loglog(BUDGETS, curve, ".-", label=method.strip("*"), **style)
        axes.set(
            title=name,
            xlabel="solves",
            xticks=[1000, 3000, 10_000],
            xticklabels=["1000", "3000", "10,000"],
        )
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.supylabel("error of the mean")
    figure.savefig(DOCS / "figures/accuracy.png", dpi=100)
