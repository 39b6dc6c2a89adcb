"""The best rates that keep all limits together in a given share of the samples.

Given the samples to keep, that is a convex programme. Which to keep is the hard part: a smoothed
quantile of each sample's worst excess finds about the right rates, and so the right samples.
docs/method.md gives the reasons.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from lognormal_ocp.control.goals import Goal, Optimum
from lognormal_ocp.integrand import Array, Flags, Integers

ROUNDING = 1e-9
"""An excess of this share of its terms is none."""
SOFTNESS, BANDWIDTH = 0.01, 0.4
"""In spreads: of the maximum over the limits, and of the quantile with one sample."""
MOST_SMOOTH_STEPS, MOST_EXCHANGES = 100, 30


@dataclass(frozen=True)
class Excess:
    """By how much each side of each limit is broken in each sample: offsets + slopes @ rates."""

    offsets: Array
    """Of the shape (samples, sides)."""
    slopes: Array
    levels: Array
    """The size of each side's limit, by which rounding is judged."""

    def __len__(self) -> int:
        return len(self.offsets)

    def __call__(self, rates: Array) -> Array:
        change = self.slopes.reshape(-1, len(rates)) @ rates
        excess: Array = self.offsets + change.reshape(self.offsets.shape)
        return excess

    def of(self, sides: Flags) -> "Excess":
        return Excess(self.offsets[:, sides], self.slopes[:, sides], self.levels[sides])

    def rounding(self, rates: Array) -> Array:
        terms = self.levels + np.abs(self.offsets) + np.abs(self.slopes) @ np.abs(rates)
        return np.asarray(ROUNDING * terms)

    def broken(self, rates: Array) -> Flags:
        return self(rates) > self.rounding(rates)

    def scaled(self, rates: Array, share: float) -> "Excess":
        """In each side's spread around its quantile of this `share`, which no far tail distorts."""
        around = special.ndtr(special.ndtri(min(share, 1 - 1 / len(self))) + np.array([-0.5, 0.5]))
        spreads = np.ptp(np.quantile(self(rates), around, axis=0), axis=0)
        # Where nothing varies, the size of the terms serves.
        sizes = np.abs(self.offsets).max(axis=0) + np.abs(self.slopes).max(axis=0) @ np.abs(rates)
        unit = np.maximum(spreads, 1e-6 * sizes) if len(self) > 1 else sizes
        unit = np.maximum(unit, 1e-3 * np.median(unit[unit > 0]) if unit.any() else 1)
        return Excess(self.offsets / unit, self.slopes / unit[:, None], self.levels / unit)


def best_reliable(
    goal: Goal, excess: Excess, reliability: float, start: Array | None = None
) -> Optimum | None:
    """None if no rates were found. What is `pressing` has the shape (samples, sides)."""
    may_fail = math.floor((1 - reliability) * (len(excess) + 1) + 1e-9)
    idle = np.clip(0.0, *goal.bounds)
    free = goal.least(np.empty((0, len(idle))), np.empty(0), idle if start is None else start)
    assert free
    if excess.broken(free.rates).any(axis=1).sum() < max(may_fail, 1):
        return replace(free, pressing=np.zeros(excess.offsets.shape, dtype=bool))
    if start is None:
        # The rates for the mean response tell roughly how much each limit varies.
        scaled = excess.scaled(free.rates, reliability)
        at_mean = goal.least(scaled.slopes.mean(axis=0), -scaled.offsets.mean(axis=0), free.rates)
        start = (at_mean or free).rates
        if may_fail > 1:
            start = _smooth_optimum(goal, excess.scaled(start, reliability), reliability, start)
    scaled = excess.scaled(start, reliability)
    smooth = _smooth_optimum(goal, scaled, reliability, start) if may_fail > 1 else start
    # Next to the edge of what is possible, smoothing may lead to samples that cannot all be kept.
    return _by_exchanges(goal, scaled, may_fail, smooth) or _by_exchanges(
        goal, scaled, may_fail, start
    )


def _smooth_optimum(goal: Goal, excess: Excess, reliability: float, start: Array) -> Array:
    # A well's typical rate moves some limit by its spread.
    strengths = np.abs(excess.slopes).mean(axis=0).max(axis=0)
    typical = 1 / np.maximum(strengths, 1e-3 * strengths.max() or 1)
    value, gradient = goal.smooth(start, typical)
    scale = np.abs(gradient * typical).max() or abs(value) or 1
    quantile = _SmoothQuantile(excess, reliability)

    def objective(x: Array) -> tuple[float, Array]:
        value, gradient = goal.smooth(x * typical, typical)
        return value / scale, gradient * typical / scale

    constraint = {
        "type": "ineq",
        "fun": lambda x: -quantile(x * typical)[0],
        "jac": lambda x: -quantile(x * typical)[1] * typical,
    }
    x = optimize.minimize(
        objective,
        start / typical,
        method="SLSQP",
        jac=True,
        bounds=optimize.Bounds(*np.divide(goal.bounds, typical)),
        constraints=constraint,
        options={"maxiter": MOST_SMOOTH_STEPS, "ftol": 1e-5},
    ).x
    return np.clip(x * typical, *goal.bounds) if np.isfinite(x).all() else start


class _SmoothQuantile:
    """Of the samples' worst excesses, each blurred by a logistic law; and its gradient."""

    def __init__(self, excess: Excess, share: float) -> None:
        self._excess, self._share = excess, share
        self._width = BANDWIDTH * (len(excess) * min(share, 1 - share)) ** -0.2
        self._last: tuple[bytes, tuple[float, Array]] | None = None

    def __call__(self, rates: Array) -> tuple[float, Array]:
        if self._last is None or self._last[0] != rates.tobytes():
            self._last = rates.tobytes(), self._at(rates)
        return self._last[1]

    def _at(self, rates: Array) -> tuple[float, Array]:
        excess = self._excess(rates)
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


def _by_exchanges(goal: Goal, excess: Excess, may_fail: int, rates: Array) -> Optimum | None:
    """Keeps the safest samples exactly, and chooses them again, until that gains nothing.

    A sample that presses on the optimum would fail had it been left out. So it counts as failing,
    which makes the share of failures a fair estimate for samples that were not seen.
    """
    discarded, last = max(may_fail - 1, 0), math.inf
    for _ in range(MOST_EXCHANGES):
        order = np.argsort(excess(rates).max(axis=1), stable=True)
        if not (found := _keeping(goal, excess, order[: len(order) - discarded], rates)):
            return None
        rates, failing = found.rates, excess.broken(found.rates) | found.pressing
        if (extra := min(int(failing.any(axis=1).sum()) - may_fail, discarded)) > 0:
            discarded, last = discarded - extra, math.inf
        elif found.value >= last - 1e-9 * abs(last) or not discarded:
            break
        else:
            last = found.value
    return found


def _keeping(goal: Goal, excess: Excess, kept: Integers, rates: Array) -> Optimum | None:
    """Few of the rows matter, so they are added as they are found broken."""
    rows, allowed = np.zeros((2, *excess.offsets.shape), dtype=bool)
    allowed[kept] = True
    due, count = allowed, min(len(rates) + 1, len(kept))
    while due.any():
        worst = np.argpartition(np.where(due, -excess(rates), np.inf), count - 1, axis=0)[:count]
        rows[worst, np.arange(rows.shape[1])] |= np.take_along_axis(due, worst, axis=0)
        if not (found := goal.least(excess.slopes[rows], -excess.offsets[rows], rates)):
            return None
        rates, due = found.rates, allowed & ~rows & excess.broken(found.rates)
    assert found
    rows[rows] = found.pressing
    return replace(found, pressing=rows)
