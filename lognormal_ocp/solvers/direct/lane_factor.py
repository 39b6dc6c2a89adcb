"""Each lane's own LU factors, on one ordering and one pattern. They do not pivot."""

import numpy as np

from lognormal_ocp.solvers.direct.elimination import Elimination
from lognormal_ocp.solvers.lanes import Struct, Vectors
from lognormal_ocp.solvers.stack import Stack


class LaneFactor:
    def __init__(self, stack: Stack, elimination: Elimination, together: int = 1) -> None:
        """It solves for up to so many vectors `together`."""
        self._stack, lanes, filled = stack, stack.lanes, elimination.pattern
        places = filled.size, filled.starts, filled.columns, filled.diagonal
        self.blocks = lanes.zeros(len(filled), lanes.width, lanes.width)
        """Of L and U, on the filled pattern. Those on the diagonal are inverted."""
        self._struct = Struct(*places, elimination.order, elimination.rank, self.blocks)
        self._work = lanes.zeros(together, stack.system.space.size, lanes.width)
        self._places = np.zeros(filled.size, np.int32)

    def update(self) -> None:
        """Factors the systems that the stack holds now."""
        stack = self._stack
        stack.lanes.call("factorise", self._struct, stack.struct, stack.beyond, self._places)

    def __call__(self, b: Vectors, x: Vectors) -> None:
        """Solves for the free rows of x, which may be b. A first axis may list several vectors."""
        shape = len(b) if b.ndim == self._work.ndim else 1, b.shape[-3]
        self._stack.lanes.call("substitute", self._struct, *shape, self._work, b, x)
