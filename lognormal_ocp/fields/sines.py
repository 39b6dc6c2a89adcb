"""Products of sines. Many modes share few waves along each axis, so they are summed together."""

from collections.abc import Callable

import numpy as np

from lognormal_ocp.fields.modes import Modes, Sums, is_dense
from lognormal_ocp.integrand import Array, Integers, Nodes

CHUNK_ENTRIES = 2**16
"""So many values of modes are made at a time, which keeps them in the processor's cache."""


class Sines(Modes):
    def __init__(self, sizes: Array, waves: Integers, box: Callable[[Array], Array]) -> None:
        """`waves` counts each mode's half waves along the axes of the unit `box`."""
        self._sizes, self._waves, self._box, self.terms = sizes, waves, box, len(waves)

    def at(self, x: Array, /) -> Sums:
        return lambda weights: self._sums(self._box(x), weights)

    def bytes(self, points: int, /) -> float:
        return 0

    def _sums(self, places: Array, weights: Nodes) -> Array:
        active = np.unique(weights.indices)
        used = weights[:, active].toarray() if is_dense(weights) else weights[:, active]
        axes = [np.unique(along, return_inverse=True) for along in self._waves[active].T]
        sums = np.empty((weights.shape[0], places.shape[1]))
        step = max(CHUNK_ENTRIES // (len(active) + 1), 16)
        for start in range(0, places.shape[1], step):
            modes, some = self._sizes[active, None], slice(start, start + step)
            for (waves, which), along in zip(axes, places[:, some], strict=True):
                modes = modes * np.sin(np.pi * waves[:, None] * along)[which]
            sums[:, some] = used @ modes
        return sums
