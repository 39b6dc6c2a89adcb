"""The three L2 inner products of a control problem, as UFL measures and as mass matrices.

They are taken over the domain, over where the control acts, and over where the state is compared
with its target.
"""

from functools import cached_property

import numpy as np
import ufl
from scipy import sparse

from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.arrays import geometry_element
from lognormal_ocp.mesh.groups import Region
from lognormal_ocp.pde.space import Space


class Masses:
    """The measures `dx`, `d_control` and `d_observe`, whose matrices are assembled on demand.

    A region of None stands for all cells. Each matrix holds this rank's part of a sum.
    """

    def __init__(self, space: Space, controlled: Region | None, observed: Region | None) -> None:
        self._space = space
        regions = space.domain.regions
        # The degree is stated, or a form that also holds k would integrate these by k's rule.
        degree = 2 * space.degree
        if not space.has_straight_simplices:  # The Jacobian then varies within a cell.
            degree += space.dimension * geometry_element(space.mesh).degree
        self.dx = ufl.dx(space.mesh)(degree=degree)
        self.d_control = regions.measure("on", controlled)(degree=degree)
        self.d_observe = regions.measure("observe", observed)(degree=degree)

    @cached_property
    def domain(self) -> sparse.csr_array:
        """The mass matrix of all cells."""
        return self._space.matrix(self._space.u * self._space.v * self.dx)

    @cached_property
    def control(self) -> sparse.csr_array:
        """The mass matrix of the cells or facets on which the control acts."""
        return self._matrix(self.d_control)

    @cached_property
    def observe(self) -> sparse.csr_array:
        """The mass matrix of the cells on which the state is compared with its target."""
        return self._matrix(self.d_observe)

    def half_square(self, mass: sparse.csr_array, rows: Array) -> Array:
        """Returns 1/2 u . M u for each row u of local arrays, summed over the ranks."""
        return self._space.sum(np.array([row @ (mass @ row) / 2 for row in rows]))

    def _matrix(self, measure: ufl.Measure) -> sparse.csr_array:
        space = self._space
        return self.domain if measure == self.dx else space.matrix(space.u * space.v * measure)
