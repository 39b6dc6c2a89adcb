"""Turns the user's quantities into observables on one mesh, and checks them against the problem.

An *observable* is an output (a named part of an integrand's value) together with the function that
reads it off a solve. `pde/quantities/` has the readers, and this module chooses among them.

An output has a `sketch` if it is a field. It `is_certain` if values that have never varied can be
trusted to be constant, so that they hide no rare event.
"""

from collections.abc import Mapping
from dataclasses import replace
from operator import attrgetter
from typing import cast

import numpy as np
import ufl

from lognormal_ocp.api.quantity import Quantities, Quantity
from lognormal_ocp.errors import InputError, check_choice
from lognormal_ocp.integrand import Event, Output
from lognormal_ocp.pde.control import Control
from lognormal_ocp.pde.model import Model, Reader
from lognormal_ocp.pde.quantities import observables as readers
from lognormal_ocp.pde.quantities.custom import Functional, NumpyFunction
from lognormal_ocp.pde.quantities.observables import AffineIn, Observable
from lognormal_ocp.pde.quantities.solution import Definition
from lognormal_ocp.reprs import in_full
from lognormal_ocp.runtime.callbacks import describe_code
from lognormal_ocp.wells.limits import Limit

BASES: dict[str, AffineIn] = {"kappa": "kappa", "state": "state", "flux": "state", "cost": "cost"}
"""Maps the `of` of a scalar quantity to what that quantity is an affine function of."""


def observables(
    model: Model, quantities: Quantities, control: Control | None = None, smooth: bool = False
) -> list[Observable]:
    """Returns an observable for each quantity, for solves under a `control`.

    A user's function that returns numbers takes one solve here, which gives its shape. If the
    method needs `smooth` values, a probability is read as its quantity, and not as 0 or 1.
    """
    if not isinstance(quantities, Mapping) or not quantities:
        raise InputError('quantities: needs a dict of at least one, as in {"J": Quantity("cost")}')
    history_columns = {"solves", "seconds", *(f"{name}_error" for name in quantities)}
    for name in quantities:
        if name in history_columns:
            raise InputError(f"quantities.{name}: the history has such a column; rename it")
    return [
        _built_in(model, name, quantity, _is_given(control), smooth)
        if isinstance(quantity, Quantity)
        else _custom(model, name, quantity, control)
        for name, quantity in quantities.items()
    ]


def limit_observables(model: Model, limits: Mapping[str, Limit]) -> list[Observable]:
    """Returns the state at the point of each limit. Stores see it as that same `Quantity`."""
    states = []
    for name, limit in limits.items():
        at = limit.at or ()
        read = readers.point_value(model.discretisation, f"limits.{name}.at", "state", at)
        description = in_full(Quantity("state", [float(x) for x in at]))
        states.append(Observable(Output(name), read, description, affine_in="state"))
    return states


def _built_in(model: Model, name: str, quantity: Quantity, given: bool, smooth: bool) -> Observable:
    """Returns the observable of a `Quantity`, with the event or the quantiles that it asks for.

    `given` says whether the control is the same for all y.
    """
    d, of = model.discretisation, quantity.of
    if of == "rate" or (of == "control" and quantity.integral and d.wells.names):
        output, read = _rate(model, name, quantity, given)
        affine_in: AffineIn | None = "rates"
    else:
        if of not in ("state", "kappa", "flux"):
            d.actuators.require(f'quantities.{name}.of: "{of}"', of)
        output, read = _output_and_reader(model, name, quantity)
        if of == "control":
            output = replace(output, of_control=True, is_certain=given)
        affine_in = None if output.sketch else BASES.get(of)
    output = replace(output, quantiles=tuple(quantity.quantiles or ()))
    for side in ("above", "below"):
        if (threshold := getattr(quantity, side)) is not None:
            # A flux is smooth in y, but an event of it that has not happened may just be rare.
            is_certain = output.is_certain and (smooth or of != "flux")
            event = Event(side, threshold)
            output = replace(output, event=event, via_chaos=smooth, is_certain=is_certain)
    description = in_full(replace(quantity, above=None, below=None, quantiles=None))
    return Observable(output, read, description, affine_in=affine_in)


def _is_given(control: Control | None) -> bool:
    """Returns whether the control is known to be the same for all y."""
    return control is not None and not control.is_adapted


def _output_and_reader(model: Model, name: str, quantity: Quantity) -> tuple[Output, Reader]:
    """Returns the output and the reader of any `Quantity` that is not about the rates of wells."""
    d, of = model.discretisation, quantity.of
    if of == "cost":
        # Without a target, the cost is the price of given rates, which does not depend on y.
        return Output(name, is_certain=not d.has_target), model.cost
    if of == "pair":
        return readers.state_and_adjoint(d, name)
    if quantity.through is not None:
        # A flux is smooth in y, so one that has not varied is constant, and hides no rare event.
        read = model.flux(f"quantities.{name}.through", quantity.through)
        return Output(name, is_certain=True), read
    if quantity.at is not None:
        read = readers.point_value(d, f"quantities.{name}.at", of, quantity.at)
        return Output(name, is_certain=of == "kappa" and readers.is_deterministic(d, read)), read
    # Only a kappa that jumps is integrated as a form. Stored runs have the nodal sum of others.
    if quantity.integral and of == "kappa" and readers.kappa_jumps(d):
        return Output(name), cast(Reader, Functional.of(model, name, lambda s: s.kappa * ufl.dx))
    if quantity.integral:
        mass = d.masses.control if of == "control" else d.masses.domain
        return Output(name), readers.linear_functional(d, of, mass.sum(axis=0))
    return readers.field_observable(d, name, attrgetter(of))


def _rate(model: Model, name: str, quantity: Quantity, is_given: bool) -> tuple[Output, Reader]:
    """Returns the output and the reader of a well's rate, or of the sum of the controlled ones."""
    wells, well = model.discretisation.wells, str(quantity.well)
    output = Output(name, is_certain=is_given)
    if quantity.of == "control":
        return output, lambda solved: solved.rates.sum(axis=1)
    check_choice(f"quantities.{name}.well", well, wells.given)
    if (rate := wells.given[well].rate) is not None:
        return Output(name, is_certain=True), lambda solved: np.full(len(solved.rates), rate, float)
    column = wells.names.index(well)
    return output, lambda solved: solved.rates[:, column]


def _custom(model: Model, name: str, define: Definition, control: Control | None) -> Observable:
    """Returns the observable of a user's own function of a `Solution`."""
    d, key = model.discretisation, f"quantities.{name}"
    if not callable(define):
        raise InputError(f"{key}: must be a Quantity or a function of a Solution, not {define!r}")
    if functional := Functional.of(model, key, define):
        output = Output(name, is_certain=functional.depends_only_on_control and _is_given(control))
        description = f"functional of {list(functional.used)}"
        return Observable(output, functional, description, functional.form)
    function = NumpyFunction(model, key, define, control or d.actuators.default)
    output = readers.field_output(d, name) if function.is_field else Output(name, function.shape)
    description = f"function {function.shape} {describe_code(define)}"
    return Observable(output, function, description, define)
