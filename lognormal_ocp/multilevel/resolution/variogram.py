"""How much of kappa's variation lies within the cells of a mesh, and of each of its refinements.

A mesh that takes kappa at a few points of each cell misses that variation. Its conductivity is then
off by up to the factor exp(variance), which is the ratio of the arithmetic to the harmonic mean.
While the cells are larger than the correlation length, halving them hardly lowers this variance.
So successive meshes share one bias, and their differences do not show it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.fields.frame import MOST_HALVINGS
from lognormal_ocp.fields.values import FieldValues
from lognormal_ocp.integrand import Array, ratio
from lognormal_ocp.mesh.arrays import even_points, jacobians, midpoint
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.sites import Sites

PAIRS, REALISATIONS = 512, 8
"""Pairs of points within a cell, and fields. They give a ratio of two variances to about 3%."""
MOST_CELLS = 64
"""This leaves each cell eight pairs or more, which lie in different directions."""
MOST_LEVELS = 14
"""On a line, finer scales than these would cost more to examine than a run does."""
LEAST_PAIRS = 8
"""A variance that rests on fewer pairs is that of a jump which they straddle by chance."""
FALLING = 0.7
"""An exponential covariance passes this ratio where the cells are twice its correlation length."""
SLOWEST_FALL = 0.93
"""The rougher a field, the more slowly its variance falls. This admits a smoothness of 0.1."""
MOST_WITHIN = 0.5
"""The bias only begins to fall once less than this share of the variance lies within cells.

For a rough field it even grows until then, as the mesh takes in more of the small scales.
"""
STEADY_FALLS = 3
"""The corrections are differences of the bias, so they begin to fall later than it does."""
NEGLIGIBLE = 1e-20
"""A smaller variance is the rounding of kappa."""


@dataclass(frozen=True)
class Variogram:
    variances: Array
    """Half the mean squared difference between two points of a cell, after 0, 1, ... halvings."""
    stalls: list[int]
    """The levels on which it is still large, or has not fallen as it will on the finest."""

    @classmethod
    def of(cls, field: Expansion, domain: Domain, smoothness: float = 1.0) -> "Variogram":
        """The same on all ranks, however they share the mesh.

        Below a `smoothness` of 1 the variance falls by 4^smoothness on fine meshes. That helps
        where it is known, as a synthesised field is smoother than its law on the finest scales.
        """
        sample, total = _Sample(field, domain), domain.mesh.comm.allreduce
        squares = sample.weighted_squares(sample.kappa)
        variances = total(squares.sum(axis=0))
        falls = ratio(variances[1:], variances[:-1])
        at_last = max(np.prod(falls[-3:]) ** (1 / 3), 4.0**-smoothness)
        is_stalled = np.append(False, falls > np.clip(np.sqrt(at_last), FALLING, SLOWEST_FALL))
        # Zones in the mean would swell the whole variance, so this takes the random part alone.
        within = total(sample.weighted_squares(sample.random).sum(axis=0))
        is_stalled |= (within > MOST_WITHIN * sample.variance(sample.random)) & (
            within > NEGLIGIBLE
        )
        pairs = ratio(variances**2, total((squares**2).sum(axis=0)))
        is_stalled &= (pairs >= LEAST_PAIRS) & (variances > NEGLIGIBLE)
        return cls(variances, np.flatnonzero(is_stalled).tolist())

    @property
    def resolving_level(self) -> int:
        """The first with enough steady falls behind it, and none but steady ones ahead."""
        return self.stalls[-1] + STEADY_FALLS if self.stalls else 0

    @property
    def ends_unresolved(self) -> bool:
        """Whether even the finest level that was examined is too coarse."""
        return len(self.variances) - 1 in self.stalls

    def unseen_bias(self, level: int) -> float:
        """A bound on the relative bias that the corrections up to `level` cannot show."""
        ahead = [max(each, level) for each in self.stalls if each > level - STEADY_FALLS]
        variance = self.variances[min(ahead[0], len(self.variances) - 1)] if ahead else 0.0
        return float(np.expm1(min(variance, 10)))


class _Sample:
    """Realisations of kappa at pairs of points. On each level, the second point is half as far."""

    def __init__(self, field: Expansion, domain: Domain) -> None:
        mesh, levels = domain.mesh, min(MOST_HALVINGS // domain.dimension, MOST_LEVELS) + 1
        owned = mesh.topology.index_map(domain.dimension).size_local
        chosen = np.random.default_rng(0).permutation(domain.cells)[:MOST_CELLS]
        counts = np.isin(mesh.topology.original_cell_index[:owned], chosen)
        # The first cell joins them without a weight, so that no rank is left without points.
        cells, per_cell = np.union1d(np.flatnonzero(counts), [0]), -(-PAIRS // len(chosen))
        first, second = _pairs(domain, per_cell)
        others = first + (second - first) * 0.5 ** np.arange(levels)[:, None, None]
        points = np.concatenate([first[None], others]).swapaxes(0, 1).reshape(-1, domain.dimension)
        values = FieldValues(field, Sites.in_cells(mesh, points, cells))
        nodes = np.random.default_rng(0).standard_normal((REALISATIONS, len(field.sizes)))
        self.kappa = values(sparse.csr_array(nodes)).reshape(REALISATIONS, -1, 1 + levels)
        """By realisation and pair: at the first point, and then at each level's second one."""
        self.random = self.kappa - values.mean.reshape(-1, 1 + levels)
        volumes = (jacobians(mesh, midpoint(mesh), cells)[:, 0] * counts[cells]).repeat(per_cell)
        self._total = mesh.comm.allreduce
        self._weights = volumes / self._total(volumes.sum())

    def weighted_squares(self, values: Array) -> Array:
        """Half the squared differences, with a row for each pair and a column for each level."""
        squares = np.mean((values[..., 1:] - values[..., :1]) ** 2, axis=0) / 2
        return np.asarray(squares * self._weights[:, None])

    def variance(self, values: Array) -> float:
        """Over the whole domain, about each realisation's own average."""
        centred = values[..., 0] - self._total(values[..., 0] @ self._weights)[:, None]
        return float(self._total(np.mean(centred**2 @ self._weights)))


def _pairs(domain: Domain, count: int) -> tuple[Array, Array]:
    """Points that fill the reference cell evenly, paired at random."""
    points = even_points(domain.mesh, 2 * count)
    order = np.random.default_rng(0).permutation(2 * count)
    return points[order[:count]], points[order[count:]]
