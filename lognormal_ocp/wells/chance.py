"""The best rates that keep all limits together in a given share of the samples.

Given the samples to keep, that is a convex programme. Which to keep is the hard part: a smoothed
quantile of each sample's worst excess finds about the right rates, and so the right samples.
docs/method.md gives the reasons.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.parallel import signals
from lognormal_ocp.wells.excess import Excess
from lognormal_ocp.wells.goals import Optimum, RateObjective

SOFTNESS, BANDWIDTH = 0.01, 0.4
"""In spreads: of the maximum over the limits, and of the quantile with one sample."""
MOST_SMOOTH_STEPS, MOST_EXCHANGES = 100, 30
MARGINS = 0, 0.03, 0.1, 0.3
"""Are added in turn to the normal quantile of the reliability, for the smooth optimum."""
AGREEMENT = 0.02
"""The exact optimum is taken if it is within this share of the smooth one."""


def best_reliable(
    goal: RateObjective, excess: Excess, reliability: float, start: Array | None = None
) -> Optimum | None:
    """None if no rates were found. What is `active` has the shape (samples, sides)."""
    may_fail, idle = _may_fail(reliability, len(excess)), np.clip(0.0, *goal.bounds)
    free = goal.least(np.empty((0, len(idle))), np.empty(0), idle if start is None else start)
    assert free
    if excess.broken(free.rates).any(axis=1).sum() < max(may_fail, 1):
        return replace(free, active=np.zeros(excess.offsets.shape, dtype=bool))
    if may_fail <= 1:
        return _by_exchanges(goal, excess, reliability, free.rates)
    if start is None:
        # The rates for the mean response tell roughly how much each limit varies.
        scaled = excess.scaled(free.rates, reliability)[0]
        at_mean = goal.least(scaled.slopes.mean(axis=0), -scaled.offsets.mean(axis=0), free.rates)
        start = _smooth_optimum(goal, excess, reliability, (at_mean or free).rates)
    return min(_attempts(goal, excess, reliability, start), key=lambda o: o.value, default=None)


def _may_fail(reliability: float, samples: int) -> int:
    return math.floor((1 - reliability) * (samples + 1) + 1e-9)


def _attempts(
    goal: RateObjective, excess: Excess, reliability: float, start: Array
) -> Iterator[Optimum]:
    """Exchanges lead from safe rates to the edge; but between opposite limits, seldom back in."""
    for margin in MARGINS:
        share = float(special.ndtr(special.ndtri(reliability) + margin))
        smooth = _smooth_optimum(goal, excess, share, start)
        if found := _by_exchanges(goal, excess, reliability, smooth):
            yield found
            promised = goal.smooth(smooth, np.zeros_like(smooth))[0]
            if found.value <= promised + AGREEMENT * abs(promised):
                return
    if found := _by_exchanges(goal, excess, reliability, start):
        yield found


def _smooth_optimum(goal: RateObjective, unscaled: Excess, share: float, start: Array) -> Array:
    excess, varies = unscaled.scaled(start, share)
    # A well's typical rate moves some limit by its spread.
    strengths = np.abs(excess.slopes).mean(axis=0).max(axis=0)
    typical = 1 / np.maximum(strengths, 1e-3 * strengths.max() or 1)
    value, gradient = goal.smooth(start, typical)
    scale = np.abs(gradient * typical).max() or abs(value) or 1

    def objective(x: Array) -> tuple[float, Array]:
        value, gradient = goal.smooth(x * typical, typical)
        return value / scale, gradient * typical / scale

    constraints: list[object] = []
    if varies.any():
        quantile = _SmoothQuantile(excess.of(varies), share, typical)
        constraints.append(
            optimize.NonlinearConstraint(quantile.value, -np.inf, 0, quantile.gradient)
        )
    if (steady := ~varies & excess.slopes.any(axis=(0, 2))).any():
        slopes, offsets = (
            excess.slopes[:, steady].mean(axis=0),
            excess.offsets[:, steady].mean(axis=0),
        )
        constraints.append(optimize.LinearConstraint(slopes * typical, ub=-offsets))
    x = optimize.minimize(
        objective,
        start / typical,
        method="SLSQP",
        jac=True,
        bounds=optimize.Bounds(*np.divide(goal.bounds, typical)),
        constraints=constraints,
        options={"maxiter": MOST_SMOOTH_STEPS, "ftol": 1e-5},
    ).x
    return np.clip(x * typical, *goal.bounds) if np.isfinite(x).all() else start


class _SmoothQuantile:
    """Of the samples' worst excesses, each blurred by a logistic law. x are rates in a `unit`."""

    def __init__(self, excess: Excess, share: float, unit: Array) -> None:
        self._excess, self._share = replace(excess, slopes=excess.slopes * unit), share
        self._width = BANDWIDTH * (len(excess) * min(share, 1 - share)) ** -0.2
        self._last: tuple[bytes, tuple[float, Array]] | None = None

    def value(self, x: Array) -> float:
        return self._both(x)[0]

    def gradient(self, x: Array) -> Array:
        return self._both(x)[1]

    def _both(self, x: Array) -> tuple[float, Array]:
        if self._last is None or self._last[0] != x.tobytes():
            self._last = x.tobytes(), self._at(x)
        return self._last[1]

    def _at(self, x: Array) -> tuple[float, Array]:
        signals.heed()
        excess = self._excess(x)
        largest = excess.max(axis=1)
        terms = np.exp(np.maximum((excess - largest[:, None]) / SOFTNESS, -50))
        worst = (largest + SOFTNESS * np.log(terms.sum(axis=1))) / self._width
        near = np.quantile(worst, self._share)
        worst -= near
        shift = optimize.brentq(
            lambda t: special.expit(t - worst).mean() - self._share,
            worst.min() - 40,
            worst.max() + 40,
        )
        kept = special.expit(shift - worst)
        weights = kept * (1 - kept) + 1e-300
        shares = terms * (weights / weights.sum() / terms.sum(axis=1))[:, None]
        return (near + shift) * self._width, np.tensordot(shares, self._excess.slopes, 2)


def _by_exchanges(
    goal: RateObjective, excess: Excess, reliability: float, rates: Array
) -> Optimum | None:
    """Keeps the safest samples exactly, and chooses them again, until that gains nothing.

    A sample that presses on the optimum would fail had it been left out. So it counts as failing,
    which makes the share of failures a fair estimate for samples that were not seen.
    """
    may_fail = _may_fail(reliability, len(excess))
    discarded, last = max(may_fail - 1, 0), math.inf
    for _ in range(MOST_EXCHANGES):
        scaled, varies = excess.scaled(rates, reliability)
        order = np.argsort(scaled(rates).max(axis=1, where=varies, initial=-np.inf), stable=True)
        if not (found := _keeping(goal, scaled, order[: len(order) - discarded], rates)):
            return None
        rates, failing = found.rates, excess.broken(found.rates) | (found.active & varies)
        if (extra := min(int(failing.any(axis=1).sum()) - may_fail, discarded)) > 0:
            discarded, last = discarded - extra, math.inf
        elif found.value >= last - 1e-9 * abs(last) or not discarded:
            break
        else:
            last = found.value
    return found


def _keeping(goal: RateObjective, excess: Excess, kept: Integers, rates: Array) -> Optimum | None:
    """Few of the rows matter, so they are added as they are found broken."""
    rows, allowed = np.zeros((2, *excess.offsets.shape), dtype=bool)
    allowed[kept] = True
    due, count = allowed, min(len(rates) + 1, len(kept))
    while due.any():
        signals.heed()
        worst = np.argpartition(np.where(due, -excess(rates), np.inf), count - 1, axis=0)[:count]
        rows[worst, np.arange(rows.shape[1])] |= np.take_along_axis(due, worst, axis=0)
        if not (found := goal.least(excess.slopes[rows], -excess.offsets[rows], rates)):
            return None
        rates, due = found.rates, allowed & ~rows & excess.broken(found.rates)
    assert found
    rows[rows] = found.active
    return replace(found, active=rows)
