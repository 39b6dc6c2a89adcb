"""Lets a user's functional see kappa and the control as the solver did.

A `Solution` has both at the nodes. But the solver takes kappa inside the cells, and lets the
control act on its region alone. Nodal values would smear a jump of either over the cells beside it.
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
    def __init__(self, discretisation: Discretisation, nodal: Solution) -> None:
        self._discretisation, self._nodal = discretisation, nodal
        self._kappas: list[tuple[Function, Array]] = []
        """Each with the matrix that takes a cell's values at the solver's points to its own."""

    def form(self, key: str, form: ufl.Form) -> ufl.Form:
        cuts_control = (
            self._discretisation.actuators.region and self._nodal.control in form.coefficients()
        )
        if not cuts_control and self._nodal.kappa not in form.coefficients():
            return form
        return ufl.Form(
            [self._integral(key, each) for each in expand_derivatives(form).integrals()]
        )

    def set_kappa(self, values: Array) -> None:
        """`values` are at the solver's points."""
        for kappa, fit in self._kappas:
            kappa.x.array[kappa.function_space.dofmap.list] = values.reshape(-1, len(fit)) @ fit

    def _integral(self, key: str, integral: ufl.Integral) -> ufl.Integral:
        kappa, control, region = (
            self._nodal.kappa,
            self._nodal.control,
            self._discretisation.actuators.region,
        )
        in_cells, used = integral.integral_type() == "cell", ufl.Form([integral]).coefficients()
        changes = {}
        if kappa in used:
            changes[kappa] = self._at_points if in_cells else self._fitted
            changes[ufl.grad(kappa)] = ufl.grad(kappa)  # only the nodal one has a slope
        if control in used and region and region.dim == self._discretisation.space.dimension:
            changes[control] = self._where_control_acts * control
            changes[ufl.grad(control)] = self._where_control_acts * ufl.grad(control)
        elif control in used and region and in_cells:
            raise InputError(f"{key}: the control acts on a boundary; integrate it with domain.ds")
        integrand = ufl.replace(integral.integrand(), changes)
        return cast(ufl.Integral, integral.reconstruct(integrand=integrand))

    @cached_property
    def _at_points(self) -> Function:
        coefficient = self._discretisation.coefficient
        self._kappas.append(
            (fem.Function(coefficient.function.function_space), np.eye(len(coefficient.points)))
        )
        return self._kappas[-1][0]

    @cached_property
    def _fitted(self) -> Function:
        """On facets, where the solver has no points: each cell's polynomial through its own."""
        space, points = self._discretisation.space, self._discretisation.coefficient.points
        broken = fem.functionspace(space.mesh, ("DG", space.degree if len(points) > 1 else 0))
        shapes = broken.element.basix_element.tabulate(0, points)[0, :, :, 0]
        self._kappas.append((fem.Function(broken), np.linalg.pinv(shapes).T))
        return self._kappas[-1][0]

    @cached_property
    def _where_control_acts(self) -> Function:
        assert self._discretisation.actuators.region
        mask: Function = fem.Function(fem.functionspace(self._discretisation.space.mesh, ("DG", 0)))
        mask.x.array[
            mask.function_space.dofmap.list[self._discretisation.actuators.region.entities]
        ] = 1
        mask.x.scatter_forward()
        return mask
