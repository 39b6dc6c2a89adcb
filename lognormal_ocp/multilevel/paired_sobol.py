"""The quasi-Monte Carlo nodes of a multilevel run: scrambled Sobol' points in antithetic pairs.

The mean over a pair, (Q(y) + Q(y')) / 2, has no part that changes its sign between y and y'
(Hammersley and Morton, "A new Monte Carlo technique: antithetic variates", 1956). For a truncated
field, y' = -y. An untruncated field has modes and a *remainder* with all finer scales, which its
last parameter, the *seed parameter*, draws and gives a sign. Sobol' points cannot smooth the
remainder. So there the nodes of a pair share their modes, and have opposite remainders.
"""

from dataclasses import replace

import numpy as np

from lognormal_ocp.integrand import Array, Traits
from lognormal_ocp.quadrature.sampling import MAX_BATCH_ENTRIES, ScrambledSobol

PILOT_SAMPLES = 32
"""The size of the first batch, which gives two pairs to each of the eight Sobol' sequences."""
MAX_SOBOL_PARAMETERS = 256
"""Weaker parameters are pseudo-random. Sobol' points gain nothing there, and scramble slowly."""


class PairedSobol(ScrambledSobol):
    """A run of quasi-Monte Carlo with the pairs above. `rules.py` advances it on each level."""

    def __init__(self, traits: Traits, seed: int) -> None:
        modes = traits.dim - traits.has_seed  # `dim` counts the seed parameter too.
        # The `sizes` say how strongly each parameter acts, if that is known.
        sizes = np.ones(modes) if traits.sizes is None else traits.sizes[:modes]
        self._strongest = np.argsort(-sizes, stable=True)[:MAX_SOBOL_PARAMETERS]
        # The base class makes Sobol' sequences for the strongest parameters alone.
        super().__init__(replace(traits, dim=max(len(self._strongest), 1)), seed)
        self.traits = traits
        self._random = np.random.default_rng([seed, 1])

    def propose(self, room: int) -> Array:
        """Returns the next batch, which has at most `room` nodes.

        If that allows, its size is the largest power of two within a quarter of the solves so far
        and the bound on a batch's memory, but at least `PILOT_SAMPLES`.
        """
        widest = max(self.traits.dim, self.traits.layout.summary_width)
        size = max(PILOT_SAMPLES, min(self.solves // 4, MAX_BATCH_ENTRIES // widest))
        return self.draw(min(1 << (size.bit_length() - 1), room))

    def draw(self, max_nodes: int) -> Array:
        """Returns the next nodes, of shape (n, dim), with the two of each pair in adjacent rows.

        n is `max_nodes`, rounded down so that all Sobol' sequences give equally many pairs.
        """
        sobol = self.one_of_each_pair(max_nodes)
        first = self._random.standard_normal((len(sobol), self.traits.dim))
        first[:, self._strongest] = sobol[:, : len(self._strongest)]
        second = -first
        if self.traits.has_seed:
            second[:, :-1] = first[:, :-1]  # Only the seed parameter changes its sign.
        return np.stack([first, second], axis=1).reshape(-1, self.traits.dim)
