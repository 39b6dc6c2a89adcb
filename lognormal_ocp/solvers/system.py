"""The optimality system as matrices.

With p = gamma v and gamma = beta^-1/2, the pair w = (u, p) of shape (2, n) solves

    [      K        gamma M_control ] [u]   [      M f + M_control z ]
    [ -gamma M_observe     K^T      ] [p] = [ -gamma M_observe u_d   ]

For a given control the upper right block is zero: the state comes first, then its adjoint.
"""

from functools import cached_property
from typing import Protocol

import numpy as np

from lognormal_ocp.integrand import Array
from lognormal_ocp.pde.forms import Forms, Load
from lognormal_ocp.pde.stiffness import Stiffness


class Unsolved(Exception):
    """The system of one row of a batch could not be solved."""

    def __init__(self, row: int, reason: str) -> None:
        super().__init__(reason)
        self.row = row


class Solver(Protocol):
    block: int
    """The most coefficients that `solve` takes at a time."""
    noise: float

    def solve(self, k: Array, load: Load) -> Array:
        """The local arrays of u and v, in the shape (rows of k, 2, n)."""


class Matrices:
    """What all solvers and quantities share."""

    def __init__(self, forms: Forms) -> None:
        self.forms, self.space = forms, forms.space
        u, v, everywhere = self.space.u, self.space.v, forms.dx
        self.mass = self.space.matrix(u * v * everywhere)
        self.control, self.observe = (
            self.mass if measure == everywhere else self.space.matrix(u * v * measure)
            for measure in (forms.d_control, forms.d_observe)
        )
        self.forcing = self.space.vector(forms.forcing(v)) if forms.forcing(v) else 0.0

    @cached_property
    def stiffness(self) -> Stiffness:
        return Stiffness(self.forms)


class System:
    def __init__(self, matrices: Matrices, adapted: bool) -> None:
        self.matrices, self.space, self.stiffness = matrices, matrices.space, matrices.stiffness
        self.gamma: float = matrices.forms.beta**-0.5
        self.free = ~matrices.forms.held
        self.lower = self.gamma * matrices.observe
        self.balanced = adapted and matrices.control is matrices.observe
        """Whether the two mass blocks are equal."""
        self.upper = self.lower if self.balanced else self.gamma * adapted * matrices.control
        self.upper.eliminate_zeros()

    def right_side(self, load: Load) -> Array:
        """This rank's part."""
        m = self.matrices
        state = m.mass @ load.source + m.control @ load.control + load.form_share * m.forcing
        return np.array([state, -(self.lower @ load.target)])

    def lifting(self, load: Load) -> Array:
        return np.array([load.boundary, np.zeros_like(load.boundary)])

    def constrained(self, parts: Array) -> Array:
        """Accumulates a residual, and clears its entries where the state is held."""
        whole = self.space.accumulate(np.array(parts, order="C"))
        whole[~self.free] = 0
        return whole

    def unscaled(self, w: Array) -> Array:
        """From (u, p) to (u, v), in place."""
        w[..., 1, :] /= self.gamma
        return w
