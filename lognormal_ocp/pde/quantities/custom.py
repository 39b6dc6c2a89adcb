"""Evaluates the user's own quantities, which are Python functions of a `Solution`.

A function that returns a UFL functional becomes a `Functional`, which is compiled once. Any other
becomes a `NumpyFunction`, which is called at every quadrature node. Both are `Reader`s: they take
a batch of solutions, and return an array whose first axis runs over that batch.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import NoReturn, Self, cast

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.arrays import gather_mesh
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.pde.control import Control
from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.pde.model import Model, Solved
from lognormal_ocp.pde.quantities.solution import SOLUTION_FIELDS, Definition, Solution
from lognormal_ocp.pde.space import Function, Space
from lognormal_ocp.pde.user_form import UserForm
from lognormal_ocp.runtime.callbacks import ArrayShape, call_at
from lognormal_ocp.runtime.jit import compile_form

MADE_ONCE = "a form is made once, so it cannot depend on a solution's numbers; use ufl.conditional"
"""The message for a functional whose definition reads values out of the solution's arrays."""


class GuardedFunction(fem.Function[np.float64]):
    """A field of the `Solution` that users get. It answers two common misuses with advice."""

    def __call__(self, side: object, *_: object) -> Expr:
        """Allows the restrictions u("+") and u("-"), but not the evaluation at a point."""
        if not isinstance(side, str):
            raise InputError(f'quantities: for a point, use Quantity("{self.name}", at=...)')
        return cast(Expr, ufl.Coefficient.__call__(self, side))

    def __array_function__(self, function: Callable[..., object], *_: object) -> NoReturn:
        """Refuses NumPy's functions. They take UFL for a sequence, and some then never return."""
        raise InputError(f"quantities: np.{function.__name__} needs s.{self.name}.x.array")


class Functional:
    """A user's UFL functional, which is built on a `placeholder` solution and compiled once.

    For each quadrature node, the placeholder gets that node's values and the form is assembled.
    """

    def __init__(self, model: Model, key: str, placeholder: Solution, form: ufl.Form) -> None:
        self._model = model
        self._as_solved = AsSolved(model.discretisation, placeholder)
        self._compiled = compile_form(self._as_solved.rewrite(key, form))
        self._cost = cast(fem.Constant[np.float64], placeholder.cost)
        self._uses_cost = self._cost in form.constants()
        functions = {name: getattr(placeholder, name) for name in SOLUTION_FIELDS}
        self.form = UserForm(form, placeholders=[*functions.values(), self._cost])
        self.used = {name: f for name, f in functions.items() if f in form.coefficients()}
        """The fields of the placeholder that occur in the form, by name."""
        for name in sorted({"adjoint", "control"} & set(self.used)):
            model.discretisation.actuators.require(f"{key}: the {name}", name)
        if self._uses_cost:
            model.discretisation.actuators.require(f"{key}: the cost", "cost")
        self.depends_only_on_control = list(self.used) == ["control"] and not self._uses_cost

    @classmethod
    def of(cls, model: Model, key: str, define: Definition) -> Self | None:
        """Returns the functional that `define` builds, or None if it returns anything else."""
        space, wells = model.discretisation.space, model.discretisation.wells
        functions = {name: GuardedFunction(space.V, name=name) for name in SOLUTION_FIELDS}
        cost = cast(float, fem.Constant(space.mesh, 0.0))
        placeholder = Solution(**functions, cost=cost, rates=dict.fromkeys(wells.names, 0.0))
        if (form := _trial_form(define, placeholder, np.full(space.size, np.nan))) is None:
            return None
        space.check_same_mesh(key, form)
        # A form that took numbers from the placeholder would keep them for all nodes. It shows by
        # data that are all NaN, or by a change when it is built again on a wide range of values.
        data = [constant.value for constant in form.constants() if constant is not placeholder.cost]
        data += [f.x.array for f in form.coefficients() if not isinstance(f, GuardedFunction)]
        rebuilt = _trial_form(define, placeholder, np.linspace(-1e9, 1e9, space.size))
        has_changed = rebuilt is None or rebuilt.signature() != form.signature()
        if space.on_any_rank(has_changed or any(np.isnan(a).all() and a.size for a in data)):
            raise InputError(f"{key}: {MADE_ONCE}")
        return cls(model, key, placeholder, form)

    def __call__(self, solved: Solved) -> Array:
        kappa = np.log(solved.k) if "kappa" in self.used else None
        costs = self._model.cost(solved) if self._uses_cost else np.zeros(len(solved.state))
        values = np.empty(len(costs))
        for row, cost in enumerate(costs):
            self._cost.value[...] = cost
            for name, function in self.used.items():
                function.x.array[:] = getattr(solved, name)[row]
            if kappa is not None:
                self._as_solved.set_kappa(kappa[row])
            values[row] = fem.assemble_scalar(self._compiled)
        return self._model.discretisation.space.sum(values)


def _trial_form(define: Definition, placeholder: Solution, values: Array) -> ufl.Form | None:
    """Fills the placeholder with `values`, and returns the functional that `define` makes of it.

    If `define` makes none or fails, this returns None. A fault of the user's then shows later, when
    a `NumpyFunction` calls it with a real solution.
    """
    for name in SOLUTION_FIELDS:
        getattr(placeholder, name).x.array[:] = values
    number = float(values.max(initial=0))
    cast(fem.Constant[np.float64], placeholder.cost).value[...] = number
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        form = define(replace(placeholder, rates=dict.fromkeys(placeholder.rates, number)))
        return form if isinstance(form, ufl.Form) and not form.arguments() else None
    return None


class AsSolved:
    """Rewrites a user's functional so that it sees kappa and the control as the solver did.

    The `nodal` solution has both at the mesh nodes. But the solver takes kappa at points inside the
    cells, and lets the control act on its region alone. Nodal values would smear a jump of either
    over the cells beside it, so that a flux such as exp(kappa) grad u would be wrong there.
    """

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


class NumpyFunction:
    """A user's function that returns numbers. One solve at y = 0 under `control` gives its shape.

    Where several ranks share a mesh, each calls it with the entire solution, on a copy of the mesh.
    """

    def __init__(self, model: Model, key: str, define: Definition, control: Control) -> None:
        self._model, self._key, self._define = model, key, define
        d = model.discretisation
        self._space = d.space
        if d.space.comm.size > 1:
            serial_mesh = gather_mesh(d.space.mesh, {}).to_dolfinx(MPI.COMM_SELF)
            self._space = Space(Domain(serial_mesh), d.space.degree)
        V = self._space.V
        self._functions = {name: GuardedFunction(V, name=name) for name in SOLUTION_FIELDS}
        self.shape: ArrayShape = self._values(model.solve(d.origin, control), None).shape[1:]
        self.is_field = self.shape == (d.space.total,)
        """Whether it returns a value for each degree of freedom, in the order of `x.array`."""

    def __call__(self, solved: Solved) -> Array:
        values = self._values(solved, self.shape)
        return self._space.to_global(values) if self.is_field else values

    def _values(self, solved: Solved, shape: ArrayShape | None) -> Array:
        """Returns the function's value for each solution, which must have the `shape` if given."""
        d = self._model.discretisation
        fields = {name: getattr(solved, name) for name in SOLUTION_FIELDS}
        if self._space is not d.space:
            order = self._space.numbering  # This takes a global array to the order of `x.array`.
            fields = {name: d.space.to_global(rows)[:, order] for name, rows in fields.items()}
        values = []
        for row, cost in enumerate(self._model.cost(solved).tolist()):
            for name, function in self._functions.items():
                function.x.array[:] = fields[name][row]
            rates = d.wells.by_name(solved.rates[row])
            call = partial(self._numbers, Solution(**self._functions, cost=cost, rates=rates))
            values.append(call_at(solved.nodes, [row], self._key, call, shape))
        return np.array(values)

    def _numbers(self, solution: Solution) -> object:
        """Calls the user's function, and checks that it did not return UFL."""
        if isinstance(value := self._define(solution), ufl.Form) and not value.arguments():
            raise InputError(f"{self._key}: {MADE_ONCE}")
        if isinstance(value, Expr | ufl.Form):
            raise InputError(
                f"{self._key}: must return a UFL functional, such as s.state**2 * ufl.dx, or "
                "numbers, such as s.state.x.array.max()"
            )
        return value
