"""Observables: how each quantity is read off a batch of solves."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal, cast

import numpy as np
import ufl
from scipy import sparse

from lognormal_ocp.errors import InputError, check_choice
from lognormal_ocp.fields.values import FieldValues
from lognormal_ocp.integrand import Array, Event, Output, generic_node
from lognormal_ocp.mesh.groups import Region
from lognormal_ocp.mesh.scattered import sites_at
from lognormal_ocp.pde.data.jumps import jumps
from lognormal_ocp.pde.forms import Load
from lognormal_ocp.pde.linear.flux import flux
from lognormal_ocp.pde.linear.model import LinearModel, Solved
from lognormal_ocp.pde.quantities.custom import Functional, NumpyFunction
from lognormal_ocp.pde.quantities.solution import Definition, Quantities, Quantity
from lognormal_ocp.pde.sketch import SKETCH
from lognormal_ocp.pde.user_form import UserForm
from lognormal_ocp.reprs import in_full
from lognormal_ocp.runtime.callbacks import describe_code

type Reader = Callable[[Solved], Array]
"""Gives a row per node, of whole arrays for a field."""
type Basis = Literal["kappa", "state", "rates", "cost"]

RESTS_ON: dict[str, Basis] = {"kappa": "kappa", "state": "state", "flux": "state", "cost": "cost"}


@dataclass(frozen=True)
class Observable:
    output: Output
    read: Reader
    description: str
    """Stores recognise the quantity by this, so it must not change."""
    definition: Definition | UserForm | None = None
    """If it is the user's own."""
    rests_on: Basis | None = None
    """For a number that is affine in one of the first three, or is the cost."""


def observables(
    model: LinearModel, quantities: Quantities, load: Load | None = None, smooth: bool = False
) -> list[Observable]:
    """A NumPy function takes one solve with this `load`, which tells its shape.

    A method that needs `smooth` values gets those of the quantities in place of their events.
    """
    if not isinstance(quantities, Mapping) or not quantities:
        raise InputError('quantities: needs a dict of at least one, as in {"J": Quantity("cost")}')
    columns = {"solves", "seconds", *(f"{name}_error" for name in quantities)}
    for name in quantities:
        if name in columns:
            raise InputError(f"quantities.{name}: the history has such a column; rename it")
    return [
        _with_distribution(model, name, each, load, smooth)
        if isinstance(each, Quantity)
        else _custom(model, name, each, load)
        for name, each in quantities.items()
    ]


def field_observable(model: LinearModel, name: str, local: Reader) -> tuple[Output, Reader]:
    return _field_output(model, name), lambda solved: model.space.to_global(local(solved))


def _field_output(model: LinearModel, name: str) -> Output:
    space, mass = model.space, model.matrices.mass
    return Output(name, (space.total,), SKETCH, cache(lambda: space.global_matrix(mass)))


def _with_distribution(
    model: LinearModel, name: str, quantity: Quantity, load: Load | None, smooth: bool
) -> Observable:
    plain = _built_in(model, name, replace(quantity, above=None, below=None, quantiles=None), load)
    output = replace(plain.output, quantiles=tuple(quantity.quantiles or ()))
    for side in ("above", "below"):
        if (level := getattr(quantity, side)) is not None:
            # An event that has not happened may be rare, though its quantity is smooth.
            is_certain = output.is_certain and (smooth or quantity.of != "flux")
            output = replace(
                output, event=Event(side, level), via_chaos=smooth, is_certain=is_certain
            )
    return replace(plain, output=output)


def _built_in(model: LinearModel, name: str, quantity: Quantity, load: Load | None) -> Observable:
    if quantity.of == "rate":
        output, read = _rate(model, name, str(quantity.well), load)
        return Observable(output, read, in_full(quantity), rests_on="rates")
    if quantity.of == "control" and quantity.integral and model.wells.names:
        output = Output(name, is_certain=_gives_control(load))
        return Observable(output, lambda s: s.rates.sum(axis=1), in_full(quantity), None, "rates")
    if quantity.of not in ("state", "kappa", "flux"):
        model.require_control(f'quantities.{name}.of: "{quantity.of}"', quantity.of)
    output, read = _reader(model, name, quantity)
    if quantity.of == "control":
        output = replace(output, of_control=True, is_certain=_gives_control(load))
    if quantity.of == "cost" and not model.has_target:
        output = replace(output, is_certain=True)  # the price of given rates
    rests_on = None if output.sketch else RESTS_ON.get(quantity.of)
    return Observable(output, read, in_full(quantity), rests_on=rests_on)


def _gives_control(load: Load | None) -> bool:
    return load is not None and not load.adapted


def _reader(model: LinearModel, name: str, quantity: Quantity) -> tuple[Output, Reader]:
    of = quantity.of
    if of == "cost":
        return Output(name), model.cost
    if of == "pair":
        return _pair(model, name)
    if quantity.through is not None:
        # It is smooth in y, so one that has not varied is no rare event.
        read = flux(model, f"quantities.{name}.through", quantity.through)
        return Output(name, is_certain=True), read
    if quantity.at is not None:
        value = point_value(model, f"quantities.{name}.at", of, quantity.at)
        return Output(name, is_certain=of == "kappa" and _is_pinned(model, value)), value
    if quantity.integral and of == "kappa" and _kappa_jumps(model):
        return Output(name), cast(Reader, Functional.of(model, name, lambda s: s.kappa * ufl.dx))
    if quantity.integral:
        mass = model.matrices.control if of == "control" else model.matrices.mass
        return Output(name), _linear(model, of, mass.sum(axis=0))
    return field_observable(model, name, lambda solved: model.field(solved, of))


def _rate(model: LinearModel, name: str, well: str, load: Load | None) -> tuple[Output, Reader]:
    check_choice(f"quantities.{name}.well", well, model.wells.given)
    if (rate := model.wells.given[well].rate) is not None:
        return Output(name, is_certain=True), lambda solved: np.full(len(solved.rates), rate, float)
    column = model.wells.names.index(well)
    return Output(name, is_certain=_gives_control(load)), lambda solved: solved.rates[:, column]


def _is_pinned(model: LinearModel, kappa: Reader) -> bool:
    """As at an exact measurement. kappa is linear in y, so one node with all modes tells."""
    nodes = sparse.vstack([model.origin, generic_node(model.dim)], "csr")
    mean, other = kappa(model.unsolved(nodes)).ravel()
    return bool(abs(other - mean) <= 1e-9 * model.expansion.sizes.max())


def _kappa_jumps(model: LinearModel) -> bool:
    """In its mean or its first modes. A smooth one keeps the nodal integral of stored runs."""
    field = model.expansion
    parts = [field.bound_mean, *map(field.mode, range(min(field.terms, 16)))]
    return any(jumps(model.space, "field", each) for each in parts)


def _linear(model: LinearModel, of: str, weights: Array) -> Reader:
    used = np.flatnonzero(weights)
    factors = weights[used]  # a probe must not keep an array of the mesh's size
    return lambda solved: model.space.sum((model.field(solved, of)[:, used] * factors).sum(1))


def point_value(model: LinearModel, key: str, of: str, at: Sequence[float]) -> Reader:
    points = model.points
    point = points.place(key, at)
    if of == "kappa":
        return _kappa_at(model, point)
    if of == "control" and model.acts_on is not None:
        return _linear(model, of, _control_weights(model, model.acts_on, point))
    if of == "state":
        points.probes[key.removesuffix(".at")] = point
        model.wells.warn_if_at_well(key.removesuffix(".at"), points.in_own_cell(point))
    return _linear(model, of, points.weights(point))


def _kappa_at(model: LinearModel, point: Array) -> Reader:
    """It is exact, but for modes in UFL. Those are interpolated between the nodes."""
    space, weights = model.space, model.points.in_own_cell(point)
    nodal, used = space.sites.of_ufl, np.flatnonzero(weights)
    factors, sites = weights[used], sites_at(space.mesh, point[:, None])
    sites = replace(sites, of_ufl=lambda data: space.sum(nodal(data)[None, used] @ factors))
    kappa = FieldValues(model.expansion, sites)
    return lambda solved: kappa(solved.nodes)


def _control_weights(model: LinearModel, region: Region, point: Array) -> Array:
    """The control ends with its region, so no node outside may have a weight."""
    space = model.space
    if region.dim == space.dimension:
        return model.points.weights(point, region.entities)

    def reach_outside(weights: Array) -> bool:
        return bool(space.comm.allreduce(np.abs(weights[~model.controlled]).sum()) > 1e-6)

    if reach_outside(plain := model.points.in_own_cell(point)):
        return np.zeros_like(plain)
    return plain if reach_outside(weights := model.points.weights(point)) else weights


def _pair(model: LinearModel, name: str) -> tuple[Output, Reader]:
    space = model.space
    form = ufl.inner(ufl.grad(space.u), ufl.grad(space.v)) * ufl.dx
    laplace = space.global_matrix(space.matrix(form))
    gram = sparse.block_diag([model.beta * laplace, laplace], format="csr")
    output = Output(name, (2, space.total), SKETCH, lambda: gram)
    return output, lambda solved: space.to_global(np.stack([solved.state, solved.adjoint], axis=1))


def _custom(model: LinearModel, name: str, define: Definition, load: Load | None) -> Observable:
    key = f"quantities.{name}"
    if not callable(define):
        raise InputError(f"{key}: must be a Quantity or a function of a Solution, not {define!r}")
    if functional := Functional.of(model, key, define):
        output = Output(name, is_certain=functional.is_of_control and _gives_control(load))
        return Observable(output, functional, f"functional of {functional.used}", functional.form)
    function = NumpyFunction(model, key, define, load or model.load)
    output = _field_output(model, name) if function.is_field else Output(name, function.shape)
    return Observable(
        output, function, f"function {function.shape} {describe_code(define)}", define
    )
