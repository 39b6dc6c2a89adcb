"""The best rates q under a joint chance constraint, on N samples of the ground.

    min f(q)    subject to    max_j g_ij(q) <= 0  in a share r of the samples i

f is an objective of `objectives.py`, g_ij is the violation of the inequality j (`violation.py`),
and r is the *reliability*. Once it is known which samples to discard, the problem is convex. This
is the scenario approach with discarded samples; see Campi and Garatti, "A sampling-and-discarding
approach to chance-constrained optimization" (2011). The samples are chosen by our own heuristic,
which finds a local optimum:

1. SLSQP minimises f while a smoothed r-quantile of max_j g_ij is at most 0. Pena-Ordieres, Luedtke
   and Waechter smooth a quantile in a similar way, in "Solving chance-constrained problems via a
   smooth sample-based nonlinear approximation" (2020).
2. The samples that are least safe under those rates are discarded, and the convex problem is solved
   exactly for the others. This is repeated until f no longer falls.

`limits.py` and `feasibility.py` call `best_reliable`. See also "Limits" in docs/method.md.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from scipy import optimize, special

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.parallel import signals
from lognormal_ocp.wells.objectives import Optimum, RateObjective
from lognormal_ocp.wells.violation import Violation

SOFT_MAXIMUM_WIDTH = 0.01
"""The width over which max_j is smoothed, in the units of `Violation.standardised`."""
QUANTILE_BANDWIDTH = 0.4
"""In the same units, the quantile's kernel has this width times (samples in the tail)^(-1/5)."""
MAX_SLSQP_STEPS = 100
"""The smooth optimum is only a start for step 2, so SLSQP may stop early. A heuristic."""
MAX_DISCARD_ROUNDS = 30
"""The discarded samples are chosen at most this often from one start. A heuristic."""
RELIABILITY_SHIFTS = 0, 0.03, 0.1, 0.3
"""Each attempt adds one of these to the normal quantile of r, for an ever safer smooth optimum."""
SMOOTH_OPTIMUM_TOLERANCE = 0.02
"""No more attempts are made once the exact optimum is at most this share above the smooth one."""


def best_reliable(
    objective: RateObjective, violation: Violation, reliability: float, start: Array | None = None
) -> Optimum | None:
    """Returns the best rates that were found to keep the chance constraint, or None.

    The optimum's `active` has the shape (samples, inequalities). `start` is a guess of the rates.
    """
    max_failures = _max_failures(reliability, len(violation))
    free = objective.without_limits(np.clip(0.0, *objective.bounds) if start is None else start)
    if violation.broken(free.rates).any(axis=1).sum() < max(max_failures, 1):
        return replace(free, active=np.zeros(violation.offsets.shape, dtype=bool))
    if max_failures <= 1:  # No sample can be discarded, so there is nothing to choose.
        return _discard_and_solve(objective, violation, reliability, free.rates)
    if start is None:
        # How much each inequality varies depends on the rates. Those for the mean of g are a guess.
        scaled = violation.standardised(free.rates, reliability)[0]
        A, b = scaled.slopes.mean(axis=0), -scaled.offsets.mean(axis=0)
        for_mean = objective.minimise(A, b, free.rates) or free
        start = _smooth_optimum(objective, violation, reliability, for_mean.rates)
    optima = _attempts(objective, violation, reliability, start)
    return min(optima, key=lambda optimum: optimum.value, default=None)


def _max_failures(reliability: float, samples: int) -> int:
    """Returns how many samples may fail, if those with an active constraint count as failing.

    With k of N failing, a new sample fails with a probability of about k / (N + 1). The 1e-9 allows
    for rounding, as in 1 - 0.9.
    """
    return math.floor((1 - reliability) * (samples + 1) + 1e-9)


def _attempts(
    objective: RateObjective, violation: Violation, reliability: float, start: Array
) -> Iterator[Optimum]:
    """Yields the optima of step 2 from ever safer smooth optima, until one is good enough.

    Step 2 leads from safe rates to the edge of the feasible set. But between opposite limits, it
    seldom leads from unsafe rates back into that set. If none is good enough, the last attempt
    begins at the `start` itself.
    """
    for shift in RELIABILITY_SHIFTS:
        share = float(special.ndtr(special.ndtri(reliability) + shift))
        smooth_rates = _smooth_optimum(objective, violation, share, start)
        if optimum := _discard_and_solve(objective, violation, reliability, smooth_rates):
            yield optimum
            smooth_value = objective.value(smooth_rates)
            if optimum.value <= smooth_value + SMOOTH_OPTIMUM_TOLERANCE * abs(smooth_value):
                return
    if optimum := _discard_and_solve(objective, violation, reliability, start):
        yield optimum


def _smooth_optimum(
    objective: RateObjective, violation: Violation, share: float, start: Array
) -> Array:
    """Returns the rates of step 1 for the reliability `share`, or the `start` if SLSQP fails."""
    scaled, varies = violation.standardised(start, share)
    # SLSQP works on x = rates / unit. A well's unit is the rate that moves some inequality by 1.
    strengths = np.abs(scaled.slopes).mean(axis=0).max(axis=0)
    # By a heuristic, no unit is over 1000 times the strongest well's.
    unit = 1 / np.maximum(strengths, 1e-3 * strengths.max() or 1)
    value, gradient = objective.smooth(start, unit)
    scale = np.abs(gradient * unit).max() or abs(value) or 1

    def scaled_objective(x: Array) -> tuple[float, Array]:
        value, gradient = objective.smooth(x * unit, unit)
        return value / scale, gradient * unit / scale

    constraints = []
    if varies.any():
        in_x = replace(scaled, slopes=scaled.slopes * unit)
        constraints.append(_quantile_constraint(in_x.select(varies), share))
    # An inequality that is the same in all samples is a plain constraint, if a well can reach it.
    if (is_certain := ~varies & scaled.slopes.any(axis=(0, 2))).any():
        slopes = scaled.slopes[:, is_certain].mean(axis=0)
        offsets = scaled.offsets[:, is_certain].mean(axis=0)
        constraints.append(optimize.LinearConstraint(slopes * unit, ub=-offsets))
    bounds = optimize.Bounds(*np.divide(objective.bounds, unit))
    options = {"maxiter": MAX_SLSQP_STEPS, "ftol": 1e-5}  # A start for step 2 needs few digits.
    slsqp = partial(optimize.minimize, method="SLSQP", jac=True, options=options)
    x = slsqp(scaled_objective, start / unit, bounds=bounds, constraints=constraints).x
    return np.clip(x * unit, *objective.bounds) if np.isfinite(x).all() else start


def _quantile_constraint(violation: Violation, share: float) -> optimize.NonlinearConstraint:
    """Returns the constraint t(x) <= 0 on the smoothed quantile t of the worst violations.

    The worst violation m_i of the sample i is a log-sum-exp in place of max_j g_ij(x). With the
    bandwidth h, the quantile solves mean_i expit((t - m_i) / h) = share. Its gradient follows by
    implicit differentiation, and is a weighted mean of the slopes.
    """
    bandwidth = QUANTILE_BANDWIDTH * (len(violation) * min(share, 1 - share)) ** -0.2

    @lru_cache(1)  # SLSQP asks for the value and the gradient at one point in two calls.
    def quantile(*x: float) -> tuple[float, Array]:
        signals.raise_if_received()
        values = violation(np.array(x))
        largest = values.max(axis=1)
        # Below -50, and beyond 40 in the bracket, an exponential is lost in rounding beside 1.
        terms = np.exp(np.maximum((values - largest[:, None]) / SOFT_MAXIMUM_WIDTH, -50))
        worst = (largest + SOFT_MAXIMUM_WIDTH * np.log(terms.sum(axis=1))) / bandwidth
        plain_quantile = np.quantile(worst, share)
        worst -= plain_quantile
        bracket = worst.min() - 40, worst.max() + 40
        t = optimize.brentq(lambda t: special.expit(t - worst).mean() - share, *bracket)
        below = special.expit(t - worst)
        density = below * (1 - below) + 1e-300
        weights = terms * (density / density.sum() / terms.sum(axis=1))[:, None]
        return (plain_quantile + t) * bandwidth, np.tensordot(weights, violation.slopes, 2)

    return optimize.NonlinearConstraint(
        lambda x: quantile(*x)[0], -np.inf, 0, jac=lambda x: quantile(*x)[1]
    )


def _discard_and_solve(
    objective: RateObjective, violation: Violation, reliability: float, rates: Array
) -> Optimum | None:
    """Returns the optimum of step 2 from these rates, or None if the kept samples allow no rates.

    A kept sample with an active constraint would fail had it been left out. So it counts as
    failing, which makes the share of failures a fair estimate for samples that were not seen.
    """
    max_failures = _max_failures(reliability, len(violation))
    discarded, last_value = max(max_failures - 1, 0), math.inf
    for _ in range(MAX_DISCARD_ROUNDS):
        scaled, varies = violation.standardised(rates, reliability)
        worst = scaled(rates).max(axis=1, where=varies, initial=-np.inf)
        kept = np.argsort(worst, stable=True)[: len(worst) - discarded]
        if not (optimum := _optimum_for_samples(objective, scaled, kept, rates)):
            return None
        rates = optimum.rates
        failing = (violation.broken(rates) | (optimum.active & varies)).any(axis=1)
        if (too_many := min(int(failing.sum()) - max_failures, discarded)) > 0:
            discarded, last_value = discarded - too_many, math.inf
        elif optimum.value >= last_value - 1e-9 * abs(last_value) or not discarded:
            break
        else:
            last_value = optimum.value
    return optimum


def _optimum_for_samples(
    objective: RateObjective, violation: Violation, kept: Integers, rates: Array
) -> Optimum | None:
    """Returns the optimum under all inequalities of the `kept` samples, or None if there is none.

    Few of these constraints matter, so the most broken ones of each inequality are added to the
    programme until none is broken. This is constraint generation; see `feasibility.py`. The
    optimum's `active` has the shape (samples, inequalities).
    """
    included, required = np.zeros((2, *violation.offsets.shape), dtype=bool)
    required[kept] = True
    # At a vertex, as many constraints are active as there are wells. One more is taken.
    missing, count = required, min(len(rates) + 1, len(kept))
    while missing.any():
        signals.raise_if_received()
        slack = np.where(missing, -violation(rates), np.inf)
        worst = np.argpartition(slack, count - 1, axis=0)[:count]
        included[worst, np.arange(included.shape[1])] |= np.take_along_axis(missing, worst, axis=0)
        A, b = violation.slopes[included], -violation.offsets[included]
        if not (optimum := objective.minimise(A, b, rates)):
            return None
        rates, missing = optimum.rates, required & ~included & violation.broken(optimum.rates)
    assert optimum
    active = np.zeros_like(included)
    active[included] = optimum.active
    return replace(optimum, active=active)
