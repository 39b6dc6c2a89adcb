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
STEADY_FALLS = 3
"""The corrections are differences of the bias, so they begin to fall later than it does."""
NEGLIGIBLE = 1e-20
"""A smaller variance is the rounding of kappa."""


@dataclass(frozen=True)
class Variogram:
    variances: Array
    """Half the mean squared difference between two points of a cell, after 0, 1, ... halvings."""
    stalls: list[int]
    """The levels on which the variance has not fallen as it will on the finest."""

    @classmethod
    def of(cls, field: Expansion, domain: Domain, smoothness: float = 1.0) -> "Variogram":
        """The same on all ranks, however they share the mesh.

        Below a `smoothness` of 1 the variance falls by 4^smoothness on fine meshes. That helps
        where it is known, as a synthesised field is smoother than its law on the finest scales.
        """
        squares = _weighted_squares(field, domain)
        variances = domain.mesh.comm.allreduce(squares.sum(axis=0))
        pairs = ratio(variances**2, domain.mesh.comm.allreduce((squares**2).sum(axis=0)))
        falls = ratio(variances[1:], variances[:-1])
        at_last = max(np.prod(falls[-3:]) ** (1 / 3), 4.0**-smoothness)
        is_stalled = falls > np.clip(np.sqrt(at_last), FALLING, SLOWEST_FALL)
        is_stalled &= (pairs[1:] >= LEAST_PAIRS) & (variances[1:] > NEGLIGIBLE)
        return cls(variances, (np.flatnonzero(is_stalled) + 1).tolist())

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


def _weighted_squares(field: Expansion, domain: Domain) -> Array:
    """A row for each of this rank's pairs, and a column for each level."""
    mesh, levels = domain.mesh, min(MOST_HALVINGS // domain.dimension, MOST_LEVELS) + 1
    owned = mesh.topology.index_map(domain.dimension).size_local
    chosen = np.random.default_rng(0).permutation(domain.cells)[:MOST_CELLS]
    counts = np.isin(mesh.topology.original_cell_index[:owned], chosen)
    # The first cell joins them without a weight, so that no rank is left without points.
    cells, per_cell = np.union1d(np.flatnonzero(counts), [0]), -(-PAIRS // len(chosen))
    first, second = _pairs(domain, per_cell)
    others = first + (second - first) * 0.5 ** np.arange(levels)[:, None, None]
    sites = Sites.in_cells(mesh, np.concatenate([first, *others]), cells)
    nodes = np.random.default_rng(0).standard_normal((REALISATIONS, len(field.sizes)))
    kappa = FieldValues(field, sites)(sparse.csr_array(nodes))
    kappa = kappa.reshape(REALISATIONS, len(cells), levels + 1, per_cell)
    squares = np.mean((kappa[:, :, 1:] - kappa[:, :, :1]) ** 2, axis=0) / 2
    volumes = jacobians(mesh, midpoint(mesh), cells)[:, :, None] * counts[cells, None, None]
    weighted = squares * volumes / (per_cell * mesh.comm.allreduce(volumes.sum()))
    return np.asarray(weighted.swapaxes(1, 2).reshape(-1, levels))


def _pairs(domain: Domain, count: int) -> tuple[Array, Array]:
    """Points that fill the reference cell evenly, paired at random."""
    points = even_points(domain.mesh, 2 * count)
    order = np.random.default_rng(0).permutation(2 * count)
    return points[order[:count]], points[order[count:]]
