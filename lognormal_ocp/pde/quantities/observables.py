"""Observables, and the readers of the built-in quantities: fields, point values and integrals.

An *output* is a named part of an integrand's value. An *observable* is an output together with its
`Reader`, the function that reads it off a batch of solutions. `api/observables.py` chooses among
these readers for each of the user's quantities, and `pde/integrand.py` calls them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np
import ufl
from scipy import sparse

from lognormal_ocp.fields.values import FieldValues
from lognormal_ocp.integrand import Array, Output, generic_node
from lognormal_ocp.mesh.groups import Region
from lognormal_ocp.mesh.scattered import sites_at
from lognormal_ocp.pde.data.jumps import jumps
from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.pde.model import Reader, Solved
from lognormal_ocp.pde.quantities.solution import Definition
from lognormal_ocp.pde.sketch import SKETCH_SIZE
from lognormal_ocp.pde.user_form import UserForm

type AffineIn = Literal["kappa", "state", "rates", "cost"]
"""The parts of a solution that a scalar quantity may be an affine function of."""


@dataclass(frozen=True)
class Observable:
    """An `output`, with the function that reads it off a batch of solutions."""

    output: Output
    read: Reader
    description: str
    """The text by which stores recognise the quantity. It must never change."""
    definition: Definition | UserForm | None = None
    """The user's own function or form, or None for a built-in quantity."""
    affine_in: AffineIn | None = None
    """What the quantity is an affine function of, if it is such a scalar."""


def field_observable(d: Discretisation, name: str, read_local: Reader) -> tuple[Output, Reader]:
    """Returns the output and the reader of a field, given the reader of its local arrays."""
    return field_output(d, name), lambda solved: d.space.to_global(read_local(solved))


def field_output(d: Discretisation, name: str) -> Output:
    """Returns the output of a field whose values are global arrays, with the L2 norm."""
    space, mass = d.space, d.masses.domain
    return Output(name, (space.total,), SKETCH_SIZE, cache(lambda: space.global_matrix(mass)))


def state_and_adjoint(d: Discretisation, name: str) -> tuple[Output, Reader]:
    """Returns the output and the reader of the pair w = (u, v).

    Its norm is |w|^2 = beta |grad u|^2 + |grad v|^2, which is equation (2.21) of the paper.
    """
    space = d.space
    form = ufl.inner(ufl.grad(space.u), ufl.grad(space.v)) * ufl.dx
    laplace = space.global_matrix(space.matrix(form))
    gram = sparse.block_diag([d.actuators.beta * laplace, laplace], format="csr")
    output = Output(name, (2, space.total), SKETCH_SIZE, lambda: gram)
    return output, lambda solved: space.to_global(np.stack([solved.state, solved.adjoint], axis=1))


def is_deterministic(d: Discretisation, read_kappa: Reader) -> bool:
    """Returns whether a point value of kappa is the same for all y, as at an exact measurement.

    Since kappa is affine in y, it is enough to compare y = 0 with one y in which all modes act.
    """
    nodes = sparse.vstack([d.origin, generic_node(d.dim)], "csr")
    mean, other = read_kappa(Solved(d, nodes, d.actuators.zero, np.empty((2, 0)))).ravel()
    # The difference is rounding error if it is tiny against the magnitude of the largest mode.
    return bool(abs(other - mean) <= 1e-9 * d.expansion.sizes.max())


def kappa_jumps(d: Discretisation) -> bool:
    """Returns whether the mean of kappa or one of its first 16 modes (a heuristic) jumps."""
    terms = [d.expansion.bound_mean, *map(d.expansion.mode, range(min(d.expansion.terms, 16)))]
    return any(jumps(d.space, "field", term) for term in terms)


def linear_functional(d: Discretisation, field: str, weights: Array) -> Reader:
    """Returns the reader that applies a dual vector to the `field` of that name in a `Solved`."""
    dofs = np.flatnonzero(weights)
    factors = weights[dofs]  # A point value must not keep an array of the mesh's size alive.
    return lambda solved: d.space.sum((getattr(solved, field)[:, dofs] * factors).sum(1))


def point_value(d: Discretisation, key: str, field: str, at: Sequence[float]) -> Reader:
    """Returns the reader of the named `field` at a user's point, which messages call `key`.

    For the state, it also enters the point in `d.points.probes`, and warns if it lies at a well.
    """
    point = d.points.place(key, at)
    if field == "kappa":
        return _kappa_at(d, point)
    if field == "control" and d.actuators.region is not None:
        return linear_functional(d, field, _control_weights(d, d.actuators.region, point))
    if field == "state":
        d.points.probes[key.removesuffix(".at")] = point
        d.wells.warn_if_at_well(key.removesuffix(".at"), d.points.in_own_cell(point))
    return linear_functional(d, field, d.points.weights(point))


def _kappa_at(d: Discretisation, point: Array) -> Reader:
    """Returns the reader of kappa at a point. It is exact, but interpolates modes given in UFL."""
    space, weights = d.space, d.points.in_own_cell(point)
    nodal, dofs = space.sites.of_ufl, np.flatnonzero(weights)
    factors, sites = weights[dofs], sites_at(space.mesh, point[:, None])
    # UFL has no values at an arbitrary point, so `of_ufl` interpolates those at the mesh nodes.
    sites = replace(sites, of_ufl=lambda data: space.sum(nodal(data)[None, dofs] @ factors))
    kappa = FieldValues(d.expansion, sites)
    return lambda solved: kappa(solved.nodes)


def _control_weights(d: Discretisation, region: Region, point: Array) -> Array:
    """Returns the weights of the control at a point, which use no mesh node outside its region."""
    if region.dim == d.space.dimension:
        return d.points.weights(point, region.entities)

    # The control acts on facets. A point that is off them by more than rounding gets no weights.
    def reach_outside(weights: Array) -> bool:
        return bool(d.space.comm.allreduce(np.abs(weights[~d.actuators.acts]).sum()) > 1e-6)

    if reach_outside(in_own_cell := d.points.in_own_cell(point)):
        return np.zeros_like(in_own_cell)
    return in_own_cell if reach_outside(weights := d.points.weights(point)) else weights
