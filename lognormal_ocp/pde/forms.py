"""The problem in UFL, in the paper's notation.

    minimise    1/2 |u - u_d|^2 + beta/2 |z|^2
    subject to  a(u, u~) = (f + z, u~)  for all u~,    a(u, u~) = (exp(kappa) grad u, grad u~)

Inflow and leakage add terms to the constraint, and wells add loads to its right side.
With the adjoint v, the optimal control is z = -v / beta, and w = (u, v) solves A + B = F.
A problem without a distributed control has beta = 0 here, and only the constraint.
"""

from collections.abc import Sequence

import ufl
from dolfinx import fem
from ufl import dx, grad, inner
from ufl.core.expr import Expr

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array
from lognormal_ocp.pde.data.robin import RobinTerm
from lognormal_ocp.pde.description import Form
from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.pde.user_form import UserForm


def diffusion(u: Expr, v: Expr, k: Expr) -> ufl.Form:
    return k * inner(grad(u), grad(v)) * dx


class Forms:
    """The forms of an equation on one mesh: the bilinear `form`, plus these `robin_terms`."""

    def __init__(
        self, discretisation: Discretisation, form: Form, robin_terms: Sequence[RobinTerm]
    ) -> None:
        self.space = space = discretisation.space
        self.masses = discretisation.masses
        self.coefficient = discretisation.coefficient
        self.is_dirichlet = discretisation.dirichlet.flags
        self.leakage = discretisation.leakage
        actuators = discretisation.actuators
        self.beta = actuators.beta if actuators.is_distributed else 0.0
        k = self.coefficient.function
        weak = form(space.u, space.v, k)
        if not isinstance(weak, ufl.Form) or set(weak.arguments()) != {space.u, space.v}:
            raise InputError("form: must return a UFL form in the trial and the test function")
        space.check_own("form", weak)
        self.user_form = None if form is diffusion else UserForm(weak, ours=[k])
        weak = sum((each.term(space) for each in robin_terms), weak)
        _check_tags(weak, "DOLFINx needs one set of tags for it, the inflow and the leakage")
        self._bilinear, linear = ufl.system(weak)
        self._linear = linear if isinstance(linear, ufl.Form) and not linear.empty() else None
        if self._linear and k in self._linear.coefficients():
            raise InputError("form: terms without the trial function must not depend on k")
        on_facets = [each for each in weak.integrals() if each.integral_type() != "cell"]
        if (
            len(self.coefficient.points) > 1
            and on_facets
            and k in ufl.Form(on_facets).coefficients()
        ):
            raise InputError("form: k is known on facets only for degree 1 on straight simplices")

    def forcing_vector(self) -> Array | float:
        return self.space.vector(self._linear) if self._linear else 0.0

    def a(self, u: Expr, v: Expr) -> ufl.Form:
        return ufl.replace(self._bilinear, {self.space.u: u, self.space.v: v})

    def state(self, f: Expr, share: ufl.Constant) -> tuple[ufl.Form, ufl.Form]:
        """Both sides of the state's equation, where there is no control."""
        u, u_ = self.space.u, self.space.v
        return self.a(u, u_), f * u_ * self.masses.dx + self._forcing(share * u_)

    def optimality(
        self, W: ufl.FunctionSpace, adapted: bool, f: Expr, z: Expr, u_d: Expr, share: ufl.Constant
    ) -> tuple[ufl.Form, ufl.Form]:
        """A + B and F on the mixed space W. Unless `adapted`, the state sees only the given z."""
        (u, v), (u_, v_) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        beta = fem.Constant(self.space.mesh, self.beta)
        dx, d_control, d_observe = self.masses.dx, self.masses.d_control, self.masses.d_observe
        A = beta * self.a(u, u_) + self.a(v_, v)
        B = (v * u_ * d_control if adapted else 0) - u * v_ * d_observe
        F = beta * f * u_ * dx + beta * z * u_ * d_control - u_d * v_ * d_observe
        _check_tags(A + B, 'solver = "direct", on and observe need one set of tags with the form')
        return A + B, F + self._forcing(beta * share * u_)

    def _forcing(self, v: Expr) -> ufl.Form | int:
        return ufl.replace(self._linear, {self.space.v: v}) if self._linear else 0


def _check_tags(form: ufl.Form, why: str) -> None:
    for tags in form.subdomain_data()[form.ufl_domain()].values():
        if len({id(each) for each in tags if each is not None}) > 1:
            raise InputError(f"form: {why}; take the form's measures from Domain.dx and Domain.ds")
