"""By how much the limits on the state are broken in each sample, as a function of the rates q.

A limit has a lower threshold, an upper one, or both, and each of these is one *inequality*. The
state is affine in the rates, and so is the *violation* of the inequality j in the sample i:

    g_ij(q) = offsets[i, j] + slopes[i, j] . q

It is u - upper or lower - u, so the inequality holds where g_ij <= 0. `limits.py` builds it, and
`chance.py` and `feasibility.py` know the limits only in this form.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from lognormal_ocp.errors import set_frozen_fields
from lognormal_ocp.integrand import Array, Flags

VIOLATION_TOLERANCE = 1e-9
"""A violation below this share of the size of its terms is rounding, and does not count."""
MIN_RELATIVE_VARIATION = 1e-3
"""An inequality that varies by less than this share of the median one counts as certain."""
MAX_THRESHOLD_DISTANCE = 1e6
"""A threshold this many times further off than all that the rates must change stands for none."""


@dataclass(frozen=True)
class Violation:
    """The function g. Its length is the number of samples."""

    offsets: Array
    """The violations with all wells off, in the shape (samples, inequalities)."""
    slopes: Array
    """Their derivatives in the rates, in the shape (samples, inequalities, wells)."""
    thresholds: Array
    """The absolute value of each inequality's threshold, by which rounding is judged."""

    def __post_init__(self) -> None:
        # Every product flattens the slopes, which would copy them in any other layout.
        set_frozen_fields(self, slopes=np.ascontiguousarray(self.slopes))

    def __len__(self) -> int:
        return len(self.offsets)

    def __call__(self, rates: Array) -> Array:
        """Returns g under these rates, in the shape (samples, inequalities)."""
        change = self.slopes.reshape(-1, len(rates)) @ rates
        return np.asarray(self.offsets + change.reshape(self.offsets.shape))

    def select(self, chosen: Flags) -> "Violation":
        """Returns the violation of the `chosen` inequalities alone."""
        return Violation(self.offsets[:, chosen], self.slopes[:, chosen], self.thresholds[chosen])

    def rounding(self, rates: Array) -> Array:
        """Returns the size below which each g_ij cannot be told from zero."""
        changes = np.abs(self.slopes).reshape(-1, len(rates)) @ np.abs(rates)
        terms = self.thresholds + np.abs(self.offsets) + changes.reshape(self.offsets.shape)
        return np.asarray(VIOLATION_TOLERANCE * terms)

    def broken(self, rates: Array) -> Flags:
        """Returns whether each inequality is broken in each sample, by more than rounding."""
        return self(rates) > self.rounding(rates)

    def standardised(self, rates: Array, share: float) -> tuple["Violation", Flags]:
        """Divides each inequality by how much it varies, so that they can be compared.

        The *variation* is the distance between two quantiles of g under these rates, around the
        quantile of this `share`. For a normal law it is the standard deviation, but a far tail does
        not distort it. This scaling is our own heuristic.

        Also returns which inequalities vary. The others cannot tell safe samples from unsafe ones.
        """
        values = self(rates)
        # The two quantiles lie half a unit of the normal score to either side of the share's.
        shares = special.ndtr(special.ndtri(min(share, 1 - 1 / len(self))) + np.array([-0.5, 0.5]))
        variation = np.ptp(np.quantile(values, shares, axis=0), axis=0)
        changes = np.abs(self.slopes).max(axis=0) @ np.abs(rates)
        sizes = np.abs(self.offsets).max(axis=0) + changes
        varies = variation > VIOLATION_TOLERANCE * (sizes + self.thresholds)
        # If nothing varies, the size of the terms is the unit.
        unit = variation * varies if varies.any() else sizes
        # A threshold such as 1e30 must not set the scale, or all the others would count as kept.
        reach = max(values.max(), changes.max(), (variation * varies).max())
        ordinary = unit[(unit > 0) & (unit <= (MAX_THRESHOLD_DISTANCE * reach or np.inf))]
        min_unit = MIN_RELATIVE_VARIATION * np.median(ordinary) if ordinary.size else 1
        # The last floor, a heuristic, keeps the scaled terms below a million.
        unit = np.maximum(np.maximum(unit, min_unit), 1e-6 * sizes)
        scaled = Violation(self.offsets / unit, self.slopes / unit[:, None], self.thresholds / unit)
        return scaled, varies & (variation > min_unit)
