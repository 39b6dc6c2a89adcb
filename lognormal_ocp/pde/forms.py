"""The optimal control problem in UFL, in the notation of the paper.

The paper is Chen and Ghattas, "Sparse polynomial approximation for optimal control problems
constrained by elliptic PDEs with lognormal random coefficients", arXiv:1903.05547. Numbers in
brackets are its equations. For each realisation y of the field, its problem (2.15) is

    minimise    1/2 |u - u_d|^2 + beta/2 |z|^2                              (2.14)
    subject to  a(u, u~) = (f + z, u~)  for all u~,                         (2.13)
    where       a(u, u~) = (k grad u, grad u~)  and  k = exp(kappa(y)).     (2.10)

With the adjoint v, the optimal control is z = -v / beta by (2.17), and w = (u, v) solves

    A(w, w~) + B(w, w~) = (F, w~)  for all w~ = (u~, v~),                   (2.23)
    A(w, w~) = beta a(u, u~) + a(v~, v),                                    (2.24)
    B(w, w~) = (v, u~) - (u, v~),    (F, w~) = beta (f, u~) - (u_d, v~).    (2.25)

The code writes `u_` for u~. It goes beyond the paper in four ways. The user may replace a, which
need not be symmetric. Robin terms (inflow and leakage) add to the constraint, and wells add loads
to its right side. The control and the misfit may each be restricted to a region. And a problem
without a distributed control has beta = 0 here, and consists of the constraint alone.

`linear/direct.py` solves these forms as they stand, and `linear/optimality.py` as block matrices.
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
    """Returns the paper's bilinear form (2.10), which is the default."""
    return k * inner(grad(u), grad(v)) * dx


class Forms:
    """The forms on one mesh of the equation that consists of `form` and these `robin_terms`.

    Their terms in the trial function make up a. The others, such as an inflow, are the *forcing*,
    which joins the right side. The methods multiply it by the constant `data_share`, which is 1
    for the problem itself and 0 for a derivative in the control.
    """

    def __init__(self, d: Discretisation, form: Form, robin_terms: Sequence[RobinTerm]) -> None:
        self.space = space = d.space
        self.masses = d.masses
        self.coefficient = d.coefficient
        self.is_dirichlet = d.dirichlet.flags
        self.leakage = d.leakage
        """The dual vector of the conductances: their integral times each basis function."""
        self.beta = d.actuators.beta if d.actuators.is_distributed else 0.0
        k = d.coefficient.function
        weak = form(space.u, space.v, k)
        if not isinstance(weak, ufl.Form) or set(weak.arguments()) != {space.u, space.v}:
            raise InputError("form: must return a UFL form in the trial and the test function")
        space.check_same_mesh("form", weak)
        self.user_form = None if form is diffusion else UserForm(weak, placeholders=[k])
        weak = sum((term.form() for term in robin_terms), weak)
        _check_tags(weak, "DOLFINx needs one set of tags for it, the inflow and the leakage")
        self._bilinear, linear = ufl.system(weak)
        self._linear = linear if isinstance(linear, ufl.Form) and not linear.empty() else None
        if self._linear and k in self._linear.coefficients():
            raise InputError("form: terms without the trial function must not depend on k")
        on_facets = [term for term in weak.integrals() if term.integral_type() != "cell"]
        # A k with one point per cell is constant there, and so also has values on the facets.
        if len(d.coefficient.points) > 1 and on_facets and k in ufl.Form(on_facets).coefficients():
            raise InputError("form: k is known on facets only for degree 1 on straight simplices")

    def forcing_vector(self) -> Array | float:
        """Returns this rank's part of the assembled forcing, or 0 if there is none."""
        return self.space.vector(self._linear) if self._linear else 0.0

    def a(self, u: Expr, v: Expr) -> ufl.Form:
        """Returns the bilinear form a(u, v): (2.10) or the user's own, plus the leakage."""
        return ufl.replace(self._bilinear, {self.space.u: u, self.space.v: v})

    def state(self, f: Expr, data_share: Expr) -> tuple[ufl.Form, ufl.Form]:
        """Returns both sides of the state equation without a control, which is (2.9)."""
        u, u_ = self.space.u, self.space.v
        return self.a(u, u_), f * u_ * self.masses.dx + self._forcing(data_share * u_)

    def optimality(
        self, W: ufl.FunctionSpace, adapted: bool, f: Expr, z: Expr, u_d: Expr, data_share: Expr
    ) -> tuple[ufl.Form, ufl.Form]:
        """Returns both sides of the optimality system (2.23), on the mixed space W = V x V.

        If the control is not `adapted` to y, the given z replaces -v / beta. The term (v, u~) then
        drops out of B, which leaves the equations (2.17) of the state and its adjoint for that z.
        """
        (u, v), (u_, v_) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        beta = fem.Constant(self.space.mesh, self.beta)
        dx, d_control, d_observe = self.masses.dx, self.masses.d_control, self.masses.d_observe
        A = beta * self.a(u, u_) + self.a(v_, v)
        B = (v * u_ * d_control if adapted else 0) - u * v_ * d_observe
        F = beta * f * u_ * dx + beta * z * u_ * d_control - u_d * v_ * d_observe
        _check_tags(A + B, 'solver = "direct", on and observe need one set of tags with the form')
        return A + B, F + self._forcing(beta * data_share * u_)

    def _forcing(self, v: Expr) -> ufl.Form | int:
        """Returns the forcing with v as its test function, or 0 if there is none."""
        return ufl.replace(self._linear, {self.space.v: v}) if self._linear else 0


def _check_tags(form: ufl.Form, reason: str) -> None:
    """Checks that all integrals of one type use the same mesh tags, as DOLFINx requires."""
    for tags_by_integral in form.subdomain_data()[form.ufl_domain()].values():
        if len({id(tags) for tags in tags_by_integral if tags is not None}) > 1:
            advice = "take the form's measures from Domain.dx and Domain.ds"
            raise InputError(f"form: {reason}; {advice}")
