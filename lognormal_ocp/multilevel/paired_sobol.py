"""The randomised points of a multilevel run.

What even points cannot smooth out of a whole field is its remainder. So the two nodes of a pair
share their modes and have opposite remainders, which cancels all that is odd in the remainder.
"""

from dataclasses import replace

import numpy as np

from lognormal_ocp.integrand import Array, Traits
from lognormal_ocp.quadrature.sampling import MOST_BATCH_ENTRIES, ScrambledSobol

FIRST_BATCH = 32
EVEN_DIMENSIONS = 256
"""The weaker parameters gain nothing from Sobol' points, which are slow to scramble."""


class PairedSobol(ScrambledSobol):
    def __init__(self, traits: Traits, seed: int) -> None:
        modes = traits.dim - traits.has_seed
        sizes = np.ones(modes) if traits.sizes is None else traits.sizes[:modes]
        self._even = np.argsort(-sizes, stable=True)[:EVEN_DIMENSIONS]
        super().__init__(replace(traits, dim=max(len(self._even), 1)), seed)
        self.traits, self._random = traits, np.random.default_rng([seed, 1])

    def propose(self, room: int) -> Array:
        widest = max(self.traits.dim, self.traits.layout.summary_width)
        size = max(FIRST_BATCH, min(self.solves // 4, MOST_BATCH_ENTRIES // widest))
        return self.draw(min(1 << (size.bit_length() - 1), room))

    def draw(self, most: int) -> Array:
        even = self.one_of_each_pair(most)
        first = self._random.standard_normal((len(even), self.traits.dim))
        first[:, self._even] = even[:, : len(self._even)]
        second = -first
        if self.traits.has_seed:
            second[:, :-1] = first[:, :-1]
        return np.stack([first, second], axis=1).reshape(-1, self.traits.dim)
