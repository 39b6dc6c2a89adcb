"""Turns the user's quantities into observables: outputs, with the functions that read them."""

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
from lognormal_ocp.pde.quantities.custom import Functional, NumpyFunction
from lognormal_ocp.pde.quantities.observables import (
    Basis,
    Observable,
    field_observable,
    field_output,
    is_pinned,
    kappa_jumps,
    linear_functional,
    point_value,
    state_and_adjoint,
)
from lognormal_ocp.pde.quantities.solution import Definition
from lognormal_ocp.reprs import in_full
from lognormal_ocp.runtime.callbacks import describe_code
from lognormal_ocp.wells.limits import Limit

RESTS_ON: dict[str, Basis] = {"kappa": "kappa", "state": "state", "flux": "state", "cost": "cost"}


def observables(
    model: Model, quantities: Quantities, control: Control | None = None, smooth: bool = False
) -> list[Observable]:
    """A NumPy function takes one solve with this `control`, which tells its shape.

    A method that needs `smooth` values gets those of the quantities in place of their events.
    """
    if not isinstance(quantities, Mapping) or not quantities:
        raise InputError('quantities: needs a dict of at least one, as in {"J": Quantity("cost")}')
    columns = {"solves", "seconds", *(f"{name}_error" for name in quantities)}
    for name in quantities:
        if name in columns:
            raise InputError(f"quantities.{name}: the history has such a column; rename it")
    return [
        _with_distribution(model, name, each, control, smooth)
        if isinstance(each, Quantity)
        else _custom(model, name, each, control)
        for name, each in quantities.items()
    ]


def _with_distribution(
    model: Model, name: str, quantity: Quantity, control: Control | None, smooth: bool
) -> Observable:
    plain = _built_in(
        model, name, replace(quantity, above=None, below=None, quantiles=None), control
    )
    output = replace(plain.output, quantiles=tuple(quantity.quantiles or ()))
    for side in ("above", "below"):
        if (level := getattr(quantity, side)) is not None:
            # An event that has not happened may be rare, though its quantity is smooth.
            is_certain = output.is_certain and (smooth or quantity.of != "flux")
            output = replace(
                output, event=Event(side, level), via_chaos=smooth, is_certain=is_certain
            )
    return replace(plain, output=output)


def _built_in(model: Model, name: str, quantity: Quantity, control: Control | None) -> Observable:
    if quantity.of == "rate":
        output, read = _rate(model, name, str(quantity.well), control)
        return Observable(output, read, in_full(quantity), rests_on="rates")
    if quantity.of == "control" and quantity.integral and model.discretisation.wells.names:
        output = Output(name, is_certain=_gives_control(control))
        return Observable(output, lambda s: s.rates.sum(axis=1), in_full(quantity), None, "rates")
    if quantity.of not in ("state", "kappa", "flux"):
        model.discretisation.actuators.require(
            f'quantities.{name}.of: "{quantity.of}"', quantity.of
        )
    output, read = _reader(model, name, quantity)
    if quantity.of == "control":
        output = replace(output, of_control=True, is_certain=_gives_control(control))
    if quantity.of == "cost" and not model.discretisation.has_target:
        output = replace(output, is_certain=True)  # the price of given rates
    rests_on = None if output.sketch else RESTS_ON.get(quantity.of)
    return Observable(output, read, in_full(quantity), rests_on=rests_on)


def _gives_control(control: Control | None) -> bool:
    return control is not None and not control.is_adapted


def _reader(model: Model, name: str, quantity: Quantity) -> tuple[Output, Reader]:
    of, d = quantity.of, model.discretisation
    if of == "cost":
        return Output(name), model.cost
    if of == "pair":
        return state_and_adjoint(d, name)
    if quantity.through is not None:
        # It is smooth in y, so one that has not varied is no rare event.
        read = model.flux(f"quantities.{name}.through", quantity.through)
        return Output(name, is_certain=True), read
    if quantity.at is not None:
        value = point_value(d, f"quantities.{name}.at", of, quantity.at)
        return Output(name, is_certain=of == "kappa" and is_pinned(d, value)), value
    if quantity.integral and of == "kappa" and kappa_jumps(d):
        return Output(name), cast(Reader, Functional.of(model, name, lambda s: s.kappa * ufl.dx))
    if quantity.integral:
        mass = d.masses.control if of == "control" else d.masses.domain
        return Output(name), linear_functional(d, of, mass.sum(axis=0))
    return field_observable(d, name, attrgetter(of))


def _rate(model: Model, name: str, well: str, control: Control | None) -> tuple[Output, Reader]:
    check_choice(f"quantities.{name}.well", well, model.discretisation.wells.given)
    if (rate := model.discretisation.wells.given[well].rate) is not None:
        return Output(name, is_certain=True), lambda solved: np.full(len(solved.rates), rate, float)
    column = model.discretisation.wells.names.index(well)
    return Output(name, is_certain=_gives_control(control)), lambda solved: solved.rates[:, column]


def _custom(model: Model, name: str, define: Definition, control: Control | None) -> Observable:
    key = f"quantities.{name}"
    if not callable(define):
        raise InputError(f"{key}: must be a Quantity or a function of a Solution, not {define!r}")
    if functional := Functional.of(model, key, define):
        output = Output(name, is_certain=functional.is_of_control and _gives_control(control))
        return Observable(output, functional, f"functional of {functional.used}", functional.form)
    function = NumpyFunction(model, key, define, control or model.discretisation.actuators.default)
    output = (
        field_output(model.discretisation, name)
        if function.is_field
        else Output(name, function.shape)
    )
    return Observable(
        output, function, f"function {function.shape} {describe_code(define)}", define
    )


def limit_observables(model: Model, limits: Mapping[str, Limit]) -> list[Observable]:
    """Returns the state at the point of each limit, which a store shares with that `Quantity`."""
    parts = []
    for name, limit in limits.items():
        at = [float(x) for x in limit.at or ()]
        read = point_value(model.discretisation, f"limits.{name}.at", "state", limit.at or ())
        parts.append(
            Observable(Output(name), read, in_full(Quantity("state", at)), rests_on="state")
        )
    return parts
