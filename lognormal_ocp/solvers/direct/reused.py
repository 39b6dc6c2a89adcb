"""The LU factors of one sample's system, reused as a preconditioner for the samples near it.

`../autotuning.py` tries this where multigrid does badly. With the factors L U of the system at
y = 0, the preconditioner for the sample y is

    A(y)^-1 ~ S (L U)^-1 S,    with the diagonal matrix S = sqrt(k(0) / k(y)).

This scaling is our own heuristic. It is exact for the most oscillatory functions, on whose scale
the coefficient k is nearly constant. It works for any form and any beta, but only near y = 0.
"""

import numpy as np

from lognormal_ocp.integrand import Array, Flags, Integers
from lognormal_ocp.solvers.direct.elimination import Elimination, LaneFactors
from lognormal_ocp.solvers.lane_systems import LaneSystems
from lognormal_ocp.solvers.lanes import Lanes, Struct, Vectors
from lognormal_ocp.solvers.system import System

SUBSTITUTION_WORK_PER_BLOCK = 0.15
"""The work of one substitution for each block of the factors, in the unit of `../autotuning.py`."""


class DiagonalScaling:
    """Computes S, by comparing a sample's diagonal blocks with those for these entries of K.

    The size of a block stands for k. It is the root of the block's determinant, so that S stays
    near 1 where the mass matrices dominate and k hardly matters.
    """

    def __init__(self, system: System, K: Array) -> None:
        self._system = system
        masses = [system.space.accumulate(block.diagonal()) for block in system.coupling or ()]
        self._mass_product = (masses[0] * masses[1])[:, None] if masses else 0.0
        self._reference = self._block_sizes(K[:, None])

    def __call__(self, K: Vectors) -> Array:
        """Returns the diagonal of S as (n, samples), for the entries of K as (entries, samples)."""
        return np.asarray(np.sqrt(self._reference / self._block_sizes(K)))

    def _block_sizes(self, K: Vectors) -> Array:
        diagonal = self._system.space.accumulate(K[self._system.pattern.diagonal].astype(float))
        return np.asarray(np.sqrt(diagonal**2 + self._mass_product) + 1e-300)


class ReusedFactor:
    """A `Preconditioner` that factors the system with these entries of K, on one rank.

    Our own kernel substitutes for several samples side by side. MUMPS would spend most of that time
    on moving data.
    """

    max_steps = 80

    def __init__(self, system: System, K: Array, elimination: Elimination) -> None:
        systems = LaneSystems(system, Lanes(np.float64, 1, system.components))
        systems.load(K[:, None])
        factors = LaneFactors(systems, elimination)
        factors.update()
        self.blocks, self.elimination = factors.blocks[..., 0], elimination
        self.scaling = DiagonalScaling(system, K)
        self.work = SUBSTITUTION_WORK_PER_BLOCK * len(self.blocks)

    def inverse(self, systems: LaneSystems) -> "ReusedInverse":
        return ReusedInverse(systems, self)

    def close(self) -> None:
        pass


class ReusedInverse:
    """Applies x = S (L U)^-1 S b for several samples side by side, with `kernels/reused.c`."""

    def __init__(self, systems: LaneSystems, factor: ReusedFactor) -> None:
        self._systems, self._scaling, lanes = systems, factor.scaling, systems.lanes
        pattern, order = factor.elimination.pattern, factor.elimination.order
        # Entries close to underflow change nothing, and make some processors very slow.
        matters = np.abs(factor.blocks) > np.finfo(lanes.dtype).tiny ** 0.75
        blocks, n = (factor.blocks * matters).astype(lanes.dtype), pattern.size

        def triangle(inside: Flags, row_order: Integers) -> Struct:
            """Returns the blocks that are flagged as `inside`, as the C struct `csr`."""
            numbered = pattern.matrix(np.where(inside, np.arange(len(pattern)) + 1, 0))[row_order]
            numbered.eliminate_zeros()
            return lanes.csr(numbered, blocks[numbered.data - 1])

        lower = triangle(pattern.columns < pattern.rows, np.arange(n))
        upper = triangle(pattern.columns > pattern.rows, np.arange(n)[::-1])
        self._S, work = lanes.zeros(systems.system.space.size), lanes.zeros(n, lanes.components)
        self._arguments = n, order, lower, upper, blocks[pattern.diagonal], self._S, work

    def update(self) -> None:
        self._S[:] = self._scaling(self._systems.K)

    def apply(self, b: Vectors, x: Vectors) -> None:
        self._systems.lanes.call("substitute_reused", *self._arguments, b, x)
