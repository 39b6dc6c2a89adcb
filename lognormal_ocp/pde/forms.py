"""The problem in UFL, in the paper's notation.

    minimise    1/2 |u - u_d|^2 + beta/2 |z|^2
    subject to  a(u, u~) = (f + z, u~)  for all u~,    a(u, u~) = (exp(kappa) grad u, grad u~)

Inflow and leakage add terms to the constraint, and wells add loads to its right side.
With the adjoint v, the optimal control is z = -v / beta, and w = (u, v) solves A + B = F.
A problem without a distributed control has beta = 0 here, and only the constraint.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import Measure, dx, grad, inner
from ufl.core.expr import Expr

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Flags
from lognormal_ocp.mesh.arrays import geometry_element, midpoint
from lognormal_ocp.mesh.sites import Sites
from lognormal_ocp.pde.data.robin import RobinTerm
from lognormal_ocp.pde.space import Space
from lognormal_ocp.pde.user_form import UserForm

type Form = Callable[[Expr, Expr, Expr], ufl.Form]
"""Takes the trial function, the test function and k = exp(kappa); returns a UFL form."""


def diffusion(u: Expr, v: Expr, k: Expr) -> ufl.Form:
    return k * inner(grad(u), grad(v)) * dx


@dataclass(frozen=True, eq=False)
class Load:
    """The data of one right-hand side, as local arrays."""

    source: Array
    control: Array
    target: Array
    boundary: Array
    """The state's values where it is held, and zero elsewhere."""
    wells: Array
    """The wells' load: a dual vector, as a point has no function."""
    rates: Array
    """Of the controlled wells, which `wells` includes."""
    form_share: float = 1.0
    """The factor of the form's terms that have no trial function."""
    adapted: bool = False
    """Whether each node takes its own optimal control; `control` and `rates` are then zero."""
    control_lost: float = 0.0
    """The squared norm of what `control` leaves out of data that jump."""


class Forms:
    def __init__(
        self,
        space: Space,
        form: Form,
        beta: float,
        d_control: Measure,
        d_observe: Measure,
        held: Flags,
        robin_terms: Sequence[RobinTerm],
    ) -> None:
        self.space, self.beta, self.held = space, beta, held
        # Masses get a rule of their own, or they would take that of k where a form has both.
        bend = 0 if _is_straight(space) else space.dimension * geometry_element(space.mesh).degree
        measures, exact = (dx(space.mesh), d_control, d_observe), 2 * space.degree + bend
        self.dx, self.d_control, self.d_observe = (measure(degree=exact) for measure in measures)
        element, self.points = _coefficient_element(space)
        self.k = fem.Function(fem.functionspace(space.mesh, element), name="k")
        self.k_sites = Sites.in_cells(space.mesh, self.points)

        weak = form(space.u, space.v, self.k)
        if not isinstance(weak, ufl.Form) or set(weak.arguments()) != {space.u, space.v}:
            raise InputError("form: must return a UFL form in the trial and the test function")
        space.check_own("form", weak)
        self.own_form = None if form is diffusion else UserForm(weak, ours=[self.k])
        self.leakage: Array = sum((e.leakage(space) for e in robin_terms), np.zeros(space.size))
        """The dual vector of the conductances. For the built-in form it is K times 1."""
        weak = sum((each.term(space) for each in robin_terms), weak)
        _check_tags(weak, "DOLFINx needs one set of tags for it, the inflow and the leakage")
        self._bilinear, linear = ufl.system(weak)
        self._linear = linear if isinstance(linear, ufl.Form) and not linear.empty() else None
        if self._linear and self.k in self._linear.coefficients():
            raise InputError("form: terms without the trial function must not depend on k")
        on_facets = [each for each in weak.integrals() if each.integral_type() != "cell"]
        if len(self.points) > 1 and on_facets and self.k in ufl.Form(on_facets).coefficients():
            raise InputError("form: k is known on facets only for degree 1 on straight simplices")

    def forcing_vector(self) -> Array | float:
        return self.space.vector(self._linear) if self._linear else 0.0

    def set_k(self, values: Array) -> None:
        """`values` are at `k_sites`."""
        self.k.x.array[self.k.function_space.dofmap.list.ravel()] = values

    def a(self, u: Expr, v: Expr) -> ufl.Form:
        return ufl.replace(self._bilinear, {self.space.u: u, self.space.v: v})

    def state(self, f: Expr, share: ufl.Constant) -> tuple[ufl.Form, ufl.Form]:
        """Both sides of the state's equation, where there is no control."""
        u, u_ = self.space.u, self.space.v
        return self.a(u, u_), f * u_ * self.dx + self._forcing(share * u_)

    def optimality(
        self, W: ufl.FunctionSpace, adapted: bool, f: Expr, z: Expr, u_d: Expr, share: ufl.Constant
    ) -> tuple[ufl.Form, ufl.Form]:
        """A + B and F on the mixed space W. Unless `adapted`, the state sees only the given z."""
        (u, v), (u_, v_) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        beta = fem.Constant(self.space.mesh, self.beta)
        A = beta * self.a(u, u_) + self.a(v_, v)
        B = (v * u_ * self.d_control if adapted else 0) - u * v_ * self.d_observe
        F = beta * f * u_ * self.dx + beta * z * u_ * self.d_control - u_d * v_ * self.d_observe
        _check_tags(A + B, 'solver = "direct", on and observe need one set of tags with the form')
        return A + B, F + self._forcing(beta * share * u_)

    def _forcing(self, v: Expr) -> ufl.Form | int:
        return ufl.replace(self._linear, {self.space.v: v}) if self._linear else 0


def _check_tags(form: ufl.Form, why: str) -> None:
    for tags in form.subdomain_data()[form.ufl_domain()].values():
        if len({id(each) for each in tags if each is not None}) > 1:
            raise InputError(f"form: {why}; take the form's measures from Domain.dx and Domain.ds")


def _is_straight(space: Space) -> bool:
    """Whether the cells are simplices with straight sides."""
    return bool(geometry_element(space.mesh).dim == space.domain.dimension + 1)


def _coefficient_element(space: Space) -> tuple[ufl.AbstractFiniteElement, Array]:
    """k lives at quadrature points: the midpoint for P1 on straight simplices, else a full rule."""
    cell = space.mesh.basix_cell()
    if space.degree == 1 and _is_straight(space):
        return basix.ufl.element("DG", cell, 0), midpoint(space.mesh)
    degree = 2 * space.degree
    points = basix.make_quadrature(cell, degree)[0]
    return basix.ufl.quadrature_element(cell, degree=degree), points
