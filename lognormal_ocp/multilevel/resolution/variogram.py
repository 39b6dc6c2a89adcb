"""Estimates how much of kappa's variation lies within the cells of a mesh and of its refinements.

That is the variogram of geostatistics, for two points x and x' in one cell of level l:

    v_l = E[(kappa(x) - kappa(x'))^2] / 2.

A mesh that takes kappa at a few points of each cell misses this variation. Its conductivity is then
off by up to the factor exp(v_l), which is the ratio of the arithmetic to the harmonic mean. While
the cells are larger than the correlation length, halving them hardly lowers v_l, and the level is
called *stalled*. Such meshes share one bias, and their differences do not show it. `checks.py` adds
that bias to the error. The test for a stalled level and its constants are our own heuristics.
"""

import math

import numpy as np
from scipy import sparse

from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.fields.frame import MAX_CELL_HALVINGS
from lognormal_ocp.fields.values import FieldValues
from lognormal_ocp.integrand import Array, ratio
from lognormal_ocp.mesh.arrays import even_points, jacobians, midpoint
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.sites import Sites

VARIOGRAM_PAIRS = 512
"""The number of pairs of points, over all sampled cells."""
VARIOGRAM_REALISATIONS = 8
"""The number of fields. With those pairs, they give a ratio of two variances to about 3%."""
MAX_VARIOGRAM_CELLS = 64
"""This leaves each sampled cell eight pairs or more, which lie in different directions."""
MAX_VARIOGRAM_LEVEL = 14
"""On a line, finer scales than those of this level would cost more to examine than a run does."""
MIN_EFFECTIVE_PAIRS = 8
"""A variance that rests on fewer pairs is that of a jump which they straddle by chance."""
MIN_STALLED_RATIO = 0.7
"""A level whose v_l / v_(l-1) is below this does not stall by its ratio.

An exponential covariance passes this ratio where the cells are twice its correlation length.
"""
MAX_FALLING_RATIO = 0.93
"""A rougher field's variance falls more slowly, so it is allowed up to this, for smoothness 0.1."""
MAX_SHARE_WITHIN_CELLS = 0.5
"""The bias only begins to fall once less than this share of the variance lies within cells.

For a rough field it even grows until then, as the mesh takes in more of the small scales.
"""
LEVELS_AFTER_STALL = 3
"""The corrections are differences of the bias, so they need this many more levels to show it."""
MIN_CELL_VARIANCE = 1e-20
"""A smaller variance is only the rounding of kappa."""


class Variogram:
    """The variances v_l of a field. They are the same on all ranks, however these share the mesh.

    Below a `smoothness` of 1, the variance falls by the factor 4^smoothness on fine meshes. That
    helps where it is known, as a synthesised field is smoother than its law on the finest scales.
    """

    def __init__(self, field: Expansion, domain: Domain, smoothness: float = 1.0) -> None:
        samples, sum_over_ranks = _PairSamples(field, domain), domain.mesh.comm.allreduce
        squares = samples.weighted_squares(samples.kappa)
        self.variances: Array = sum_over_ranks(squares.sum(axis=0))
        """The v_l, for l = 0, 1, ..."""
        ratios = ratio(self.variances[1:], self.variances[:-1])
        # This is the ratio on fine meshes. A level stalls if its own is over halfway from that to
        # 1, on a logarithmic scale.
        final_ratio = max(np.prod(ratios[-3:]) ** (1 / 3), 4.0**-smoothness)
        max_ratio = np.clip(np.sqrt(final_ratio), MIN_STALLED_RATIO, MAX_FALLING_RATIO)
        is_stalled = np.append(False, ratios > max_ratio)
        # Zones in the mean would swell the total variance, so this takes the random part alone.
        within = sum_over_ranks(samples.weighted_squares(samples.random_part).sum(axis=0))
        is_stalled |= within > max(MAX_SHARE_WITHIN_CELLS * samples.variance(), MIN_CELL_VARIANCE)
        # The effective number of pairs is (sum of the terms)^2 / (sum of their squares).
        pairs = ratio(self.variances**2, sum_over_ranks((squares**2).sum(axis=0)))
        is_stalled &= (pairs >= MIN_EFFECTIVE_PAIRS) & (self.variances > MIN_CELL_VARIANCE)
        self.stalled: list[int] = np.flatnonzero(is_stalled).tolist()
        """The levels on which v_l is still large, or has not fallen as it will on the finest."""
        self.resolving_level = self.stalled[-1] + LEVELS_AFTER_STALL if self.stalled else 0
        """The first level that is far enough past all stalled ones."""
        self.ends_unresolved = bool(is_stalled[-1])
        """Whether even the finest level that was examined is too coarse."""

    def hidden_bias(self, level: int) -> float:
        """Returns a bound on the relative bias that the corrections up to `level` cannot show."""
        ahead = [max(stall, level) for stall in self.stalled if stall > level - LEVELS_AFTER_STALL]
        variance = self.variances[min(ahead[0], len(self.variances) - 1)] if ahead else 0.0
        return float(np.expm1(min(variance, 10)))  # The cap keeps the exponential finite.


class _PairSamples:
    """Realisations of kappa at pairs of points. On each level, the second point is half as far."""

    def __init__(self, field: Expansion, domain: Domain) -> None:
        mesh, dimension = domain.mesh, domain.dimension
        levels = min(MAX_CELL_HALVINGS // dimension, MAX_VARIOGRAM_LEVEL) + 1
        owned = mesh.topology.index_map(dimension).size_local
        chosen = np.random.default_rng(0).permutation(domain.cells)[:MAX_VARIOGRAM_CELLS]
        is_chosen = np.isin(mesh.topology.original_cell_index[:owned], chosen)
        # The first cell joins them without a weight, so that no rank is left without points.
        cells = np.union1d(np.flatnonzero(is_chosen), [0])
        per_cell = math.ceil(VARIOGRAM_PAIRS / len(chosen))
        # Points that fill the reference cell evenly are paired at random.
        order = np.random.default_rng(0).permutation(2 * per_cell)
        first, second = np.split(even_points(mesh, 2 * per_cell)[order], 2)
        seconds = first + (second - first) * 0.5 ** np.arange(levels)[:, None, None]
        points = np.concatenate([first[None], seconds]).swapaxes(0, 1).reshape(-1, dimension)
        values = FieldValues(field, Sites.in_cells(mesh, points, cells))
        # The field has one of its `sizes` for each parameter.
        y = np.random.default_rng(0).standard_normal((VARIOGRAM_REALISATIONS, len(field.sizes)))
        self.kappa = values(sparse.csr_array(y)).reshape(len(y), -1, 1 + levels)
        """The axes are the realisation, the pair, and its first point followed by each second."""
        self.random_part = self.kappa - values.mean.reshape(-1, 1 + levels)
        volumes = (jacobians(mesh, midpoint(mesh), cells)[:, 0] * is_chosen[cells]).repeat(per_cell)
        self._sum_over_ranks = mesh.comm.allreduce
        self._weights = volumes / self._sum_over_ranks(volumes.sum())

    def weighted_squares(self, values: Array) -> Array:
        """Returns the terms of v_l for the `values`, with a row per pair and a column per level."""
        squares = np.mean((values[..., 1:] - values[..., :1]) ** 2, axis=0) / 2
        return np.asarray(squares * self._weights[:, None])

    def variance(self) -> float:
        """Returns the random part's variance over the domain, about each realisation's average."""
        values = self.random_part[..., 0]
        centred = values - self._sum_over_ranks(values @ self._weights)[:, None]
        return float(self._sum_over_ranks(np.mean(centred**2 @ self._weights)))
