"""The modes of a `SineField`, and their fast summation.

    mode_j(x) = size_j prod_a sin(pi k_ja x_a),    x in the unit box

Many modes share the same few wave numbers k along each axis, so each distinct sine is evaluated
only once for all of them.
"""

from collections.abc import Callable

import numpy as np

from lognormal_ocp.fields.modes import Modes, ModeSums, is_dense
from lognormal_ocp.integrand import Array, Integers, Nodes

CHUNK_ENTRIES = 2**16
"""About this many values of modes are computed at a time, so that they stay in the processor's
cache. A chunk has at least 16 points, however.
"""


class Sines(Modes):
    """Products of sines on a box.

    Args:
        sizes: The amplitude of each mode.
        waves: The number of half waves of each mode along each axis, of the shape (terms, dim).
        box: Maps points of the shape (3, n) to the unit box.
    """

    def __init__(self, sizes: Array, waves: Integers, box: Callable[[Array], Array]) -> None:
        self._sizes, self._waves, self._box, self.terms = sizes, waves, box, len(waves)

    def at(self, x: Array, /) -> ModeSums:
        return lambda weights: self._sums(self._box(x), weights)

    def bytes(self, points: int, /) -> float:
        return 0

    def _sums(self, x: Array, weights: Nodes) -> Array:
        """Returns the sums that `ModeSums` describes, at unit coordinates of the shape (dim, n)."""
        # The weights are a sparse matrix, and a mode is active if its column has an entry.
        active = np.unique(weights.indices)
        active_weights = weights[:, active].toarray() if is_dense(weights) else weights[:, active]
        # Each axis gets its distinct wave numbers, and for each active mode an index into them.
        axes = [np.unique(along, return_inverse=True) for along in self._waves[active].T]
        sums = np.empty((weights.shape[0], x.shape[1]))
        step = max(CHUNK_ENTRIES // (len(active) + 1), 16)
        for start in range(0, x.shape[1], step):
            modes, chunk = self._sizes[active, None], slice(start, start + step)
            for (waves, index), along in zip(axes, x[:, chunk], strict=True):
                modes = modes * np.sin(np.pi * waves[:, None] * along)[index]
            sums[:, chunk] = active_weights @ modes
        return sums
