"""The values of kappa at fixed evaluation points, for batches of nodes (parameter vectors y).

The PDE model calls this for every batch of solves, at the quadrature points of its cells, and
quantities of kappa call it at their own points.

A truncated field may have thousands of modes, of which a node of a sparse grid uses only a few.
`ModeTable` evaluates them on demand. An untruncated field has a few dozen modes, and a random
*remainder* with all finer scales, which depends on the last parameter, its *seed parameter*:

    its magnitude, in single precision   selects the realisation
    its sign                             multiplies it, so that antithetic pairs stay antithetic
    zero                                 leaves the remainder out, so that y = 0 gives the mean
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lognormal_ocp.fields.expansion import Draw, Expansion
from lognormal_ocp.fields.lattices.lattice_sum import without_repeats
from lognormal_ocp.fields.modes import ModeSums, as_modes, fill_table, is_dense
from lognormal_ocp.integrand import Array, Flags, Nodes
from lognormal_ocp.mesh.sites import Sites

CACHE_BYTES = 400_000_000
"""The most memory that a `ModeTable` may use for the values of modes at one set of points."""
MAX_UNCACHED_USES = 3
"""A large table, of a tenth of `CACHE_BYTES` or more, caches a mode only after more than this
number of batches has used it.
"""


class FieldValues:
    """Evaluates an expansion at the evaluation points `sites`. `mean` holds its mean there."""

    def __init__(self, expansion: Expansion, sites: Sites) -> None:
        self._expansion, self._sites = expansion, sites
        self.mean = sites.values("mean", expansion.bound_mean)

    def __call__(self, nodes: Nodes) -> Array:
        """Returns kappa in the shape (nodes, points), given a row of parameters per node."""
        is_truncated = self._expansion.remainder is None
        kappa = self._table(nodes) if is_truncated else self._untruncated(nodes)
        kappa += self.mean
        return kappa

    def _untruncated(self, nodes: Nodes) -> Array:
        """Returns the sum of the modes and the remainder for each node."""
        # The store identifies nodes in single precision, so a seed must not use further digits.
        y = nodes.toarray()
        kappa = self._remainders(y[:, -1].astype(np.float32))
        if y[:, :-1].any():
            kappa += y[:, :-1] @ self._all_modes
        return kappa

    def _remainders(self, parameters: NDArray[np.float32]) -> Array:
        """Returns the remainder for each value of the seed parameter.

        The result has the shape (parameters, points). Values that differ only in their sign give
        the same realisation, which is drawn only once if that saves work.
        """
        if not parameters.any():
            return np.zeros((len(parameters), len(self._sites)))
        # The 32 bits of the magnitude serve as an integer seed.
        seeds = np.abs(parameters).view(np.uint32).astype(np.uint64)
        distinct, rows = without_repeats(seeds)
        values = self._draw(distinct)[rows] if len(distinct) < len(seeds) else self._draw(seeds)
        values *= np.sign(parameters, dtype=float)[:, None]
        return values

    @cached_property
    def _draw(self) -> Draw:
        assert self._expansion.remainder is not None
        return self._expansion.remainder.at(self._sites.x)

    @cached_property
    def _all_modes(self) -> Array:
        """The values of an untruncated field's few modes, in the shape (terms, points)."""
        sums, terms = as_modes(self._expansion).at_sites(self._sites), self._expansion.terms
        return fill_table(np.empty((terms, len(self._sites))), np.arange(terms), sums, terms)

    @cached_property
    def _table(self) -> "ModeTable":
        sums = as_modes(self._expansion).at_sites(self._sites)
        return ModeTable(sums, self._expansion.terms, len(self._sites))


class ModeTable:
    """Sums modes at fixed points, and caches the values of the modes that are used repeatedly.

    Only the leading modes, as many as fit into `CACHE_BYTES`, can be cached. The others are
    evaluated by `sums` each time.
    """

    def __init__(self, sums: ModeSums, terms: int, points: int) -> None:
        self._sums = sums
        # The pages of this array cost no memory until they are written.
        self._rows = np.empty((min(terms, CACHE_BYTES // (8 * points + 1)), points))
        # For each mode, these count the batches that used it, and flag whether its row is filled.
        self._uses, self._cached = np.zeros(terms, dtype=int), np.zeros(terms, dtype=bool)

    def __call__(self, weights: Nodes) -> Array:
        """Returns the sum of the modes for each row of weights."""
        self._cache_recurring(weights)
        # The weights are sparse, and `indices` holds the mode of each stored entry.
        is_cached = self._cached[weights.indices]
        if is_cached.all():
            return self._from_cache(weights)
        values = self._sums(_only(weights, ~is_cached))
        if is_cached.any():
            values += self._from_cache(_only(weights, is_cached))
        return values

    def _cache_recurring(self, weights: Nodes) -> None:
        """Counts the modes that this batch uses, and caches those that are used often enough."""
        capacity, terms = len(self._rows), len(self._cached)
        if self._cached[:capacity].all():
            return
        uses = np.bincount(weights.indices, minlength=terms)
        self._uses += uses > 0
        # A single batch in which every parameter is active, such as the validation nodes of a
        # sparse grid, must not fill a large table. A small table is filled at the first use.
        recurs = self._uses > (0 if self._rows.nbytes < CACHE_BYTES / 10 else MAX_UNCACHED_USES)
        to_cache = np.flatnonzero((recurs & (uses > 0) & ~self._cached)[:capacity])
        fill_table(self._rows, to_cache, self._sums, terms)
        self._cached[to_cache] = True

    def _from_cache(self, weights: Nodes) -> Array:
        """Returns the sums for weights that use cached modes only."""
        capacity = len(self._rows)
        leading = weights if capacity == weights.shape[1] else weights[:, :capacity]
        is_full = self._cached[:capacity].all() and is_dense(leading)
        return np.asarray((leading.toarray() if is_full else leading) @ self._rows)


def _only(weights: Nodes, entries: Flags) -> Nodes:
    """Returns a copy of sparse weights that keeps only the flagged ones of its stored entries."""
    selected = weights.copy()
    selected.data[~entries] = 0
    selected.eliminate_zeros()
    return selected
