"""Probabilities of events and quantiles, with their errors, from a chaos or from samples.

An *event* says that a value lies above or below a threshold, its *level*. Calling it on values
gives 1 where it happens, and 0 elsewhere. That is a jump in y, which no polynomial fits. So a
sparse rule integrates the smooth quantity, and its chaos (its Hermite expansion) is then sampled,
which costs no solves. The samples come from `SCRAMBLES` independent Sobol' sequences.

`study/` calls these functions for one mesh. The multilevel estimator also asks how a probability or
a quantile changes between two meshes. The error estimates are our own heuristics, built on 95%
confidence intervals, and so are the bare factors in them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from lognormal_ocp.integrand import Array, Event, Flags, Layout, Traits, ratio
from lognormal_ocp.quadrature.chaos import MAX_BASIS_ENTRIES, Chaos
from lognormal_ocp.quadrature.sampling import CONFIDENCE, SCRAMBLES, ScrambledSobol

MIN_CHAOS_SAMPLES = 2**10
"""The fewest samples that are taken of a chaos, however costly it is to evaluate."""
MAX_CHAOS_SAMPLES = 2**18
"""The most samples that are taken of a chaos."""
CHAOS_SAMPLING_WORK = 2**27
"""The work for sampling a chaos, counted in values of its basis. It takes about a second."""
DROPPED_STD_SHARE = 2e-4
"""A chaos may drop terms with this share of its standard deviation, which samples cannot show."""
DENSITY_HALF_WIDTH = 0.1
"""The density at a level is estimated from the samples within this many standard deviations."""
NORMAL_PEAK = 0.4
"""The peak of the standard normal density, 1 / sqrt(2 pi), rounded."""
KERNEL_WIDTH = 0.3
"""The width over which an event's jump is smoothed, in normal scores Phi^-1(probability)."""
KERNEL_BIAS = 0.05
"""The share of a change of probability that the smoothing may miss. It is added to the error."""


@dataclass(frozen=True)
class Probability:
    """The probability of an event, as estimated from a chaos, with the parts of its error."""

    mean: Array
    """The probability, for each entry of the quantity."""
    scatter: float
    """The norm of the sampling error."""
    sensitivity: float
    """The error of the probability for each unit of `chaos_error`."""
    chaos_error: float
    """The L2 error of the chaos."""
    max_error: float = np.inf
    """The largest error that is possible, since a probability lies between 0 and 1."""

    @property
    def error(self) -> float:
        return min(self.scatter + self.sensitivity * self.chaos_error, self.max_error)


def probability(
    chaos: Chaos, event: Event, chaos_error: float, norm: Callable[[Array], float]
) -> Probability:
    """Estimates an event's probability by sampling a chaos whose L2 error is `chaos_error`.

    The samples double until they add less than half as much to the error as the chaos does, or
    until `_sample_batches` ends. `norm` takes a number for each entry of the quantity, and returns
    their norm.
    """
    mean, std = np.ravel(chaos.mean), np.sqrt(np.ravel(chaos.variance))
    varies = std > 1e-12 * np.abs(mean)  # Any less is rounding error.
    estimate = Probability(event(mean), 0.0, 0.0, chaos_error)
    if not varies.any():
        return estimate
    short, dropped = _without_small_terms(chaos, chaos_error)
    hits, near_level, count = np.zeros((SCRAMBLES, len(mean))), np.zeros(len(mean)), 0
    for values in _sample_batches(short):
        hits += event(values).sum(axis=1)
        near_level += (np.abs(values - event.level) < DENSITY_HALF_WIDTH * std).sum(axis=(0, 1))
        count += SCRAMBLES * values.shape[1]
        if count >= MIN_CHAOS_SAMPLES and count.bit_count() == 1:  # The count is a power of two.
            by_sequence = np.where(varies, hits * SCRAMBLES / count, event(mean))
            chance = by_sequence.mean(axis=0)
            # An error e of the values moves the probability by about e times the density. The
            # added 1, and 1 / count below, keep the error above zero if no sample is near.
            density = varies * (near_level + 1) / (2 * DENSITY_HALF_WIDTH * count)
            sensitivity = norm(density * _tail_factor(density)) / norm(std)
            scatter = norm(_half_interval(by_sequence) + varies / count)
            max_error = norm(varies * (0.5 + np.abs(chance - 0.5)))
            estimate = Probability(chance, scatter, sensitivity, chaos_error + dropped, max_error)
            if scatter < sensitivity * estimate.chaos_error / 2:
                break
    return estimate


def chaos_quantiles(chaos: Chaos, p: Array, chaos_error: float) -> tuple[Array, Array]:
    """Returns a scalar chaos's quantiles at the probabilities `p`, and their errors.

    `chaos_error` is the L2 error of the chaos.
    """
    if not chaos.variance:
        return np.full(len(p), chaos.mean), np.full(len(p), chaos_error)
    short, dropped = _without_small_terms(chaos, chaos_error)
    values = np.concatenate(list(_sample_batches(short)), axis=1)[..., 0]
    scatter = _half_interval(np.quantile(values, p, axis=1).T)
    # The sequences can agree too well, if each puts equally many points past a quantile. So the
    # distance from two ranks below to two ranks above is added.
    step = np.ptp(np.quantile(values, np.clip(p + np.c_[[-2, 2]] / values.size, 0, 1)), axis=0)
    tail_factor = _tail_factor(NORMAL_PEAK * np.exp(-(special.ndtri(p) ** 2) / 2))
    return np.quantile(values, p), scatter + step + 2 * tail_factor * (chaos_error + dropped)


def sample_quantiles(values: Array, weights: Array, p: Array) -> tuple[Array, Array]:
    """Returns the quantiles of weighted samples at the probabilities `p`, and their errors.

    `values` and `weights` have the shape (samples,), and both results have the shape of `p`. An
    error reaches to the ranks that would bracket the quantile in 95% of independent samples.
    """
    order = np.argsort(values)
    shares = weights[order] / weights.sum()
    middles = np.cumsum(shares) - shares / 2
    width = special.ndtri((1 + CONFIDENCE) / 2) * np.sqrt(p * (1 - p) * (shares @ shares))
    low, middle, high = (np.interp(p + n * width, middles, values[order]) for n in (-1, 0, 1))
    return middle, np.maximum(high - middle, middle - low)


def quantile_shifts(new: Array, old: Array, p: Array) -> tuple[Array, Array]:
    """Returns the quantiles at `p` of `new` minus those of `old`, and the differences' errors.

    Both are values at the same samples of `ScrambledSobol`. The error comes from a jackknife over
    its sequences. That needs quantiles which are smooth in the ranks, so they are those of Harrell
    and Davis, "A new distribution-free quantile estimator" (1982).
    """

    def differences_on(kept: Flags) -> Array:
        count = np.count_nonzero(kept)
        a, b = (count + 1) * p[:, None], (count + 1) * (1 - p[:, None])
        weights = np.diff(special.betainc(a, b, np.linspace(0, 1, count + 1)), axis=1)
        return np.asarray(weights @ (np.sort(new[kept]) - np.sort(old[kept])))

    sequence = np.arange(len(new)) // ScrambledSobol.pair_size % SCRAMBLES
    shifts = differences_on(np.full(len(new), True))
    jackknife = np.array([differences_on(sequence != n) for n in range(SCRAMBLES)])
    # A small sample may not reach the tail at all, and its difference is then uncertain as a whole.
    out_of_reach = np.minimum(1 / (len(new) * np.minimum(p, 1 - p)), 1)
    return shifts, (SCRAMBLES - 1) * _half_interval(jackknife) + out_of_reach * np.abs(shifts)


def bandwidth(values: Array, event: Event) -> float:
    """Returns a distance from the event's level within which these samples' density is smooth."""
    # The level is taken to have at least four samples on each side, so that its score is finite.
    share_below, min_share = np.mean(values < event.level), 4 / len(values)
    score = special.ndtri(np.clip(share_below, min_share, 1 - min_share))
    ends = special.ndtr([score - KERNEL_WIDTH, score + KERNEL_WIDTH])
    return float(np.ptp(np.quantile(values, ends)) / 2)


def probability_shift(
    new: Array, old: Array, event: Event, width: float
) -> tuple[float, float, int]:
    """Returns an event's probability in `new` minus that in `old`, its error, and a sample count.

    Both are values at the same samples of `ScrambledSobol`, on two meshes. Few samples cross the
    event's level between two fine meshes, but all samples near the level show how the values move.
    So the jump is smoothed over `width`, by a Gaussian kernel of fourth order. The count is that of
    the `new` values within `width` of the level.
    """
    distances = (np.array([new, old]) - event.level) / width * (1 if event.side == "above" else -1)
    steps = special.ndtr(distances) + distances * NORMAL_PEAK * np.exp(-(distances**2) / 2) / 2
    by_cycle = (steps[0] - steps[1]).reshape(-1, SCRAMBLES, ScrambledSobol.pair_size)
    changes = by_cycle.mean(axis=(0, 2))  # Each Sobol' sequence gives one estimate.
    shift, near_level = float(changes.mean()), int(np.count_nonzero(np.abs(distances[0]) < 1))
    return shift, float(np.hypot(_half_interval(changes), KERNEL_BIAS * shift)), near_level


def _tail_factor(density: Array) -> Array:
    """Returns the factor by which a chaos's error near a level may exceed its L2 error.

    All of the L2 error may lie in a tail, which has little probability. `density` is the
    probability per standard deviation at the level.
    """
    return np.sqrt(np.maximum(ratio(NORMAL_PEAK, density), 1))


def _half_interval(by_sequence: Array) -> Array:
    """Returns the half-width of Student's interval for the mean of one row per Sobol' sequence."""
    student_t = special.stdtrit(SCRAMBLES - 1, (1 + CONFIDENCE) / 2)
    return np.asarray(student_t * by_sequence.std(axis=0, ddof=1) / SCRAMBLES**0.5)


def _without_small_terms(chaos: Chaos, chaos_error: float) -> tuple[Chaos, float]:
    """Returns the chaos without terms and parameters that hardly matter, and the added error.

    The smallest terms are dropped, up to a quarter of `chaos_error` or to `DROPPED_STD_SHARE`,
    whichever is more. The constant term and the largest other term always stay.
    """
    varying = np.flatnonzero(np.diff(chaos.degrees.indptr))
    order = varying[np.argsort(chaos.norms[varying], stable=True)]
    tails = np.sqrt(np.cumsum(chaos.norms[order] ** 2))
    count = int(np.searchsorted(tails[:-1], max(chaos_error / 4, DROPPED_STD_SHARE * tails[-1])))
    kept = np.setdiff1d(np.arange(len(chaos)), order[:count])
    degrees = chaos.degrees[kept]
    short = Chaos(degrees[:, np.unique(degrees.indices)], chaos.coefficients[kept])
    # Many small terms hardly shift a distribution, but a few with the same total norm may.
    return short, float(2 * tails[count - 1] / count**0.5) if count else 0.0


def _sample_batches(chaos: Chaos) -> Iterator[Array]:
    """Yields the chaos's values at Sobol' points, as many as `CHAOS_SAMPLING_WORK` pays for.

    The count is a power of two from `MIN_CHAOS_SAMPLES` to `MAX_CHAOS_SAMPLES`. Each batch has the
    shape (sequences, points, entries of the value).
    """
    size, dim = chaos.coefficients[0].size, chaos.degrees.shape[1]
    # A sample costs its basis, the product with the coefficients, its entries and its parameters.
    affordable = CHAOS_SAMPLING_WORK / (len(chaos) * (1 + size / 50) + 8 * size + 8 * dim)
    total = 2 ** int(np.log2(np.clip(affordable, MIN_CHAOS_SAMPLES, MAX_CHAOS_SAMPLES)))
    max_batch = 2 ** int(np.log2(max(MAX_BASIS_ENTRIES / max(size, dim), 2 * SCRAMBLES)))
    sampler, drawn = ScrambledSobol(Traits(dim, Layout([])), seed=0), 0
    while drawn < total:
        points = sampler.draw(min(max(drawn, MIN_CHAOS_SAMPLES), max_batch))
        drawn += len(points)
        values = np.reshape(chaos(points), (-1, SCRAMBLES, sampler.pair_size, size))
        yield values.swapaxes(0, 1).reshape(SCRAMBLES, -1, size)
