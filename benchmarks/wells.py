"""Wells under limits: their time against a plain run, and how good and how honest the rates are."""

import warnings
from functools import partial

import numpy as np
from scipy import sparse

import lognormal_ocp as lo
from benchmarks.common import table, timed
from lognormal_ocp.wells.chance import best_reliable
from lognormal_ocp.wells.goals import PriceObjective
from lognormal_ocp.wells.limits import Limits
from lognormal_ocp.wells.responses import ResponseIntegrand, Responses

COST = {"cost": lo.Quantity("cost")}
POOL, SEEDS, ROUNDS = 100_000, 20, 3


def site(cells, wells, limits, std, seed=0):
    """Wells at random places between two lakes, which have to lower the head in the middle."""
    random = np.random.default_rng(seed)
    pumps = {
        f"w{n}": lo.Well(random.uniform(0.15, 0.85, 2), upper=0, price=random.uniform(1, 2))
        for n in range(wells)
    }
    dry = {f"l{n}": lo.Limit(random.uniform(0.3, 0.7, 2), upper=-1) for n in range(limits)}
    field = lo.MaternField(std=std, length=0.25, smoothness=0.5)
    held = {"left": 1, "right": 0}
    return lo.Problem(lo.Domain.unit("square", cells), field, dirichlet=held, wells=pumps), dry


def times(cells, wells, nodes):
    problem, limits = site(cells, wells, 10, 0.5)
    method, head = lo.QuasiMonteCarlo(max_solves=nodes), {"u": lo.Quantity("state", at=[0.5, 0.5])}
    runs = (
        lambda: lo.expectation(problem.replace(wells=None), head, method),
        lambda: lo.optimise(problem.replace(), COST, method, limits=limits, reliability=0.9),
    )
    plain, full = np.min([[timed(run)[1] for run in runs] for _ in range(ROUNDS)], axis=0)
    ratio = f"{full / plain:.1f}"
    return [f"{cells} x {cells}", wells, nodes, problem.model.plan.name, f"{plain:.1f}", ratio]


def kept(excess, rates):
    return 1 - excess.broken(rates).any(axis=1).mean()


def tuned_cvar(goal, excess, reliability):
    """The price under a CVaR constraint, by cutting planes, at the level that bisection finds."""
    low, high = 0.0, reliability
    for _ in range(10):
        level, rates, cuts = (low + high) / 2, np.zeros(len(goal.prices)), []
        while True:
            worst, side = (values := excess(rates)).max(axis=1), values.argmax(axis=1)
            tail = np.flatnonzero(worst >= np.quantile(worst, level))
            if worst[tail].mean() < 1e-3:
                break
            rows = tail, side[tail]
            cuts.append((excess.slopes[rows].mean(axis=0), -excess.offsets[rows].mean()))
            rates = goal.least(*map(np.array, zip(*cuts, strict=True)), rates).rates
        low, high = (low, level) if kept(excess, rates) > reliability else (level, high)
    return goal.prices @ np.abs(rates)


def honesty(wells, limits, std, reliability, seed):
    problem, dry = site(12, wells, limits, std, seed)
    checked = Limits(problem.model, dry, reliability, lo.MonteCarlo(max_solves=POOL))
    integrand = ResponseIntegrand(problem.model, checked.parts)
    nodes = sparse.csr_array(np.random.default_rng(1).standard_normal((POOL, problem.dim)))
    pool = checked.excess(Responses(integrand, nodes, integrand(nodes)))
    goal = PriceObjective(problem.model.wells.bounds, problem.model.wells.prices)
    best = best_reliable(goal, pool, reliability).value

    optimise = partial(lo.optimise, problem, COST, limits=dry, reliability=reliability)
    found = [
        optimise(lo.QuasiMonteCarlo(max_solves=4096, seed=n)).optimisation for n in range(SEEDS)
    ]
    true = np.array([kept(pool, each.control) for each in found])
    tests = [
        abs(each.reliability.mean - p) <= each.reliability.error
        for each, p in zip(found, true, strict=True)
    ]
    prices = np.array([each.objective for each in found])
    return [
        f"{wells}, {limits}",
        std,
        f"{reliability:.0%}",
        f"{true.mean():.1%} ({true.min():.1%} to {true.max():.1%})",
        f"{sum(tests)} of {SEEDS}",
        f"{prices.mean() / best - 1:+.1%}",
        f"{np.sum(abs(prices - best) <= [each.error for each in found])} of {SEEDS}",
        f"{tuned_cvar(goal, pool, reliability) / best - 1:+.1%}",
    ]


def blocks():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "limits.*lies at the well")
        cases = (40, 7, 4096), (40, 28, 4096), (80, 7, 1024), (160, 7, 256), (320, 7, 160)
        header = ["cells", "wells", "nodes", "solver", "plain run, s", "with wells, times that"]
        yield "wells", table(header, [times(*each) for each in cases])

        cases = (
            (4, 6, 0.5, 0.9, 11),
            (8, 12, 1.5, 0.5, 12),
            (6, 8, 1.0, 0.99, 13),
            (16, 16, 1.0, 0.9, 14),
        )
        header = ["wells, limits", "std", "asked", "reached", "in the test's interval"]
        header += ["price", "within its error", "tuned CVaR's price"]
        yield "limits", table(header, [honesty(*each) for each in cases])
