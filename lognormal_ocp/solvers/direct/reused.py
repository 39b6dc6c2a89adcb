"""One node's factor as the preconditioner of the nodes around it, where multigrid does badly.

K(y) is close to S K(0) S with S = sqrt(k(y) / k(0)): exactly so for the finest waves.
"""

import numpy as np

from lognormal_ocp.integrand import Array, Flags, Integers
from lognormal_ocp.solvers.direct.elimination import Elimination
from lognormal_ocp.solvers.direct.lane_factor import LaneFactor
from lognormal_ocp.solvers.lanes import Lanes, Struct, Vectors
from lognormal_ocp.solvers.stack import Stack
from lognormal_ocp.solvers.system import System

BLOCK_WORK = 0.15


class Scales:
    """S, from the size of each diagonal block. Where the mass dominates, k hardly changes that."""

    def __init__(self, system: System, K: Array) -> None:
        self._system, space = system, system.space
        masses = [space.accumulate(each.diagonal()) for each in system.coupling or ()]
        self._coupling = (masses[0] * masses[1])[:, None] if masses else 0.0
        self._own = self._sizes(K[:, None])

    def __call__(self, K: Vectors) -> Array:
        return np.asarray(np.sqrt(self._own / self._sizes(K)))

    def _sizes(self, K: Vectors) -> Array:
        diagonal = self._system.space.accumulate(K[self._system.pattern.diagonal].astype(float))
        return np.asarray(np.sqrt(diagonal**2 + self._coupling) + 1e-300)


class ReusedFactor:
    """Its substitutions run in lanes, as MUMPS would spend most of their time on moving data."""

    patience = 80

    def __init__(self, system: System, K: Array, elimination: Elimination) -> None:
        stack = Stack(system, Lanes(np.float64, 1, system.width))
        stack.load(K[:, None])
        factor = LaneFactor(stack, elimination)
        factor.update()
        self.blocks, self.elimination = factor.blocks[..., 0], elimination
        self.scales, self.work = Scales(system, K), BLOCK_WORK * len(self.blocks)

    def inverse(self, stack: Stack) -> "Substitution":
        return Substitution(stack, self)

    def close(self) -> None:
        pass


class Substitution:
    def __init__(self, stack: Stack, factor: ReusedFactor) -> None:
        self._stack, self._scales, lanes = stack, factor.scales, stack.lanes
        filled, order = factor.elimination.pattern, factor.elimination.order
        # Entries next to underflow change nothing, and make some processors crawl.
        matters = np.abs(factor.blocks) > np.finfo(lanes.dtype).tiny ** 0.75
        blocks, rows = (factor.blocks * matters).astype(lanes.dtype), np.arange(filled.size)

        def triangle(inside: Flags, rows: Integers) -> Struct:
            numbered = filled.matrix(np.where(inside, np.arange(len(filled)) + 1, 0))[rows]
            numbered.eliminate_zeros()
            return lanes.csr(numbered, blocks[numbered.data - 1])

        lower = triangle(filled.columns < filled.rows, rows)
        upper = triangle(filled.columns > filled.rows, rows[::-1])
        self._S, work = lanes.zeros(stack.system.space.size), lanes.vector(filled.size)
        self._arguments = filled.size, order, lower, upper, blocks[filled.diagonal], self._S, work

    def update(self) -> None:
        self._S[:] = self._scales(self._stack.K)

    def __call__(self, b: Vectors, x: Vectors) -> None:
        self._stack.lanes.call("substitute_reused", *self._arguments, b, x)
