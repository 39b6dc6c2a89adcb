"""Monte Carlo and randomised quasi-Monte Carlo.

Both average independent replicates of an unbiased estimate, whose spread gives a 95% confidence
interval: each sample is one for Monte Carlo, and each scrambled point set is one for the other.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse, special

from lognormal_ocp.errors import InputError, Interrupted, as_count, check_number
from lognormal_ocp.integrand import Array, Integrand, Nodes
from lognormal_ocp.quadrature.method import Outcome, Step, yardstick

type Stream = Callable[[int], Array]
"""Returns the next so many points, whatever the sizes asked for before."""

SCRAMBLES = 8
BATCH_ENTRIES = 2**22


@dataclass(frozen=True)
class EqualWeights:
    start: Callable[[], Stream]
    count: int
    unit: int

    @property
    def nodes(self) -> Nodes:
        return sparse.csr_array(self.start()(self.count))

    @property
    def weights(self) -> Array:
        return np.full(self.count, 1 / self.count)

    def moments(self, values: Array) -> Array:
        shifted = values - values[0]
        variance = shifted.var(axis=0, ddof=1 if self.unit == 1 else 0)
        return np.array([values[0] + shifted.mean(axis=0), variance])


@dataclass(frozen=True, kw_only=True)
class Sampling:
    max_solves: int = 10_000
    tolerance: float | None = None
    seed: int = 0

    _unit: ClassVar[int]
    """Points come in multiples of this."""
    _expands_fields: ClassVar[bool] = False

    def __post_init__(self) -> None:
        least = max(2, self._unit)
        object.__setattr__(self, "max_solves", as_count("max_solves", self.max_solves, least))
        object.__setattr__(self, "seed", as_count("seed", self.seed, least=0))
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance, above=0)

    def _stream(self, dim: int) -> Stream:
        raise NotImplementedError

    def _replicates(self, values: Array) -> Array:
        raise NotImplementedError

    def _rule(self, dim: int, count: int) -> EqualWeights:
        return EqualWeights(lambda: self._stream(dim), count - count % self._unit, self._unit)

    def _first_node(self, dim: int) -> Array:
        return np.array(self._stream(dim)(self._unit)[0])

    def _run(self, integrand: Integrand, on_step: Callable[[Step], None]) -> Outcome:
        draw, layout = self._stream(integrand.dim), integrand.layout
        budget = self.max_solves - self.max_solves % self._unit
        largest = max(64, BATCH_ENTRIES // integrand.dim)
        heads, stopped = np.empty((0, layout.head)), "max_solves"
        while len(heads) < budget:
            # Powers of two, so that every power of two is the end of a batch.
            size = 1 << (min(max(64, len(heads) // 8), largest).bit_length() - 1)
            nodes = sparse.csr_array(draw(min(size, budget - len(heads))))
            try:
                heads = np.vstack([heads, integrand(nodes)[:, : layout.head]])
            except Interrupted:
                if not len(heads):
                    raise
                stopped = "interrupted"
                break
            rule = self._rule(integrand.dim, len(heads))
            mean, variance = rule.moments(heads)
            replicates = self._replicates(heads - heads[0])
            spread = layout.per_channel(replicates.var(axis=0, ddof=1)) / len(replicates)
            step = Step(len(heads), mean, special.stdtrit(len(replicates) - 1, 0.975) * spread**0.5)
            on_step(step)
            scale = yardstick(layout.norms(mean), np.sqrt(layout.per_channel(mean**2 + variance)))
            if self.tolerance and np.all(step.error <= self.tolerance * scale):
                stopped = "tolerance"
                break
        return Outcome(rule, heads, step, stopped)


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(Sampling):
    """Independent normal samples. Stops at `max_solves`, or at the relative `tolerance`."""

    _unit = 1

    def _stream(self, dim: int) -> Stream:
        random = np.random.default_rng(self.seed)
        return lambda count: random.standard_normal((count, dim))

    def _replicates(self, values: Array) -> Array:
        return values


@dataclass(frozen=True, kw_only=True)
class QuasiMonteCarlo(Sampling):
    """Eight scrambled Sobol' sequences in antithetic pairs; best where max_solves is 2^m."""

    _unit = 2 * SCRAMBLES

    def _stream(self, dim: int) -> Stream:
        from scipy.stats import qmc  # slow to load

        if dim > qmc.Sobol.MAXDIM:
            raise InputError(f"Sobol' points reach {qmc.Sobol.MAXDIM} dimensions, not {dim}")
        seeds = np.random.default_rng(self.seed).spawn(SCRAMBLES)
        engines = [qmc.Sobol(dim, bits=30, rng=seed) for seed in seeds]

        def draw(count: int) -> Array:
            with warnings.catch_warnings(action="ignore"):  # about counts other than 2^m
                cube = np.stack([engine.random(count // self._unit) for engine in engines], axis=1)
            points = special.ndtri(cube + 2.0**-31)  # the middle of a cell is never 0 or 1
            return np.stack([points, -points], axis=2).reshape(count, dim)

        return draw

    def _replicates(self, values: Array) -> Array:
        return np.asarray(values.reshape(-1, SCRAMBLES, 2, values.shape[1]).mean(axis=(0, 2)))
