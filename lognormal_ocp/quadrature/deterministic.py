"""The run that replaces any method's where no parameter acts on the integrand.

The driver (`study/driver.py`) and the multilevel estimator use it for a problem without randomness.
"""

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array, Flags, Output
from lognormal_ocp.quadrature.chaos import Chaos
from lognormal_ocp.quadrature.method import Reduce, Run


class DeterministicRun(Run):
    """Solves once, at y = 0. That value is the exact mean, and the chaos is a constant."""

    stopped = "rule_exhausted"  # A result reports that there was no further node to solve.

    def propose(self, room: int) -> Array | None:
        return None if self.solves else np.zeros((1, self.traits.dim))

    def weights(self) -> Array:
        return np.ones(1)

    def error(self) -> Array:
        return np.zeros(self.values.shape[1])

    def confirm(self, constant: Flags) -> bool:
        return True

    def chaos(self, output: Output, reduce: Reduce) -> Chaos:
        columns = self.traits.layout.columns[output.name]
        # An output with a sketch is a field. Its values are not in `values`, so `reduce` gets them.
        value = reduce(np.array) if output.sketch else self.values[:, columns]
        # The one term has degree 0. For a field, `gram` builds the matrix of its norm.
        degrees, gram = sparse.csr_array((1, self.traits.dim)), output.gram and output.gram()
        return Chaos(degrees, value.reshape(1, *output.shape), gram)
