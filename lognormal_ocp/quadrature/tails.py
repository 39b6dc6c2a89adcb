"""Probabilities and quantiles, with their errors: of a chaos, and of a sample.

An event is a jump in y, which no polynomial fits. So a sparse rule integrates the smooth quantity,
and its chaos is then sampled at no further solves.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from lognormal_ocp.integrand import Array, Event, Flags, Layout, Traits, ratio
from lognormal_ocp.quadrature.chaos import BASIS_ENTRIES, Chaos
from lognormal_ocp.quadrature.sampling import CONFIDENCE, SCRAMBLES, ScrambledSobol

FEWEST_SAMPLES, MOST_SAMPLES, WORK = 2**10, 2**18, 2**27
"""Of a chaos. The work is in values of its basis, and takes about a second."""
NEGLIGIBLE = 2e-4
"""A chaos may lose terms with this share of its spread, as its samples could not show them."""
BAND = 0.1
"""The density at a level is counted within so many standard deviations of it."""
PEAK = 0.4
"""The standard normal density's."""
BLUR, KERNEL_BIAS = 0.3, 0.05
"""A kernel's width in normal scores, and the share of a shift that it may miss."""


@dataclass(frozen=True)
class Probability:
    mean: Array
    scatter: float
    """The error that is due to the samples, as a norm."""
    sensitivity: float
    """The error for each unit of the chaos's L2 error."""
    doubt: float
    """That L2 error."""
    most: float = np.inf
    """The error of the worst guess."""

    @property
    def error(self) -> float:
        return min(self.scatter + self.sensitivity * self.doubt, self.most)


def probability(
    chaos: Chaos, event: Event, doubt: float, norm: Callable[[Array], float]
) -> Probability:
    """Takes samples until they add less to the error than the chaos's L2 error, its `doubt`."""
    mean, std = np.ravel(chaos.mean), np.sqrt(np.ravel(chaos.variance))
    varies = std > 1e-12 * np.abs(mean)
    certain = event(mean)
    found = Probability(certain, 0.0, 0.0, doubt)
    if not varies.any():
        return found
    short, lost = _shortened(chaos, doubt)
    hits, near, count = np.zeros((SCRAMBLES, len(mean))), np.zeros(len(mean)), 0
    for values in _samples(short):
        hits += event(values).sum(axis=1)
        near += (np.abs(values - event.level) < BAND * std).sum(axis=(0, 1))
        count += SCRAMBLES * values.shape[1]
        if count >= FEWEST_SAMPLES and count.bit_count() == 1:
            shares = np.where(varies, hits * SCRAMBLES / count, certain)
            density = varies * (near + 1) / (2 * BAND * count)
            sensitivity = norm(density * _tail_factor(density)) / norm(std)
            scatter = norm(_interval(shares) + varies / count)
            worst = norm(varies * (0.5 + np.abs(shares.mean(axis=0) - 0.5)))
            found = Probability(shares.mean(axis=0), scatter, sensitivity, doubt + lost, worst)
            if scatter < sensitivity * found.doubt / 2:
                break
    return found


def chaos_quantiles(chaos: Chaos, levels: Array, doubt: float) -> tuple[Array, Array]:
    """With their errors."""
    if not chaos.variance:
        return np.full(len(levels), chaos.mean), np.full(len(levels), doubt)
    short, lost = _shortened(chaos, doubt)
    values = np.concatenate(list(_samples(short)), axis=1)[..., 0]
    scatter = _interval(np.quantile(values, levels, axis=1).T)
    # Even points can put just as many past a quantile in every sequence.
    step = np.ptp(np.quantile(values, np.clip(levels + np.c_[[-2, 2]] / values.size, 0, 1)), axis=0)
    density = PEAK * np.exp(-(special.ndtri(levels) ** 2) / 2)
    return np.quantile(values, levels), scatter + step + 2 * _tail_factor(density) * (doubt + lost)


def sample_quantiles(values: Array, weights: Array, levels: Array) -> tuple[Array, Array]:
    """With their errors, by the ranks that would bracket them in independent samples."""
    order = np.argsort(values)
    shares = weights[order] / weights.sum()
    middles = np.cumsum(shares) - shares / 2
    reach = special.ndtri((1 + CONFIDENCE) / 2) * np.sqrt(levels * (1 - levels) * (shares @ shares))
    low, found, high = (np.interp(levels + n * reach, middles, values[order]) for n in (-1, 0, 1))
    return found, np.maximum(high - found, found - low)


def quantile_shifts(new: Array, old: Array, levels: Array) -> tuple[Array, Array]:
    """By how much the quantiles differ between two values at the same samples; with the errors.

    The samples are those of `ScrambledSobol`, and the error is a jackknife's over its sequences.
    """

    def shifts(kept: Flags) -> Array:
        # Harrell and Davis' weights are smooth in the ranks, as a jackknife needs.
        count = np.count_nonzero(kept)
        a, b = (count + 1) * levels[:, None], (count + 1) * (1 - levels[:, None])
        weights = np.diff(special.betainc(a, b, np.linspace(0, 1, count + 1)), axis=1)
        return np.asarray(weights @ (np.sort(new[kept]) - np.sort(old[kept])))

    sequence = np.arange(len(new)) // ScrambledSobol.mirrors % SCRAMBLES
    found = shifts(sequence >= 0)
    scatter = (SCRAMBLES - 1) * _interval(
        np.array([shifts(sequence != n) for n in range(SCRAMBLES)])
    )
    # Few samples may not reach the tail at all.
    out_of_reach = np.minimum(1 / (len(new) * np.minimum(levels, 1 - levels)), 1)
    return found, scatter + out_of_reach * np.abs(found)


def bandwidth(values: Array, event: Event) -> float:
    """A distance from the event's level within which the density of these samples is smooth."""
    below, least = np.mean(values < event.level), 4 / len(values)
    score = special.ndtri(np.clip(below, least, 1 - least))
    return float(np.ptp(np.quantile(values, special.ndtr([score - BLUR, score + BLUR]))) / 2)


def probability_shift(
    new: Array, old: Array, event: Event, width: float
) -> tuple[float, float, int]:
    """By how much an event's probability differs between two values at the same samples.

    Few samples cross the level between two fine meshes, but all near it tell how they move. So the
    step is rounded off, by a kernel of fourth order. Also gives the error, and those near samples.
    """
    distances = (np.array([new, old]) - event.level) / width * (1 if event.side == "above" else -1)
    steps = special.ndtr(distances) + distances * PEAK * np.exp(-(distances**2) / 2) / 2
    by_sequence = (
        (steps[0] - steps[1]).reshape(-1, SCRAMBLES, ScrambledSobol.mirrors).mean(axis=(0, 2))
    )
    shift, near = float(by_sequence.mean()), np.count_nonzero(np.abs(distances[0]) < 1)
    return shift, float(np.hypot(_interval(by_sequence), KERNEL_BIAS * shift)), int(near)


def _tail_factor(density: Array) -> Array:
    """An L2 error may lie all in a tail, where few y count. The `density` is per deviation."""
    return np.sqrt(np.maximum(ratio(PEAK, density), 1))


def _interval(by_sequence: Array) -> Array:
    quantile = special.stdtrit(SCRAMBLES - 1, (1 + CONFIDENCE) / 2)
    return np.asarray(quantile * by_sequence.std(axis=0, ddof=1) / SCRAMBLES**0.5)


def _shortened(chaos: Chaos, doubt: float) -> tuple[Chaos, float]:
    """Without the terms and the parameters that hardly matter; and the norm of those terms."""
    varying = np.flatnonzero(np.diff(chaos.degrees.indptr))
    order = varying[np.argsort(chaos.norms[varying], stable=True)]
    tails = np.sqrt(np.cumsum(chaos.norms[order] ** 2))
    count = int(np.searchsorted(tails[:-1], max(doubt / 4, NEGLIGIBLE * tails[-1])))
    kept = np.setdiff1d(np.arange(len(chaos)), order[:count])
    degrees = chaos.degrees[kept]
    short = Chaos(degrees[:, np.unique(degrees.indices)], chaos.coefficients[kept])
    # Many small terms hardly shift a distribution, but a few may.
    return short, float(2 * tails[count - 1] / count**0.5) if count else 0.0


def _samples(chaos: Chaos) -> Iterator[Array]:
    """Blocks of the shape (sequences, points, entries), as many as the work allows."""
    size, dim = chaos.coefficients[0].size, chaos.degrees.shape[1]
    work = len(chaos) * (1 + size / 50) + 8 * size + 8 * dim
    total = 2 ** int(np.log2(np.clip(WORK / work, FEWEST_SAMPLES, MOST_SAMPLES)))
    largest = 2 ** int(np.log2(max(BASIS_ENTRIES / max(size, dim), 2 * SCRAMBLES)))
    sampler, drawn = ScrambledSobol(Traits(dim, Layout([])), seed=0), 0
    while drawn < total:
        points = sampler.draw(min(max(drawn, FEWEST_SAMPLES), largest))
        drawn += len(points)
        values = np.reshape(chaos(points), (-1, SCRAMBLES, sampler.mirrors, size))
        yield values.swapaxes(0, 1).reshape(SCRAMBLES, -1, size)
