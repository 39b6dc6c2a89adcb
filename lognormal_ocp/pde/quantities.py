"""Quantities of interest, and the integrand that computes them from solves."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from lognormal_ocp.errors import InputError, check_choice, check_number
from lognormal_ocp.fields.expansion import FieldValues
from lognormal_ocp.integrand import Array, Output
from lognormal_ocp.mesh.jit import compile_form
from lognormal_ocp.mesh.sites import Sites
from lognormal_ocp.pde.model import Model, Solved
from lognormal_ocp.pde.sketch import SKETCH

FIELDS = ("control", "state", "adjoint", "kappa")


@dataclass(frozen=True)
class Quantity:
    """A field `of` the solution: its value `at` a point, its `integral`, or else all of it.

    `of` is "control", "state", "adjoint" or "kappa". "cost" is 1/2 |u - u_d|^2 + beta/2 |z|^2, and
    "pair" is the whole of (u, v) in the paper's norm, |w|^2 = beta |grad u|^2 + |grad v|^2.
    """

    of: str
    at: Sequence[float] | None = None
    integral: bool = False

    def __post_init__(self) -> None:
        check_choice("of", self.of, [*FIELDS, "cost", "pair"])
        if self.at is not None:
            object.__setattr__(self, "at", tuple(np.atleast_1d(self.at).tolist()))
            for coordinate in self.at:
                check_number("at", coordinate)
        if self.at is not None and self.integral:
            raise InputError("at: give either at or integral, not both")
        if self.of not in FIELDS and (self.at is not None or self.integral):
            raise InputError(f'of: "{self.of}" takes neither at nor integral')

    @property
    def _is_scalar(self) -> bool:
        return self.of == "cost" or self.at is not None or self.integral


@dataclass(frozen=True)
class Solution:
    """The solution for one y, as DOLFINx functions. The control is zero where it does not act."""

    state: Any
    adjoint: Any
    control: Any
    kappa: Any
    cost: Any


type Quantities = Mapping[str, Quantity | Callable[[Solution], Any]]


@dataclass(frozen=True)
class Meter:
    """Reads one quantity off solves: a row per node, of whole arrays for a field."""

    output: Output
    read: Callable[[Solved], Array]
    description: str


class Meters:
    """Makes the meters of one model."""

    def __init__(self, model: Model) -> None:
        self._model, self._space = model, model.space
        self._kappa: FieldValues | None = None

    def field(self, solved: Solved, name: str) -> Array:
        if name != "kappa":
            return np.asarray(getattr(solved, name))
        self._kappa = self._kappa or FieldValues(self._model.expansion, self._space.sites)
        return self._kappa(solved.nodes)

    def solution(self, solved: Solved) -> Solution:
        functions = {
            name: self._space.function(name, self.field(solved, name)[0]) for name in FIELDS
        }
        return Solution(**functions, cost=float(self._model.cost(solved)[0]))

    def all(self, quantities: Quantities) -> list[Meter]:
        if not isinstance(quantities, Mapping) or not quantities:
            raise InputError('quantities: needs at least one, as in {"J": Quantity("cost")}')
        for name in quantities:
            if name in ("solves", "seconds") or any(name == f"{n}_error" for n in quantities):
                raise InputError(f"quantities.{name}: the history has such a column; rename it")
        return [self._meter(name, quantity) for name, quantity in quantities.items()]

    def whole_field(self, name: str, local: Callable[[Solved], Array]) -> Meter:
        space, mass = self._space, self._model.matrices.mass
        output = Output(name, (space.total,), SKETCH, cache(lambda: space.whole_matrix(mass)))
        return Meter(output, lambda solved: space.whole(local(solved)), "field")

    def _meter(self, name: str, quantity: Quantity | Callable[[Solution], Any]) -> Meter:
        if not isinstance(quantity, Quantity):
            return self._functional(name, quantity)
        of, output = quantity.of, Output(name)
        read: Callable[[Solved], Array]
        if of == "cost":
            read = self._model.cost
        elif of == "pair":
            output, read = self._pair(name)
        elif quantity.at is not None:
            read = self._point(f"quantities.{name}.at", of, quantity.at)
        elif quantity.integral:
            matrices = self._model.matrices
            mass = matrices.control if of == "control" else matrices.mass
            read = self._linear(of, mass.sum(axis=0))
        else:
            meter = self.whole_field(name, lambda solved: self.field(solved, of))
            output, read = meter.output, meter.read
        return Meter(output, read, repr(quantity))

    def _linear(self, of: str, weights: Array) -> Callable[[Solved], Array]:
        used = np.flatnonzero(weights)
        return lambda solved: self._space.sum(
            (self.field(solved, of)[:, used] * weights[used]).sum(1)
        )

    def _point(self, key: str, of: str, at: Sequence[float]) -> Callable[[Solved], Array]:
        model, space = self._model, self._space
        needed = space.mesh.geometry.dim
        if len(at) < needed or any(at[needed:]) or len(at) > 3:
            raise InputError(f"{key}: this mesh needs {needed} coordinates, not {list(at)}")
        point = np.append(at, [0.0] * 3)[:3]
        weights = space.probe(key, point)
        if of == "kappa":
            nodal = space.sites.of_ufl
            sites = Sites(point[:, None], lambda data: space.sum(nodal(data)[None] @ weights))
            kappa = FieldValues(model.expansion, sites)
            return lambda solved: kappa(solved.nodes)
        if of == "control" and (region := model.acts_on) is not None:
            if region.dim == space.domain.dimension:
                weights = space.probe(key, point, region.entities)
            elif space.comm.allreduce(np.abs(weights[~model.controlled]).sum()) > 1e-6:
                weights[:] = 0
        return self._linear(of, weights)

    def _pair(self, name: str) -> tuple[Output, Callable[[Solved], Array]]:
        space, beta = self._space, self._model.beta
        form = ufl.inner(ufl.grad(space.u), ufl.grad(space.v)) * ufl.dx
        laplace = space.whole_matrix(space.matrix(form))
        gram = sparse.block_diag([beta * laplace, laplace], format="csr")
        return (
            Output(name, (2, space.total), SKETCH, lambda: gram),
            lambda solved: space.whole(np.stack([solved.state, solved.adjoint], axis=1)),
        )

    def _functional(self, name: str, define: Callable[[Solution], Any]) -> Meter:
        space = self._space
        functions = {field: space.function(field) for field in FIELDS}
        cost = fem.Constant(space.mesh, 0.0)
        form = define(Solution(**functions, cost=cost)) if callable(define) else None
        if form is None or not isinstance(form, ufl.Form) or form.arguments():
            raise InputError(
                f"quantities.{name}: must be a Quantity, or a function that returns a UFL "
                "functional, such as lambda s: s.state**2 * ufl.dx"
            )
        used = [field for field in FIELDS if functions[field] in form.coefficients()]
        compiled = compile_form(form)

        def read(solved: Solved) -> Array:
            fields = {field: self.field(solved, field) for field in used}
            values = (
                self._model.cost(solved)
                if cost in form.constants()
                else np.zeros(len(solved.state))
            )
            for row in range(len(values)):
                cost.value = values[row]
                for field, rows in fields.items():
                    functions[field].x.array[:] = rows[row]
                values[row] = fem.assemble_scalar(compiled)
            return space.sum(values)

        return Meter(Output(name), read, f"functional of {used}")
