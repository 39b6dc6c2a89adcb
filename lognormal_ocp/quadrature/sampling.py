"""Monte Carlo and randomised quasi-Monte Carlo, as methods for the driver (see `method.py`).

Both average independent replicates of an unbiased estimate, and take Student's 95% confidence
interval from the replicates' standard deviation. For Monte Carlo each sample is a replicate. For
quasi-Monte Carlo each of eight scrambled Sobol' sequences is one. The additions to the intervals,
for heavy tails and for jumps, are our own heuristics.
"""

import sys
import warnings
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import sparse, special

from lognormal_ocp.errors import InputError, NumericalError, check_number, normalise_count_field
from lognormal_ocp.integrand import MAX_NOISE_MULTIPLE, Array, Flags, Layout, Nodes, Traits, ratio
from lognormal_ocp.quadrature.capabilities import Capabilities, SampleDesign
from lognormal_ocp.quadrature.method import Run
from lognormal_ocp.quadrature.power_sums import PowerSums
from lognormal_ocp.reprs import Settings

SCRAMBLES = 8
"""The number of independently scrambled Sobol' sequences in quasi-Monte Carlo."""
MIN_BATCH_SAMPLES = 64
"""The size of the first batches. Later ones grow with the samples so far. A heuristic."""
MAX_BATCH_ENTRIES = 2**22
"""The most numbers in the nodes or the values of a batch that has grown, to bound their memory."""
MIN_SAMPLES_TO_STOP = 256
"""The fewest samples to stop at a tolerance with, unless the budget is less. An interval cannot
account for an event that no sample has met, and 256 meet most events of the probability 1%."""
MIN_SAMPLES_IF_PAIRS_CANCEL = 1024
"""The fewest samples to stop with where all antithetic pairs have the same mean. A heuristic."""
UNSEEN_OUTLIERS = 2
"""A heavy tail hides variance, so its error allows for this many more samples like the largest."""
UNSEEN_OUTLIERS_IF_DOMINANT = 16
"""The error allows for this many more again, times the largest sample's share of the variance."""
CONFIDENCE = 0.95
"""The confidence level of the errors that are reported."""
STOPPING_CONFIDENCE = 0.99
"""The confidence level of the interval that a tolerance bounds. It is higher than `CONFIDENCE`,
because a run tends to stop when its interval happens to be short."""


class Sampler(Run):
    """A run on nodes of equal weight, which depend on the seed and not on the sizes of the batches.

    The nodes come in *cycles*, in which each of the `sequences` gives `pair_size` nodes in turn.
    The run keeps running sums in place of the values. These measure a column's deviations in units
    of its largest one, `_sums.largest`. `traits.noise` is the relative accuracy of one value.
    """

    name: str
    """The name by which a saved result finds the sampler again."""
    best_rate: float
    """The error is expected to fall no faster than the number of samples to the minus this."""
    sequences = 1
    """The number of independent sequences of samples."""
    pair_size = 1
    """The number of consecutive samples that belong together: 2 for antithetic pairs, or 1."""
    budget = sys.maxsize
    """The most solves of the run."""
    growth = 0.05  # This matters only where memory keeps the batches small.

    def __init__(self, traits: Traits, seed: int) -> None:
        super().__init__(traits)
        self._seed, self._first_node = seed, np.empty(0)
        self._random = np.random.default_rng(seed)
        self._sums = PowerSums(traits.layout.summary_width, self.sequences)

    @abstractmethod
    def draw(self, count: int, /) -> Array:
        """Returns the next `count` nodes, rounded down to whole cycles, in the shape (n, dim)."""

    @abstractmethod
    def standard_errors(self) -> Array:
        """Returns two rows: the standard errors of the means of d and of d^2, for each column.

        Here d is the scaled deviation from the mean, as in `PowerSums.central_moments`.
        """

    @property
    def solves(self) -> int:
        return self._sums.count

    def propose(self, room: int) -> Array:
        """Returns a batch of at most `room` nodes. It grows to an eighth of the solves so far."""
        widest = max(self.traits.dim, self.traits.layout.summary_width)
        size = max(MIN_BATCH_SAMPLES, min(self.solves // 8, MAX_BATCH_ENTRIES // widest))
        # The sizes are powers of two, so that each larger power of two is the end of a batch.
        return self.draw(min(1 << (size.bit_length() - 1), room))

    def accept(self, nodes: Nodes, values: Array) -> None:
        if not self.solves:
            self._first_node = nodes[[0]].toarray()[0]
        self._sums.add(values.reshape(-1, self.sequences, self.pair_size, values.shape[1]))

    def nodes(self) -> "Samples":
        return Samples(self.name, self._seed, self.solves, self._first_node)

    def weights(self) -> Array:
        return np.full(self.solves, 1 / self.solves)

    def error(self) -> Array:
        interval = self._student_t(CONFIDENCE) * self.standard_errors()[0] * self._sums.largest
        # Antithetic pairs cancel for a linear integrand, and leave only the values' own noise.
        noise = self.traits.noise * np.abs(self._sums.mean) * (self._sums.largest > 0)
        return np.asarray(np.maximum(interval, noise))

    def std_error(self) -> Array:
        """Returns the error of the variance over 2 std, with an addition for a heavy tail."""
        variance = self._sums.central_moments()[1].mean(axis=0)
        share_of_largest = np.minimum(ratio(1.0, self.solves * variance), 1)
        unseen = (UNSEEN_OUTLIERS + UNSEEN_OUTLIERS_IF_DOMINANT * share_of_largest) / self.solves
        variance_error = self._student_t(CONFIDENCE) * self.standard_errors()[1] + unseen
        return ratio(variance_error, 2 * np.sqrt(variance)) * self._sums.largest

    def target(self, error: Array) -> tuple[Array, Array]:
        widened = error * self._student_t(STOPPING_CONFIDENCE) / self._student_t(CONFIDENCE)
        return super().target(widened)

    def confirm(self, constant: Flags) -> bool:
        is_spent = self.solves + self.sequences * self.pair_size > self.budget
        return super().confirm(constant) and (is_spent or self.solves >= self._samples_to_stop())

    def _samples_to_stop(self) -> int:
        """Returns the fewest samples with which the run may stop at its tolerance."""
        return MIN_SAMPLES_TO_STOP

    def summary_moments(self) -> Array:
        variance = self._sums.central_moments()[1].mean(axis=0) * self._sums.largest**2
        return np.array([self._sums.mean, variance * self._bessel_factor(self.solves)])

    def moments(self, values: Array) -> Array:
        shifted = values - values[0]  # A constant column then has exactly the variance zero.
        variance = shifted.var(axis=0) * self._bessel_factor(len(values))
        return np.array([values[0] + shifted.mean(axis=0), variance])

    def _bessel_factor(self, count: int) -> float:
        """Returns the factor that unbiases a variance. Only independent samples need one."""
        return count / (count - 1) if self.sequences == 1 else 1.0

    def _student_t(self, confidence: float) -> float:
        """Returns the half-width of Student's interval, in standard errors."""
        replicates = self.solves if self.sequences == 1 else self.sequences
        return float(special.stdtrit(replicates - 1, (1 + confidence) / 2))


class IndependentSampler(Sampler):
    """The run of `MonteCarlo`, on independent standard normal samples."""

    name = "monte-carlo"
    best_rate = 0.5

    def draw(self, count: int, /) -> Array:
        return self._random.standard_normal((count, self.traits.dim))

    def standard_errors(self) -> Array:
        _, second, fourth = self._sums.central_moments()[:, 0]
        return np.sqrt(np.maximum([second, fourth - second**2], 0) / (self.solves - 1))


class ScrambledSobol(Sampler):
    """The run of `QuasiMonteCarlo`. Each cycle has a pair y, -y from each Sobol' sequence."""

    name = "quasi-monte-carlo"
    best_rate = 1.0
    sequences = SCRAMBLES
    pair_size = 2

    def __init__(self, traits: Traits, seed: int) -> None:
        from scipy.stats import qmc  # This module is slow to load.

        super().__init__(traits, seed)
        if traits.dim > qmc.Sobol.MAXDIM:
            raise InputError(f"Sobol' points reach {qmc.Sobol.MAXDIM} dimensions, not {traits.dim}")
        self._sobol = [qmc.Sobol(traits.dim, bits=30, rng=r) for r in self._random.spawn(SCRAMBLES)]
        self._extremes = np.outer([np.inf, -np.inf], np.ones(traits.layout.summary_width))
        """Two rows: each column's least and largest sum over a pair so far, at first infinite."""

    def draw(self, count: int, /) -> Array:
        points = self.one_of_each_pair(count)
        return np.stack([points, -points], axis=1).reshape(-1, self.traits.dim)

    def one_of_each_pair(self, count: int) -> Array:
        """Returns the first node of each pair among the next `count` nodes, as (pairs, dim)."""
        cycles = count // (self.sequences * self.pair_size)
        with warnings.catch_warnings(action="ignore"):  # SciPy warns of counts other than 2^m.
            cube = np.stack([sequence.random(cycles) for sequence in self._sobol], axis=1)
        # The points lie on a grid of 2^30 cells. A cell's middle is never 0 or 1, so y is finite.
        return np.asarray(special.ndtri(cube + 2.0**-31).reshape(-1, cube.shape[2]))

    def accept(self, nodes: Nodes, values: Array) -> None:
        super().accept(nodes, values)
        pairs, (low, high) = values[::2] + values[1::2], self._extremes
        self._extremes = np.array([np.minimum(low, pairs.min(0)), np.maximum(high, pairs.max(0))])

    def _samples_to_stop(self) -> int:
        """Returns a larger number if a quantity varies while all its pairs have the same mean.

        That happens for an odd function. Such pairs say no more of a rare event than a constant.
        """
        norms, noise = self.traits.layout.norms, MAX_NOISE_MULTIPLE * self.traits.noise
        largest, first = norms(self._sums.largest), norms(self._sums.first)
        cancels = norms(np.ptp(self._extremes, axis=0)) <= noise * (largest + first)
        varies = largest > noise * first
        return MIN_SAMPLES_IF_PAIRS_CANCEL if np.any(cancels & varies) else MIN_SAMPLES_TO_STOP

    def standard_errors(self) -> Array:
        errors = self._sums.central_moments()[:2].std(axis=1, ddof=1) / self.sequences**0.5
        # The sequences can agree exactly, if each puts equally many points past a jump. They also
        # often see too little of a heavy tail. So half the effect of one pair on the mean is added.
        one_pair = ratio(np.ptp(self._extremes, axis=0), self._sums.largest) / self.solves
        return np.array([np.hypot(errors[0], one_pair / 2), errors[1]])


@dataclass(frozen=True, eq=False)
class Samples:
    """What a result needs to draw a sampler's nodes again. They are dense, and too large to keep.

    Attributes:
        sampler: The `name` of the sampler.
        seed: The sampler's seed.
        count: The number of nodes.
        first: The first node, by which a change in the random number generators is noticed.
    """

    sampler: str
    seed: int
    count: int
    first: Array

    def tocsr(self) -> Nodes:
        """Draws the nodes again, and returns them with a row for each."""
        samplers = {sampler.name: sampler for sampler in (IndependentSampler, ScrambledSobol)}
        # Drawing needs only the number of parameters, so the layout of the values is left empty.
        run = samplers[self.sampler](Traits(len(self.first), Layout([])), self.seed)
        points = run.draw(self.count)
        if not np.allclose(points[0], self.first):
            raise NumericalError("this NumPy or SciPy draws other nodes than those of the result")
        return sparse.csr_array(points)


@dataclass(frozen=True, kw_only=True, repr=False)
class Sampling(Settings):
    """The settings that `MonteCarlo` and `QuasiMonteCarlo` share. Each names its own `sampler`."""

    max_solves: int = 10_000
    tolerance: float | None = None
    seed: int = 0

    sampler: ClassVar[type[Sampler]]

    def __post_init__(self) -> None:
        cycle = self.sampler.sequences * self.sampler.pair_size
        normalise_count_field(self, "max_solves", least=max(2, cycle))  # A variance needs two.
        normalise_count_field(self, "seed", least=0)
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance, above=0)

    def start(self, traits: Traits, /) -> Sampler:
        """Returns a new run for an integrand with these `traits`; see `Method`."""
        run = self.sampler(traits, self.seed)
        run.budget = self.max_solves
        return run

    @property
    def method_capabilities(self) -> Capabilities:
        """The design of the samples, for the optimisers, which draw the samples themselves."""
        design = SampleDesign(
            draw=lambda dim, count: self.start(Traits(dim, Layout([]))).draw(count),
            reseeded=lambda offset: replace(self, seed=self.seed + offset),
            antithetic_size=self.sampler.pair_size,
            cycle=self.sampler.sequences * self.sampler.pair_size,
            best_rate=self.sampler.best_rate,
        )
        return Capabilities(samples=design)


@dataclass(frozen=True, kw_only=True, repr=False)
class MonteCarlo(Sampling):
    """Independent normal samples: the method that assumes least.

    Args:
        max_solves: The largest number of samples.
        tolerance: Stops when each 99% interval is within this share of the quantity's mean, or of
            a tenth of its root mean square if that is more.
        seed: The seed of the samples. A longer run begins with the samples of a shorter one.

    Example:
        >>> import lognormal_ocp as lo
        >>> result = lo.integrate(lambda y: y @ y, 3, lo.MonteCarlo(max_solves=4096))
        >>> abs(result.mean - 3) < 2 * result.error < 0.2
        True
    """

    sampler = IndependentSampler


@dataclass(frozen=True, kw_only=True, repr=False)
class QuasiMonteCarlo(Sampling):
    """Eight scrambled Sobol' sequences in antithetic pairs: the method for rough integrands.

    Args:
        max_solves: The largest number of samples, which come in multiples of 16. A power of two is
            best.
        tolerance: Stops when each 99% interval is within this share of the quantity's mean, or of
            a tenth of its root mean square if that is more.
        seed: The seed of the samples. A longer run begins with the samples of a shorter one.

    Example:
        >>> import lognormal_ocp as lo
        >>> result = lo.integrate(lambda y: y @ y, 3, lo.QuasiMonteCarlo(max_solves=4096))
        >>> abs(result.mean - 3) < 2 * result.error < 0.1
        True
    """

    sampler = ScrambledSobol
