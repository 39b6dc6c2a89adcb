"""The user's own quantities: functions of a `Solution` that give a UFL functional, or numbers."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NoReturn, Self, cast

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.arrays import gathered
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.pde.control import Control
from lognormal_ocp.pde.model import Model, Solved
from lognormal_ocp.pde.quantities.as_solved import AsSolved
from lognormal_ocp.pde.quantities.solution import FIELDS, Definition, Solution
from lognormal_ocp.pde.space import Space
from lognormal_ocp.pde.user_form import UserForm
from lognormal_ocp.runtime.callbacks import Shape, call_at
from lognormal_ocp.runtime.jit import compile_form

MADE_ONCE = "a form is made once, so it cannot depend on a solution's numbers; use ufl.conditional"


class Guarded(fem.Function[np.float64]):
    """NumPy takes a UFL object for a sequence, and some of its functions then never return."""

    def __call__(self, side: object, *_: object) -> Expr:
        if not isinstance(side, str):
            raise InputError(f'quantities: for a point, use Quantity("{self.name}", at=...)')
        return cast(Expr, ufl.Coefficient.__call__(self, side))

    def __array_function__(self, function: Callable[..., object], *_: object) -> NoReturn:
        raise InputError(f"quantities: np.{function.__name__} needs s.{self.name}.x.array")


def _form_of(define: Definition, blank: Solution, values: Array) -> ufl.Form | None:
    for name in FIELDS:
        getattr(blank, name).x.array[:] = values
    cast(fem.Constant[np.float64], blank.cost).value[...] = values.max(initial=0)
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        form = define(
            replace(blank, rates=dict.fromkeys(blank.rates, float(values.max(initial=0))))
        )
        return form if isinstance(form, ufl.Form) and not form.arguments() else None
    return None


class Functional:
    """A form that is made and compiled once, on a solution whose values are then changed."""

    def __init__(self, model: Model, key: str, blank: Solution, form: ufl.Form) -> None:
        self._model, self._blank = model, blank
        self._seen = AsSolved(model.discretisation, blank)
        self._compiled = compile_form(self._seen.form(key, form))
        self._cost = cast(fem.Constant[np.float64], blank.cost)
        self.form = UserForm(form, ours=[*(getattr(blank, name) for name in FIELDS), self._cost])
        self._uses_cost = self._cost in form.constants()
        self.used = [name for name in FIELDS if getattr(blank, name) in form.coefficients()]
        for of in sorted({"adjoint", "control"} & set(self.used)) + ["cost"] * self._uses_cost:
            model.discretisation.actuators.require(f"{key}: the {of}", of)
        self.is_of_control = self.used == ["control"] and not self._uses_cost

    @classmethod
    def of(cls, model: Model, key: str, define: Definition) -> Self | None:
        """None if the function gives no form. Its own faults show when it is given real values."""
        space, wells = model.discretisation.space, model.discretisation.wells
        functions = {name: Guarded(space.V, name=name) for name in FIELDS}
        cost = cast(float, fem.Constant(space.mesh, 0.0))
        blank = Solution(**functions, cost=cost, rates=dict.fromkeys(wells.names, 0.0))
        if (form := _form_of(define, blank, np.full(space.size, np.nan))) is None:
            return None
        space.check_own(key, form)
        # A form that took numbers from the solution would keep them for all nodes.
        parts = [each.value for each in form.constants() if each is not blank.cost]
        parts += [f.x.array for f in form.coefficients() if not isinstance(f, Guarded)]
        other = _form_of(define, blank, np.linspace(-1e9, 1e9, space.size))
        same = other is not None and other.signature() == form.signature()
        if space.flagged([not same or any(np.isnan(part).all() and part.size for part in parts)]):
            raise InputError(f"{key}: {MADE_ONCE}")
        return cls(model, key, blank, form)

    def __call__(self, solved: Solved) -> Array:
        fields = {name: getattr(solved, name) for name in self.used}
        kappa = np.log(solved.k) if "kappa" in self.used else None
        values = self._model.cost(solved) if self._uses_cost else np.zeros(len(solved.state))
        for row in range(len(values)):
            self._cost.value[...] = values[row]
            for name, rows in fields.items():
                getattr(self._blank, name).x.array[:] = rows[row]
            if kappa is not None:
                self._seen.set_kappa(kappa[row])
            values[row] = fem.assemble_scalar(self._compiled)
        return self._model.discretisation.space.sum(values)


class NumpyFunction:
    """Is called at each node. Where ranks share a mesh, each sees the whole, on a copy of it."""

    def __init__(self, model: Model, key: str, define: Definition, control: Control) -> None:
        self._model, self._key, self._define = model, key, define
        self._space = space = model.discretisation.space
        if space.comm.size > 1:
            whole = gathered(space.mesh, {}).to_dolfinx(MPI.COMM_SELF)
            self._space = Space(Domain(whole), space.degree)
        self._functions = {name: Guarded(self._space.V, name=name) for name in FIELDS}
        self.shape: Shape = self._values(
            model.solve(model.discretisation.origin, control), None
        ).shape[1:]
        self.is_field = self.shape == (space.total,)

    def __call__(self, solved: Solved) -> Array:
        values = self._values(solved, self.shape)
        return self._space.to_global(values) if self.is_field else values

    def _values(self, solved: Solved, shape: Shape | None) -> Array:
        fields = {name: getattr(solved, name) for name in FIELDS}
        if self._space is not self._model.discretisation.space:
            order = self._space.numbering
            fields = {
                name: self._model.discretisation.space.to_global(rows)[:, order]
                for name, rows in fields.items()
            }
        values = []
        for row, cost in enumerate(self._model.cost(solved).tolist()):
            for name, function in self._functions.items():
                function.x.array[:] = fields[name][row]
            solution = Solution(
                **self._functions,
                cost=cost,
                rates=self._model.discretisation.wells.by_name(solved.rates[row]),
            )
            values.append(call_at(solved.nodes, [row], self._key, self._numbers, solution, shape))
        return np.array(values)

    def _numbers(self, solution: Solution) -> object:
        if isinstance(value := self._define(solution), ufl.Form) and not value.arguments():
            raise InputError(f"{self._key}: {MADE_ONCE}")
        if isinstance(value, ufl.core.expr.Expr | ufl.Form):
            raise InputError(
                f"{self._key}: must return a UFL functional, such as s.state**2 * ufl.dx, or "
                "numbers, such as s.state.x.array.max()"
            )
        return value
