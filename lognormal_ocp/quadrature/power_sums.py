"""Running sums of powers, from which `sampling.py` takes moments without keeping any sample."""

import numpy as np

from lognormal_ocp.integrand import Array, ratio


class PowerSums:
    """The sums of the first four powers of each column's deviations from its first value.

    Each independent sequence of samples has sums of its own. Deviations are measured in units of
    the largest one so far, because their fourth power might otherwise overflow.

    Attributes:
        count: The number of samples so far, in all sequences together.
        first: Each column's value in the first sample.
        largest: Each column's largest absolute deviation from `first`.
    """

    def __init__(self, columns: int, sequences: int) -> None:
        self.count = 0
        self.first, self.largest = np.zeros((2, columns))
        self._sums = np.zeros((4, sequences, columns))
        """The sums of ((value - `first`) / `largest`)^p, for the powers p = 1 to 4."""

    def add(self, values: Array) -> None:
        """Adds `values` of the shape (cycles, sequences, samples, columns).

        In one *cycle*, each sequence gives the same number of samples.
        """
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
        """Each column's mean over all samples."""
        return np.asarray(self.first + self.largest * self._sums[0].sum(axis=0) / self.count)

    def central_moments(self) -> Array:
        """Returns each sequence's means of d, d^2 and d^4, for d = (value - `mean`) / `largest`.

        The shape is (3, sequences, columns).
        """
        # These are moments about `first`, and the binomial formula moves them to the mean c.
        m1, m2, m3, m4 = self._sums * (self._sums.shape[1] / self.count)
        c = m1.mean(axis=0)
        fourth = m4 - 4 * c * m3 + 6 * c**2 * m2 - 4 * c**3 * m1 + c**4
        return np.array([m1 - c, np.maximum(m2 - 2 * c * m1 + c**2, 0), fourth])
