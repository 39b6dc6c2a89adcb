"""Monte Carlo and randomised quasi-Monte Carlo.

Both average independent replicates of an unbiased estimate, whose spread gives a 95% confidence
interval: each sample is one for Monte Carlo, and each scrambled point set is one for the other.
"""

import sys
import warnings
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import sparse, special

from lognormal_ocp.errors import InputError, NumericalError, check_number, keep_count
from lognormal_ocp.integrand import ROUNDING, Array, Flags, Layout, Nodes, Traits, ratio
from lognormal_ocp.quadrature.capabilities import Capabilities, SampleDesign
from lognormal_ocp.quadrature.method import Run
from lognormal_ocp.quadrature.power_sums import PowerSums
from lognormal_ocp.reprs import Settings

SCRAMBLES = 8
LEAST_BATCH, MOST_BATCH_ENTRIES = 64, 2**22
LEAST_SAMPLES_TO_STOP, FOR_AN_ODD_CLAIM = 256, 1024
"""No interval knows of an event that no sample has met. 256 meet most of those of 1%."""
UNSEEN, UNSEEN_IF_DOMINANT = 2, 16
"""A heavy tail hides variance, so its error allows for so many more of the largest deviation; and
for more still, as far as that one sample makes up the variance."""
CONFIDENCE, CONFIDENCE_OF_CLAIMS = 0.95, 0.99
"""A run stops when its interval happens to be short, so a claim needs a wider one."""


class Sampler(Run):
    """Draws points of equal weight. They depend on the seed, and not on the sizes of the draws."""

    name: str
    best_rate: float
    """The error falls no faster than this power of the solves, as a rule."""
    groups, mirrors = 1, 1
    """Points come in turns: for each group, so many that belong together."""
    growth = 0.05  # binds only where memory keeps the batches small

    def __init__(self, traits: Traits, seed: int) -> None:
        super().__init__(traits)
        self.budget = sys.maxsize
        self._seed, self._first = seed, np.empty(0)
        self._sums = PowerSums(traits.layout.summary_width, self.groups)

    @abstractmethod
    def draw(self, most: int) -> Array: ...

    @abstractmethod
    def standard_errors(self) -> Array:
        """Two rows: those of the means of d and d^2, as in `PowerSums.central`."""

    @property
    def solves(self) -> int:
        return self._sums.count

    def propose(self, room: int) -> Array:
        widest = max(self.traits.dim, self.traits.layout.summary_width)
        size = max(LEAST_BATCH, min(self.solves // 8, MOST_BATCH_ENTRIES // widest))
        # Powers of two, so that every power of two is the end of a batch.
        return self.draw(min(1 << (size.bit_length() - 1), room))

    def accept(self, nodes: Nodes, values: Array) -> None:
        if not self.solves:
            self._first = nodes[[0]].toarray()[0]
        self._sums.add(values.reshape(-1, self.groups, self.mirrors, values.shape[1]))

    def nodes(self) -> "Samples":
        return Samples(self.name, self._seed, self.solves, self._first)

    def weights(self) -> Array:
        return np.full(self.solves, 1 / self.solves)

    def error(self) -> Array:
        interval = self._quantile(CONFIDENCE) * self.standard_errors()[0] * self._sums.largest
        # Antithetic pairs cancel in what is linear, and leave only the values' own noise.
        noise = self.traits.noise * np.abs(self._sums.mean) * (self._sums.largest > 0)
        return np.asarray(np.maximum(interval, noise))

    def std_error(self) -> Array:
        variance = self._sums.central()[1].mean(axis=0)
        share_of_largest = np.minimum(ratio(1.0, self.solves * variance), 1)
        unseen = (UNSEEN + UNSEEN_IF_DOMINANT * share_of_largest) / self.solves
        change = self._quantile(CONFIDENCE) * self.standard_errors()[1] + unseen
        return ratio(change, 2 * np.sqrt(variance)) * self._sums.largest

    def target(self, error: Array) -> tuple[Array, Array]:
        return super().target(
            error * self._quantile(CONFIDENCE_OF_CLAIMS) / self._quantile(CONFIDENCE)
        )

    def confirm(self, constant: Flags) -> bool:
        is_spent = self.solves + self.groups * self.mirrors > self.budget
        return super().confirm(constant) and (is_spent or self.solves >= self._for_a_claim())

    def _for_a_claim(self) -> int:
        return LEAST_SAMPLES_TO_STOP

    def summary_moments(self) -> Array:
        variance = self._sums.central()[1].mean(axis=0) * self._sums.largest**2
        return np.array([self._sums.mean, variance * self._unbiasing(self.solves)])

    def moments(self, values: Array) -> Array:
        shifted = values - values[0]
        variance = shifted.var(axis=0) * self._unbiasing(len(values))
        return np.array([values[0] + shifted.mean(axis=0), variance])

    def _unbiasing(self, count: int) -> float:
        return count / (count - 1) if self.groups == 1 else 1.0

    def _quantile(self, confidence: float) -> float:
        replicates = self.solves if self.groups == 1 else self.groups
        return float(special.stdtrit(replicates - 1, (1 + confidence) / 2))


class Independent(Sampler):
    name, best_rate = "monte-carlo", 0.5

    def __init__(self, traits: Traits, seed: int) -> None:
        super().__init__(traits, seed)
        self._random = np.random.default_rng(seed)

    def draw(self, most: int) -> Array:
        return self._random.standard_normal((most, self.traits.dim))

    def standard_errors(self) -> Array:
        _, second, fourth = self._sums.central()[:, 0]
        return np.sqrt(np.maximum([second, fourth - second**2], 0) / (self.solves - 1))


class ScrambledSobol(Sampler):
    name, best_rate = "quasi-monte-carlo", 1.0
    groups, mirrors = SCRAMBLES, 2

    def __init__(self, traits: Traits, seed: int) -> None:
        from scipy.stats import qmc  # slow to load

        super().__init__(traits, seed)
        if traits.dim > qmc.Sobol.MAXDIM:
            raise InputError(f"Sobol' points reach {qmc.Sobol.MAXDIM} dimensions, not {traits.dim}")
        seeds = np.random.default_rng(seed).spawn(SCRAMBLES)
        self._engines = [qmc.Sobol(traits.dim, bits=30, rng=seed) for seed in seeds]
        self._extremes = np.outer([np.inf, -np.inf], np.ones(traits.layout.summary_width))

    def draw(self, most: int) -> Array:
        points = self.one_of_each_pair(most)
        return np.stack([points, -points], axis=1).reshape(-1, self.traits.dim)

    def one_of_each_pair(self, most: int) -> Array:
        turns = most // (self.groups * self.mirrors)
        with warnings.catch_warnings(action="ignore"):  # about counts other than 2^m
            cube = np.stack([engine.random(turns) for engine in self._engines], axis=1)
        points = special.ndtri(cube + 2.0**-31)  # the middle of a cell is never 0 or 1
        return np.asarray(points.reshape(-1, cube.shape[2]))

    def accept(self, nodes: Nodes, values: Array) -> None:
        super().accept(nodes, values)
        pairs, (low, high) = values[::2] + values[1::2], self._extremes
        self._extremes = np.array([np.minimum(low, pairs.min(0)), np.maximum(high, pairs.max(0))])

    def _for_a_claim(self) -> int:
        """The pairs of an odd function all have one mean, which says no more than a constant."""
        norms, noise = self.traits.layout.norms, ROUNDING * self.traits.noise
        largest = norms(self._sums.largest)
        cancels = norms(np.ptp(self._extremes, axis=0)) <= noise * (
            largest + norms(self._sums.first)
        )
        return (
            FOR_AN_ODD_CLAIM
            if np.any(cancels & (largest > noise * norms(self._sums.first)))
            else LEAST_SAMPLES_TO_STOP
        )

    def standard_errors(self) -> Array:
        errors = self._sums.central()[:2].std(axis=1, ddof=1) / self.groups**0.5
        # Even points can put just as many past a jump in every sequence. One pair more or less
        # would still move the mean; and of a heavy tail, eight sequences often see too little.
        one_pair = ratio(np.ptp(self._extremes, axis=0), self._sums.largest) / self.solves
        return np.array([np.hypot(errors[0], one_pair / 2), errors[1]])


@dataclass(frozen=True, eq=False)
class Samples:
    """A sampler's nodes. They are dense, and so too large to keep: they are drawn again."""

    sampler: str
    seed: int
    count: int
    first: Array

    def tocsr(self) -> Nodes:
        kind = {each.name: each for each in (Independent, ScrambledSobol)}[self.sampler]
        points = kind(Traits(len(self.first), Layout([])), self.seed).draw(self.count)
        if not np.allclose(points[0], self.first):
            raise NumericalError("this NumPy or SciPy draws other nodes than those of the result")
        return sparse.csr_array(points)


@dataclass(frozen=True, kw_only=True, repr=False)
class Sampling(Settings):
    max_solves: int = 10_000
    tolerance: float | None = None
    seed: int = 0

    sampler: ClassVar[type[Sampler]]

    def __post_init__(self) -> None:
        keep_count(self, "max_solves", least=max(2, self.sampler.groups * self.sampler.mirrors))
        keep_count(self, "seed", least=0)
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance, above=0)

    def start(self, traits: Traits, /) -> Sampler:
        """A new run on an integrand with these `traits`; see `Method`."""
        run = self.sampler(traits, self.seed)
        run.budget = self.max_solves
        return run

    @property
    def method_capabilities(self) -> Capabilities:
        """For the optimisers, which draw its samples themselves."""
        design = SampleDesign(
            draw=lambda dim, count: self.start(Traits(dim, Layout([]))).draw(count),
            reseeded=lambda offset: replace(self, seed=self.seed + offset),
            antithetic_size=self.sampler.mirrors,
            cycle=self.sampler.groups * self.sampler.mirrors,
            best_rate=self.sampler.best_rate,
        )
        return Capabilities(samples=design)


@dataclass(frozen=True, kw_only=True, repr=False)
class MonteCarlo(Sampling):
    """Independent normal samples: the method that assumes least.

    Args:
        max_solves: The most nodes.
        tolerance: Stops when each 99% interval is within this share of the quantity's mean, or of
            a tenth of its root mean square if that is more.
        seed: Fixes the points. A longer run repeats a shorter one.

    Example:
        >>> import lognormal_ocp as lo
        >>> result = lo.integrate(lambda y: y @ y, 3, lo.MonteCarlo(max_solves=4096))
        >>> abs(result.mean - 3) < 2 * result.error < 0.2
        True
    """

    sampler = Independent


@dataclass(frozen=True, kw_only=True, repr=False)
class QuasiMonteCarlo(Sampling):
    """Eight scrambled Sobol' sequences in antithetic pairs: the method for rough integrands.

    Args:
        max_solves: The most nodes, taken in multiples of 16. A power of two is best.
        tolerance: Stops when each 99% interval is within this share of the quantity's mean, or of
            a tenth of its root mean square if that is more.
        seed: Fixes the points. A longer run repeats a shorter one.

    Example:
        >>> import lognormal_ocp as lo
        >>> result = lo.integrate(lambda y: y @ y, 3, lo.QuasiMonteCarlo(max_solves=4096))
        >>> abs(result.mean - 3) < 2 * result.error < 0.1
        True
    """

    sampler = ScrambledSobol
