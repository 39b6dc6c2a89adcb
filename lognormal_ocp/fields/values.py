"""A field's values at fixed sites, for batches of nodes."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lognormal_ocp.fields.expansion import Draw, Expansion
from lognormal_ocp.fields.lattices.lattice_sum import without_repeats
from lognormal_ocp.fields.modes import Modes, Sums, fill, is_dense
from lognormal_ocp.integrand import Array, Flags, Nodes
from lognormal_ocp.mesh.sites import Sites

CACHE_BYTES = 400_000_000
RECURRING = 3


class FieldValues:
    """kappa at fixed sites."""

    def __init__(self, expansion: Expansion, sites: Sites) -> None:
        self._expansion, self._sites = expansion, sites
        self.mean = sites.values("mean", expansion.bound_mean)

    def __call__(self, nodes: Nodes) -> Array:
        """One row per node."""
        kappa = self._table(nodes) if self._expansion.remainder is None else self._whole(nodes)
        kappa += self.mean
        return kappa

    def _whole(self, nodes: Nodes) -> Array:
        # A store knows a node by single precision, so a seed must not depend on more.
        y = nodes.toarray()
        kappa = self._remainders(y[:, -1].astype(np.float32))
        if y[:, :-1].any():
            kappa += y[:, :-1] @ self._all_modes
        return kappa

    def _remainders(self, last: NDArray[np.float32]) -> Array:
        """Rows whose seeds differ only in sign share one draw."""
        if not last.any():
            return np.zeros((len(last), len(self._sites)))
        seeds = np.abs(last).view(np.uint32).astype(np.uint64)
        distinct, rows = without_repeats(seeds)
        values = self._draw(distinct)[rows] if len(distinct) < len(seeds) else self._draw(seeds)
        values *= np.sign(last, dtype=float)[:, None]
        return values

    @cached_property
    def _draw(self) -> Draw:
        assert self._expansion.remainder is not None
        return self._expansion.remainder.at(self._sites.x)

    @cached_property
    def _all_modes(self) -> Array:
        """A whole field has few, and each sample needs them all."""
        modes, terms = self._expansion.mode, self._expansion.terms
        if isinstance(modes, Modes):
            return modes.all_at(self._sites.x)
        return fill(np.empty((terms, len(self._sites))), np.arange(terms), self._one_by_one, terms)

    @cached_property
    def _table(self) -> "ModeTable":
        modes = self._expansion.mode
        sums = modes.at(self._sites.x) if isinstance(modes, Modes) else self._one_by_one
        return ModeTable(sums, self._expansion.terms, len(self._sites))

    def _one_by_one(self, weights: Nodes) -> Array:
        sums, by_mode = np.zeros((weights.shape[0], len(self._sites))), weights.tocsc()
        for j in np.flatnonzero(np.diff(by_mode.indptr)).tolist():
            span = slice(*by_mode.indptr[j : j + 2])
            mode = self._sites.values(f"modes[{j}]", self._expansion.mode(j))
            for row, y in zip(by_mode.indices[span], by_mode.data[span], strict=True):
                sums[row] += y * mode
        return sums


class ModeTable:
    """Sums of modes. A mode is evaluated when it is needed, and kept once it recurs."""

    def __init__(self, sums: Sums, terms: int, points: int) -> None:
        self._sums = sums
        # The pages of this array cost no memory until they are written.
        self._rows = np.empty((min(terms, CACHE_BYTES // (8 * points + 1)), points))
        self._uses, self._kept = np.zeros(terms, dtype=int), np.zeros(terms, dtype=bool)

    def __call__(self, weights: Nodes) -> Array:
        self._keep_what_recurs(weights)
        is_kept = self._kept[weights.indices]
        if is_kept.all():
            return self._from_rows(weights)
        values = self._sums(_only(weights, ~is_kept))
        if is_kept.any():
            values += self._from_rows(_only(weights, is_kept))
        return values

    def _keep_what_recurs(self, weights: Nodes) -> None:
        room, terms = len(self._rows), len(self._kept)
        if self._kept[:room].all():
            return
        uses = np.bincount(weights.indices, minlength=terms)
        self._uses += uses > 0
        # A batch with every parameter active, like the witnesses, must not fill a large table.
        recurs = self._uses > (0 if self._rows.nbytes < CACHE_BYTES / 10 else RECURRING)
        due = np.flatnonzero((recurs & (uses > 0) & ~self._kept)[:room])
        fill(self._rows, due, self._sums, terms)
        self._kept[due] = True

    def _from_rows(self, weights: Nodes) -> Array:
        room = len(self._rows)
        first = weights if room == weights.shape[1] else weights[:, :room]
        is_full = self._kept[:room].all() and is_dense(first)
        return np.asarray((first.toarray() if is_full else first) @ self._rows)


def _only(weights: Nodes, entries: Flags) -> Nodes:
    some = weights.copy()
    some.data[~entries] = 0
    some.eliminate_zeros()
    return some
