"""By how much limits are broken in each sample, as a function of the rates."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from lognormal_ocp.errors import keep
from lognormal_ocp.integrand import Array, Flags

ROUNDING = 1e-9
"""An excess of this share of its terms is none."""
STEADY = 1e-3
"""A side with less than this share of the usual spread is as good as certain."""
FAR = 1e6
"""A level this many times further off than all that the rates must change stands for no limit."""


@dataclass(frozen=True)
class Excess:
    """By how much each side of each limit is broken in each sample: offsets + slopes @ rates."""

    offsets: Array
    """Of the shape (samples, sides)."""
    slopes: Array
    levels: Array
    """The size of each side's limit, by which rounding is judged."""

    def __post_init__(self) -> None:
        # Every product flattens the slopes, which would copy them in any other layout.
        keep(self, slopes=np.ascontiguousarray(self.slopes))

    def __len__(self) -> int:
        return len(self.offsets)

    def __call__(self, rates: Array) -> Array:
        change = self.slopes.reshape(-1, len(rates)) @ rates
        excess: Array = self.offsets + change.reshape(self.offsets.shape)
        return excess

    def of(self, sides: Flags) -> "Excess":
        return Excess(self.offsets[:, sides], self.slopes[:, sides], self.levels[sides])

    def rounding(self, rates: Array) -> Array:
        changes = np.abs(self.slopes).reshape(-1, len(rates)) @ np.abs(rates)
        terms = self.levels + np.abs(self.offsets) + changes.reshape(self.offsets.shape)
        return np.asarray(ROUNDING * terms)

    def broken(self, rates: Array) -> Flags:
        return self(rates) > self.rounding(rates)

    def scaled(self, rates: Array, share: float) -> tuple["Excess", Flags]:
        """In each side's spread around its quantile of this `share`, which no far tail distorts.

        Also tells which sides vary under these rates. The others say nothing of a sample's safety.
        """
        around = special.ndtr(special.ndtri(min(share, 1 - 1 / len(self))) + np.array([-0.5, 0.5]))
        spreads = np.ptp(np.quantile(excess := self(rates), around, axis=0), axis=0)
        changes = np.abs(self.slopes).max(axis=0) @ np.abs(rates)
        sizes = np.abs(self.offsets).max(axis=0) + changes
        varies = spreads > ROUNDING * (sizes + self.levels)
        # Where nothing varies, the size of the terms serves.
        unit = spreads * varies if varies.any() else sizes
        # A level such as 1e30 must not set the scale, or the others would count as kept.
        reach = max(excess.max(), changes.max(), (spreads * varies).max())
        usual = unit[(unit > 0) & (unit <= (FAR * reach or np.inf))]
        least = STEADY * np.median(usual) if usual.size else 1
        varies &= spreads > least
        unit = np.maximum(np.maximum(unit, least), 1e-6 * sizes)
        return Excess(self.offsets / unit, self.slopes / unit[:, None], self.levels / unit), varies
