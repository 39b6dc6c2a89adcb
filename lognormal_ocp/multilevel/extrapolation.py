"""What the meshes past the finest would add, judged by the corrections d_1 .. d_L so far.

If each correction is q times the one before, the rest of them sum to d_L q / (1 - q). A steady
ratio q lets that be added, and its drift tells the error. Otherwise it only serves as a bound.
Arrays have a row for each correction, and a column for each channel.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from lognormal_ocp.integrand import Array, Flags, ratio

SLOWEST, LARGEST = 0.85, 0.9
"""Corrections that fall by less than the first are not seen to converge. Sums take the second."""
UNOBSERVED = 0.6
"""The ratio after a single correction: a little worse than the first order."""
SAFETY = 2.0
WHOLE_ORDERS = 0.5 ** np.arange(2.0, 5)
"""The ratios of the orders 2 to 4. Near the order 1 lie those of too many singularities."""
LEAST_DOUBT = 0.02
"""An observed ratio is known to this share at best, until it has twice moved by far less."""
DRIFTS_AHEAD = 4
"""A ratio that hardly moves may be at a turning point, and go on to move so many times as far."""
FASTER_BY = 0.8
"""An observed ratio may be this share of the one that the elements' order gives, and no less."""
FIRST_READINGS = 0.15
"""The first levels read a point at a low degree, which moves their ratio by up to this share."""
NOTICEABLE = 1e-6
"""A quantity depends on the points if their reading makes this share of its correction."""
RESOLVED = 3
"""A correction has a ratio once it is so many times its error."""


@dataclass(frozen=True)
class InterpolationPart:
    """What of each correction comes from reading points between the nodes, and has no order."""

    means: Array
    errors: Array
    regular_shares: Array
    """The root mean square of the correction without this part, over that with it."""

    def as_errors(self, factor: Array) -> "InterpolationPart":
        """For a statistic that a shift of the value moves by about this `factor` times as much."""
        errors = (np.abs(self.means) + self.errors) * factor
        return InterpolationPart(np.zeros_like(errors), errors, self.regular_shares)

    def __getitem__(self, index: slice | tuple[slice, list[int]]) -> "InterpolationPart":
        return InterpolationPart(self.means[index], self.errors[index], self.regular_shares[index])


@dataclass(frozen=True)
class Corrections:
    means: Array
    """Of a field, their norms."""
    errors: Array
    sizes: Array
    """Root mean squares, which few nodes tell well and no cancellation hides."""
    is_signed: Flags
    """For each channel, whether it is a number. A norm cannot be extrapolated."""
    interpolation: InterpolationPart

    def past_level_0(self) -> "Corrections":
        means, errors, sizes = self.means[1:], self.errors[1:], self.sizes[1:]
        return Corrections(means, errors, sizes, self.is_signed, self.interpolation[1:])

    def regular(self) -> "Corrections":
        """With the interpolation part taken out of the means and the sizes."""
        part = self.interpolation
        return replace(self, means=self.means - part.means, sizes=self.sizes * part.regular_shares)


@dataclass(frozen=True)
class Tail:
    """For each channel."""

    value: Array
    error: Array
    ratio: Array
    weights: Array
    """How much each correction's quadrature error counts, with what it does to the tail."""
    next_share: Array
    """The share of the error that one more level is expected to leave."""
    converges: Flags


def tail(found: Corrections, degree: int, rounding: Array, is_premature: Flags) -> Tail:
    """For elements of this `degree`. Corrections within the `rounding` have ended.

    Where a verdict `is_premature`, the corrections are taken to fall as slowly as any can.
    """
    regular = found.regular()
    best = _bounded(regular, 0.5 ** (degree + 1), rounding, is_premature)
    if len(found.means) >= 3:
        other = _extrapolated(regular, degree)
        is_better = other.converges & best.converges & (_total(other, found) < _total(best, found))
        chosen = {
            each.name: np.where(is_better, getattr(other, each.name), getattr(best, each.name))
            for each in fields(Tail)
        }
        best = Tail(**chosen)
    # The finest level interpolates far better than the one before, whose error this part shows.
    return replace(best, error=best.error + np.abs(found.interpolation.means[-1]))


def _total(candidate: Tail, found: Corrections) -> Array:
    return np.asarray(candidate.error + np.linalg.norm(candidate.weights * found.errors, axis=0))


def _sum_after(q: Array) -> Array:
    """q + q^2 + ..."""
    q = np.minimum(q, LARGEST)
    return np.asarray(q / (1 - q))


def _bounded(found: Corrections, fastest: float, rounding: Array, is_premature: Flags) -> Tail:
    count, has_ended = len(found.means), (found.sizes[-2:] <= rounding).all(axis=0)
    q = _observed_ratio(found) if count > 1 else np.full(len(rounding), UNOBSERVED)
    q = np.where(has_ended, UNOBSERVED, np.maximum(q, fastest))
    q = np.where(is_premature, np.maximum(q, LARGEST), q)
    # The last one may be small by chance, as where the sign changes. Those before it tell.
    sure = np.maximum(np.abs(found.means) - found.errors, 0)[-3:]
    carried = sure * np.minimum(q, LARGEST) ** np.arange(len(sure))[::-1, None]
    last = np.hypot(found.means[-1], found.errors[-1] / 2)  # noise may hide it, too
    size, reach = np.maximum(last, carried.max(axis=0)), SAFETY * _sum_after(q)
    weights = np.ones_like(found.means)
    weights[-1] += reach
    converges = (q < SLOWEST) & (count > 1)
    error = reach * size + weights[-1] * found.interpolation.errors[-1]
    return Tail(np.zeros_like(q), error, q, weights, np.minimum(q, LARGEST), converges)


def _observed_ratio(found: Corrections) -> Array:
    """That of the sizes; or of the means, as far as these surely fall more slowly."""
    steps = min(2, len(found.sizes) - 1)
    of_sizes = _quotient(found.sizes[-1], found.sizes[-1 - steps]) ** (1 / steps)
    means, errors = found.means[-3:], found.errors[-3:]
    low, high = np.maximum(np.abs(means) - errors, 0), np.abs(means) + errors
    of_means = _quotient(low[-1], high[-2])
    if len(means) > 2:  # a ratio that has risen may do so again
        of_means += np.maximum(of_means - _quotient(high[-2], low[-3]), 0)
    return np.maximum(of_sizes, np.where(np.ptp(np.sign(means), axis=0) == 0, of_means, 0))


def _quotient(top: Array, bottom: Array) -> Array:
    """Of sizes. Something over nothing is large."""
    return np.where(bottom > 0, ratio(top, bottom), 1e3 * (top > 0))


def _extrapolated(found: Corrections, degree: int) -> Tail:
    means, last = found.means, found.means[-1]
    ratios = ratio(means[1:] * np.sign(means[:-1]), np.abs(means[:-1]))
    is_steady = found.is_signed & ((ratios[-2:] > 0) & (ratios[-2:] < SLOWEST)).all(axis=0)
    erratic = found.interpolation.errors
    is_steady &= (np.abs(means) > RESOLVED * (found.errors + erratic))[-3:].all(axis=0)
    ratios, shares = np.where(is_steady, ratios, 0), ratio(found.errors, np.abs(means))
    noise = ratios * np.hypot(shares[1:], shares[:-1]) / 2
    is_interpolated = np.abs(found.interpolation.means[-3]) > NOTICEABLE * np.abs(means[-3])
    q, doubt, has_order = _next_ratio(ratios, noise, degree, is_interpolated)
    is_steady &= has_order
    error = np.abs(last) * (_sum_after(q + doubt) - _sum_after(q))
    weights = np.ones_like(means)
    weights[-1] = (1 - q) ** -2  # the derivative of d_L + d_L^2 / (d_(L-1) - d_L)
    weights[-2] = np.maximum(_sum_after(q) ** 2 - 1, 1)
    error += weights[-1] * erratic[-1] + _sum_after(q) ** 2 * erratic[-2]
    return Tail(last * _sum_after(q), error, q, weights, q**2, is_steady & (q + doubt < LARGEST))


def _next_ratio(
    ratios: Array, noise: Array, degree: int, is_interpolated: Flags
) -> tuple[Array, Array, Flags]:
    """With how far it may be off, and whether it can be trusted at all.

    Two ratios suffice if they close in on an order that theory expects. Any other order needs
    three, as two often agree by chance. Their `noise` is no drift. It counts through the weights,
    so that more nodes can lower it.
    """
    before, latest, steps = ratios[-2], ratios[-1], np.diff(ratios, axis=0)
    drifts = np.sqrt(np.maximum(steps**2 - noise[1:] ** 2 - noise[:-1] ** 2, 0))
    # A drift may vanish by chance, where it turns.
    drift = np.maximum(drifts[-1], drifts[-2] / 4 if len(drifts) > 1 else 0)
    whole = WHOLE_ORDERS[np.abs(latest - WHOLE_ORDERS[:, None]).argmin(axis=0)]
    gap = np.abs(latest - whole)
    # The next order shrinks the gap two or four times. Other ratios only pass by.
    shrinks = ratio((before - whole) * np.sign(latest - whole), gap)
    is_expected = (whole <= 0.5 ** (degree + 1)) & (whole >= 0.25**degree)
    closes_in = is_expected & (shrinks > 1.8) & (shrinks < 6)
    closes_in |= gap + abs(steps[-1]) < LEAST_DOUBT * whole
    is_near = (gap < LEAST_DOUBT * whole) & (abs(before - whole) < FIRST_READINGS * whole)
    closes_in |= is_expected & is_near & is_interpolated
    least = np.minimum(LEAST_DOUBT * latest, DRIFTS_AHEAD * np.abs(steps[-2:]).max(axis=0))
    doubt = np.where(closes_in, np.maximum(gap, drift / 3), SAFETY * drift + least)
    # A faster fall than the elements' order allows is that of two terms which cancel for a while.
    is_observed = (len(ratios) > 2) & (latest > FASTER_BY * 0.25**degree)
    return np.where(closes_in, whole, latest), doubt, closes_in | is_observed
