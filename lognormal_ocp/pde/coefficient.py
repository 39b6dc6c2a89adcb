"""The lognormal coefficient k = exp(kappa), at the points of each cell where the forms take it.

For degree 1 on straight simplices, k is taken at the midpoint of each cell. Otherwise it is taken
at the points of a Gauss rule whose degree is twice that of the elements.
"""

from functools import cached_property

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from lognormal_ocp.errors import NumericalError
from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.fields.lattices.low_pass import low_pass_filtered
from lognormal_ocp.fields.values import FieldValues
from lognormal_ocp.integrand import Array, Nodes, describe_node, generic_node
from lognormal_ocp.mesh.arrays import midpoint
from lognormal_ocp.mesh.sites import Sites
from lognormal_ocp.pde.space import Space

MAX_KAPPA = 300
"""The bound on |kappa|. Beyond it, the square of exp(kappa) is about to overflow."""


class Coefficient:
    """Evaluates k for batches of quadrature nodes y, and holds the function that forms use.

    The `expansion` is kappa = mean + sum_j y_j mode_j. Its `sizes` are the magnitudes of the modes,
    with one entry for each parameter y_j.
    """

    def __init__(self, space: Space, expansion: Expansion) -> None:
        self._space = space
        self._expansion = expansion
        cell, degree = space.mesh.basix_cell(), 2 * space.degree
        if space.degree == 1 and space.has_straight_simplices:
            element, points = basix.ufl.element("DG", cell, 0), midpoint(space.mesh)
        else:
            element = basix.ufl.quadrature_element(cell, degree=degree)
            points = basix.make_quadrature(cell, degree)[0]
        self.points: Array = points
        """The points in the reference cell at which k is taken."""
        self.sites = Sites.in_cells(space.mesh, points)
        """The evaluation points of k, which are those points in each of this rank's cells."""
        self.function = fem.Function(fem.functionspace(space.mesh, element), name="k")
        """The k of the UFL forms. `assign` gives it the values of one quadrature node."""
        self._kappa = FieldValues(expansion, self.sites)

    def __call__(self, nodes: Nodes) -> Array:
        """Returns k at the `sites`, with a row for each of the quadrature `nodes`."""
        kappa = self._kappa(nodes)
        peaks = np.maximum(kappa.max(axis=1, initial=0), -kappa.min(axis=1, initial=0))
        # `flagged` lists the rows that are true on any rank. The negation also catches NaN.
        if overflowing := self._space.flagged(~(peaks < MAX_KAPPA)):
            raise NumericalError(
                f"exp(kappa) overflows at the node {describe_node(nodes, overflowing[0])}; "
                "kappa is the logarithm of the coefficient, so check the field's mean and size"
            )
        return np.exp(kappa, out=kappa)

    def assign(self, values: Array) -> None:
        """Sets `function` to one row of values at the `sites`."""
        self.function.x.array[self.function.function_space.dofmap.list.ravel()] = values

    def typical(self) -> Array:
        """Returns k at the `sites` for one fixed y in which all parameters act, to try solvers."""
        return np.asarray(np.exp(self._kappa(generic_node(len(self._expansion.sizes)))[0]))

    @cached_property
    def is_random(self) -> bool:
        """Whether k depends on y anywhere on the mesh."""
        if self._expansion.sizes.any():
            return True
        # The sizes of the modes were taken at a few points, which a narrow mode may miss.
        varies = self._kappa(generic_node(len(self._expansion.sizes))) != self._kappa.mean
        return self._space.on_any_rank(varies.any())

    def apply_low_pass(self) -> None:
        """Removes the scales of an untruncated Matern field that the mesh cannot resolve."""
        smoothed = low_pass_filtered(self._expansion, self._space.domain, self._space.degree)
        self._kappa = FieldValues(smoothed, self.sites)
