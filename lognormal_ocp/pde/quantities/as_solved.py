"""Rewrites a user's UFL functional so that it sees kappa and the control as the solver did.

A `Solution` has both at the mesh nodes. But the solver takes kappa at points inside the cells, and
lets the control act on its region alone. Nodal values would smear a jump of either over the cells
beside it, so that a flux such as exp(kappa) grad u would be wrong there.
"""

from functools import cached_property
from typing import cast

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array
from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.pde.quantities.solution import Solution
from lognormal_ocp.pde.space import Function


class AsSolved:
    """Substitutes for the kappa and the control of the `nodal` solution in a functional."""

    def __init__(self, d: Discretisation, nodal: Solution) -> None:
        self._space = d.space
        self._coefficient = d.coefficient
        self._control_region = d.actuators.region
        self._nodal = nodal
        self._kappas: list[tuple[Function, Array]] = []
        """The substitutes for kappa, each with the matrix from a cell's values at the solver's
        points to the substitute's degrees of freedom in that cell."""

    def rewrite(self, key: str, form: ufl.Form) -> ufl.Form:
        """Returns the form with the substitutes in it. Messages call the quantity `key`."""
        restricts_control = self._control_region and self._nodal.control in form.coefficients()
        if not restricts_control and self._nodal.kappa not in form.coefficients():
            return form
        integrals = expand_derivatives(form).integrals()
        return ufl.Form([self._rewrite_integral(key, integral) for integral in integrals])

    def set_kappa(self, values: Array) -> None:
        """Fills the substitutes for kappa, from its `values` at the solver's points."""
        for kappa, fit in self._kappas:
            kappa.x.array[kappa.function_space.dofmap.list] = values.reshape(-1, len(fit)) @ fit

    def _rewrite_integral(self, key: str, integral: ufl.Integral) -> ufl.Integral:
        kappa, control, region = self._nodal.kappa, self._nodal.control, self._control_region
        in_cells, used = integral.integral_type() == "cell", ufl.Form([integral]).coefficients()
        substitutes = {}
        if kappa in used:
            substitutes[kappa] = self._kappa_in_cells if in_cells else self._kappa_on_facets
            substitutes[ufl.grad(kappa)] = ufl.grad(kappa)  # Only the nodal kappa has a gradient.
        if control in used and region and region.dim == self._space.dimension:
            substitutes[control] = self._control_indicator * control
            substitutes[ufl.grad(control)] = self._control_indicator * ufl.grad(control)
        elif control in used and region and in_cells:
            raise InputError(f"{key}: the control acts on a boundary; integrate it with domain.ds")
        integrand = ufl.replace(integral.integrand(), substitutes)
        return cast(ufl.Integral, integral.reconstruct(integrand=integrand))

    @cached_property
    def _kappa_in_cells(self) -> Function:
        """The substitute in cells, which has the values at the solver's points themselves."""
        kappa: Function = fem.Function(self._coefficient.function.function_space)
        self._kappas.append((kappa, np.eye(len(self._coefficient.points))))
        return kappa

    @cached_property
    def _kappa_on_facets(self) -> Function:
        """The substitute on facets, where the solver has no points: each cell's polynomial fit."""
        space, points = self._space, self._coefficient.points
        broken_space = fem.functionspace(space.mesh, ("DG", space.degree if len(points) > 1 else 0))
        basis = broken_space.element.basix_element.tabulate(0, points)[0, :, :, 0]
        self._kappas.append((fem.Function(broken_space), np.linalg.pinv(basis).T))
        return self._kappas[-1][0]

    @cached_property
    def _control_indicator(self) -> Function:
        """The function that is 1 on the cells where the control acts, and 0 on the others."""
        assert self._control_region
        indicator: Function = fem.Function(fem.functionspace(self._space.mesh, ("DG", 0)))
        indicator.x.array[indicator.function_space.dofmap.list[self._control_region.entities]] = 1
        indicator.x.scatter_forward()
        return indicator
