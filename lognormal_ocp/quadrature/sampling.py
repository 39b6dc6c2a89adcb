"""Monte Carlo and randomised quasi-Monte Carlo.

Both average independent replicates of an unbiased estimate, whose spread gives a 95% confidence
interval: each sample is one for Monte Carlo, and each scrambled point set is one for the other.
"""

import warnings
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse, special

from lognormal_ocp.errors import InputError, NumericalError, check_number, keep_count
from lognormal_ocp.integrand import Array, Layout, Nodes, Traits
from lognormal_ocp.quadrature.method import Run
from lognormal_ocp.reprs import Settings

SCRAMBLES = 8
LEAST_BATCH, MOST_BATCH_ENTRIES = 64, 2**22


class Sampler(Run):
    """Draws points of equal weight. They depend on the seed, and not on the sizes of the draws."""

    name: str
    unit = 1
    """Points come in multiples of this."""

    def __init__(self, traits: Traits, seed: int) -> None:
        super().__init__(traits)
        self._seed, self._first = seed, np.empty(0)

    @abstractmethod
    def draw(self, most: int) -> Array: ...

    def replicates(self, values: Array) -> Array:
        return values

    def propose(self, room: int) -> Array:
        size = max(LEAST_BATCH, min(len(self.values) // 8, MOST_BATCH_ENTRIES // self.traits.dim))
        # Powers of two, so that every power of two is the end of a batch.
        return self.draw(min(1 << (size.bit_length() - 1), room))

    def accept(self, nodes: Nodes, values: Array) -> None:
        if not len(self.values):
            self._first = nodes[[0]].toarray()[0]
        self.values = np.vstack([self.values, values])

    def nodes(self) -> "Samples":
        return Samples(self.name, self._seed, len(self.values), self._first)

    def weights(self) -> Array:
        return np.full(len(self.values), 1 / len(self.values))

    def error(self) -> Array:
        replicates = self.replicates(self.values - self.values[0])
        spread = self.traits.layout.per_channel(replicates.var(axis=0, ddof=1)) / len(replicates)
        return np.asarray(special.stdtrit(len(replicates) - 1, 0.975) * spread**0.5)

    def moments(self, values: Array) -> Array:
        shifted = values - values[0]
        variance = shifted.var(axis=0, ddof=1 if self.unit == 1 else 0)
        return np.array([values[0] + shifted.mean(axis=0), variance])


class Independent(Sampler):
    name = "monte-carlo"

    def __init__(self, traits: Traits, seed: int) -> None:
        super().__init__(traits, seed)
        self._random = np.random.default_rng(seed)

    def draw(self, most: int) -> Array:
        return self._random.standard_normal((most, self.traits.dim))


class ScrambledSobol(Sampler):
    name, unit = "quasi-monte-carlo", 2 * SCRAMBLES

    def __init__(self, traits: Traits, seed: int) -> None:
        from scipy.stats import qmc  # slow to load

        super().__init__(traits, seed)
        if traits.dim > qmc.Sobol.MAXDIM:
            raise InputError(f"Sobol' points reach {qmc.Sobol.MAXDIM} dimensions, not {traits.dim}")
        seeds = np.random.default_rng(seed).spawn(SCRAMBLES)
        self._engines = [qmc.Sobol(traits.dim, bits=30, rng=seed) for seed in seeds]

    def draw(self, most: int) -> Array:
        with warnings.catch_warnings(action="ignore"):  # about counts other than 2^m
            cube = np.stack([engine.random(most // self.unit) for engine in self._engines], axis=1)
        points = special.ndtri(cube + 2.0**-31)  # the middle of a cell is never 0 or 1
        return np.stack([points, -points], axis=2).reshape(-1, self.traits.dim)

    def replicates(self, values: Array) -> Array:
        return np.asarray(values.reshape(-1, SCRAMBLES, 2, values.shape[1]).mean(axis=(0, 2)))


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

    _sampler: ClassVar[type[Sampler]]

    def __post_init__(self) -> None:
        keep_count(self, "max_solves", least=max(2, self._sampler.unit))
        keep_count(self, "seed", least=0)
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance, above=0)

    def start(self, traits: Traits, /) -> Sampler:
        """A new run on an integrand with these `traits`; see `Method`."""
        return self._sampler(traits, self.seed)


@dataclass(frozen=True, kw_only=True, repr=False)
class MonteCarlo(Sampling):
    """Independent normal samples: the method that assumes least.

    Args:
        max_solves: The most nodes.
        tolerance: Stops when each 95% interval is within this share of the quantity's mean, or of
            a tenth of its root mean square if that is more.
        seed: Fixes the points. A longer run repeats a shorter one.

    Example:
        >>> import lognormal_ocp as lo
        >>> result = lo.integrate(lambda y: y @ y, 3, lo.MonteCarlo(max_solves=4096))
        >>> abs(result.mean - 3) < 2 * result.error < 0.2
        True
    """

    _sampler = Independent


@dataclass(frozen=True, kw_only=True, repr=False)
class QuasiMonteCarlo(Sampling):
    """Eight scrambled Sobol' sequences in antithetic pairs: the method for rough integrands.

    Args:
        max_solves: The most nodes, taken in multiples of 16. A power of two is best.
        tolerance: Stops when each 95% interval is within this share of the quantity's mean, or of
            a tenth of its root mean square if that is more.
        seed: Fixes the points. A longer run repeats a shorter one.

    Example:
        >>> import lognormal_ocp as lo
        >>> result = lo.integrate(lambda y: y @ y, 3, lo.QuasiMonteCarlo(max_solves=4096))
        >>> abs(result.mean - 3) < 2 * result.error < 0.1
        True
    """

    _sampler = ScrambledSobol
