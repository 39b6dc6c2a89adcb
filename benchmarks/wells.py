"""Wells under limits: their time against a plain run, and the price and reliability of rates."""

import warnings
from functools import partial

import numpy as np
from scipy import sparse

import lognormal_ocp as lo
from benchmarks.common import table, timed
from lognormal_ocp.api.observables import limit_observables
from lognormal_ocp.wells.chance import best_reliable
from lognormal_ocp.wells.limits import Limits
from lognormal_ocp.wells.objectives import PriceObjective
from lognormal_ocp.wells.responses import ResponseIntegrand, Responses

COST = {"cost": lo.Quantity("cost")}
POOL = 100_000
"""The true reliability and the best price are taken on this many samples."""
SEEDS = 20
ROUNDS = 3


def site(cells, wells, limits, std, seed=0):
    """Returns a problem with wells at random places between two lakes, and limits in the middle."""
    random = np.random.default_rng(seed)
    pumps = {
        f"w{n}": lo.Well(random.uniform(0.15, 0.85, 2), upper=0, price=random.uniform(1, 2))
        for n in range(wells)
    }
    dry = {f"l{n}": lo.Limit(random.uniform(0.3, 0.7, 2), upper=-1) for n in range(limits)}
    field = lo.MaternField(std=std, length=0.25, smoothness=0.5)
    heads = {"left": 1, "right": 0}
    return lo.Problem(lo.Domain.unit("square", cells), field, dirichlet=heads, wells=pumps), dry


def times(cells, wells, nodes):
    """Returns a row with the time of a run without wells, and the optimisation's over that."""
    problem, limits = site(cells, wells, 10, 0.5)
    method, head = lo.QuasiMonteCarlo(max_solves=nodes), {"u": lo.Quantity("state", at=[0.5, 0.5])}
    runs = (
        lambda: lo.expectation(problem.replace(wells=None), head, method),
        lambda: lo.optimise(problem.replace(), COST, method, limits=limits, reliability=0.9),
    )
    plain, full = np.min([[timed(run)[1] for run in runs] for _ in range(ROUNDS)], axis=0)
    ratio = f"{full / plain:.1f}"
    return [f"{cells} x {cells}", wells, nodes, problem.model.plan.name, f"{plain:.1f}", ratio]


def kept(violation, rates):
    """Returns the share of the samples in which the rates keep all limits."""
    return 1 - violation.broken(rates).any(axis=1).mean()


def tuned_cvar(objective, violation, reliability):
    """Returns the price under a CVaR constraint, by cutting planes. Bisection finds its level."""
    low, high = 0.0, reliability
    for _ in range(10):
        level, rates, cuts = (low + high) / 2, np.zeros(len(objective.prices)), []
        while True:
            values = violation(rates)
            worst, inequality = values.max(axis=1), values.argmax(axis=1)
            tail = np.flatnonzero(worst >= np.quantile(worst, level))
            if worst[tail].mean() < 1e-3:
                break
            rows = tail, inequality[tail]
            cuts.append((violation.slopes[rows].mean(axis=0), -violation.offsets[rows].mean()))
            rates = objective.minimise(*map(np.array, zip(*cuts, strict=True)), rates).rates
        low, high = (low, level) if kept(violation, rates) > reliability else (level, high)
    return objective.prices @ np.abs(rates)


def honesty(wells, limits, std, reliability, seed):
    """Returns a row that compares the rates from many seeds with those from a large pool."""
    problem, dry = site(12, wells, limits, std, seed)
    d, probes = problem.model.discretisation, limit_observables(problem.model, dry)
    checked = Limits(d, dry, probes, reliability, lo.MonteCarlo(max_solves=POOL))
    integrand = ResponseIntegrand(problem.model, probes)
    nodes = sparse.csr_array(np.random.default_rng(1).standard_normal((POOL, problem.dim)))
    pool = checked.violation(Responses(integrand, nodes, integrand(nodes)))
    objective = PriceObjective(d.wells.bounds, d.wells.prices)
    best = best_reliable(objective, pool, reliability).value

    optimise = partial(lo.optimise, problem, COST, limits=dry, reliability=reliability)
    plans = [
        optimise(lo.QuasiMonteCarlo(max_solves=4096, seed=n)).optimisation for n in range(SEEDS)
    ]
    true = np.array([kept(pool, plan.control) for plan in plans])
    tests = [
        abs(plan.reliability.mean - p) <= plan.reliability.error
        for plan, p in zip(plans, true, strict=True)
    ]
    prices = np.array([plan.objective for plan in plans])
    return [
        f"{wells}, {limits}",
        std,
        f"{reliability:.0%}",
        f"{true.mean():.1%} ({true.min():.1%} to {true.max():.1%})",
        f"{sum(tests)} of {SEEDS}",
        f"{prices.mean() / best - 1:+.1%}",
        f"{np.sum(abs(prices - best) <= [plan.error for plan in plans])} of {SEEDS}",
        f"{tuned_cvar(objective, pool, reliability) / best - 1:+.1%}",
    ]


def blocks():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "limits.*lies at the well")
        cases = (40, 7, 4096), (40, 28, 4096), (80, 7, 1024), (160, 7, 256), (320, 7, 160)
        header = ["cells", "wells", "nodes", "solver", "plain run, s", "with wells, times that"]
        yield "wells", table(header, [times(*case) for case in cases])

        cases = (
            (4, 6, 0.5, 0.9, 11),
            (8, 12, 1.5, 0.5, 12),
            (6, 8, 1.0, 0.99, 13),
            (16, 16, 1.0, 0.9, 14),
        )
        header = ["wells, limits", "std", "asked", "reached", "in the test's interval"]
        header += ["price", "within its error", "tuned CVaR's price"]
        yield "limits", table(header, [honesty(*case) for case in cases])
