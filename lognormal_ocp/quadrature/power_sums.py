"""The running sums from which samples give their moments, so that no sample has to be kept."""

import numpy as np

from lognormal_ocp.integrand import Array, ratio


class PowerSums:
    """Of each column's deviations from its first value, for samples dealt in turns to `groups`.

    They are in units of the largest deviation, as the fourth power of a value may overflow.
    """

    def __init__(self, width: int, groups: int) -> None:
        self.count = 0
        self.first, self.largest = np.zeros((2, width))
        self._sums = np.zeros((4, groups, width))

    def add(self, values: Array) -> None:
        """`values` has the axes: turn, group, sample within the turn, column."""
        if not self.count:
            self.first = values[0, 0, 0].copy()
        self.count += values.size // len(self.first)
        scaled = values - self.first
        largest = np.maximum(self.largest, np.abs(scaled).max(axis=(0, 1, 2)))
        shrink, self.largest = ratio(self.largest, largest), largest
        scaled /= np.where(largest > 0, largest, 1)
        power = np.ones_like(scaled)
        for exponent, sums in enumerate(self._sums, start=1):
            power *= scaled
            sums[:] = sums * shrink**exponent + power.sum(axis=(0, 2))

    @property
    def mean(self) -> Array:
        return np.asarray(self.first + self.largest * self._sums[0].sum(axis=0) / self.count)

    def central(self) -> Array:
        """Each group's means of d, d^2 and d^4, for d = (value - `mean`) / `largest`."""
        m1, m2, m3, m4 = self._sums * (self._sums.shape[1] / self.count)
        c = m1.mean(axis=0)
        fourth = m4 - 4 * c * m3 + 6 * c**2 * m2 - 4 * c**3 * m1 + c**4
        return np.array([m1 - c, np.maximum(m2 - 2 * c * m1 + c**2, 0), fourth])
