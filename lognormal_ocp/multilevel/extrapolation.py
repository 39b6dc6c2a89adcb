"""Estimates the *tail* of a telescoping sum: what all meshes past the finest one would add.

Let d_1, ..., d_L be the corrections E[Q_l - Q_(l-1)] so far. If each is q times the one before,

    tail = d_L (q + q^2 + ...) = d_L q / (1 - q).

With the observed q = d_L / d_(L-1) this is Aitken's delta-squared process (1926). With q = 2^-p for
a known order p it is Richardson's extrapolation (1911). There are two estimates, and the one with
the smaller total error counts:

- If the ratio is steady, the tail is added, and the drift of the ratio gives its error.
- In any case nothing need be added. A multiple of that sum then serves as a bound on the error.

The tests of a steady ratio and all constants are our own heuristics; docs/multilevel.md says how
they were chosen. `telescoping_sum.py` calls `estimate_tail`. Arrays have a row for each correction,
and a column for each *channel*: each number among the quantities, and each field as a whole. With
elements of degree k, an order p from k + 1 to 2k is expected, so q from 2^-(k+1) down to 4^-k.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lognormal_ocp.integrand import Array, Flags, ratio

MESHES_FOR_AN_ORDER = 3
"""This many meshes give two corrections, and so the first ratio."""
MAX_CONVERGING_RATIO = 0.85
"""Corrections with this ratio or a larger one do not count as converging."""
MAX_SUMMED_RATIO = 0.9
"""A geometric series takes at most this ratio, so that its sum stays finite."""
DEFAULT_RATIO = 0.6
"""The ratio where none can be observed. It is a little worse than that of the first order."""
TAIL_SAFETY_FACTOR = 2.0
"""A bound is this many times the geometric sum, and a ratio may be off by this many drifts."""
INTEGER_ORDER_RATIOS = 0.5 ** np.arange(2.0, 5)
"""The ratios of the orders 2 to 4. Order 1 is left out, as many singularities come close to it."""
RATIO_UNCERTAINTY = 0.02
"""An observed ratio is known to this share at best, until it has twice moved by far less."""
MAX_FUTURE_DRIFTS = 4
"""A ratio that hardly moves may be at a turning point, and go on to move this many times as far."""
MIN_SHARE_OF_BEST_RATIO = 0.8
"""An observed ratio is trusted down to this share of the best that the elements' degree allows."""
EARLY_RATIO_DEVIATION = 0.15
"""The first levels interpolate at a low degree, which moves a point's ratio by up to this share."""
MIN_INTERPOLATION_SHARE = 1e-6
"""A quantity depends on interpolated points if they cause this share of its correction."""
MIN_SIGNAL_TO_NOISE = 3
"""A correction enters an extrapolation only if it is this many times its own error."""


@dataclass(frozen=True)
class InterpolationPart:
    """The part of each correction that comes from interpolating at points between mesh nodes.

    It follows no order, so it is kept out of the extrapolation. `interpolation.py` estimates it.
    """

    means: Array
    errors: Array
    """The errors of these means, plus whatever else in a correction follows no order."""
    regular_shares: Array
    """The root mean square of the correction without this part, divided by that with it."""

    def as_errors(self, factor: Array) -> "InterpolationPart":
        """Returns it as a mere error, of a statistic that moves `factor` times as far as Q does."""
        errors = (np.abs(self.means) + self.errors) * factor
        return InterpolationPart(np.zeros_like(errors), errors, self.regular_shares)

    def __getitem__(self, index: slice | tuple[slice, list[int]]) -> "InterpolationPart":
        return InterpolationPart(self.means[index], self.errors[index], self.regular_shares[index])


@dataclass(frozen=True)
class Corrections:
    """The corrections of one statistic, with a row for each level and a column for each channel."""

    means: Array
    """The corrections themselves, or their norms for a field."""
    errors: Array
    """Their quadrature errors."""
    sizes: Array
    """The root mean squares of Q_l - Q_(l-1). Few nodes give them, and nothing cancels in them."""
    is_signed: Flags
    """For each channel, whether it is a number. The norm of a field cannot be extrapolated."""
    interpolation: InterpolationPart

    def past_level_0(self) -> "Corrections":
        """Returns them without the first row, which is the value on level 0 and no difference."""
        means, errors, sizes = self.means[1:], self.errors[1:], self.sizes[1:]
        return Corrections(means, errors, sizes, self.is_signed, self.interpolation[1:])

    def regular(self) -> "Corrections":
        """Returns them with the interpolation part taken out of the means and the sizes."""
        part = self.interpolation
        return replace(self, means=self.means - part.means, sizes=self.sizes * part.regular_shares)


class TailEstimate(NamedTuple):
    """The tail of each channel, with its error and the ratio q that it assumes.

    All arrays but the `weights` have one entry for each channel.
    """

    value: Array
    error: Array
    ratio: Array
    weights: Array
    """A row for each correction: the factor of its quadrature error, which also moves the tail."""
    next_share: Array
    """The share of the error that is expected to remain after one more level."""
    converges: Flags

    def plus_error(self, error: Array) -> "TailEstimate":
        return self._replace(error=self.error + error)

    def total_error(self, corrections: Corrections) -> Array:
        """Returns the error of the tail, plus the weighted quadrature errors of the corrections."""
        return np.asarray(self.error + np.linalg.norm(self.weights * corrections.errors, axis=0))


def estimate_tail(
    corrections: Corrections, degree: int, noise: Array, is_preasymptotic: Flags
) -> TailEstimate:
    """Returns the tail after the `corrections` d_1, ..., d_L, for elements of this `degree`.

    Corrections below the solver's `noise` count as converged. Where the meshes are known to be too
    coarse, `is_preasymptotic`, the corrections are taken to fall as slowly as a sum allows.
    """
    regular = corrections.regular()
    tail = _bounded(regular, 0.5 ** (degree + 1), noise, is_preasymptotic)
    if len(corrections.means) >= 3:  # A drift takes two ratios, and so three corrections.
        extrapolated = _extrapolated(regular, degree)
        is_better = extrapolated.total_error(corrections) < tail.total_error(corrections)
        is_better &= extrapolated.converges & tail.converges
        pairs = zip(extrapolated, tail, strict=True)
        tail = TailEstimate(*(np.where(is_better, *pair) for pair in pairs))
    # The last interpolation part is the interpolation error of the level before the finest. It is
    # a bound for the finest, which interpolates far better.
    return tail.plus_error(np.abs(corrections.interpolation.means[-1]))


def _geometric_sum(q: Array) -> Array:
    """Returns q + q^2 + ..., with q limited to `MAX_SUMMED_RATIO`."""
    q = np.minimum(q, MAX_SUMMED_RATIO)
    return np.asarray(q / (1 - q))


def _bounded(
    corrections: Corrections, min_ratio: float, noise: Array, is_preasymptotic: Flags
) -> TailEstimate:
    """Returns a tail of zero, whose error is a multiple of the geometric sum.

    The ratio q is at least `min_ratio`. The other arguments are those of `estimate_tail`.
    """
    means, errors = corrections.means, corrections.errors
    q = _observed_ratio(corrections) if len(means) > 1 else np.full(len(noise), DEFAULT_RATIO)
    is_noise = (corrections.sizes[-2:] <= noise).all(axis=0)
    q = np.where(is_noise, DEFAULT_RATIO, np.maximum(q, min_ratio))
    q = np.where(is_preasymptotic, np.maximum(q, MAX_SUMMED_RATIO), q)
    next_share = np.minimum(q, MAX_SUMMED_RATIO)
    # The last correction may be small by chance, as where the sign changes. So the two before it
    # are carried forward by q, and the sum starts from the largest.
    lower_bounds = np.maximum(np.abs(means) - errors, 0)[-3:]
    carried = lower_bounds * next_share ** np.arange(len(lower_bounds))[::-1, None]
    # Its quadrature error may hide it, too. Half of that error is about one standard error.
    last = np.hypot(means[-1], errors[-1] / 2)
    factor = TAIL_SAFETY_FACTOR * _geometric_sum(q)
    weights = np.ones_like(means)
    weights[-1] += factor
    error = factor * np.maximum(last, carried.max(axis=0))
    error += weights[-1] * corrections.interpolation.errors[-1]
    converges = (q < MAX_CONVERGING_RATIO) & (len(means) > 1)
    return TailEstimate(np.zeros_like(q), error, q, weights, next_share, converges)


def _observed_ratio(corrections: Corrections) -> Array:
    """Returns the ratio of the last sizes, or of the means if these surely fall more slowly.

    That of the sizes is a geometric mean over up to two steps. That of the means counts only if the
    last ones, up to three, have one sign.
    """
    steps = min(2, len(corrections.sizes) - 1)
    of_sizes = _quotient(corrections.sizes[-1], corrections.sizes[-1 - steps]) ** (1 / steps)
    means, errors = corrections.means[-3:], corrections.errors[-3:]
    low, high = np.maximum(np.abs(means) - errors, 0), np.abs(means) + errors
    of_means = _quotient(low[-1], high[-2])
    if len(means) > 2:  # A ratio that has risen may do so again.
        of_means += np.maximum(of_means - _quotient(high[-2], low[-3]), 0)
    return np.maximum(of_sizes, np.where(np.ptp(np.sign(means), axis=0) == 0, of_means, 0))


def _quotient(top: Array, bottom: Array) -> Array:
    """Divides numbers that are not negative. A positive one over zero gives 1000, for "huge"."""
    return np.where(bottom > 0, ratio(top, bottom), 1e3 * (top > 0))


def _extrapolated(corrections: Corrections, degree: int) -> TailEstimate:
    """Returns the tail d_L q / (1 - q). It `converges` only where the ratio q is steady.

    That needs the last three corrections to have one sign, to fall, and to exceed their errors.
    """
    means, errors, interpolation = corrections.means, corrections.errors, corrections.interpolation
    ratios = ratio(means[1:] * np.sign(means[:-1]), np.abs(means[:-1]))
    falls = ((ratios[-2:] > 0) & (ratios[-2:] < MAX_CONVERGING_RATIO)).all(axis=0)
    is_clear = (np.abs(means) > MIN_SIGNAL_TO_NOISE * (errors + interpolation.errors))[-3:]
    is_steady = corrections.is_signed & falls & is_clear.all(axis=0)
    ratios, relative_errors = np.where(is_steady, ratios, 0), ratio(errors, np.abs(means))
    # This is the standard error of each ratio, as an error is about two standard errors.
    noise = ratios * np.hypot(relative_errors[1:], relative_errors[:-1]) / 2
    is_interpolated = np.abs(interpolation.means[-3]) > MIN_INTERPOLATION_SHARE * np.abs(means[-3])
    q, uncertainty, is_trusted = _next_ratio(ratios, noise, degree, is_interpolated)
    factor = _geometric_sum(q)
    error = np.abs(means[-1]) * (_geometric_sum(q + uncertainty) - factor)
    # The weights are the derivatives of Aitken's limit, ... + d_L + d_L^2 / (d_(L-1) - d_L).
    weights = np.ones_like(means)
    weights[-1] = (1 - q) ** -2
    weights[-2] = np.maximum(factor**2 - 1, 1)
    error += weights[-1] * interpolation.errors[-1] + factor**2 * interpolation.errors[-2]
    converges = is_steady & is_trusted & (q + uncertainty < MAX_SUMMED_RATIO)
    return TailEstimate(means[-1] * factor, error, q, weights, q**2, converges)


def _next_ratio(
    ratios: Array, noise: Array, degree: int, is_interpolated: Flags
) -> tuple[Array, Array, Flags]:
    """Returns the ratio of the coming corrections, its uncertainty, and whether it can be trusted.

    Two ratios suffice if they close in on that of an integer order, which then replaces them. Any
    other order needs three, as two often agree by chance. The `noise` that quadrature errors cause
    in the ratios is no drift. It counts through the weights, so that more nodes can lower it.

    `ratios` and `noise` have a row for each d_l / d_(l-1). `is_interpolated` flags the channels
    that are read at points between mesh nodes. The bare factors below are heuristics.
    """
    before, latest, steps = ratios[-2], ratios[-1], np.diff(ratios, axis=0)
    drifts = np.sqrt(np.maximum(steps**2 - noise[1:] ** 2 - noise[:-1] ** 2, 0))
    # The last drift may vanish by chance, where the ratio turns.
    drift = np.maximum(drifts[-1], drifts[-2] / 4 if len(drifts) > 1 else 0)
    nearest = INTEGER_ORDER_RATIOS[np.abs(latest - INTEGER_ORDER_RATIOS[:, None]).argmin(axis=0)]
    gap = np.abs(latest - nearest)
    # If that is the true order, the next term of the error shrinks the gap two or four times with
    # each level. Ratios that approach it at a pace outside 1.8 to 6 are only passing by.
    shrinks = ratio((before - nearest) * np.sign(latest - nearest), gap)
    is_expected = (nearest <= 0.5 ** (degree + 1)) & (nearest >= 0.25**degree)
    closes_in = is_expected & (shrinks > 1.8) & (shrinks < 6)
    closes_in |= gap + abs(steps[-1]) < RATIO_UNCERTAINTY * nearest
    was_near = abs(before - nearest) < EARLY_RATIO_DEVIATION * nearest
    closes_in |= is_expected & is_interpolated & was_near & (gap < RATIO_UNCERTAINTY * nearest)
    margin = np.minimum(RATIO_UNCERTAINTY * latest, MAX_FUTURE_DRIFTS * abs(steps[-2:]).max(axis=0))
    from_drift = TAIL_SAFETY_FACTOR * drift + margin
    uncertainty = np.where(closes_in, np.maximum(gap, drift / 3), from_drift)
    # A faster fall than the elements' order allows is that of two terms which cancel for a while.
    is_observed = (len(ratios) > 2) & (latest > MIN_SHARE_OF_BEST_RATIO * 0.25**degree)
    return np.where(closes_in, nearest, latest), uncertainty, closes_in | is_observed
