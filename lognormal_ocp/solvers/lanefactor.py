"""Each lane's own LU factors, on one ordering and one pattern. They do not pivot."""

import numpy as np

from lognormal_ocp.solvers.elimination import Elimination
from lognormal_ocp.solvers.lanes import Struct, Vectors
from lognormal_ocp.solvers.stack import Stack


class LaneFactor:
    def __init__(self, stack: Stack, elimination: Elimination) -> None:
        self._stack, lanes, filled = stack, stack.lanes, elimination.pattern
        places = filled.size, filled.starts, filled.columns, filled.diagonal
        self.blocks = lanes.zeros(len(filled), lanes.width, lanes.width)
        """Of L and U, on the filled pattern. Those on the diagonal are inverted."""
        self._struct = Struct(*places, elimination.order, elimination.rank, self.blocks)
        self._work, self._places = lanes.vector(filled.size), np.zeros(filled.size, np.int32)

    def update(self) -> None:
        """Factors the systems that the stack holds now."""
        stack = self._stack
        stack.lanes.call("factorise", self._struct, stack.struct, stack.beyond, self._places)

    def __call__(self, b: Vectors, x: Vectors) -> None:
        """Solves for the free rows of x, which may be b."""
        self._stack.lanes.call("substitute", self._struct, self._work, b, x)
