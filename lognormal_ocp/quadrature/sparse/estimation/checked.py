"""The errors of a sparse grid, for each channel: the forecast, held against what was seen.

The witnesses show what the grid has overlooked. The drift of the moments over the latest batches
shows where they converge less regularly than forecast, as they do at a kink.
"""

from collections import deque
from functools import cached_property

import numpy as np

from lognormal_ocp.integrand import ROUNDING, Array, ratio
from lognormal_ocp.quadrature.sparse.estimation.profits import STD_WEIGHT
from lognormal_ocp.quadrature.sparse.estimation.remainder import ErrorForecast
from lognormal_ocp.quadrature.sparse.surpluses import Surpluses

DOUBT, DOUBT_OF_ONE = 3.0, 10.0
"""A forecast L2 error explains a miss of so many times itself: on average, and at one node."""
VARIANCE_SAFETY = 3.0
"""Much of a heavy tail's variance lies in high degrees, far behind the margin."""
CHAOS_SAFETY = 2.0
"""Likewise, much of the L2 error lies in tails that a few witnesses seldom reach."""
POOR_FIT = 1 / 3
"""A chaos that misses by this share of the spread has met a jump, or a far tail."""
LATEST = 0.7
"""The drift is taken since the run had this share of its solves."""


class Trail:
    """The mean and the standard deviation after the latest batches."""

    def __init__(self, surpluses: Surpluses) -> None:
        self._surpluses = surpluses
        self._marks: deque[tuple[int, Array, Array]] = deque()

    def mark(self) -> None:
        now, marks = self._surpluses, self._marks
        if not marks or now.solves > 1.03 * marks[-1][0]:  # tiny batches would pile up
            marks.append((now.solves, now.moments[0], now.std))
        while marks[0][0] < LATEST * now.solves:
            marks.popleft()

    def drifts(self) -> tuple[Array, Array]:
        now = self._surpluses
        _, means, stds = map(np.array, zip(*self._marks, strict=True))
        return now.layout.norms(means - now.moments[0]).max(0), np.abs(stds - now.std).max(0)


class Checked:
    def __init__(self, remainder: ErrorForecast, trail: Trail) -> None:
        self.forecast, self._surpluses = remainder, remainder.profits.surpluses
        self._mean_drift, self._std_drift = trail.drifts()
        surpluses, weights = self._surpluses, self._surpluses.witnesses.weights
        signed = surpluses.witnesses.misses(surpluses.coefficients)
        # Weights are 1 on average. A few nodes that all lie in the tails must not stand for all y.
        shares = weights / max(weights.sum(), surpluses.witnesses.random / 2, 1e-300)
        misses = surpluses.layout.norms(signed)
        self._fixed_miss = misses[weights == 0].max(axis=0, initial=0)
        self.miss: Array = np.sqrt(shares @ misses**2)
        """The L2 error of the chaos, as the random witnesses measure it."""
        # The mean of the misses is the error of the mean, here with two of its standard errors.
        self._bias = surpluses.layout.norms(shares @ signed) + 2 * np.sqrt(shares**2 @ misses**2)
        self._poorness = np.minimum(ratio(self.miss, POOR_FIT * surpluses.std), 1) ** 3

    @cached_property
    def unexplained(self) -> Array:
        """The part of the miss that is too large for the forecast to be right."""
        surpluses, expected = self._surpluses, self.forecast.of_chaos
        doubt = DOUBT * (1 - self._poorness / 2)  # a poor fit earns half the trust
        explained = np.maximum(doubt * expected, ROUNDING * surpluses.traits.noise * surpluses.size)
        excess = np.sqrt(np.maximum(self.miss**2 - explained**2, 0))
        blatant = self._fixed_miss > np.maximum(DOUBT_OF_ONE * expected, explained)
        return np.asarray(np.maximum(excess, self._fixed_miss * blatant))

    @property
    def of_mean(self) -> Array:
        # A smooth function's miss averages out. That of a poor fit may not.
        seen = np.maximum(self._mean_drift, self._poorness * self._bias)
        return np.asarray(np.maximum(self.forecast.of_mean, seen) + self.unexplained)

    @property
    def of_chaos(self) -> Array:
        """In L2."""
        return np.maximum(self.forecast.of_chaos, self.miss)

    @property
    def of_std(self) -> Array:
        std, variance = self._surpluses.std, np.maximum(self.forecast.of_variance, self.of_chaos**2)
        # To first order, which overstates an error that is as large as the value.
        linear = np.minimum(VARIANCE_SAFETY * ratio(variance, 2 * std), VARIANCE_SAFETY * std)
        floor = CHAOS_SAFETY * self.unexplained + self._surpluses.rounding
        return np.asarray(np.maximum(linear, self._std_drift) + floor)

    @property
    def of_goal(self) -> Array:
        """What `tolerance` bounds: the error of mean and spread together, or of the chaos."""
        if not self.forecast.profits.for_moments:
            return np.maximum(CHAOS_SAFETY * self.of_chaos, self.of_mean)
        seen = STD_WEIGHT * ratio(self.miss**2, self._surpluses.std)
        return np.asarray(self.of_mean + np.maximum(self.forecast.of_spread, seen))
